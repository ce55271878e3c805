"""The reference of a cache that never changes."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import loops, platform
from jaxcache.policies.facts import Facts
from jaxcache.policies.paper import Informed
from jaxcache.solvers import knapsack
from jaxcache.solvers.rounding import best_fractions
from jaxcache.solvers.solver import SkipMisfits, Solver


class ExactIfSmall(Solver, public=False):
    """The optimum within the limit of `Exact`, and `SkipMisfits` past it."""

    def solve(self, scores: Array, sizes: Array, capacity: Array, key: Array) -> Array:
        def exactly(_: Array) -> Array:
            return knapsack.best_set(scores, sizes, capacity)

        def by_ranking(_: Array) -> Array:
            return SkipMisfits().solve(scores, sizes, capacity, key)

        nothing = jnp.zeros(len(sizes), bool)
        all_small = platform.current().exact_baseline
        if all_small is not None:
            return exactly(nothing) if all_small else by_ranking(nothing)
        small = capacity <= knapsack.capacity_limit(len(sizes))
        return loops.branch(~small, by_ranking, loops.branch(small, exactly, nothing))

    def __repr__(self) -> str:
        return "<Exact, or SkipMisfits past its limit>"


class BestFixed(Informed):
    """The best fixed set in hindsight. It knows the whole run's demand.

    It loads only files that repay their cost. Where a file must be seen before it is loaded, it
    loads each of its set as soon as it may.
    """

    solver: Solver = eqx.field(default=ExactIfSmall(), kw_only=True)

    told: ClassVar[tuple[str, ...]] = ("demand", "hindsight")

    def init(self, facts: Facts, key: Array) -> Array:
        return jnp.zeros(facts.files, float if facts.fractional else bool)

    def score(self, facts: Facts, state: None, key: Array, period: Array, cached: Array) -> Array:
        assert facts.demand is not None
        requests = facts.demand * facts.max_users * (facts.horizon - period + 1)
        is_free = (
            cached if facts.free_to_load is None else jnp.logical_or(cached, facts.free_to_load)
        )
        gain = requests - jnp.where(is_free, 0, facts.break_even)
        repays = gain > 1e-5 * requests  # A file that only breaks even stays out.
        return facts.per_size(jnp.where(repays, gain, -jnp.inf))

    def decide(
        self, facts: Facts, state: Array, key: Array, period: Array, cached: Array
    ) -> tuple[Array, Array]:
        def choose(_: Array) -> Array:
            scores = self.score(facts, None, key, period, cached)
            if facts.fractional:
                return best_fractions(scores, facts.sizes, facts.capacity)
            return dataclasses.replace(facts, available=True).solve(scores, key)

        chosen = loops.branch(period == 1, choose, state)
        return chosen, chosen
