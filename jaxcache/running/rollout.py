"""The pure entry points: `rollout` for one experiment, `reset` and `step` for one period at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.core import baseline as baselines
from jaxcache.core import engine
from jaxcache.core.engine import Measure, State
from jaxcache.core.policy import Policy
from jaxcache.core.results import Period, Result, named
from jaxcache.core.scenario import Scenario
from jaxcache.core.starts import Prior
from jaxcache.demand.source import Replay
from jaxcache.errors import InputError, unknown
from jaxcache.parts.parameters import parameters_of
from jaxcache.solvers.solver import check_capacity

HORIZON = 50_000
CHECKPOINTS = 50


def rollout(
    scenario: Scenario,
    policy: Policy,
    key: Array,
    horizon: int | None = None,
    *,
    checkpoints: int | Sequence[int] = CHECKPOINTS,
    baseline: baselines.Baseline = None,
    bad_below: float | None = None,
    record: bool = False,
) -> Result:
    """Run one experiment. `jit` and `vmap` work over the scenario, the policy and the key.

    Experiment i of `simulate(seed=s)` has the key `jax.random.fold_in(jax.random.key(s), i)`.
    The other arguments are as in `simulate`. A NaN score or an overfull set makes the results NaN.
    """
    horizon, measure = check_run(scenario, policy, horizon, baseline, bad_below)
    periods = checkpoint_periods(checkpoints, horizon)
    parts = as_leaves((scenario, policy, measure))
    result = _run(*parts, key, periods, np.int32(horizon), horizon if record else 0)
    known = not checks.traced(scenario._room, baseline)
    return named(result, baselines.name(measure.baseline, scenario) if known else "depends on traced values")


def reset(
    scenario: Scenario, policy: Policy, key: Array, horizon: int | None = None, *, baseline: baselines.Baseline = None
) -> State:
    """The state before period 1, for `step`. Its contents are not part of the interface."""
    horizon, measure = check_run(scenario, policy, horizon, baseline, None)
    return _begin(*as_leaves((scenario, policy)), key, np.int32(horizon), as_leaves(measure))


def step(scenario: Scenario, policy: Policy, state: State) -> tuple[State, Period]:
    """Run one period, exactly as `rollout` would."""
    return _step(as_leaves(scenario), as_leaves(policy), state)


def run(
    scenario: Scenario, policy: Policy, measure: Measure, key: Array, periods: Array, horizon: Array, recorded: int = 0
) -> Result:
    """`rollout` on checked input. `recorded` is the horizon if each period is to be kept, else 0."""
    return run_from(engine.begin(scenario, policy, key, horizon, measure), scenario, policy, periods, horizon, recorded)


def run_from(start: State, scenario: Scenario, policy: Policy, periods: Array, horizon: Array, recorded: int) -> Result:
    def to_checkpoint(state: State, last: Array) -> tuple[State, tuple]:
        state = engine.run_until(scenario, policy, state, last)
        amounts = jnp.where(state.agent.faulty, jnp.nan, state.amounts.value)
        return state, (amounts, state.hits, state.drawn, state.bad_periods, state.agent.log_probability)

    _, (amounts, *counts) = jax.lax.scan(to_checkpoint, start, jnp.append(periods, horizon))
    reward, cost, traffic, sampling_regret = amounts[:-1].T
    hits, total_requests, bad_periods, log_probability = (values[:-1] for values in counts)
    total_reward, total_cost, total_traffic, _ = amounts[-1]
    switching_regret = cost - scenario.capacity
    kept: dict[str, Any] = {}
    if recorded:
        _, each = jax.lax.scan(lambda state, _: _step(scenario, policy, state), start, length=recorded)
        kept = {"cached": each.cached, "requests": each.requests, "sizes": start.world.in_user_order(start.world.sizes)}
    return Result(
        efficiency=(total_reward - scenario.cost_weight * total_cost) / total_traffic,
        checkpoints=periods,
        reward=reward,
        cost=cost,
        traffic=traffic,
        regret=sampling_regret + scenario.cost_weight * switching_regret,
        sampling_regret=sampling_regret,
        switching_regret=switching_regret,
        hits=hits,
        total_requests=total_requests,
        bad_periods=None if start.measure.bad_below is None else bad_periods,
        log_probability=log_probability,
        cost_weight=scenario.cost_weight,
        **kept,
    )


_run: Callable[..., Result] = eqx.filter_jit(run)
_begin: Callable[..., State] = eqx.filter_jit(engine.begin)
_first_decision: Callable[..., Any] = eqx.filter_jit(engine.first_decision)


def rehearse(scenario: Scenario, policy: Policy) -> None:
    """Trace one decision and run nothing, so that a policy that cannot work is refused before any other has run."""
    eqx.filter_eval_shape(_first_decision, *as_leaves((scenario, policy)))


@eqx.filter_jit
def _step(scenario: Scenario, policy: Policy, state: State) -> tuple[State, Period]:
    state, tally, amounts = engine.run_span(scenario, policy, state, state.period)
    cached, requests = map(state.world.in_user_order, (state.agent.cached, tally.requests))
    hits = jnp.where(cached, requests, 0)
    return state, Period(cached, requests, hits, *jnp.where(state.agent.faulty, jnp.nan, amounts))


def as_leaves(tree: Any) -> Any:
    """Python floats as arrays, so that a new value compiles nothing anew."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def check_run(scenario: Any, policy: Any, horizon: Any, baseline: Any, bad_below: Any) -> tuple[int, Measure]:
    """The horizon and the measure, once everything that can be checked without running has been."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario is {scenario!r:.60}. Give a Scenario, such as jc.Scenario.zipf().")
    if not isinstance(policy, Policy):
        raise InputError(f"policy is {policy!r:.60}. Give a policy object, such as jc.MCUCBSC(jc.Every(10)).")
    for name, value, (low, high, above) in parameters_of(policy):
        if value is not None:
            checks.number(f"{type(policy).__name__}'s {name}", value, low, high, above=above)
    for fact in set(policy.told) - set(private := ("skew", "mean_users", "demand")):
        raise unknown(f"fact in {type(policy).__name__}.told,", fact, private)
    if isinstance(prior := getattr(policy, "start", None), Prior) and prior.demand.shape != (scenario.files,):
        raise InputError(f"Prior has {prior.demand.size} estimates for {scenario.files} files. Give one for each.")
    check_capacity(policy.solver, scenario.files, scenario._room)
    if isinstance(log := scenario._demand, Replay):
        if horizon not in (None, log.periods):
            raise InputError(f"horizon is {horizon}, but the log has {log.periods:,} periods. Leave the horizon out.")
        horizon = log.periods
    else:
        horizon = checks.whole("horizon", HORIZON if horizon is None else horizon, 1, checks.MAX_HORIZON)
        if not checks.traced(scenario.max_users) and horizon * scenario.max_users / 2 > checks.MAX_REQUESTS:
            raise InputError(
                f"horizon {horizon:,} and max_users {scenario.max_users:,.0f} make more than "
                f"{checks.MAX_REQUESTS:,} requests in an experiment. Lower one of them."
            )
    return horizon, Measure(baselines.check(baseline, scenario), baselines.check_bad_below(bad_below, scenario))


def checkpoint_periods(checkpoints: Any, horizon: int) -> np.ndarray:
    """A count becomes evenly spaced periods that end at the horizon. A list is checked and kept."""
    if np.ndim(checkpoints) == 0:
        number = min(checks.whole("checkpoints", checkpoints, 1, checks.MAX_HORIZON), horizon)
        return (np.arange(1, number + 1) * horizon // number).astype(np.int32)
    periods = checks.numbers("checkpoints", checkpoints, 1, horizon)
    if periods.ndim > 1 or not periods.size or (periods % 1).any() or (np.diff(periods) <= 0).any():
        raise InputError(f"checkpoints is {checkpoints!r:.60}. Give a count, or whole periods in rising order.")
    return periods.astype(np.int32)
