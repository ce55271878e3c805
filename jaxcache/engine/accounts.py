"""Reward, cost, traffic and regret.

Within a segment only counts are kept. At its end they are priced, file by file. Sums over the files
take longer, so they wait for a checkpoint, or until many segments have passed.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num, Scalar

from jaxcache.backend.sums import Compensated, reduce_each, stable_sum, sum_rows
from jaxcache.bounds.baseline import References
from jaxcache.model.demand import Phase
from jaxcache.model.scenario import Scenario
from jaxcache.model.system import Traffic
from jaxcache.model.world import World

# Float sums would drift past these.
LONGEST_FLOAT_SEGMENT = 1024  # Periods, where counts are floats.
MOST_PENDING = 64  # Segments.


class Tally(NamedTuple):
    """What has happened in a segment."""

    served: Num[Array, "*links files"]  # Requests, or average periods of expected ones.
    loads: Num[Array, "*caches files"]
    hits: Num[Array, "*regions files"] | None  # Unless they are what is `served`.
    requests: Int[Array, "*regions files"] | None  # If they are needed by file.
    average_periods: Scalar
    bad_periods: Scalar


class Totals(NamedTuple):
    """What all earlier segments come to."""

    amounts: Compensated  # As from `summed`.
    pending: Float[Array, "rows files"]  # As from `priced`, and not yet among the amounts,
    segments: Scalar  # for so many segments.
    hits: Num[Array, "*regions files"]
    requests: Int[Array, "*regions files"] | None  # Of a log, whose warm-up does not count.
    bad_periods: Scalar
    unscored: Scalar  # How much of the stream of requests the warm-up took.


def counts_real_hits(scenario: Scenario) -> bool:
    """Otherwise reward is an expectation given the set, which must not depend on the requests."""
    return not scenario.demand.sampled or scenario.predictions is not None


def has_float_counts(scenario: Scenario) -> bool:
    return scenario.fractional or not (scenario.demand.steady or counts_real_hits(scenario))


def empty_accounts(
    scenario: Scenario, world: World, cached: Array, record: bool
) -> tuple[Tally, Totals]:
    topology = world.topology
    real = counts_real_hits(scenario)
    share_type = jnp.int32 if cached.dtype == bool else cached.dtype
    time_type = jnp.int32 if scenario.demand.steady else float
    served_type = share_type if real else jnp.result_type(share_type, time_type)
    hits = jnp.zeros(world.requests_shape, share_type)
    requests = jnp.zeros(world.requests_shape, jnp.int32)
    tally = Tally(
        served=jnp.zeros((*topology.places, *world.requests_shape), served_type),
        loads=jnp.zeros(world.cached_shape, share_type),
        hits=None if real else hits,
        requests=requests if real or record else None,
        average_periods=jnp.zeros((), time_type),
        bad_periods=jnp.int32(0),
    )
    totals = Totals(
        amounts=Compensated(jnp.zeros((2, 4 + 2 * sum(topology.caches)))),
        pending=jnp.zeros((sum(_row_counts(world)), len(world.order))),
        segments=jnp.int32(0),
        hits=hits,
        requests=None if scenario.demand.sampled else requests,
        bad_periods=jnp.int32(0),
        unscored=jnp.int32(0),
    )
    return tally, totals


def add_loads(loads: Array, before: Array, after: Array) -> Array:
    """Increases are paid for, and eviction is free."""
    if after.dtype == bool:
        return jnp.where(after & ~before, loads + 1, loads)
    return loads + jnp.maximum(after - before, 0)


def add_traffic(
    tally: Tally,
    world: World,
    phase: Phase,
    references: References,
    cached: Array,
    traffic: Traffic,
) -> Tally:
    covered = world.topology.covered(cached)
    serving = world.topology.serving(cached)
    if tally.hits is None:
        tally = tally._replace(served=tally.served + _share(serving, traffic.requests))
    else:
        tally = tally._replace(
            served=tally.served + _share(serving, traffic.average_periods),
            hits=tally.hits + _share(covered, traffic.requests),
        )
    if tally.requests is not None:
        tally = tally._replace(requests=tally.requests + traffic.requests)
    if references.good is not None:
        bad = _worth_less(covered, references.good, world.values * phase.rates)
        tally = tally._replace(bad_periods=tally.bad_periods + jnp.where(bad, traffic.length, 0))
    return tally._replace(average_periods=tally.average_periods + traffic.average_periods)


def _share(shares: Array, amount: Array) -> Array:
    amount = jnp.broadcast_to(amount, shares.shape)
    return jnp.where(shares, amount, 0) if shares.dtype == bool else shares * amount


def _worth_less(cached: Array, good: Array, worth: Array) -> Scalar:
    rounding = 8 * jnp.finfo(worth.dtype).eps
    return stable_sum(_share(cached, worth)) < (1 - rounding) * stable_sum(good * worth)


def hits_of(tally: Tally, world: World) -> Num[Array, "*regions files"]:
    return world.topology.by_region(tally.served) if tally.hits is None else tally.hits


def priced(
    tally: Tally, world: World, phase: Phase, references: References
) -> Float[Array, "rows files"]:
    """A segment's reward by link, cost by cache, and traffic and sampling regret by region.

    Regret is kept itself, since a difference of large sums would lose it.
    """
    if tally.hits is None:
        worth, offered = world.values, jnp.asarray(tally.requests, float)
    else:
        worth, offered = world.values * phase.rates, tally.average_periods.astype(float)
    earned = world.topology.gained(tally.served.astype(float))
    lost = references.baseline * offered - world.topology.by_region(earned)
    cost = world.load_costs * tally.loads.astype(float)
    parts = worth * earned, cost, worth * offered, worth * lost
    return jnp.concatenate([part.reshape(-1, len(world.order)) for part in parts])


def add_segment(totals: Totals, tally: Tally, world: World, amounts: Array) -> Totals:
    requests: Any = tally.requests
    return Totals(
        amounts=totals.amounts,
        pending=totals.pending + amounts,
        segments=totals.segments + 1,
        hits=totals.hits + hits_of(tally, world),
        requests=None if totals.requests is None else totals.requests + requests,
        bad_periods=totals.bad_periods + tally.bad_periods,
        unscored=totals.unscored,
    )


def add_pending(totals: Totals, world: World) -> Totals:
    amounts = totals.amounts.add(summed(totals.pending, world))
    return totals._replace(
        amounts=amounts, pending=jnp.zeros_like(totals.pending), segments=jnp.int32(0)
    )


def summed(amounts: Float[Array, "rows files"], world: World) -> Float[Array, " amounts"]:
    """Reward, cost, traffic and sampling regret, and on a network each cache's reward and cost."""
    sums = stable_sum(amounts)
    if not world.topology.caches:
        return sums
    rewards, costs, traffic, regret = jnp.split(sums, np.cumsum(_row_counts(world))[:-1])
    rewards = world.topology.by_cache(rewards.reshape(*world.topology.places, -1))
    wholes = jnp.stack([sum_rows(rows) for rows in (rewards, costs, traffic, regret)])
    return jnp.concatenate([wholes, rewards, costs])


def total(counts: Array) -> Scalar:
    """The sum of all hits or requests."""
    flat = counts.ravel()
    return reduce_each(add=flat)[0] if jnp.issubdtype(flat.dtype, jnp.integer) else stable_sum(flat)


def scored_requests(totals: Totals, drawn: Scalar) -> Scalar:
    """The number of requests since the warm-up, when so much of the stream is `drawn`."""
    return drawn - totals.unscored if totals.requests is None else total(totals.requests)


def first_load(scenario: Scenario, world: World) -> Scalar:
    """The cost that switching regret forgives: M, at the mean cost of loading a unit of size."""
    cost = world.capacity if world.capacity.ndim == 0 else stable_sum(world.capacity)
    if world.own_load_costs is not None:
        cost *= stable_sum(world.load_costs) / stable_sum(world.sizes)
    return jnp.where(scenario.demand.unscored > 0, 0, cost)  # After a warm-up, it is in place.


def _row_counts(world: World) -> tuple[int, int, int, int]:
    topology = world.topology
    regions = math.prod(topology.regions)
    return math.prod(topology.places) * regions, math.prod(topology.caches), regions, regions
