"""The loop that runs a rule: the system advances by a segment, and the cache serves its requests.

The requests are drawn and priced in blocks, so memory does not grow with the horizon. Only a rule
that reads the time of a file's next request needs all of them at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Int, Scalar

from jaxcache.backend import loops, platform, rng
from jaxcache.backend.native import get, in_place, put
from jaxcache.backend.rng import Stream
from jaxcache.backend.sums import INT32_MAX, Compensated, count, stable_sum
from jaxcache.bounds.baseline import Measure, References, references
from jaxcache.engine.loop import Setup
from jaxcache.engine.results import Checkpoint
from jaxcache.errors import InputError
from jaxcache.faults import Fault
from jaxcache.model import system
from jaxcache.model.demand import Phase
from jaxcache.model.ordered import Ordered
from jaxcache.model.predictions import NoisyOracle
from jaxcache.model.prices import covered_by_miss, net_reward_of
from jaxcache.model.scenario import Scenario
from jaxcache.model.system import Clock
from jaxcache.model.world import World
from jaxcache.rules.cache import Block, Cache, Setting, empty_cache, serve
from jaxcache.rules.rule import Rule, RuleFacts

T = TypeVar("T")

_BLOCK = 1024  # Requests,
_PERIOD_BLOCK = 256  # and periods whose users are counted at once.


class Segment(NamedTuple):
    """Periods with one popularity, that end at a checkpoint at the latest."""

    phase: Phase
    since: Clock
    until: Clock


class Totals(NamedTuple):
    amounts: Compensated  # Reward, cost, traffic, sampling regret and the cost that misses cover.
    hits: Scalar
    requests: Scalar
    by_file: Int[Array, " files"] | None  # The requests since the last stop, if they are recorded.


def looks_ahead(scenario: Scenario, rule: Rule) -> bool:
    """Whether the engine must work out the time of each file's next request."""
    return "future" in rule.told or isinstance(scenario.predictions, NoisyOracle)


def run_through(
    setup: Setup, scenario: Scenario, rule: Rule, measure: Measure, stops: Array, record: bool
) -> Checkpoint:
    """As `loop.run_through`. Under `vmap` the runs go one after another, which is far faster."""
    arrays, static = eqx.partition((setup, scenario, rule, measure, stops), eqx.is_array)
    target = platform.current()._replace(fixed_length=False, period_block=_PERIOD_BLOCK)

    @jax.jit  # So that each `vmap` around it does not trace it again.
    def run(arrays: tuple) -> Checkpoint:
        with platform.tracing_for(target):
            return _run(*eqx.combine(arrays, static), record)  # type: ignore[call-arg]

    return sequential_vmap(run)(arrays)


def check_traces(scenario: Scenario, rule: Rule, world: World) -> None:
    """Trace the serving of a block, which calls each method of the rule."""
    setting = _setting(scenario, rule, world)
    zeros = jnp.zeros(1, jnp.int32)
    block = _block(scenario, world, zeros[0], zeros, zeros, _given_next(scenario, rule, zeros))
    serve(setting, empty_cache(setting, block), block)


