"""What is fixed in a program before it is compiled, fitted to the runs that it is for.

On a CPU that is next to nothing, so that one program serves any horizon, capacity and schedule. On
an accelerator it is also the sizes of the blocks, so that few steps are padding.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from jaxcache import checks
from jaxcache.backend import platform
from jaxcache.backend.periods import NEVER, whole_periods
from jaxcache.backend.platform import Platform
from jaxcache.engine import accounts
from jaxcache.engine.rule_loop import looks_ahead
from jaxcache.engine.stacking import contents
from jaxcache.errors import InputError
from jaxcache.model.predictions import PredictedCounts
from jaxcache.model.scenario import Scenario
from jaxcache.policies.policy import Policy
from jaxcache.policies.schedules import Every, Schedule
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.rule import Rule
from jaxcache.solvers import knapsack
from jaxcache.solvers.solver import by_ranking
from jaxcache.spec.parameters import as_leaves

MOST_REQUESTS = 8192  # In a step.
_MOST_PERIODS = 1024
_MOST_STEPS = 128  # In a block. The last block of a segment is partly padding.
_STEPS_PER_WAIT = 64
_SAMPLES = 32
_PAPER_RATE = 25.0  # Requests a period. A demand that is traced is taken to have so many.
_MOST_FORESEEN = 2**28  # Requests.


def for_setup(scenarios: Sequence[Scenario]) -> Platform:
    """For a program that solves the baseline."""
    target = with_table(platform.default(), scenarios)
    if target.native and not scenarios[0].demand.drifts:
        # It is solved once, so a table that serves any capacity costs less than a new program.
        widest = knapsack.capacity_limit(scenarios[0].files) + 1
        return target._replace(table_width=widest, prune=False)
    return target


def for_run(
    scenarios: Sequence[Scenario],
    policies: Sequence[Strategy],
    horizon: int,
    segments: int,
    with_setup: bool = False,
) -> Platform:
    """For the program that runs these policies."""
    target = platform.default()
    solves_knapsacks = any(
        isinstance(each, Policy) and not by_ranking(each.solver) for each in policies
    )
    if solves_knapsacks or scenarios[0].demand.drifts:
        target = with_table(target, scenarios)
    elif with_setup:
        target = for_setup(scenarios)
    if isinstance(policies[0], Rule):
        return _for_a_rule(target, scenarios, policies[0], horizon)
    schedules = [each for policy in policies for each in _schedules(scenarios[0], policy)]
    return for_schedules(target, scenarios, schedules, horizon, max(segments, 1))


def _for_a_rule(
    target: Platform, scenarios: Sequence[Scenario], rule: Rule, horizon: int
) -> Platform:
    """If the rule looks ahead in drawn requests, it has room for far more than are expected."""
    if not (scenarios[0].demand.sampled and looks_ahead(scenarios[0], rule)):
        return target
    means = [each.demand.mean_users(each.max_users) for each in scenarios]
    if checks.traced(means):  # A run that has more requests than this gives NaN.
        most = min(8 * _PAPER_RATE * horizon, _MOST_FORESEEN)
        return target._replace(requests=_power_of_two(most, 2**16, _MOST_FORESEEN))
    # Uniform users are never more than twice their mean, but a drift can change the load.
    most = (2 if scenarios[0].demand.steady else 4) * horizon * float(max(means)) + 1000
    if most > _MOST_FORESEEN:
        raise InputError(
            f"{type(rule).__name__} needs the times of later requests, so a run keeps them all. "
            f"It may have {most:,.0f}, and the limit is {_MOST_FORESEEN:,}. Give a shorter horizon."
        )
    return target._replace(requests=_power_of_two(most, 2**16, _MOST_FORESEEN))


def decisions(scenario: Scenario, policy: Strategy, horizon: int) -> float:
    """About how many a run has."""
    return max(epochs(schedule, horizon) for schedule in _schedules(scenario, policy))


def _schedules(scenario: Scenario, policy: Strategy) -> list[Schedule]:
    """The policy's own, and a period if it also decides whenever a new file appears."""
    assert isinstance(policy, Policy)
    schedule = policy.schedule
    is_known = type(schedule) is Every and not checks.traced(schedule)
    chooses_once = is_known and np.min(vars(schedule)["periods"]) >= NEVER
    watches = scenario.demand.first_requests is not None and (
        chooses_once or "demand" in policy.told
    )
    return [schedule, Every(1)] if watches else [schedule]


