"""The rank-frequency plot."""

import numpy as np
from matplotlib.axes import Axes

from jaxcache.demand.zipf import fit_skew
from jaxcache.logs.log import Log
from jaxcache.plots import style


def rank_frequency(log: Log, *, ax: Axes | None = None) -> Axes:
    """Plot each object's requests against its rank, with the fitted Zipf law."""
    ax = style.axes(ax)
    frequencies = np.sort(log.frequencies)[::-1]
    skew = fit_skew(frequencies)
    ranks = np.arange(1, log.objects + 1)
    fitted = log.requests * ranks**-skew / np.sum(ranks**-skew)
    ax.loglog(ranks, frequencies, color="#0072B2", marker="." if log.objects < 100 else "", label="Log")
    ax.loglog(ranks, fitted, "--", color="#D55E00", label=f"Zipf fit, ρ = {skew:.2f}")
    ax.set(xlabel="Rank of object", ylabel="Requests")
    ax.set_title(f"{log.requests:,} requests for {log.objects:,} objects")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