def _run(
    setup: Setup, scenario: Scenario, rule: Rule, measure: Measure, stops: Array, record: bool
) -> Checkpoint:
    world, demand = setup.world, scenario.demand
    setting = _setting(scenario, rule, world)
    future, faults = _next_times(scenario, setup) if looks_ahead(scenario, rule) else (None, 0)
    next_times = _given_next(scenario, rule, future)
    if isinstance(scenario.predictions, NoisyOracle) and "future" not in rule.told:
        assert future is not None
        next_times = scenario.predictions.next_times(world.key, future)

    def block_at(segment: Segment, offsets: Array, valid: Array) -> Block:
        numbers = segment.since.drawn + offsets
        files = demand.cells_at(world, segment.phase, numbers)
        return _block(scenario, world, count(valid), numbers, files, next_times)

    def run_segment(segment: Segment, carry: tuple) -> tuple[References, Cache, Totals]:
        compared, cache, totals = carry
        period = segment.since.period
        if demand.drifts:
            is_new = (period > 1) & (demand.next_change(period - 1) == period)
            compared = loops.branch(
                is_new,
                lambda _: references(scenario, world, measure, segment.phase, period),
                compared,
            )

        def serve_block(offsets: Array, valid: Array, state: tuple) -> tuple[Cache, Totals]:
            block = block_at(segment, offsets, valid)
            cache, hits, loads = serve(setting, state[0], block)
            scored = valid & (period > demand.unscored)
            totals = _added(state[1], scenario, compared, block, scored, hits, loads)
            if totals.by_file is not None:
                totals = totals._replace(by_file=totals.by_file.at[block.files].add(valid))
            return cache, totals

        number = segment.until.drawn - segment.since.drawn
        return compared, *loops.for_blocks(number, _BLOCK, serve_block, (cache, totals))

    def run_to_stop(carry: tuple, stop: Scalar) -> tuple[tuple, Checkpoint]:
        segment, state = _pass_until(scenario, world, stop + 1, run_segment, *carry)
        compared, cache, totals = state
        checkpoint = _checkpoint(world, segment.until, cache, totals)
        if totals.by_file is not None:
            totals = totals._replace(by_file=jnp.zeros_like(totals.by_file))
        return (segment, (compared, cache, totals)), checkpoint

    start = Segment(setup.phase, system.start(), system.start())
    offsets = jnp.arange(_BLOCK, dtype=jnp.int32)
    cache = empty_cache(setting, block_at(start, offsets, offsets < 0))
    by_file = jnp.zeros(len(world.order), jnp.int32) if record else None
    totals = Totals(Compensated(jnp.zeros((2, 5))), jnp.int32(0), jnp.int32(0), by_file)
    with_spare = jnp.append(stops, stops[-1:])
    _, kept = jax.lax.scan(run_to_stop, (start, (setup.references, cache, totals)), with_spare)
    return kept._replace(faults=kept.faults | faults)


def _pass_until(
    scenario: Scenario,
    world: World,
    until: Scalar,
    visit: Callable[[Segment, T], T],
    last: Segment,
    state: T,
) -> tuple[Segment, T]:
    """Visit each segment after the `last` one, up to the start of the period `until`."""
    demand = scenario.demand

    def next_segment(carry: tuple[Segment, T]) -> tuple[Segment, T]:
        (phase, _, clock), state = carry
        enter = functools.partial(demand.phase, world, clock.period)
        phase = system.in_phase(scenario, phase, clock.period, until, enter, phase)
        end = system.segment_end(scenario, phase, clock.period, until)
        # A rule takes the requests singly, so none are counted here.
        later, _ = system.advance(scenario, world, phase, clock, end, lambda *_: jnp.int32(0))
        faults = later.faults | Fault.DEMAND.where(jnp.isnan(phase.rates[0]))
        segment = Segment(phase, clock, later._replace(faults=faults))
        return segment, visit(segment, state)

    return jax.lax.while_loop(
        lambda carry: carry[0].until.period < until, next_segment, (last, state)
    )


def _setting(scenario: Scenario, rule: Rule, world: World) -> Setting:
    if scenario.feedback != "full":
        raise InputError(
            f"{type(rule).__name__} is an eviction rule, which acts on misses, and this scenario "
            'shows hits alone. Give it feedback="full".'
        )
    demand = scenario.demand
    files = demand.objects if isinstance(demand, Ordered) else scenario.files
    facts = RuleFacts(
        capacity=world.capacity,
        cost_weight=jnp.asarray(scenario.cost_weight, float),
        files=jnp.asarray(files, jnp.int32),
        held=jnp.int32(0),
        used=jnp.zeros(()),
        shared=None,
    )
    units = world.units.astype(jnp.int32)
    unit = jnp.asarray(scenario.unit, float)
    return Setting(rule, facts, world.key, units, world.capacity_units, unit)


