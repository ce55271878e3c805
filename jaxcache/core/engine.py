"""The one loop that runs every policy on every demand.

Time is cut into spans, which end at a checkpoint or a change of popularity. Within a span the loop goes from
switch to switch and only counts, in integers. Counts become bytes once, at the span's end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcache.backend.numerics import Compensated, count, stable_sum
from jaxcache.core import baseline as baselines
from jaxcache.core.agent import Agent, make_agent, switch
from jaxcache.core.environment import Phase, World, by_position, facts_for, make_phase, make_world
from jaxcache.core.policy import Policy
from jaxcache.core.scenario import Scenario
from jaxcache.solvers.solver import Exact, Solver


class Measure(NamedTuple):
    """How a run is judged."""

    baseline: baselines.Baseline = None
    bad_below: Any = None  # α: a period is bad if its set is worth less than α·r_opt.


class Marks(NamedTuple):
    """[files] the holdings that a phase's sets are compared with."""

    baseline: Array
    good: Array | None


class Tally(NamedTuple):
    """What happened in one span. The first three are [files]."""

    taken: Array  # What earns a reward: periods held if the demand is sampled, else hits.
    loads: Array
    requests: Array
    hits: Array
    bad_periods: Array


class State(NamedTuple):
    """Everything about a running experiment. `period` is the next one to run."""

    period: Array
    world: World
    measure: Measure
    phase: Phase
    marks: Marks
    agent: Agent
    drawn: Array  # Requests so far.
    hits: Array
    bad_periods: Array
    amounts: Compensated  # Reward, cost, traffic and sampling regret.


Stage = tuple[World, Phase, Marks]


def set_stage(scenario: Scenario, key: Array, horizon: ArrayLike, measure: Measure) -> Stage:
    """All that comes before a policy. It is most of the compiled code, so batches compile it once for all policies."""
    world = make_world(scenario, key, horizon)
    return world, *_enter_phase(scenario, world, measure, jnp.int32(1))


def begin(scenario: Scenario, policy: Policy, key: Array, horizon: ArrayLike, measure: Measure) -> State:
    return begin_on(set_stage(scenario, key, horizon, measure), scenario, policy, measure)


def begin_on(stage: Stage, scenario: Scenario, policy: Policy, measure: Measure) -> State:
    (world, phase, marks), first, zero = stage, jnp.int32(1), jnp.int32(0)
    phase = phase._replace(end=scenario._demand.next_change(first))  # One for a whole batch, since it ends loops.
    agent = make_agent(by_position(policy, world.order), facts_for(policy, scenario, world, phase), world)
    judge = None if measure.bad_below is None else Exact()
    for solver in (policy.solver, measure.baseline, judge):  # A traced capacity has escaped the usual check.
        if isinstance(solver, Solver) and (limit := solver.capacity_limit(scenario.files)) is not None:
            agent = agent._replace(faulty=agent.faulty | (world.room > limit))
    return State(first, world, measure, phase, marks, agent, zero, zero, zero, Compensated(*jnp.zeros((2, 4))))


def first_decision(scenario: Scenario, policy: Policy) -> Agent:
    """For tracing only, so it leaves the demand out."""
    world, first = make_world(scenario, jax.random.key(0), 1), jnp.int32(1)
    policy = by_position(policy, world.order)
    facts = facts_for(policy, scenario, world, Phase(world.sizes, world.units, first))
    return switch(policy, facts, world, make_agent(policy, facts, world), first, scenario.feedback)


def run_until(scenario: Scenario, policy: Policy, state: State, last: Array) -> State:
    """Run the periods up to and including `last`."""
    if not scenario._demand.drifts:
        return run_span(scenario, policy, state, last)[0]
    return jax.lax.while_loop(lambda s: s.period <= last, lambda s: run_span(scenario, policy, s, last)[0], state)


