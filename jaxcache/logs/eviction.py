"""Classic eviction rules, run by libCacheSim and judged by our accounting: each admission is a paid load."""

import importlib.util
import warnings

import numpy as np

from jaxcache.core.scenario import Scenario
from jaxcache.errors import InputError, import_extra
from jaxcache.logs.log import Log
from jaxcache.logs.periods import PeriodLength, split

_CLASSES = {f"{name} (sees every request)": name.replace("-", "") for name in ("LRU", "LFU", "ARC", "S3-FIFO")}
_NO_ORDER = (
    "LRU, LFU, ARC and S3-FIFO are left out: they depend on the order of requests, and a count table records none."
)


def rules(wanted: bool | None, log: Log | None = None) -> list[str]:
    """The rules' names if they are wanted. By default they are, if libcachesim is installed.

    They are left out, with a warning, for a `log` that records no order.
    """
    if not (importlib.util.find_spec("libcachesim") if wanted is None else wanted):
        return []
    if log is not None and not log.ordered:
        warnings.warn(_NO_ORDER, stacklevel=2)
        return []
    if wanted:
        import_extra("libcachesim", "eviction")
    return list(_CLASSES)


def replay_rule(
    rule: str, log: Log, period: PeriodLength, scenario: Scenario, periods: np.ndarray
) -> dict[str, np.ndarray]:
    """A rule's efficiency, and its running totals at `periods`. It acts on each request, so it has no regret."""
    if not log.ordered:
        raise InputError(f"{_NO_ORDER} Set eviction to false.")
    files = log.files[log.counts > 0]
    hit, loaded = _outcomes(_CLASSES[rule], files, log.sizes, int(scenario.capacity))
    offsets, _, counts = split(log, period)
    ends = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])[offsets[periods]]
    sizes = log.sizes[files].astype(np.float64)
    each = {"reward": sizes * hit, "cost": sizes * loaded, "traffic": sizes, "hits": hit}
    totals = {name: np.concatenate([[0], np.cumsum(values)])[ends] for name, values in each.items()}
    efficiency = (each["reward"].sum() - scenario.cost_weight * each["cost"].sum()) / sizes.sum()
    regrets = dict.fromkeys(("regret", "sampling_regret", "switching_regret"), np.full(len(periods), np.nan))
    return {"efficiency": efficiency, "total_requests": ends, **totals, **regrets}


def _outcomes(name: str, files: np.ndarray, sizes: np.ndarray, capacity: int) -> np.ndarray:
    """[2, requests] whether each request was a hit, and whether it loaded its object."""
    outcomes = np.zeros((2, len(files)), bool)
    if capacity < sizes.min() * (10 if name == "S3FIFO" else 1):  # It admits through a tenth, and aborts if that is 0.
        return outcomes
    library = import_extra("libcachesim", "eviction")
    cache = getattr(library, name)(cache_size=capacity, hashpower=16)
    requests = [library.Request(obj_size=size, obj_id=file) for file, size in enumerate(sizes.tolist())]
    for index, request in enumerate(map(requests.__getitem__, files)):
        if cache.get(request):
            outcomes[0, index] = True
        else:
            outcomes[1, index] = cache.find(request, update_cache=False) is not None
    return outcomes
