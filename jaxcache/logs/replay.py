"""A log as a scenario's demand."""

import numpy as np

from jaxcache import checks
from jaxcache.core.scenario import Scenario
from jaxcache.demand.source import Replay
from jaxcache.errors import InputError
from jaxcache.logs.periods import Periods


def replay_scenario(
    periods: Periods, sizes: np.ndarray, capacity: float | str, cost_weight: float, feedback: str
) -> Scenario:
    """The scenario whose periods are the log's. U is the busiest period, and Informed knows the whole log."""
    offsets, files, counts = periods
    so_far = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])[offsets]
    if so_far[-1] > checks.MAX_REQUESTS:
        raise InputError(f"The log has {so_far[-1]:,} requests. Replay a part with at most {checks.MAX_REQUESTS:,}.")
    totals = np.bincount(files, weights=counts, minlength=len(sizes))
    demand = Replay(offsets.astype(np.int32), files, counts)
    return Scenario(sizes, totals, capacity, np.diff(so_far).max(), cost_weight, drift=demand, feedback=feedback)
