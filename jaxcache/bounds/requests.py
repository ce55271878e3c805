"""A run's requests one by one, in their order, for rules that act on each."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxcache.backend.platform import PLAIN_CPU, tracing_for
from jaxcache.errors import InputError
from jaxcache.logs.log import Log
from jaxcache.model import system
from jaxcache.model.counted import Counted
from jaxcache.model.demand import Phase
from jaxcache.model.network import Network
from jaxcache.model.scenario import Scenario
from jaxcache.model.world import World
from jaxcache.spec.parameters import as_leaves

MAX_REQUESTS = 100_000_000
_BLOCK = 4096  # Requests drawn at once.


class Requests(NamedTuple):
    """Files are in the user's order. One cache is a network with one region."""

    files: np.ndarray  # [requests]
    regions: np.ndarray | None  # [requests], on a network.
    ends: np.ndarray  # [checkpoints] how many requests have been made.
    unscored: int  # How many belong to the warm-up.
    values: np.ndarray  # [files] what a hit earns.
    load_costs: np.ndarray  # [files]
    sizes: np.ndarray  # [files] as whole numbers: the true ones, if they are whole.
    capacities: np.ndarray  # [caches] in the same unit.
    coverage: list[list[int]]  # For each region its caches, nearest first,
    gains: list[list[float]]  # and the share of a request's value that a hit there earns.
    in_bytes: bool  # Whether values and load costs are both the bytes of the file.


def has_order(scenario: Scenario) -> bool:
    """Whether the requests can be listed without a log."""
    demand = scenario.demand
    return not isinstance(demand, Counted) or demand.entries.by_period().max() <= 1


def check_order(scenario: Scenario, horizon: int) -> None:
    if not has_order(scenario):
        raise InputError(
            "Eviction rules need the order of requests, and counts do not record it within a "
            "period. Leave eviction out, or give the log itself to jc.replay."
        )
    _check_number(horizon * float(scenario.demand.mean_users(scenario.max_users)))


def given(
    scenario: Scenario, periods: np.ndarray, log: Log | None, seed: int = 0, experiment: int = 0
) -> Requests:
    """The requests of a log, or of counts with at most one in a period."""
    demand = cast(Counted, scenario.demand)
    before = demand.entries.totals()[demand.entries.offsets]
    if log is None:
        cells = np.repeat(*demand.entries[1:])
    else:
        if not log.ordered:
            _check_number(log.requests)
        origins = 0 if log.origins is None else log.origins.astype(np.int64)
        cells = np.repeat(origins * log.objects + log.files, log.counts)
    cells = cells[: before[periods[-1]]]
    sizes = np.asarray(scenario.sizes)
    if scenario.layout == "shuffled":
        world = _world(as_leaves(scenario), _key(seed, experiment), periods[-1])
        sizes = np.asarray(world.in_user_order(world.sizes))
    return _requests(scenario, cells, before[periods], int(before[demand.warm_up]), sizes)


def drawn(scenario: Scenario, periods: np.ndarray, seed: int, experiment: int) -> Requests:
    """The very requests that the policies face in this experiment."""
    leaves = as_leaves(scenario)
    world = _world(leaves, _key(seed, experiment), periods[-1])
    phase, period, made = None, 1, 0
    blocks, ends = [np.zeros(0, np.int32)], []
    warm_up = int(scenario.demand.unscored)
    stops = np.union1d(periods, [warm_up])
    for last in stops.tolist():
        while period <= last:
            if phase is None or period == phase.end:
                phase = _phase(leaves, world, jnp.int32(period), phase)
            until = min(int(phase.end), last + 1)
            length = jnp.int32(until - period)
            total = made + int(_arrived(leaves, world, phase, jnp.int32(period), length))
            for first in range(made, total, _BLOCK):
                block = np.asarray(_files(leaves, world, phase, jnp.int32(first)))
                blocks.append(block[: total - first].copy())
            period, made = until, total
        ends.append(made)
    regions, positions = np.divmod(np.concatenate(blocks), scenario.files)
    cells = regions * scenario.files + np.asarray(world.order)[positions]
    sizes = np.asarray(world.in_user_order(world.sizes))
    made_by = dict(zip(stops.tolist(), ends, strict=True))
    at_checkpoints = np.array([made_by[period] for period in periods.tolist()])
    return _requests(scenario, cells, at_checkpoints, made_by[warm_up], sizes)


def _key(seed: int, experiment: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), experiment)


def _requests(
    scenario: Scenario, cells: np.ndarray, ends: np.ndarray, unscored: int, dealt: np.ndarray
) -> Requests:
    """`cells` are region × files + file, and `dealt` is this experiment's sizes."""
    source = np.arange(scenario.files)
    if scenario.layout == "shuffled":  # A run rounds its sizes. The exact ones have the same ranks.
        source[np.argsort(dealt, kind="stable")] = np.argsort(scenario.sizes, kind="stable")
    sizes = np.asarray(scenario.sizes, float)[source]

    regions, files = np.divmod(cells, scenario.files)
    prices = scenario.prices  # They stay with their files, wherever the sizes go.
    network = scenario if isinstance(scenario, Network) else None
    capacities = np.atleast_1d(network.capacities if network else scenario.capacity)
    whole = not (sizes % 1).any() and max(sizes.max(), capacities.max()) < 2**60
    return Requests(
        files=files,
        regions=regions if network else None,
        ends=ends,
        unscored=unscored,
        values=sizes if prices.values is None else np.asarray(prices.values, float),
        load_costs=sizes if prices.load_costs is None else np.asarray(prices.load_costs, float),
        sizes=sizes if whole else np.asarray(scenario.units.sizes)[source],
        capacities=capacities if whole else scenario.units.of_capacity(capacities),
        coverage=network.coverage if network else [[0]],
        gains=network.gains if network else [[1.0]],
        in_bytes=prices.in_bytes,
    )


def _check_number(requests: float) -> None:
    if requests > MAX_REQUESTS:
        raise InputError(
            f"Eviction rules take each request in turn, and a run has {requests:,.0f}, where the "
            f"limit is {MAX_REQUESTS:,}. Give fewer, or leave eviction out (with another --out, if "
            "the folder has these rules)."
        )


@eqx.filter_jit
def _world(scenario: Scenario, key: PRNGKeyArray, horizon: Scalar) -> World:
    return system.make_world(scenario, key, horizon)


@eqx.filter_jit
def _phase(scenario: Scenario, world: World, period: Scalar, before: Phase | None) -> Phase:
    with tracing_for(PLAIN_CPU):
        return scenario.demand.phase(world, period, before)


@eqx.filter_jit
def _arrived(
    scenario: Scenario, world: World, phase: Phase, period: Scalar, length: Scalar
) -> Scalar:
    with tracing_for(PLAIN_CPU):  # Its loops take any number of periods, on any device.
        return scenario.demand.arrive(world, phase, period, length)[0]


@eqx.filter_jit
def _files(scenario: Scenario, world: World, phase: Phase, first: Scalar) -> Array:
    return scenario.demand.cells_at(world, phase, first + np.arange(_BLOCK, dtype=np.int32))
