"""Samples from a log's blocks of time, for the intervals of tables and of tuning.

All experiments on a log have the same requests, so their spread says little of other requests. The
spread between blocks of the log's time does.
"""

import numpy as np

BLOCKS = 10


def busy_checkpoints(requests: np.ndarray) -> np.ndarray:
    """The indices of the checkpoints at which the running total of `requests` has grown."""
    return np.flatnonzero(np.diff(requests, prepend=0) > 0)


def block_samples(
    total: np.ndarray, requests: np.ndarray, per: np.ndarray | None = None, most: int = BLOCKS
) -> np.ndarray:
    """Up to `most` values whose mean is the measure, and whose spread gives its error.

    The measure is the last `total`, divided by the last of `per` if that is given. Blocks end at
    checkpoints, and none is without scored requests. A ratio R = ΣN / ΣD is linearised as
    R + (N − R·D) / mean(D), so that a block counts as much as its traffic.
    """
    busy = busy_checkpoints(requests)
    if not busy.size or (per is not None and not per[-1] > 0):
        return np.empty(0)
    ends = [part[-1] for part in np.array_split(busy, min(most, busy.size))]
    ends[-1] = -1
    amounts = np.diff(total[ends], prepend=0)
    if per is None:
        return amounts * len(ends)
    weights = np.diff(per[ends], prepend=0)
    ratio = total[-1] / per[-1]
    return ratio + (amounts - ratio * weights) / weights.mean()
