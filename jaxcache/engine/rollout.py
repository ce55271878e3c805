"""The pure entry points: `rollout` for one experiment, `reset` and `step` for one period."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend.platform import Platform, tracing_for
from jaxcache.bounds import baseline as baselines
from jaxcache.bounds.baseline import Baseline, Measure
from jaxcache.engine import accounts, blocks, loop, rule_loop
from jaxcache.engine.results import Author, Outcome, Period, Result, result_of
from jaxcache.engine.rule_scenario import for_a_rule
from jaxcache.engine.validation import CHECKPOINTS, check_key, check_run, checkpoint_periods
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.policy import Policy
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.rule import Rule
from jaxcache.spec.parameters import as_leaves


def rollout(
    scenario: Scenario,
    policy: Strategy,
    key: Array,
    horizon: int | None = None,
    *,
    checkpoints: int | Sequence[int] = CHECKPOINTS,
    baseline: Baseline = None,
    bad_below: float | None = None,
    record: bool = False,
) -> Result:
    """Run one experiment. `jit` and `vmap` work over the scenario, the policy and the key.

    Args:
        key: experiment i of `simulate(seed=s)` has `jax.random.fold_in(jax.random.key(s), i)`.

    Returns:
        A result of JAX arrays. A NaN score or an overfull set makes them NaN. The other arguments
        are as in `simulate`.

    Raises:
        InputError: if the run cannot start.
    """
    horizon, measure = check_run(scenario, policy, horizon, baseline, bad_below)
    periods = checkpoint_periods(checkpoints, horizon)
    stops = stops_for(periods, horizon, record)
    run_on = for_a_rule(scenario) if isinstance(policy, Rule) else scenario
    platform = blocks.for_run([run_on], [policy], horizon, len(stops) - 1, with_setup=True)
    parts = as_leaves(run_on), as_leaves(policy), as_leaves(measure)
    result = _rollout(platform, *parts, check_key(key), periods, stops, bool(record))
    return labelled(result, scenario, policy, measure)


class Paused(NamedTuple):
    """An experiment between two periods. Its contents are not part of the interface."""

    run: loop.Run  # Without the scenario and the policy, which `step` is given.
    state: loop.State


def reset(
    scenario: Scenario,
    policy: Policy,
    key: Array,
    horizon: int | None = None,
    *,
    baseline: Baseline = None,
) -> Paused:
    """Begin an experiment that `step` runs one period at a time.

    Returns:
        The state before period 1. The arguments are as in `rollout`.
    """
    if isinstance(policy, Rule):
        raise InputError(
            f"{policy!r:.60} is an eviction rule, and reset and step take a policy. To see each "
            "period, give jc.rollout or jc.simulate record=True."
        )
    horizon, measure = check_run(scenario, policy, horizon, baseline, None)
    parts = as_leaves(scenario), as_leaves(policy), as_leaves(measure)
    return _reset(blocks.for_setup([scenario]), *parts, check_key(key), np.int32(horizon))


def step(scenario: Scenario, policy: Policy, state: Paused) -> tuple[Paused, Period]:
    """Run one period, exactly as `rollout` would.

    Args:
        state: from `reset` or `step`, with the same scenario and policy.

    Returns:
        The new state, and what happened in the period.
    """
    if not isinstance(state, Paused):
        raise InputError(f"state is {state!r:.60}. Give the state from jc.reset or jc.step.")
    platform = blocks.for_setup([scenario])._replace(steps=1, blocks=1)
    return _step(platform, as_leaves(scenario), as_leaves(policy), state)


def stops_for(periods: np.ndarray, horizon: int, record: bool) -> np.ndarray:
    """The periods at which the loop keeps a checkpoint."""
    stops = np.arange(1, horizon + 1) if record else np.concatenate([periods, [horizon]])
    return stops.astype(np.int32)


def run_from(
    setup: loop.Setup,
    scenario: Scenario,
    policy: Strategy,
    measure: Measure,
    stops: Array,
    record: bool,
) -> Outcome:
    world = setup.world
    if isinstance(policy, Rule):
        kept = rule_loop.run_through(setup, scenario, policy, measure, stops, record)
    else:
        assert isinstance(policy, Policy)
        kept = loop.run_through(
            *loop.begin(setup, scenario, policy, measure, record), stops, record
        )
    return Outcome(
        stops=kept,
        cost_weight=jnp.asarray(scenario.cost_weight, float),
        first_load=accounts.first_load(scenario, world),
        sizes=world.in_user_order(world.sizes) if record else None,
    )


def labelled(result: Result, scenario: Scenario, policy: Strategy, measure: Measure) -> Result:
    return dataclasses.replace(
        result,
        baseline=baselines.name(scenario, measure.baseline),
        priced=scenario.priced,
        replayed=not scenario.demand.sampled,
        author=Author.of(policy),
    )


@eqx.filter_jit
def _rollout(
    platform: Platform,
    scenario: Scenario,
    policy: Strategy,
    measure: Measure,
    key: Array,
    periods: Any,
    stops: Any,
    record: bool,
) -> Result:
    with tracing_for(platform):
        setup = loop.set_up(scenario, key, stops[-1], measure)
        return result_of(run_from(setup, scenario, policy, measure, stops, record), periods)


@eqx.filter_jit
def _reset(
    platform: Platform,
    scenario: Scenario,
    policy: Policy,
    measure: Measure,
    key: Array,
    horizon: Any,
) -> Paused:
    with tracing_for(platform):
        setup = loop.set_up(scenario, key, horizon, measure)
        run, state = loop.begin(setup, scenario, policy, measure, record=True)
    return Paused(run._replace(scenario=None, policy=None), state)  # type: ignore[arg-type]


@eqx.filter_jit
def _step(
    platform: Platform, scenario: Scenario, policy: Policy, paused: Paused
) -> tuple[Paused, Period]:
    with tracing_for(platform):
        run = paused.run._replace(scenario=scenario, policy=policy)
        state, period = loop.run_period(run, paused.state)
    return Paused(paused.run, state), period
