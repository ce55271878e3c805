"""The default period of a replay: short enough that a policy does not lose much by waiting.

Most policies decide once in ten periods, so a period is a tenth of the time between decisions.
"""

import numpy as np

from jaxcache.logs.periods import Timeline

USUAL_EPOCH = 10  # The periods between two decisions of most policies.

_FEWEST_DECISIONS = 1000
_MOST_DECISIONS = 100_000
_MOST_WORK = 100_000_000  # Objects × decisions. It keeps a run to some seconds.
_QUIET = 30  # A burst starts with a request for an object that had none for so many epochs.
# For its speed, a longer epoch may lose so much more of the requests. The upper limit is for logs
# in which much is lost at any pace: those are chance repeats, which no policy would have served.
_TOLERANCE = (0.005, 0.015)


def default_period(log: Timeline) -> int | str:
    """A number of requests or, for a count table with times, a duration."""
    if not log.ordered and log.times is not None and log.times[-1] > log.times[0]:
        return _period_of_table(log.times, _most_decisions(log))
    return max(1, requests_per_decision(log) // USUAL_EPOCH)


def requests_per_decision(log: Timeline) -> int:
    """A thousandth of the log, halved as far as that serves more of its bursts and time allows."""
    epochs = [USUAL_EPOCH * -(-log.requests // (USUAL_EPOCH * _FEWEST_DECISIONS))]
    shortest = -(-log.requests // _most_decisions(log))
    while log.ordered and epochs[-1] > shortest:
        epochs.append(max(shortest, epochs[-1] // 2))
    if len(epochs) == 1:
        return epochs[0]
    files = log.files[log.counts > 0]
    by_object = np.argsort(files, kind="stable")
    is_first = np.diff(files[by_object], prepend=-1) > 0
    lost = np.array([_share_lost(by_object, is_first, epoch) for epoch in epochs])
    tolerance = np.clip(lost.min() / 4, *_TOLERANCE)
    return epochs[np.argmax(lost <= lost.min() + tolerance)]


def _most_decisions(log: Timeline) -> int:
    return int(np.clip(_MOST_WORK // log.objects, _FEWEST_DECISIONS, _MOST_DECISIONS))


def _share_lost(by_object: np.ndarray, is_first: np.ndarray, epoch: int) -> float:
    """The share of requests that follow the start of their burst before a policy can react.

    Args:
        by_object: the requests' numbers, sorted by object and then by time.
        is_first: which of those is its object's first request.
        epoch: the number of requests between two decisions.
    """
    is_start = is_first | (np.diff(by_object, prepend=0) > _QUIET * epoch)
    start = by_object[is_start][np.cumsum(is_start) - 1]
    return float(np.mean(~is_start & (by_object // epoch == start // epoch)))


def _period_of_table(times: np.ndarray, most_decisions: int) -> str:
    """A count table has no order within one time, so policies decide once for each time."""
    steps = np.diff(times) / np.timedelta64(1, "s")
    epoch = max(steps[steps > 0].min(), steps.sum() / most_decisions)
    milliseconds = max(1, int(1000 * epoch / USUAL_EPOCH))
    return f"{milliseconds / 1000:.15g}s"