def _block(
    scenario: Scenario,
    world: World,
    number: Scalar,
    numbers: Array,
    files: Array,
    next_times: Array | None,
) -> Block:
    columns = world.units.astype(jnp.int32), world.sizes, world.values, world.load_costs
    units, sizes, values, load_costs = (column[files] for column in columns)
    features = None if world.features is None else world.features[files]
    next_time = None if next_times is None else jnp.take(next_times, numbers, mode="clip")
    covered = covered_by_miss(load_costs, values, scenario.cost_weight, scenario.prices.in_bytes)
    admission_costs = -net_reward_of(0, load_costs, covered, scenario.cost_weight)
    keys = rng.quick_keys(world.key, Stream.SCORE, numbers)
    return Block(
        number,
        numbers + 1,
        keys,
        files,
        units,
        sizes,
        values,
        load_costs,
        admission_costs,
        features,
        next_time,
    )


def _given_next(scenario: Scenario, rule: Rule, future: Array | None) -> Array | None:
    """[requests] what `request.next` rests on: the `future`, a log's column, or nothing."""
    if looks_ahead(scenario, rule):
        return future
    predicted = scenario.demand.predicted if isinstance(scenario.demand, Ordered) else None
    return None if predicted is None else jnp.asarray(predicted)


def _next_times(scenario: Scenario, setup: Setup) -> tuple[Int[Array, " requests"], Scalar]:
    """For each request, the time of the next one for its file, and a fault if they lack room.

    After the last request the time is 0.
    """
    world, demand = setup.world, scenario.demand
    room = len(demand.entries.files) if isinstance(demand, Ordered) else platform.current().requests

    def list_segment(segment: Segment, listed: Array) -> Array:
        def list_block(offsets: Array, valid: Array, listed: Array) -> Array:
            numbers = segment.since.drawn + offsets
            files = demand.cells_at(world, segment.phase, numbers)
            return jax.lax.dynamic_update_slice(listed, files, numbers[:1])

        number = segment.until.drawn - segment.since.drawn
        return loops.for_blocks(number, _BLOCK, list_block, listed)

    start = Segment(setup.phase, system.start(), system.start())
    empty = jnp.zeros(room + _BLOCK, jnp.int32)
    last, files = _pass_until(scenario, world, world.horizon + 1, list_segment, start, empty)
    never = jnp.full(len(world.order), INT32_MAX, jnp.int32)
    zero = jnp.int32(0)
    backwards = jnp.minimum(last.until.drawn, room), never, zero, never[0], jnp.zeros_like(files)
    next_times = in_place(_link_backwards, backwards, files)[-1]
    return next_times[:room], Fault.FUTURE.where(last.until.drawn > room)


def _link_backwards(start: tuple, files: Array) -> tuple:
    def step(carry: tuple) -> tuple:
        time, latest, later_file, later_time, next_times = carry
        latest = put(latest, later_file, later_time)  # Written first, or XLA would copy it.
        file = get(files, time - 1)
        return time - 1, latest, file, time, put(next_times, time - 1, get(latest, file))

    return jax.lax.while_loop(lambda carry: carry[0] > 0, step, start)


def _added(
    totals: Totals,
    scenario: Scenario,
    compared: References,
    block: Block,
    scored: Array,
    hits: Array,
    loads: Array,
) -> Totals:
    traffic = jnp.where(scored, block.values, 0)
    reward = jnp.where(hits, traffic, 0)
    cost = jnp.where(scored & loads, block.load_costs, 0)
    regret = compared.baseline[block.files] * traffic - reward
    covered = covered_by_miss(cost, traffic, scenario.cost_weight, scenario.prices.in_bytes)
    sums = [stable_sum(each) for each in (reward, cost, traffic, regret, covered)]
    amounts = totals.amounts.add(jnp.stack(sums))
    hits, requests = totals.hits + count(scored & hits), totals.requests + count(scored)
    return Totals(amounts, hits, requests, totals.by_file)


def _checkpoint(world: World, clock: Clock, cache: Cache, totals: Totals) -> Checkpoint:
    recorded = totals.by_file is not None
    return Checkpoint(
        amounts=totals.amounts.value[:4],
        hits=totals.hits,
        requests=totals.requests,
        bad_periods=None,
        log_probability=jnp.zeros(()),
        faults=clock.faults | cache.faults,
        reports={},
        cached=cache.holds(world.positions) if recorded else None,
        requested=world.in_user_order(totals.by_file) if recorded else None,
        cost_on_miss=totals.amounts.value[4],
    )