def run_span(scenario: Scenario, policy: Policy, state: State, last: Array) -> tuple[State, Tally, Array]:
    """Run up to `last` or to the end of the phase. Also returns the span's tally and amounts."""
    if scenario._demand.drifts:
        state = jax.lax.cond(
            state.period == state.phase.end, lambda: _next_phase(scenario, policy, state), lambda: state
        )
    world, phase, marks = state.world, state.phase, state.marks
    policy, facts = by_position(policy, world.order), facts_for(policy, scenario, world, phase)
    end, max_users = jnp.minimum(last + 1, phase.end), jnp.asarray(scenario.max_users).astype(jnp.int32)

    def serve(period: Array, drawn: Array, agent: Agent, tally: Tally) -> tuple[Array, Array, Agent, Tally]:
        length = jnp.minimum(agent.next_switch, end) - period
        requests, total = scenario._demand.requests(
            phase.table, world.key, max_users, period, length, drawn, scenario.files
        )
        hits = jnp.where(agent.cached, requests, 0)
        tally = tally._replace(
            taken=tally.taken + (jnp.where(agent.cached, length, 0) if scenario._demand.sampled else hits),
            requests=tally.requests + requests,
            hits=tally.hits + count(hits),
        )
        if marks.good is not None:
            bad = _worth_less(agent.cached, marks.good, world.sizes * phase.rates)
            tally = tally._replace(bad_periods=tally.bad_periods + jnp.where(bad, length, 0))
        seen = requests if scenario.feedback == "full" else hits
        return period + length, drawn + total, agent._replace(requests=agent.requests + seen), tally

    def epoch(carry: tuple[Array, Array, Agent, Tally]) -> tuple[Array, Array, Agent, Tally]:
        period, drawn, before, tally = carry
        agent = switch(policy, facts, world, before, period, scenario.feedback)
        loaded = agent.cached & ~before.cached
        return serve(period, drawn, agent, tally._replace(loads=jnp.where(loaded, tally.loads + 1, tally.loads)))

    zeros, zero = jnp.zeros(scenario.files, jnp.int32), jnp.int32(0)
    rest_of_epoch = serve(state.period, state.drawn, state.agent, Tally(zeros, zeros, zeros, zero, zero))
    _, drawn, agent, tally = jax.lax.while_loop(lambda carry: carry[0] < end, epoch, rest_of_epoch)

    amounts = _amounts(scenario, state, tally, end - state.period)
    state = state._replace(
        period=end,
        agent=agent,
        drawn=drawn,
        hits=state.hits + tally.hits,
        bad_periods=state.bad_periods + tally.bad_periods,
        amounts=state.amounts.add(amounts),
    )
    return state, tally, amounts


def _amounts(scenario: Scenario, state: State, tally: Tally, length: Array) -> Array:
    """A span's reward, cost, traffic and sampling regret. Regret is summed itself, not as a difference of sums."""
    sizes, taken = state.world.sizes, tally.taken.astype(float)
    if scenario._demand.sampled:
        worth, offered = sizes * state.phase.rates, length.astype(float)
    else:
        worth, offered = sizes, tally.requests.astype(float)
    missed = state.marks.baseline * offered - taken
    return stable_sum(jnp.stack([worth * taken, sizes * tally.loads.astype(float), worth * offered, worth * missed]))


def _worth_less(cached: Array, good: Array, worth: Array) -> Array:
    rounding = 8 * jnp.finfo(worth.dtype).eps
    return stable_sum(jnp.where(cached, worth, 0)) < (1 - rounding) * stable_sum(good * worth)


def _enter_phase(scenario: Scenario, world: World, measure: Measure, period: Array) -> tuple[Phase, Marks]:
    phase = make_phase(scenario, world, period)
    demand = phase.rates / scenario.max_users
    good = None if measure.bad_below is None else measure.bad_below * baselines.optimum(scenario, world, demand)
    return phase, Marks(baselines.holding(measure.baseline, scenario, world, demand, period), good)


def _next_phase(scenario: Scenario, policy: Policy, state: State) -> State:
    phase, marks = _enter_phase(scenario, state.world, state.measure, state.period)
    # A policy that is told the demand decides again when it changes.
    agent = state.agent._replace(next_switch=state.period) if "demand" in policy.told else state.agent
    return state._replace(phase=phase, marks=marks, agent=agent)
