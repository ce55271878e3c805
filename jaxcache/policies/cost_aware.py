"""A policy that weighs what a load may teach and earn against what it costs."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxcache.backend.sums import count, stable_sum
from jaxcache.core.counting import CountingPolicy, Counts
from jaxcache.core.facts import Facts
from jaxcache.core.schedules import Every, Schedule
from jaxcache.solvers.solver import SkipMisfits, Solver

SHAPE = 0.2  # Of the Gamma prior on a file's rate. Below 1 it has a long tail.


class CostAwareUCB(CountingPolicy):
    """An upper confidence bound that allows for the cost of loading and for the time left.

    It learns its prior from the files that it has seen, tries small files first, and loads none that it
    does not expect to repay its cost. It is told neither ρ nor Ū.
    """

    schedule: Schedule = Every(10)
    solver: Solver = eqx.field(default=SkipMisfits(), kw_only=True)

    def score(self, facts: Facts, state: Counts, key: Array, period: Array, cached: Array) -> Array:
        belief = posterior(facts, state.hits.astype(float), state.periods.astype(float))
        return upper_bound(facts, belief, jnp.maximum(facts.horizon - period + 1, 1), cached)


class Belief(NamedTuple):
    """A file's requests in a period are Gamma(a, b)."""

    a: Float[Array, " files"]
    b: Float[Array, " files"]
    hope: Float[Array, " files"]  # The rate by which a load must repay its cost.


def upper_bound(facts: Facts, belief: Belief, left: Scalar, cached: Bool[Array, " files"]) -> Float[Array, " files"]:
    """The scores, if a load has `left` periods in which to repay its cost."""
    a, b, w = belief.a, belief.b, facts.cost_weight
    z, cost = jnp.log(1 + left / b), jnp.where(cached, 0, w)
    # A file that is dropped too soon is paid for twice.
    loyalty = jnp.where(cached, 2 * jnp.sqrt(w * jnp.sqrt(a)), 0)
    index = (a + jnp.sqrt(a * z / 2) + z / 6 + loyalty) / b - cost / left
    return jnp.where(facts.available & (belief.hope * left > cost), index, -jnp.inf)


def posterior(facts: Facts, hits: Float[Array, " files"], periods: Float[Array, " files"]) -> Belief:
    """The prior's mean falls as S^(−1/4), and is fitted to the bytes seen. A file counts about once, however long held.

    Files that are not available have no part in it.
    """
    available = jnp.broadcast_to(facts.available, hits.shape)
    first_guess = facts.max_users / jnp.maximum(count(available), 1)  # It counts as one more file.
    seen, sizes = available & (periods > 0), facts.sizes
    largest = jnp.max(jnp.where(seen, sizes, jnp.min(jnp.where(available, sizes, sizes.max()))))
    trend, weights = jnp.sqrt(jnp.sqrt(largest / sizes)), sizes / largest / (SHAPE / first_guess + periods)
    terms = jnp.stack([weights * hits, weights * periods * trend, sizes])
    rates, files, size_seen = stable_sum(jnp.where(seen, terms, 0))
    a, b = SHAPE + hits, SHAPE / ((rates + first_guess) / (files + 1) * trend) + periods
    # Files too few or too small to fill the cache are no ground for ruling out the others untried.
    return Belief(a, b, jnp.maximum(a / b, jnp.where(~seen & (size_seen < facts.capacity), first_guess, 0)))
