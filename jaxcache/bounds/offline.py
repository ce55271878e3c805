"""An upper bound on the efficiency of any policy, even one that knows every request in advance.

Put a price on a unit of room in each period, and let every file rent room as it likes. The rent
of the whole cache, plus each file's best profit, is at least what any schedule that fits can earn.
That holds for all prices from 0 up (it is the Lagrangian dual), so the search for low ones may
stop at any time.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.model.counted import Counted
from jaxcache.model.network import Network
from jaxcache.model.scenario import Scenario

_WORK = 30_000  # Steps of the search × √visits. More tighten the bound by about a tenth of a point.
_STEPS = (40, 1500)  # The fewest and the most.


class Visits(NamedTuple):
    """The periods in which a file is requested and may be cached, by file and then by time."""

    file: np.ndarray
    period: np.ndarray  # From 0, among the periods that have a visit.
    since: np.ndarray  # The period after the file's visit before, or 0.
    follows: np.ndarray  # Whether the visit before is of the same file.
    warm: np.ndarray  # Whether it is the first of a file that the warm-up could load for nothing.
    size: np.ndarray  # As a share of the capacity.
    worth: np.ndarray  # What its hits earn, for each unit of size.
    load: np.ndarray  # What loading its file costs, weighted, for each unit of size.


def offline_bound(scenario: Scenario) -> float:
    """An efficiency that no policy can pass on given requests, even with all of them in view.

    It is the dual of the linear program in which a cache may hold fractions of files, and allows
    for prices, the catalogue and the warm-up. With a shuffled layout it holds however the sizes
    are dealt. Eviction rules act within a period, and may pass it.

    Args:
        scenario: one cache, from `Log.scenario` or `Scenario.from_counts`.

    Returns:
        The bound, as a fraction.

    Raises:
        InputError: for sampled demand, a network, or a shuffled layout with prices of its own.

    Example:
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario.from_counts([[3, 0], [0, 2], [1, 0]], capacity=2)
        >>> round(jc.offline_bound(scenario), 3)  # Six hits, less two loads.
        0.667
    """
    if not is_bounded(scenario):
        raise InputError(
            f"offline_bound needs one cache and given requests, and this is {scenario!r:.60}. "
            "Give log.scenario(period) or Scenario.from_counts(counts), and with prices of your "
            "own no shuffled layout."
        )
    demand = cast(Counted, scenario.demand)
    sizes = np.asarray(scenario.sizes, float)
    values = np.asarray(scenario.values, float)
    loads = float(scenario.cost_weight) * np.asarray(scenario.load_costs, float)
    capacity = float(scenario.capacity)
    fits = np.full(len(sizes), capacity > 0) if scenario.fractional else sizes <= capacity
    exact_units = np.array_equal(sizes[fits], scenario.units.sizes[fits] * scenario.unit)
    if exact_units and not scenario.fractional:  # A part of a unit is of no use.
        capacity = float(scenario.units.of_capacity(capacity) * scenario.unit)
    if not fits.any():
        return 0.0

    requests = demand.entries.by_file(len(sizes), demand.warm_up)
    shuffled = _is_shuffled(scenario)
    room = np.full(len(sizes), sizes.mean()) if shuffled else sizes
    visits = _visits(demand, fits | shuffled, room / capacity, values / sizes, loads / sizes)
    if not visits.worth.any():
        return 0.0
    if shuffled:
        return _for_any_deal(visits, sizes / capacity, requests)
    return float(capacity * _search(visits)[0] / (values @ requests))


def is_bounded(scenario: object) -> bool:
    if not isinstance(scenario, Scenario) or isinstance(scenario, Network):
        return False
    if not isinstance(scenario.demand, Counted) or checks.traced(scenario):
        return False
    by_size = scenario.prices.values is None and scenario.prices.load_costs is None
    return by_size or not _is_shuffled(scenario)


def _is_shuffled(scenario: Scenario) -> bool:
    return scenario.layout == "shuffled" and bool(np.ptp(scenario.sizes) > 0)


def _visits(
    demand: Counted, fits: np.ndarray, sizes: np.ndarray, values: np.ndarray, loads: np.ndarray
) -> Visits:
    offsets, files, counts = map(np.asarray, demand.entries)
    periods = np.repeat(np.arange(1, len(offsets)), np.diff(offsets))
    first = demand.first_requests
    first = np.zeros(len(sizes), int) if first is None else np.asarray(first)
    kept = fits[files] & (counts > 0) & (periods > first[files]) & (periods > demand.warm_up)
    keys = files[kept].astype(np.int64) * len(offsets) + periods[kept]
    keys, visit = np.unique(keys, return_inverse=True)
    files, periods = np.divmod(keys, len(offsets))
    periods = np.unique(periods, return_inverse=True)[1]
    follows = np.diff(files, prepend=-1) == 0
    return Visits(
        file=files,
        period=periods,
        since=np.where(follows, np.roll(periods, 1) + 1, 0),
        follows=follows,
        warm=~follows & (first[files] < demand.warm_up),
        size=sizes[files],
        worth=np.bincount(visit, counts[kept]) * values[files],
        load=loads[files],
    )


def _for_any_deal(visits: Visits, sizes: np.ndarray, requests: np.ndarray) -> float:
    """The bound at the deal of sizes that is best for the policy.

    A file's profit for each unit of size does not depend on its size. So at given prices the
    bound is a ratio of two sums that are linear in the sizes, which Dinkelbach's method maximises.
    """
    ascending = np.sort(sizes)

    def at_best_deal(prices: np.ndarray) -> float:
        profits = np.bincount(visits.file, _plan(visits, prices)[0], len(sizes))
        bound, before = 0.0, -1.0
        while bound > before:
            order = np.argsort(profits - bound * requests)
            before = bound
            bound = (prices.sum() + ascending @ profits[order]) / (ascending @ requests[order])
        return float(before)

    prices = _search(visits)[1]
    return min(at_best_deal(scale * prices) for scale in (0, 0.125, 0.25, 0.5, 1, 2))


def _search(visits: Visits) -> tuple[float, np.ndarray]:
    """The least bound found, in caches, and its prices. They rise where room is short."""
    prices = np.zeros(visits.period.max() + 1)
    best = (np.inf, prices)

    def excess_at(prices: np.ndarray) -> np.ndarray:
        nonlocal best
        profits, wanted = _plan(visits, prices)
        bound = prices.sum() + visits.size @ profits
        if bound < best[0]:
            best = (bound, prices)
        return wanted - 1

    if excess_at(prices).max() <= 0:
        return best

    # First the level of all prices together, by bisection. No file pays more than it earns.
    shape = np.bincount(visits.period, visits.worth)
    low = np.log(1e-4 * visits.worth[visits.worth > 0].min() / shape.sum())
    high = np.log(visits.worth.max() / shape[shape > 0].min())
    for _ in range(8):
        level = (low + high) / 2
        prices = shape * np.exp(level)
        excess = excess_at(prices)
        low, high = (level, high) if prices @ excess > 0 else (low, level)

    # Then each on its own, by Adam's rule on its logarithm.
    steps = int(np.clip(_WORK / np.sqrt(len(visits.period)), *_STEPS))
    mean, square = np.zeros((2, len(prices)))
    for step, rate in enumerate(np.geomspace(0.3, 1 / steps, steps), 1):
        excess = np.minimum(excess, 2)
        mean += (excess - mean) * max(0.3, 1 / step)
        square += (excess**2 - square) * max(0.05, 1 / step)
        moved = prices * np.exp(rate * mean / (np.sqrt(square) + 1e-9))
        prices = np.maximum(moved, 1e-4 * prices.mean())
        excess = excess_at(prices)
    return best


def _plan(visits: Visits, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's part of its file's best profit, and the room that files want in each period."""
    rent = np.concatenate([[0], np.cumsum(prices)])
    idle_rent = rent[visits.period] - rent[visits.since]
    saving = np.maximum(visits.load - idle_rent, 0)  # By staying in until the visit.
    alone = visits.worth - prices[visits.period] - visits.load + saving * visits.warm
    link = saving * visits.follows
    # What the file's best plan so far gains by being in the cache at this visit.
    lead = _clipped_sums(alone + link, alone, alone + link)

    # A visit that is not settled does as the next one does.
    settled = (lead > 0) | (lead + np.roll(link, -1) <= 0)
    held = np.repeat(lead[settled] > 0, np.diff(np.flatnonzero(settled), prepend=-1))
    stays = (saving > 0) & (visits.warm | (visits.follows & np.roll(held, 1)))
    size = visits.size * held
    arriving = np.bincount(np.where(stays, visits.since, visits.period), size, len(prices))
    leaving = np.bincount(visits.period, size, len(prices))
    return np.maximum(lead, 0), np.cumsum(arriving - leaving) + leaving


def _clipped_sums(shift: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """x[i] = clip(x[i − 1] + shift[i], low[i], high[i]), in place.

    Two such steps make one, so their reach doubles in each round.
    """
    unknown = np.flatnonzero(low < high)
    reach = 1
    while unknown.size:
        before = unknown - reach
        step, floor, ceiling = shift[unknown], low[unknown], high[unknown]
        least = np.minimum(np.maximum(low[before] + step, floor), ceiling)
        most = np.minimum(np.maximum(high[before] + step, floor), ceiling)
        shift[unknown] = shift[before] + step
        low[unknown], high[unknown] = least, most
        unknown = unknown[least < most]
        reach *= 2
    return low
