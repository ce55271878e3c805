"""A policy that finds out for itself how fast to forget."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxcache.backend.sums import stable_sum
from jaxcache.core.facts import Facts
from jaxcache.core.policy import Policy
from jaxcache.core.schedules import Every, Schedule
from jaxcache.policies.cost_aware import SHAPE, posterior, upper_bound
from jaxcache.solvers.solver import SkipMisfits, Solver

_SPANS = (1e12, 3200.0, 800.0, 200.0, 50.0)  # In so many periods a memory's counts fade by a factor of e.
_EVIDENCE = 10.0
_STEADY = 0.1
_LEVEL = 0.1
_AHEAD = 4.0
_FULL_AHEAD = 1.0
_LOYAL = 0.5
_RESET = 1.0
_BIAS = 1.0


class Memories(NamedTuple):
    hits: Float[Array, "memories files"]
    exposure: Float[Array, "memories files"]
    lag: Float[Array, " memories"]


class AdaptiveUCB(Policy):
    """CostAwareUCB that needs no `discount`: it keeps counts at several, and trusts the one that predicts best."""

    schedule: Schedule = Every(10)
    solver: Solver = eqx.field(default=SkipMisfits(), kw_only=True)

    def init(self, facts: Facts, key: Array) -> Memories:
        zeros = jnp.zeros((len(_SPANS), facts.files))
        return Memories(zeros, zeros, jnp.zeros(len(_SPANS)))

    def learn(self, facts: Facts, state: Memories, observed: Array, hits: Array, length: Scalar) -> Memories:
        n, hits = length.astype(float), hits.astype(float)
        if facts.feedback == "full":
            hits = jnp.maximum(hits - (state.exposure[0] == 0), 0)
        prior = SHAPE * jnp.maximum(jnp.sum(facts.available & jnp.ones(facts.files, bool)), 1) / facts.max_users
        expected = n * (SHAPE + state.hits) / (prior + state.exposure)
        weight = jnp.where(observed, state.exposure[-1] / (state.exposure[-1] + n + 1e-9), 0)
        terms = jnp.concatenate([expected, hits * jnp.log(expected + 1e-30), hits[None]])
        sums, k = stable_sum(weight * terms), len(_SPANS)
        predicted, fit, total = sums[:k], sums[k:-1], sums[-1]
        load = (total + 1) / (predicted + 1)
        lag = state.lag - fit + total * jnp.log(predicted + 1e-30) + _LEVEL * (load - jnp.log(load))
        lag = lag - lag.min()
        kept = jnp.exp(-n / jnp.array(_SPANS))[:, None]
        counts = kept * state.hits + hits
        exposure = kept * state.exposure + jnp.where(observed, n * (_STEADY + (1 - _STEADY) * load[:, None]), 0)
        best = jnp.argmin(lag)
        stale = (jnp.arange(k) < best) & (lag > _EVIDENCE) & (_RESET > 0)
        counts, exposure = (jnp.where(stale[:, None], x[best], x) for x in (counts, exposure))
        return Memories(counts, exposure, jnp.minimum(jnp.where(stale, _RESET * _EVIDENCE / 2, lag), _EVIDENCE))

    def score(self, facts: Facts, state: Memories, key: Array, period: Array, cached: Array) -> Array:
        best = jnp.argmin(state.lag + _BIAS * jnp.arange(len(_SPANS)))
        belief = posterior(facts, state.hits[best], state.exposure[best])
        left, span = jnp.maximum(facts.horizon - period + 1, 1), jnp.array(_SPANS)[best]
        if facts.feedback != "full":
            return upper_bound(facts, belief, jnp.minimum(left, _AHEAD * span), cached)
        a, b, w = belief.a, belief.b, facts.cost_weight
        left = jnp.minimum(left, _FULL_AHEAD * span)
        gain = a / b + jnp.where(cached, _LOYAL * 2 * jnp.sqrt(w * jnp.sqrt(a)) / b, -w / left)
        return jnp.where(facts.available & (gain > 0), gain, -jnp.inf)
