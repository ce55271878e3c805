"""A policy that weighs what a load may teach and earn against what it costs."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcache.backend.sums import stable_sum
from jaxcache.core.counting import CountingPolicy, Counts
from jaxcache.core.facts import Facts
from jaxcache.core.schedules import Every, Schedule
from jaxcache.solvers.solver import SkipMisfits, Solver

_SHAPE = 0.2  # Of the Gamma prior on a file's rate. Below 1 it has a long tail.


class CostAwareUCB(CountingPolicy):
    """An upper confidence bound that allows for the cost of loading and for the time left.

    It learns its prior from the files that it has seen, tries small files first, and loads none that it
    does not expect to repay its cost. It is told neither ρ nor Ū.
    """

    schedule: Schedule = Every(10)
    solver: Solver = eqx.field(default=SkipMisfits(), kw_only=True)

    def score(self, facts: Facts, state: Counts, key: Array, period: Array, cached: Array) -> Array:
        hits, periods, w = state.hits.astype(float), state.periods.astype(float), facts.cost_weight
        a, b = _SHAPE + hits, _SHAPE / _prior_rates(facts, hits, periods) + periods  # The rate is Gamma(a, b).
        left, cost = jnp.maximum(facts.horizon - period + 1, 1), jnp.where(cached, 0, w)
        z = jnp.log(1 + left / b)
        # A file that is dropped too soon is paid for twice.
        loyalty = jnp.where(cached, 2 * jnp.sqrt(w * jnp.sqrt(a)), 0)
        index = (a + jnp.sqrt(a * z / 2) + z / 6 + loyalty) / b - cost / left
        return jnp.where(a / b * left > cost, index, -jnp.inf)


def _prior_rates(facts: Facts, hits: Array, periods: Array) -> Array:
    """[files] rates that fall as S^(−1/4), fitted to the bytes seen. A file counts about once, however long held."""
    first_guess = facts.max_users / facts.files  # It counts as one more file.
    largest = jnp.max(jnp.where(periods > 0, facts.sizes, facts.sizes.min()))
    trend, weights = jnp.sqrt(jnp.sqrt(largest / facts.sizes)), facts.sizes / largest / (_SHAPE / first_guess + periods)
    rates, files = stable_sum(jnp.stack([weights * hits, weights * periods * trend]))
    return (rates + first_guess) / (files + 1) * trend
