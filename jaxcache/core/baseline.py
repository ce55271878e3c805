"""What regret is measured against: a share, from 0 to 1, of each file."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache import checks
from jaxcache.backend.numerics import stable_sum
from jaxcache.core.environment import World
from jaxcache.core.scenario import Scenario
from jaxcache.errors import InputError
from jaxcache.parts.parameters import spell
from jaxcache.solvers import greedy, knapsack
from jaxcache.solvers.solver import Solver, check_capacity

Baseline = Solver | float | None


def optimum(scenario: Scenario, world: World, demand: Array) -> Array:
    """[files] the best set for θ = `demand`, or the linear-programming bound where that costs too much."""
    whole = greedy.take_prefix(demand, world.units, world.room, world.key)
    left = scenario.capacity - stable_sum(jnp.where(whole, world.sizes, 0))
    split = greedy.first(demand, ~whole & (world.units <= world.room), world.key)
    bound = jnp.where(split, left / world.sizes, whole.astype(float))
    return jnp.where(is_exact(scenario), knapsack.best_set(demand, world.units, world.room).astype(float), bound)


def is_exact(scenario: Scenario) -> Array:
    return scenario._room <= knapsack.capacity_limit(scenario.files)


def holding(baseline: Baseline, scenario: Scenario, world: World, demand: Array, period: Array) -> Array:
    """[files] what the baseline holds from `period` on. A solver gets the ties that Informed gets."""
    if isinstance(baseline, Solver):
        return baseline.solve(demand, world.units, world.room, world.solver_key(period)).astype(float)
    return (1 if baseline is None else baseline) * optimum(scenario, world, demand)


def check(baseline: Any, scenario: Scenario) -> Baseline:
    if isinstance(baseline, Solver):
        check_capacity(baseline, scenario.files, scenario._room)
    elif isinstance(baseline, str | type):
        raise InputError(f"baseline is {baseline!r}. Give a solver such as Greedy(), or a share of the optimum.")
    elif baseline is not None:
        return checks.number("baseline", baseline, 0, 1)
    return baseline


def check_bad_below(share: Any, scenario: Scenario) -> Any:
    """Bad periods need the optimum itself: against the bound, even the best set could be bad."""
    if share is not None and not checks.traced(scenario._room) and not is_exact(scenario).all():
        raise InputError(
            f"bad_below needs the exact optimum, which takes a capacity of at most "
            f"{knapsack.capacity_limit(scenario.files):,} units with {scenario.files:,} files, and this one is "
            f"{int(scenario._room.max()):,}. Leave bad_below out, or round the sizes to a coarser unit."
        )
    return None if share is None else checks.number("bad_below", share, 0, 1)


def name(baseline: Baseline, scenario: Scenario) -> str:
    if isinstance(baseline, Solver):
        return repr(baseline)
    best = "Exact()" if is_exact(scenario) else "LP bound"
    return best if baseline is None else f"{spell(baseline)} × {best}"
