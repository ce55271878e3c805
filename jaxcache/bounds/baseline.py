"""What regret is measured against: the share of each request's value that a baseline earns."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxcache import checks
from jaxcache.backend import platform
from jaxcache.backend.arrays import Number
from jaxcache.backend.sums import stable_sum, sum_rows
from jaxcache.bounds import network
from jaxcache.model.demand import Phase
from jaxcache.model.scenario import Scenario
from jaxcache.model.topology import SeveralCaches
from jaxcache.model.world import World
from jaxcache.policies.turns import ROUNDS, Turn, in_turn
from jaxcache.solvers import knapsack, ranking
from jaxcache.solvers.solver import Greedy, Solver
from jaxcache.spec.parameters import to_spec

Baseline = Solver | float | None

LONG_PHASE = (
    2_000  # Periods. In a shorter phase, a network's LP bound would cost more than the run.
)


class Measure(NamedTuple):
    """How a run is judged."""

    baseline: Baseline = None
    bad_below: Number | None = None  # α: a period is bad if its set is worth less than α·r_opt.


class References(NamedTuple):
    """What a phase's sets are compared with."""

    baseline: Float[Array, "*regions files"]
    good: Float[Array, " files"] | None


def references(
    scenario: Scenario, world: World, measure: Measure, phase: Phase, period: Scalar
) -> References:
    """Those that hold from `period` on."""
    good = None
    if measure.bad_below is not None:
        good = optimum(scenario, world, phase, period) * measure.bad_below
    if isinstance(measure.baseline, Solver):
        return References(_by_solver(measure.baseline, world, phase, period), good)
    share = 1 if measure.baseline is None else measure.baseline
    return References(share * optimum(scenario, world, phase, period), good)


def optimum(scenario: Scenario, world: World, phase: Phase, period: Scalar) -> Array:
    """The best set, or the linear program where that costs too much or fractions are allowed."""
    if isinstance(world.topology, SeveralCaches):
        return _network_bound(scenario, world, phase)
    exact = platform.current().exact_baseline
    if scenario.fractional or exact is False:
        return _linear_program(world, phase, scenario.fractional)
    solve = functools.partial(knapsack.best_set, finite=True)
    best = scenario.demand.best_set(solve, world, phase, period).astype(float)
    if exact:
        return best
    return jnp.where(is_exact(scenario), best, _linear_program(world, phase, False))


def is_exact(scenario: Scenario) -> Any:
    """Whether the knapsack's table takes this capacity."""
    return scenario.units.of_capacity(scenario.capacity) <= knapsack.capacity_limit(scenario.files)


def name(scenario: Scenario, baseline: Baseline) -> str:
    is_network = isinstance(scenario.topology, SeveralCaches)
    if isinstance(baseline, Solver):
        return f"{baseline!r} in turn" if is_network else repr(baseline)
    if is_network:
        better, names = _has_long_phases(scenario), ("quick bound", "LP bound")
    else:
        better, names = not scenario.fractional and is_exact(scenario), ("LP bound", "Exact()")
    if checks.traced(better, baseline):
        return "depends on traced values"
    best = names[bool(better)]
    return best if baseline is None else f"{to_spec(baseline)} × {best}"


def _linear_program(world: World, phase: Phase, fractional: bool) -> Float[Array, " files"]:
    """Greedy, and the part of the first misfit that fits."""
    scores = world.per_size(phase.rates / world.max_users)
    whole = Greedy().solve(scores, world.units, world.capacity_units, world.key)
    candidates = fractional | (world.units.astype(jnp.int32) <= world.capacity_units)
    split = ranking.first(scores, candidates & ~whole, world.key)
    whole &= scores >= jnp.max(jnp.where(split, scores, 0))  # It may be larger than the cache.
    left = world.capacity - stable_sum(jnp.where(whole, world.sizes, 0))
    return jnp.where(split, left / world.sizes, whole.astype(float))


def _by_solver(solver: Solver, world: World, phase: Phase, period: Scalar) -> Array:
    """The solver on the true demand. It gets the ties that `Informed` gets."""
    key = world.solver_key(period)
    topology = world.topology
    if not isinstance(topology, SeveralCaches):
        scores = world.per_size(phase.rates / world.max_users)
        scores = jnp.where(world.values > 0, scores, -jnp.inf)
        return solver.solve(scores, world.units, world.capacity_units, key).astype(float)

    def choose(turn: Turn) -> tuple[Array, None]:
        worth = world.per_size(turn.worth(phase.rates))
        scores = jnp.where(worth > 0, worth, -jnp.inf)
        return solver.solve(scores, world.units, world.capacity_units[turn.cache], key), None

    placed, _ = in_turn(topology, jnp.zeros(world.cached_shape, bool), choose, ROUNDS)
    return topology.by_region(topology.gained(topology.serving(placed).astype(float)))


def _network_bound(scenario: Scenario, world: World, phase: Phase) -> Scalar:
    """It is a number and no placement, so it stands for the same share of every request."""
    program = network.program_of(world, phase.rates, scenario.fractional)
    quick = network.quick_bound(program)
    most = jax.lax.cond(
        _has_long_phases(scenario),
        lambda: jnp.minimum(quick, network.lp_bound(program)),
        lambda: quick,
    )
    traffic = stable_sum(world.values * sum_rows(phase.rates))
    return jnp.where(traffic > 0, jnp.minimum(most / traffic, 1), 0)


def _has_long_phases(scenario: Scenario) -> Any:
    return not scenario.demand.drifts or scenario.demand.step >= LONG_PHASE
