"""Standard policies to compare against. They take no account of the cost of loading."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import rng
from jaxcache.backend.periods import NEVER
from jaxcache.policies.counting import CountingPolicy, Counts
from jaxcache.policies.facts import Facts
from jaxcache.policies.paper import UpperBoundPolicy
from jaxcache.policies.policy import Policy, need_full_feedback
from jaxcache.policies.schedules import Every, Schedule


class Thompson(CountingPolicy):
    """Scores each file by a draw from its Gamma–Poisson posterior (Thompson, Biometrika, 1933).

    The prior is one request in F/U periods, so after c_f hits the rate U θ_f is
    Gamma(1 + c_f, F/U + T_f). The draw is approximate: its distribution function is within 0.013 of
    the Gamma's, and closer with each hit.

    Args:
        schedule: when it decides.
        discount: as in `CountingPolicy`.
    """

    schedule: Schedule = Every(10)

    def score(self, facts: Facts, state: Counts, key: Array, period: Array, cached: Array) -> Array:
        exposure = facts.files + facts.max_users * state.periods.astype(float)
        return facts.per_size(_gamma(key, 1 + state.hits.astype(float)) / exposure)


def _gamma(key: Array, shape: Array) -> Array:
    """Draws for `shape` ≥ 1 that need no loop (Wilson and Hilferty, PNAS, 1931)."""
    normal = 2**0.5 * jax.lax.erf_inv(2 * rng.noise(key, len(shape)) - 1)
    variance = 1 / (9 * shape)
    return shape * jnp.maximum(1 - variance + jnp.sqrt(variance) * normal, 0) ** 3


class KLUCB(UpperBoundPolicy):
    """score = the largest θ with T_f · KL(U θ̂_f, U θ) ≤ log t, for Poisson counts.

    See Garivier and Cappé, COLT 2011.

    Args:
        schedule: when it decides.
        start: as in `CUCBSC`.
    """

    schedule: Schedule = Every(10)

    def upper_bound(self, facts: Facts, estimate: Array, periods: Array, t: Array) -> Array:
        exposure = facts.max_users * periods
        return estimate + _poisson_margin(estimate * exposure, jnp.log(t)) / exposure


def _poisson_margin(hits: Array, level: Array) -> Array:
    """The x ≥ 0 with x − hits · log(1 + x/hits) = `level`, by Newton's method."""
    hits = jnp.maximum(hits, 1e-9)
    level = jnp.maximum(level, 1e-9)
    x = jnp.sqrt(2 * hits * level) + 2 / 3 * level  # The start of the series for many hits.
    for _ in range(2):
        x -= (x - hits * jnp.log1p(x / hits) - level) * (1 + hits / x)
    return x


class FixedRandom(Policy):
    """Fills the cache at random, once. A policy that does worse has gained nothing by learning.

    If files must be seen before they are loaded, it takes the first that come.
    """

    schedule: ClassVar[Schedule] = Every(NEVER)

    def init(self, facts: Facts, key: Array) -> None:
        return None

    def score(self, facts: Facts, state: None, key: Array, period: Array, cached: Array) -> Array:
        return rng.noise(key, facts.files) + cached  # New files only fill what is still free.

    def learn(self, facts: Facts, state: None, observed: Array, hits: Array, length: Array) -> None:
        return None


class LFU(CountingPolicy):
    """Caches the files requested most so far: the "Perfect-LFU" of Breslau et al. (INFOCOM 1999).

    It counts misses too, so it needs `feedback="full"`. It loads no file that nobody has requested.

    Args:
        schedule: when it decides.
        discount: as in `CountingPolicy`. Below 1, it forgets.
    """

    schedule: Schedule = Every(10)

    def init(self, facts: Facts, key: Array) -> Counts:
        need_full_feedback(self, facts)
        return super().init(facts, key)

    def score(self, facts: Facts, state: Counts, key: Array, period: Array, cached: Array) -> Array:
        # Half a request keeps a cached file in place on a tie.
        requests = state.hits.astype(float) + jnp.where(cached, 0.5, 0)
        return facts.per_size(jnp.where(state.hits > 0, requests, -jnp.inf))
