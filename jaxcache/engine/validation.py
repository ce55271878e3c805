"""Everything that can be checked about a run before it starts."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend import platform, rng
from jaxcache.backend.periods import NEVER
from jaxcache.bounds.baseline import Baseline, Measure
from jaxcache.engine import knowledge, rule_loop
from jaxcache.engine.agent import act, make_agent
from jaxcache.engine.reports import reported
from jaxcache.engine.rule_scenario import for_a_rule
from jaxcache.errors import InputError, unknown
from jaxcache.model import system
from jaxcache.model.counted import Counted
from jaxcache.model.demand import Phase
from jaxcache.model.ordered import check_order
from jaxcache.model.scenario import Scenario, check_single_values
from jaxcache.model.topology import SeveralCaches
from jaxcache.policies.facts import PRIVATE
from jaxcache.policies.joint import is_joint, needs_network
from jaxcache.policies.policy import Policy
from jaxcache.policies.schedules import Every
from jaxcache.policies.starts import Prior, by_position
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.rule import Rule
from jaxcache.solvers import knapsack
from jaxcache.solvers.solver import Solver, check_capacity
from jaxcache.spec.parameters import as_leaves, users_classes

HORIZON = 50_000
CHECKPOINTS = 50


def check_run(
    scenario: Any, policy: Any, horizon: Any, baseline: Any, bad_below: Any
) -> tuple[int, Measure]:
    """The horizon and the measure of a run that can start."""
    horizon = check_scenario(scenario, horizon)
    if not isinstance(policy, Policy | Rule):
        raise InputError(
            f"policy is {policy!r:.60}. Give a policy object, such as jc.MCUCBSC(jc.Every(10)), "
            "or a rule, such as jc.LRU()."
        )
    check_single_values(policy)
    if isinstance(policy, Rule):
        _check_rule(scenario, policy, bad_below)
    else:
        _check_policy(policy, scenario.files)
        _check_topology(scenario, policy, bad_below)
        check_capacity(policy.solver, scenario.files, _capacity_units(scenario))
        _check_switches(scenario, policy, horizon)
    return horizon, Measure(_baseline(baseline, scenario), _bad_below(bad_below, scenario))


def check_scenario(scenario: Any, horizon: Any) -> int:
    """The horizon."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario is {scenario!r:.60}. Give a Scenario, such as jc.Scenario.zipf()."
        )
    if np.ndim(scenario.sizes) > 1:
        raise InputError(
            f"scenario is a stack of {len(scenario.sizes)} scenarios. Give them one at a time, "
            "or map jc.rollout over the stack with jax.vmap."
        )
    demand = scenario.demand
    horizon = _horizon(scenario, horizon)
    mean = demand.mean_users(scenario.max_users) if demand.sampled else 0
    if not checks.traced(mean) and horizon * mean > checks.MAX_REQUESTS:
        raise InputError(
            f"horizon {horizon:,} and {mean:,.0f} users a period on average make more than "
            f"{checks.MAX_REQUESTS:,} requests in an experiment. Lower one of them."
        )
    if not checks.traced(demand) and (warning := demand.warning(horizon)):
        warnings.warn(warning, stacklevel=1)
    known = not checks.traced(scenario.capacity, scenario.sizes)
    if known and not scenario.fractional and scenario.capacity < scenario.sizes.min():
        warnings.warn(
            f"Nothing fits in a capacity of {scenario.capacity:g}, as the smallest file has size "
            f"{scenario.sizes.min():g}. Every efficiency will be 0. Give a larger capacity.",
            stacklevel=1,
        )
    _warn_of_unlike_prices(scenario)
    return horizon


def _warn_of_unlike_prices(scenario: Scenario) -> None:
    prices = scenario.prices
    if prices.in_bytes or prices.load_costs is not None:
        return
    if checks.traced(prices, scenario.sizes, scenario.cost_weight):
        return
    values = np.asarray(prices.values)
    ratio = np.median(scenario.sizes[values > 0] / values[values > 0])
    if min(ratio, ratio * scenario.cost_weight) > 100:
        warnings.warn(
            f"A typical load takes {ratio * scenario.cost_weight:,.0f} hits to repay, since values "
            "are given and a load still costs its size. Give load_costs in the unit of the "
            "values, or cost_weight=0 to count hits alone.",
            stacklevel=1,
        )