def for_schedules(
    target: Platform,
    scenarios: Sequence[Scenario],
    schedules: Sequence[Schedule],
    horizon: int,
    segments: int,
) -> Platform:
    """Sizes are rounded coarsely, so that few values compile anew. `Env` has no `segments`."""
    scenario = scenarios[0]
    demand = scenario.demand
    busiest = [each.max_users for each in scenarios]
    known = not checks.traced(demand, busiest)
    # Only what looks ahead over an epoch, or passes one at a time, needs to know.
    one_segment = known and not demand.drifts and not demand.unscored
    one_segment &= scenario.predictions is not None or segments == 0
    if not target.fixed_length:
        return target._replace(whole_epochs=one_segment)

    segment = horizon / max(segments, 1)
    if accounts.has_float_counts(scenario):
        segment = min(segment, accounts.LONGEST_FLOAT_SEGMENT)
    rate = _PAPER_RATE
    if known:
        rate = float(demand.stream_rate(max(busiest)))
        segment = min(segment, phase_length(scenario))
    distinct = {id(each) if checks.traced(each) else contents(each): each for each in schedules}
    periods = min(horizon / max(epochs(each, horizon) for each in distinct.values()), segment)
    period_block = _power_of_two(periods, 1, _MOST_PERIODS)
    # Enough for the most uniform users that can come, or for five standard deviations more.
    requests = rate * min(2 * periods, periods + 3 * math.sqrt(periods))
    request_block = _power_of_two(requests, 32, MOST_REQUESTS)
    needed = 0.999 * segment * max(1 / periods, 1 / period_block, 1.1 * rate / request_block)
    steps = max(1, math.ceil(needed / max(1, math.ceil(needed / _MOST_STEPS))))
    target = target._replace(
        period_block=period_block,
        request_block=request_block,
        steps=steps,
        blocks=math.ceil(_STEPS_PER_WAIT / steps),
    )
    if not one_segment or checks.traced(schedules):
        return target
    return target._replace(
        whole_epochs=_covers_epochs(target, scenario, float(max(busiest)), schedules)
    )


def _covers_epochs(
    target: Platform, scenario: Scenario, max_users: float, schedules: Sequence[Schedule]
) -> bool:
    if any(type(schedule) is not Every for schedule in schedules):
        return False
    longest = max(round(float(np.max(vars(schedule)["periods"]))) for schedule in schedules)
    if longest > target.period_block:
        return False
    if isinstance(scenario.predictions, PredictedCounts):
        if checks.traced(scenario.predictions):
            return False
        if scenario.predictions.entries.most_in(longest) > target.request_block:
            return False
    return bool(scenario.demand.most_in_stream(max_users, longest) <= target.request_block)


def with_table(target: Platform, scenarios: Sequence[Scenario]) -> Platform:
    capacities = [each.units.of_capacity(each.capacity) for each in scenarios]
    capacities += [own[1] for each in scenarios if (own := each.topology.own_capacities)]
    if checks.traced(capacities):
        return target
    files = scenarios[0].files
    distinct = np.unique(np.hstack(capacities))
    exact = {bool(capacity <= knapsack.capacity_limit(files)) for capacity in distinct}
    return target._replace(
        table_width=max(knapsack.table_width(files, capacity) for capacity in distinct),
        exact_baseline=exact.pop() if len(exact) == 1 else None,
    )


def phase_length(scenario: Scenario) -> int:
    step = scenario.demand.step
    return NEVER if step is None else min(round(float(step)), NEVER)


def epochs(schedule: Schedule, horizon: int) -> float:
    """About how many the horizon has."""
    if checks.traced(schedule):
        return horizon / 10
    if type(schedule) is Every:  # This spares the small program below.
        return max(1, horizon / round(float(np.min(schedule.periods))))
    periods = (np.arange(_SAMPLES, dtype=np.float32) + 0.5) * (horizon / _SAMPLES) + 0.5
    with jax.ensure_compile_time_eval():
        gaps = _gaps(as_leaves(schedule), periods)
    return max(1, horizon * float(np.mean(1 / np.asarray(gaps))))


@eqx.filter_jit
def _gaps(schedule: Schedule, periods: np.ndarray) -> jax.Array:
    return jax.vmap(lambda period: whole_periods(schedule.gap(period)))(periods)


def _power_of_two(least: float, low: int, high: int) -> int:
    return min(2 ** math.ceil(math.log2(max(0.999 * least, low))), high)
