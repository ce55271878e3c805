"""The yardstick for a replayed log."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcache.core.policy import Facts
from jaxcache.policies.paper import Informed
from jaxcache.solvers import knapsack
from jaxcache.solvers.solver import SkipMisfits, Solver


class ExactIfSmall(Solver, spellable=False):
    """The optimum within the limit of `Exact`, and `SkipMisfits` past it."""

    def solve(self, scores: Array, sizes: Array, capacity: Array, key: Array) -> Array:
        exact, skipping = knapsack.best_set(scores, sizes, capacity), SkipMisfits().solve(scores, sizes, capacity, key)
        return jnp.where(capacity <= knapsack.capacity_limit(len(sizes)), exact, skipping)

    def __repr__(self) -> str:
        return "<Exact, or SkipMisfits past its limit>"


class BestFixed(Informed):
    """The best fixed set in hindsight: it knows the demand, and loads only files that repay their cost."""

    solver: Solver = eqx.field(default=ExactIfSmall(), kw_only=True)

    def score(self, facts: Facts, state: None, key: Array, period: Array, cached: Array) -> Array:
        requests = super().score(facts, state, key, period, cached) * facts.max_users * (facts.horizon - period + 1)
        gain = requests - jnp.where(cached, 0, facts.cost_weight)
        return jnp.where(gain > 1e-5 * requests, gain, -jnp.inf)  # A file that only breaks even stays out.