def check_key(key: Any) -> Array:
    if eqx.is_array(key):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
    raise InputError(
        f"key is {key!r:.60}. Give one key, such as jax.random.key(0). jax.vmap runs several."
    )


def checkpoint_periods(checkpoints: Any, horizon: int) -> np.ndarray:
    """A count becomes evenly spaced periods that end at the horizon. A list is checked and kept."""
    if np.ndim(checkpoints) == 0:
        number = min(checks.whole("checkpoints", checkpoints, 1, checks.MAX_HORIZON), horizon)
        return (np.arange(1, number + 1) * horizon // number).astype(np.int32)
    periods = checks.numbers("checkpoints", checkpoints, 1, horizon)
    if periods.ndim > 1 or not periods.size or (periods % 1).any() or (np.diff(periods) <= 0).any():
        raise InputError(
            f"checkpoints is {checkpoints!r:.60}. Give a count, or whole periods in rising order."
        )
    return periods.astype(np.int32)


def check_traces(scenario: Scenario, policy: Strategy) -> None:
    """Trace one decision, so that a policy that cannot work is refused before any has run."""
    if isinstance(policy, Rule):
        eqx.filter_eval_shape(_first_block, *as_leaves((for_a_rule(scenario), policy)))
    else:
        eqx.filter_eval_shape(_first_decision, *as_leaves((scenario, policy)))


@eqx.filter_jit
def _first_block(scenario: Scenario, rule: Rule) -> None:
    with platform.tracing_for(platform.PLAIN_CPU):
        world = system.make_world(scenario, rng.as_key(np.zeros(2, np.uint32)), 1)
        rule_loop.check_traces(scenario, rule, world)


@eqx.filter_jit
def _first_decision(scenario: Scenario, policy: Policy) -> Any:
    # Naming a platform leaves JAX's devices alone, which the client of a cluster must.
    with platform.tracing_for(platform.PLAIN_CPU):
        first = jnp.int32(1)
        world = system.make_world(scenario, rng.as_key(np.zeros(2, np.uint32)), 1)
        phase = Phase(jnp.zeros(world.requests_shape), None, first)  # type: ignore[arg-type]
        facts = knowledge.facts_at(scenario, policy, world, phase, first)
        ordered = by_position(policy, world.order)
        agent = make_agent(ordered, facts, world)
        agent = act(ordered, facts, world, agent, first, lambda length: facts.foresight)
        return reported(policy, facts, world, agent)


def _horizon(scenario: Scenario, given: Any) -> int:
    demand = scenario.demand
    lengths = {f"{name} has": rows for name, rows in scenario.rows_given.items()}
    if demand.length is not None:
        lengths = {"the rates have" if demand.sampled else "the log has": demand.length}
    default = min(lengths.values(), default=HORIZON)
    horizon = checks.whole("horizon", default if given is None else given, 1, checks.MAX_HORIZON)
    for whose, length in lengths.items():
        if horizon > length:
            raise InputError(
                f"horizon is {horizon}, but {whose} {length:,} periods. Leave the horizon out."
            )
    if not checks.traced(demand.unscored) and horizon <= demand.unscored:
        raise InputError(
            f"horizon is {horizon}, and the warm-up takes {demand.unscored} periods. Give a "
            "longer horizon."
        )
    return horizon


def _capacity_units(scenario: Scenario) -> Any:
    return scenario.units.of_capacity(scenario.capacity)


def _check_rule(scenario: Scenario, rule: Rule, bad_below: Any) -> None:
    name = type(rule).__name__
    if isinstance(scenario.topology, SeveralCaches):
        raise InputError(
            f"{name} is an eviction rule for one cache, and this is a network. Use a policy such "
            "as Independent(AdaptiveUCB()), or give a sweep eviction='LRU'."
        )
    if scenario.fractional:
        raise InputError(
            f"{name} is an eviction rule, which holds whole files. Leave fractional=True out."
        )
    if bad_below is not None:
        raise InputError(
            f"bad_below judges a set that holds for a period, and {name} is an eviction rule. "
            "Leave bad_below out."
        )
    if isinstance(scenario.demand, Counted):
        check_order(scenario.demand)
    if others := set(rule.told) - {"future"}:
        raise unknown(f"fact in {name}.told,", min(others), ["future"])
    checks.whole(f"{name}.sample", rule.sample, 1, 4096)


def _check_policy(policy: Policy, files: int) -> None:
    """It, and any that it wraps."""
    for value in vars(policy).values():
        if isinstance(value, Policy):
            _check_policy(value, files)
    unknown_facts = set(policy.told) - {*PRIVATE, "hindsight"}
    if unknown_facts:
        raise unknown(f"fact in {type(policy).__name__}.told,", min(unknown_facts), PRIVATE)
    start = getattr(policy, "start", None)
    if isinstance(start, Prior) and start.demand.shape != (files,):
        raise InputError(
            f"Prior has {start.demand.size} estimates for {files} files. Give one for each."
        )
    _warn_of_file_arrays(policy, files)


def _check_topology(scenario: Scenario, policy: Policy, bad_below: Any) -> None:
    if not isinstance(scenario.topology, SeveralCaches):
        if is_joint(policy):
            raise needs_network(policy)
        return
    if not is_joint(policy):
        raise InputError(
            f"{type(policy).__name__} is a policy for one cache, and this is a network. Wrap it, "
            f"as in Independent({policy!r:.60}) or Coordinated(...), or subclass jc.JointPolicy."
        )
    if bad_below is not None:
        raise InputError(
            "bad_below needs the exact optimum, which is out of reach on a network. Leave it out."
        )
    own = scenario.topology.own_capacities
    if (
        own is not None
        and not checks.traced(scenario.capacity, own)
        and scenario.capacity != own[0].max()
    ):
        raise InputError(
            "This network has its own capacities, so capacity has no effect. Leave one of them out."
        )


def _check_switches(scenario: Scenario, policy: Policy, horizon: int) -> None:
    """A policy that never switches decides again when files appear. Others cannot."""
    schedule = policy.schedule
    if not isinstance(schedule, Every) or checks.traced(schedule) or "demand" in policy.told:
        return
    if scenario.demand.first_requests is not None and horizon <= schedule.periods < NEVER:
        warnings.warn(
            f'{policy!r:.80} chooses only in period 1, when the catalogue "seen" is empty, so it '
            'caches nothing. Use the catalogue "known", shorter periods or a shorter epoch.',
            stacklevel=1,
        )


def _warn_of_file_arrays(policy: Policy, files: int) -> None:
    names = {name for cls in users_classes(type(policy)) for name in (*vars(cls), *vars(policy))}
    for name in names:
        value: Any = vars(policy).get(name, getattr(type(policy), name, None))
        listed = isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value)
        shape = np.shape(value) if listed or eqx.is_array(value) else ()
        # A first axis of files, or [periods, files].
        by_file = files > 1 and files in (shape[:1] + shape[1:][-1:])
        if by_file and not name.startswith("__"):
            warnings.warn(
                f"{type(policy).__name__}.{name} has an entry for each of the {files:,} files, "
                "but each experiment shows a policy its files in a new order, which this array "
                "does not follow. If it describes the files, give it to the scenario as "
                "features=, values= or predictions=, and read it from the facts.",
                stacklevel=1,
            )


def _baseline(baseline: Any, scenario: Scenario) -> Baseline:
    if isinstance(baseline, Solver):
        check_capacity(baseline, scenario.files, _capacity_units(scenario))
        return baseline
    if isinstance(baseline, str | type):
        raise InputError(
            f"baseline is {baseline!r}. Give a solver such as Greedy(), or a share of the optimum."
        )
    return None if baseline is None else checks.number("baseline", baseline, 0, 1)


def _bad_below(share: Any, scenario: Scenario) -> Any:
    """Bad periods need the optimum itself: against the bound, even the best set could be bad."""
    if share is None:
        return None
    capacity = _capacity_units(scenario)
    limit = knapsack.capacity_limit(scenario.files)
    if not scenario.fractional and not checks.traced(capacity) and capacity > limit:
        raise InputError(
            f"bad_below needs the exact optimum, which takes a capacity of at most {limit:,} "
            f"units with {scenario.files:,} files, and this one is {int(capacity):,}. Leave "
            "bad_below out, or round the sizes to a coarser unit."
        )
    return checks.number("bad_below", share, 0, 1)
