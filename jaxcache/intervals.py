"""Means with 95% intervals."""

import numpy as np
from numpy.typing import ArrayLike


def mean_and_ci95(values: ArrayLike, axis: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the half-width of Student's interval. NaN entries are runs that are not done, and are left out."""
    from scipy.special import stdtrit

    values = np.asarray(values, np.float64)
    done = np.isfinite(values).sum(axis)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis) / done
        variance = np.nansum((values - np.expand_dims(mean, axis)) ** 2, axis) / (done - 1)
        return mean, stdtrit(done - 1.0, 0.975) * np.sqrt(variance / done)
