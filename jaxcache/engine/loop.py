"""The one loop that runs every policy on every demand: the agent acts, and the system advances.

Time is cut into segments, which end at a checkpoint or a change of popularity. A segment is cut
into steps, each of which ends at a switching period at the latest. A CPU runs a segment as one
block of steps. An accelerator has blocks of a fixed length, and may take several steps an epoch.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxcache.backend import loops
from jaxcache.backend.loops import batch_max, select
from jaxcache.bounds.baseline import Measure, References, references
from jaxcache.engine import accounts, knowledge, reports
from jaxcache.engine.accounts import Tally, Totals
from jaxcache.engine.agent import Agent, act, facts_for, make_agent
from jaxcache.engine.results import Checkpoint, Period
from jaxcache.faults import Fault
from jaxcache.model import system
from jaxcache.model.demand import Phase
from jaxcache.model.scenario import Scenario
from jaxcache.model.system import Clock
from jaxcache.model.world import World
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Policy
from jaxcache.policies.starts import by_position
from jaxcache.solvers.solver import Exact, Solver


class Setup(NamedTuple):
    """All that comes before a policy. Batches compile it once for all policies."""

    world: World
    phase: Phase
    references: References


class Run(NamedTuple):
    """What stays fixed while a policy runs in an experiment."""

    scenario: Scenario
    policy: Policy
    measure: Measure
    world: World
    hindsight: Float[Array, "*regions files"] | None  # Rates that it is told in place of a phase's.

    def facts(self, phase: Phase, period: Scalar) -> Facts:
        return knowledge.facts_at(
            self.scenario, self.policy, self.world, phase, period, self.hindsight
        )


class State(NamedTuple):
    """What changes."""

    phase: Phase
    references: References
    since: Scalar  # The first period of this segment.
    clock: Clock
    agent: Agent
    tally: Tally
    totals: Totals


def set_up(scenario: Scenario, key: PRNGKeyArray, horizon: ArrayLike, measure: Measure) -> Setup:
    first = jnp.int32(1)
    world = system.make_world(scenario, key, horizon)
    phase = scenario.demand.phase(world, first, None)
    return Setup(world, phase, references(scenario, world, measure, phase, first))


def begin(
    setup: Setup, scenario: Scenario, policy: Policy, measure: Measure, record: bool
) -> tuple[Run, State]:
    world = setup.world
    clock = system.start()
    # The phase's end bounds loops. The setup has one for each lane, which would make XLA mask the
    # whole state at each step, so it is computed again from what the lanes share.
    phase = setup.phase._replace(end=scenario.demand.next_change(clock.period))
    hindsight = knowledge.hindsight_for(policy, scenario, world, phase)
    run = Run(scenario, policy, measure, world, hindsight)
    agent = make_agent(by_position(policy, world.order), run.facts(phase, clock.period), world)
    agent = agent._replace(faults=_past_limits(run))
    tally, totals = accounts.empty_accounts(scenario, world, agent.cached, record)
    return run, State(phase, setup.references, clock.period, clock, agent, tally, totals)


def run_through(run: Run, state: State, stops: Int[Array, " stops"], record: bool) -> Checkpoint:
    """Run through rising periods, and keep a checkpoint at each. There is one spare row."""

    def block(carry: tuple[State, Scalar, Checkpoint]) -> tuple[State, Scalar, Checkpoint]:
        before, index, kept = carry
        until = jnp.take(stops, index, mode="clip") + 1
        before, end = run_block(run, before, until)
        # A batch keeps in step, so that it changes phase together.
        ended = ~batch_max(~before.clock.at(end))
        reached = ended & ~batch_max(end < until)
        state = loops.unless_padding(ended, settle(run, before, end), before)

        def keep(accounted: tuple[Totals, Checkpoint]) -> tuple[Totals, Checkpoint]:
            totals = accounts.add_pending(accounted[0], run.world)
            new = checkpoint(run, state._replace(totals=totals), before.tally if record else None)
            return totals, jax.tree.map(write, accounted[1], new)

        def write(rows: Array, row: Array) -> Array:
            """A row that is written before its stop is written again. The last one is spare."""
            return jax.lax.dynamic_update_slice_in_dim(rows, row[None], index, 0)

        due = reached | batch_max(state.totals.segments >= accounts.MOST_PENDING)
        totals, kept = loops.branch_or_run(due, keep, (state.totals, kept))
        return state._replace(totals=totals), index + reached, kept

    form = jax.eval_shape(lambda: checkpoint(run, state, state.tally if record else None))
    kept = jax.tree.map(lambda row: jnp.zeros((len(stops) + 1, *row.shape), row.dtype), form)
    start = state, jnp.uint32(0), kept
    return loops.until(lambda carry: carry[1] >= len(stops), block, start)[2]


def run_period(run: Run, state: State) -> tuple[State, Period]:
    until = state.since + 1
    state = loops.until(
        lambda state: state.clock.at(until), lambda state: run_block(run, state, until)[0], state
    )
    amounts = accounts.priced(state.tally, run.world, state.phase, state.references)
    amounts = accounts.summed(amounts, run.world)[:4]
    amounts = jnp.where(_faults(state, amounts) == 0, amounts, jnp.nan)
    by_file = state.agent.cached, state.tally.requests, accounts.hits_of(state.tally, run.world)
    cached, requests, hits = (run.world.in_user_order(each) for each in by_file)
    return settle(run, state, until), Period(cached, requests, hits, *amounts)


def run_block(run: Run, state: State, until: Scalar) -> tuple[State, Scalar]:
    """Go on with the segment that ends before `until`, or sooner. Also returns where it ends."""
    scenario, world = run.scenario, run.world

    def enter_phase(before: tuple[Phase, References]) -> tuple[Phase, References]:
        phase = scenario.demand.phase(world, state.since, before[0])
        return phase, references(scenario, world, run.measure, phase, state.since)

    current = state.phase, state.references
    phase, compared = system.in_phase(
        scenario, state.phase, state.since, until, enter_phase, current
    )
    end = system.segment_end(scenario, phase, state.since, until)
    if accounts.has_float_counts(scenario):
        end = jnp.minimum(end, state.since + accounts.LONGEST_FLOAT_SEGMENT)
    policy = knowledge.wrapped(run.policy, scenario, world, _latest_facts(run, state))

    def switch(clock: Clock, before: tuple[Agent, Array]) -> tuple[Agent, Array]:
        agent, loads = before
        foresee = functools.partial(system.foresight, scenario, world, clock, phase)
        after = act(policy, run.facts(phase, clock.period), world, agent, clock.period, foresee)
        loads = accounts.add_loads(loads, agent.cached, after.cached)
        # The step clears the epoch's requests as it adds to them, which saves a pass over them.
        return after._replace(requests=agent.requests), loads

    def step(carry: tuple[Clock, Agent, Tally]) -> tuple[Clock, Agent, Tally]:
        clock, agent, tally = carry
        due = clock.at(agent.next_switch) & (clock.period < end)
        agent, loads = loops.branch_or_select(
            due, functools.partial(switch, clock), (agent, tally.loads)
        )
        epoch_end = jnp.minimum(agent.next_switch, end)
        clock, traffic = system.advance(scenario, world, phase, clock, epoch_end)
        agent = agent._replace(requests=jnp.where(due, 0, agent.requests) + traffic.requests)
        tally = tally._replace(loads=loads)
        return (
            clock,
            agent,
            accounts.add_traffic(tally, world, phase, compared, agent.cached, traffic),
        )

    carry = state.clock, state.agent, state.tally
    clock, agent, tally = loops.repeat(lambda carry: carry[0].period < end, step, carry)
    return State(phase, compared, state.since, clock, agent, tally, state.totals), end


def settle(run: Run, state: State, end: Scalar) -> State:
    """End a segment before the period `end`."""
    amounts = accounts.priced(state.tally, run.world, state.phase, state.references)
    scored = (state.since > run.scenario.demand.unscored) & (end > state.since)
    totals = select(
        scored, accounts.add_segment(state.totals, state.tally, run.world, amounts), state.totals
    )
    is_warm_up = state.since <= run.scenario.demand.unscored
    totals = totals._replace(unscored=jnp.where(is_warm_up, state.clock.drawn, totals.unscored))
    return state._replace(since=end, tally=jax.tree.map(jnp.zeros_like, state.tally), totals=totals)


def checkpoint(run: Run, state: State, recorded: Tally | None) -> Checkpoint:
    """All that is kept of a run so far, and of the period with the `recorded` tally."""
    world, totals = run.world, state.totals
    amounts = totals.amounts.value
    facts = run.facts(state.phase, state.agent.last_switch)
    reported = reports.reported(run.policy, facts, world, state.agent)
    return Checkpoint(
        amounts=amounts,
        hits=accounts.total(totals.hits),
        requests=accounts.scored_requests(totals, state.clock.drawn),
        bad_periods=None if run.measure.bad_below is None else totals.bad_periods,
        log_probability=state.agent.log_probability,
        faults=_faults(state, amounts),
        reports=reports.in_user_order(reported, run.scenario, run.policy, world),
        cached=None if recorded is None else world.in_user_order(state.agent.cached),
        requested=None if recorded is None else world.in_user_order(recorded.requests),
    )


def _latest_facts(run: Run, state: State) -> Facts:
    """The facts as of the latest decision."""
    period = state.agent.last_switch
    return facts_for(run.policy, run.facts(state.phase, period), run.world, state.agent, period)[0]


def _faults(state: State, amounts: Array) -> Scalar:
    traffic = amounts[2]  # No policy can make the traffic NaN, so that is the demand's fault.
    return state.agent.faults | state.clock.faults | Fault.DEMAND.where(jnp.isnan(traffic))


def _past_limits(run: Run) -> Scalar:
    """A capacity that is traced has escaped the usual check."""
    needs_optimum = run.measure.bad_below is not None and not run.scenario.fractional
    solvers: list[Any] = [
        run.policy.solver,
        run.measure.baseline,
        Exact() if needs_optimum else None,
    ]
    limits = [s.capacity_limit(run.scenario.files) for s in solvers if isinstance(s, Solver)]
    limit = min((limit for limit in limits if limit is not None), default=None)
    return (
        jnp.int32(0)
        if limit is None
        else Fault.SOLVER_LIMIT.where(run.world.capacity_units > limit)
    )
