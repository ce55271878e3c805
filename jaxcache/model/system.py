"""The second half of the engine: time passes, and users make requests."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxcache.backend import loops, platform, rng
from jaxcache.backend.periods import NEVER
from jaxcache.backend.rng import Stream
from jaxcache.faults import Fault
from jaxcache.model.demand import Phase
from jaxcache.model.predictions import NoisyOracle
from jaxcache.model.prices import scale_of
from jaxcache.model.scenario import LAYOUTS, Scenario
from jaxcache.model.topology import SeveralCaches
from jaxcache.model.world import World, reordered

# Request counts for a piece of the stream, as from `Demand.requests`.
Counter = Callable[[World, Phase, Scalar, Scalar], Array]


class Clock(NamedTuple):
    period: Scalar  # The next one whose users have not come.
    drawn: Scalar  # How much of the stream of requests has been made,
    owed: Scalar  # and how much more the users who have come will make.
    faults: Scalar

    def at(self, period: Scalar) -> Scalar:
        """Whether all before `period` is over."""
        return (self.period >= period) & (self.owed == 0)


class Traffic(NamedTuple):
    """The requests of one step, hits and misses alike."""

    requests: Int[Array, "*regions files"]
    length: Scalar  # In periods.
    average_periods: Scalar  # The same, where a period with twice the mean load counts twice.


def make_world(scenario: Scenario, key: PRNGKeyArray, horizon: ArrayLike) -> World:
    """The experiment with this key."""

    def permutation(stream: Array) -> Array:
        return rng.permutation(rng.subkey(key, stream), scenario.files)

    streams: Any = np.array([Stream.ORDER, Stream.LAYOUT], np.uint32)
    order, dealt = jax.vmap(permutation)(streams)
    size_order = jnp.where(scenario.layout_index == LAYOUTS.index("shuffled"), dealt, order)
    files = jnp.arange(scenario.files, dtype=jnp.int32)

    def by_position(values: Any) -> Any:
        return None if values is None else reordered(values, order, axis=0)

    topology = scenario.topology
    shared = scenario.capacity, scenario.units.of_capacity(scenario.capacity)
    capacities = topology.own_capacities or shared
    positions = files.at[order].set(files, mode="promise_in_bounds", unique_indices=True)
    units = reordered(scenario.units.sizes, size_order)
    values = scenario.prices.values
    return World(
        key=key,
        order=order,
        positions=positions,
        sizes=reordered(jnp.asarray(scenario.sizes, float), size_order),
        units=units,
        capacity=jnp.full(topology.caches, capacities[0], float),
        capacity_units=jnp.full(topology.caches, capacities[1], jnp.int32),
        horizon=jnp.asarray(horizon, jnp.int32),
        max_users=jnp.asarray(scenario.max_users, float),
        popularity=scenario.popularity if scenario.demand.sampled else None,
        topology=jax.tree.map(jnp.asarray, topology),
        own_values=by_position(values),
        own_load_costs=by_position(scenario.prices.load_costs),
        features=by_position(scenario.features),
        units_by_file=reordered(units, positions) if scenario.demand.shares_phases else None,
        first_requests=by_position(scenario.demand.first_requests),
        price_scale=None if values is None else scale_of(values, scenario.sizes),
    )


def start() -> Clock:
    zero = jnp.int32(0)
    return Clock(period=jnp.int32(1), drawn=zero, owed=zero, faults=zero)


def in_phase(
    scenario: Scenario, phase: Phase, period: Scalar, until: Scalar, enter: Any, state: Any
) -> Any:
    """`enter(state)` if `phase` ends at `period`, and the run goes on `until` a later period."""
    if not scenario.demand.drifts:
        return state
    return loops.branch((period == phase.end) & (period < until), enter, state)


def segment_end(scenario: Scenario, phase: Phase, period: Scalar, until: Scalar) -> Scalar:
    """`until`, or an earlier period in which the popularity changes or the warm-up is over."""
    first_scored = scenario.demand.unscored + 1
    end = jnp.minimum(until, phase.end)
    return jnp.minimum(end, jnp.where(period < first_scored, first_scored, NEVER))


def advance(
    scenario: Scenario,
    world: World,
    phase: Phase,
    clock: Clock,
    until: Scalar,
    counter: Counter | None = None,
) -> tuple[Clock, Traffic]:
    """Go on to the start of the period `until`, within a phase, or as far as one step takes."""
    target = platform.current()
    length, _ = loops.portion(until - clock.period, target.period_block)
    arrived, average_periods = scenario.demand.arrive(world, phase, clock.period, length)
    number, owed = loops.portion(clock.owed + arrived, target.request_block)
    requests = (counter or scenario.demand.requests)(world, phase, clock.drawn, number)
    drawn = clock.drawn + number
    faults = Fault.DEMAND.where((drawn < 0) | (number < 0) | jnp.isnan(average_periods))
    clock = Clock(clock.period + length, drawn, jnp.asarray(owed), clock.faults | faults)
    return clock, Traffic(requests, length, average_periods)


class Passed(NamedTuple):
    """Some periods have passed."""

    since: Scalar  # All before this period is over.
    clock: Clock
    phase: Phase
    requests: Int[Array, "*regions files"]
    scored: Int[Array, "*regions files"]  # Those of them that came after the warm-up.


def pass_until(
    scenario: Scenario,
    world: World,
    clock: Clock,
    phase: Phase,
    until: Scalar,
    counter: Counter | None = None,
) -> Passed:
    """Go on to the start of the period `until`, through any change of popularity."""
    demand = scenario.demand

    def pass_segment(passed: Passed) -> Passed:
        since = passed.since
        enter = functools.partial(demand.phase, world, since)
        phase = in_phase(scenario, passed.phase, since, until, enter, passed.phase)
        end = segment_end(scenario, phase, since, until)
        clock, traffic = advance(scenario, world, phase, passed.clock, end, counter)
        faults = Fault.DEMAND.where(jnp.isnan(phase.rates[..., 0]))  # All are NaN, or none.
        return Passed(
            since=jnp.where(clock.at(end), end, since),
            clock=clock._replace(faults=clock.faults | faults),
            phase=phase,
            requests=passed.requests + traffic.requests,
            scored=passed.scored + jnp.where(since > demand.unscored, traffic.requests, 0),
        )

    none = jnp.zeros(world.requests_shape, jnp.int32)
    passed = Passed(clock.period, clock, phase, none, none)
    if platform.current().whole_epochs:
        return pass_segment(passed)
    with platform.tracing_for(platform.current()._replace(blocks=1)):
        return loops.until(lambda passed: passed.since >= until, pass_segment, passed)


class Foresight(NamedTuple):
    """What is known of an epoch before it begins."""

    predictions: Float[Array, "*regions files"] | None = None
    context: Float[Array, " d"] | None = None


def foresight(
    scenario: Scenario, world: World, clock: Clock, phase: Phase, length: ArrayLike
) -> Foresight:
    """For the `length` periods that begin at `clock`."""
    context = scenario.context_at(world, clock.period)
    source = scenario.predictions
    if source is None:
        return Foresight(None, context)

    length = jnp.clip(world.horizon + 1 - clock.period, 0, length)
    if isinstance(source, NoisyOracle):
        counter = functools.partial(source.requests, scenario.demand)
        passed = pass_until(scenario, world, clock, phase, clock.period + length, counter)
        return Foresight(passed.requests.astype(float), context)
    predictions = source.between(world, clock.period, length)
    if isinstance(world.topology, SeveralCaches):
        predictions = world.topology.shares[:, None] * predictions[None]
    return Foresight(predictions, context)
