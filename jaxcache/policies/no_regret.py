"""Policies that come close to the best fixed set on any sequence of requests.

Sizes are taken as shares of the capacity. With prices, a file's gradient g is its requests times
its value per unit of size, and w stands for the price of loading a unit of it. Both are
scaled to lie near 1, since their squares would leave the range of float32.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxcache.backend import rng
from jaxcache.backend.sums import stable_sum
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Mask, Policy, need_full_feedback
from jaxcache.policies.schedules import Every, Schedule
from jaxcache.solvers.rounding import project, project_logs, sampling_scores
from jaxcache.spec.parameters import parameter

Files = Float[Array, " files"]


class Leader(NamedTuple):
    requests: Int[Array, " files"]
    noise: Files
    variation: Files  # Σ g (g + w) over the epochs.


class FTPL(Policy):
    """Follow the perturbed leader: score = requests so far + η · a normal number for each file.

    The normal numbers are drawn once. η grows as the root of the requests so far, and allows for w.
    It needs `feedback="full"`. See Bhattacharjee, Banerjee and Sinha, "Fundamental Limits on the
    Regret of Online Network-Caching" (SIGMETRICS 2020).

    Args:
        schedule: when it decides.
        scale: it multiplies η.
    """

    schedule: Schedule = Every(1)
    scale: float = parameter(1, above=0, high=1000)

    def init(self, facts: Facts, key: PRNGKeyArray) -> Leader:
        need_full_feedback(self, facts)
        requests = jnp.zeros(facts.files, jnp.int32)
        return Leader(requests, _normal(key, facts.files), jnp.zeros(facts.files))

    def learn(
        self, facts: Facts, state: Leader, observed: Mask, hits: Array, length: Scalar
    ) -> Leader:
        gradient = _gradient(facts, hits)
        variation = state.variation + gradient * (gradient + _load_price(facts))
        return Leader(state.requests + hits, state.noise, variation)

    def score(
        self, facts: Facts, state: Leader, key: PRNGKeyArray, period: Scalar, cached: Mask
    ) -> Array:
        sizes = _in_caches(facts)
        content, variation = stable_sum(jnp.stack([sizes, sizes * state.variation]))
        spread = jnp.sqrt(4 * jnp.pi * (1 + jnp.log(jnp.maximum(content, 1))))
        # Even at first, the noise breaks ties. Scores in any unit lie far above it.
        eta = self.scale * jnp.sqrt(jnp.where(variation > 0, variation, 1e-36) / spread)
        return _worth(facts, state.requests) + eta * state.noise


class OptimisticLeader(NamedTuple):
    requests: Int[Array, " files"]
    noise: Files
    predictions: Files  # For the epoch under way.
    errors: Scalar  # Σ ‖g − its prediction‖₁² over the epochs, in caches.


class OptimisticFTPL(Policy):
    """FTPL that trusts predictions as far as they have been right.

    score = n_f + p_f + η g_f, for the requests so far n, the predictions p and normal numbers g
    that are drawn once. With unit sizes, η = √(Σ_t ‖r_t − p_t‖₁² / M) · ln(F e / M)^−¼. So with
    perfect predictions it holds the leader of the coming epoch, and has no sampling regret. It
    takes no account of w. It needs `feedback="full"` and `predictions`. See Mhaisen, Sinha, Paschos
    and Iosifidis, "Optimistic No-regret Algorithms for Discrete Caching" (2022).

    Args:
        schedule: when it decides.
        scale: it multiplies η.
    """

    schedule: Schedule = Every(1)
    scale: float = parameter(1, low=0, high=1000)

    def init(self, facts: Facts, key: PRNGKeyArray) -> OptimisticLeader:
        need_full_feedback(self, facts)
        requests = jnp.zeros(facts.files, jnp.int32)
        nothing = jnp.zeros_like(facts.predictions)
        return OptimisticLeader(requests, _normal(key, facts.files), nothing, jnp.zeros(()))

    def learn(
        self, facts: Facts, state: OptimisticLeader, observed: Mask, hits: Array, length: Scalar
    ) -> OptimisticLeader:
        error = stable_sum(_in_caches(facts) * _gradient(facts, jnp.abs(hits - state.predictions)))
        return state._replace(requests=state.requests + hits, errors=state.errors + error**2)

    def decide(
        self, facts: Facts, state: OptimisticLeader, key: PRNGKeyArray, period: Scalar, cached: Mask
    ) -> tuple[Mask, OptimisticLeader]:
        scores = _worth(facts, state.requests + facts.predictions)
        scores += self._eta(facts, state) * state.noise
        # A tie is no reason to load.
        nudge = 2 * jnp.finfo(scores.dtype).eps * jnp.abs(scores) + 1e-30
        scores = jnp.where(cached & jnp.isfinite(scores), scores + nudge, scores)
        return facts.solve(scores, key), state._replace(predictions=facts.predictions)

    def report(self, facts: Facts, state: OptimisticLeader) -> dict[str, Any]:
        return {"eta": self._eta(facts, state) / _price_scale(facts)}

    def _eta(self, facts: Facts, state: OptimisticLeader) -> Scalar:
        sizes = _in_caches(facts)
        content, files = stable_sum(jnp.stack([sizes, (sizes > 0).astype(float)]))
        content = jnp.maximum(content, 1)
        held = files / content  # M, in files of the mean size.
        return self.scale * jnp.sqrt(held * state.errors / jnp.sqrt(1 + jnp.log(content)))


class Ascent(NamedTuple):
    fractions: Files
    draws: Files
    variation: Files  # Σ g (g + 2w) over the epochs.
    periods: Scalar


class OnlineGradient(Policy):
    """Online gradient ascent on a fraction of each file: y ← project(y + η r).

    The step η suits the horizon, the load and w. In a fractional scenario it holds y. Otherwise it
    rounds y by random numbers that last, so that the set seldom changes. It needs
    `feedback="full"`. See Paschos, Destounis, Vigneri and Iosifidis, "Learning to Cache With No
    Regrets" (INFOCOM 2019).

    Args:
        schedule: when it decides.
        scale: it multiplies η.
    """

    schedule: Schedule = Every(1)
    scale: float = parameter(1, above=0, high=1000)

    def init(self, facts: Facts, key: PRNGKeyArray) -> Ascent:
        need_full_feedback(self, facts)
        zeros = jnp.zeros(facts.files)
        return Ascent(zeros, rng.noise(key, facts.files), zeros, jnp.int32(0))

    def learn(
        self, facts: Facts, state: Ascent, observed: Mask, hits: Array, length: Scalar
    ) -> Ascent:
        sizes = _in_caches(facts, facts.fractional)
        gradient = _gradient(facts, hits)
        periods = state.periods + length
        variation = state.variation + gradient * (gradient + 2 * _load_price(facts))
        content, so_far = stable_sum(jnp.stack([sizes, sizes * variation]))
        distance = 1 - 1 / jnp.maximum(content, 1)
        eta = self.scale * _step_size(facts, distance, so_far, periods)
        return Ascent(state.fractions + eta * gradient, state.draws, variation, periods)

    def score(
        self, facts: Facts, state: Ascent, key: PRNGKeyArray, period: Scalar, cached: Mask
    ) -> Array:
        return _rounding_scores(state.fractions, state.draws, cached)

    def decide(
        self, facts: Facts, state: Ascent, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Ascent]:
        fractions = project(state.fractions, _in_caches(facts, facts.fractional), 1)
        state = state._replace(fractions=fractions)
        if facts.fractional:
            return fractions, state
        return super().decide(facts, state, key, period, cached)


class Mirror(NamedTuple):
    logs: Files  # Of the fractions, which would themselves round to 0 for good.
    key: Array  # The data of the one key that rounds all through a run.
    variation: Scalar  # Σ h (h + 2w) over the epochs, for the largest gradient h.
    periods: Scalar


class MirrorDescent(Policy):
    """Mirror ascent in relative entropy: y ← min(1, c · y · exp(η r)), with c such that Σ S y = M.

    With unit sizes and w = 0, η = √(2 ln(F/M) / (h² T)) for T epochs in which a file has at most h
    requests, and regret is at most h M √(2 T ln(F/M)). It suits epochs with many requests for many
    files. In a fractional scenario it holds y, and otherwise it rounds y as `OnlineGradient` does.
    It needs `feedback="full"`. See Si Salem, Neglia and Ioannidis, "No-Regret Caching via Online
    Mirror Descent" (arXiv:2101.12588).

    Args:
        schedule: when it decides.
        scale: it multiplies η.
    """

    schedule: Schedule = Every(1)
    scale: float = parameter(1, above=0, high=1000)

    def init(self, facts: Facts, key: PRNGKeyArray) -> Mirror:
        need_full_feedback(self, facts)
        # An even share of the cache, which is also what an object gets that is added later.
        share = facts.capacity / stable_sum(facts.sizes)
        logs = jnp.full(facts.files, jnp.log(jnp.clip(share, 1e-30, 1)))
        return Mirror(logs, jax.random.key_data(key), jnp.zeros(()), jnp.int32(0))

    def learn(
        self, facts: Facts, state: Mirror, observed: Mask, hits: Array, length: Scalar
    ) -> Mirror:
        gradient = _gradient(facts, hits)
        periods = state.periods + length
        variation = state.variation + jnp.max(gradient * (gradient + 2 * _load_price(facts)))
        content = stable_sum(_in_caches(facts, facts.fractional))
        distance = 2 * jnp.log(jnp.maximum(content, 1))
        eta = self.scale * _step_size(facts, distance, variation, periods)
        return Mirror(state.logs + eta * gradient, state.key, variation, periods)

    def decide(
        self, facts: Facts, state: Mirror, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Mirror]:
        sizes = _in_caches(facts, facts.fractional)
        fractions, logs = project_logs(state.logs, sizes, jnp.ones(()))
        state = state._replace(logs=logs)
        if facts.fractional:
            return fractions, state
        draws = rng.noise(rng.as_key(state.key), facts.files)
        return facts.solve(_rounding_scores(fractions, draws, cached), key), state


def _rounding_scores(fractions: Files, draws: Files, cached: Mask) -> Files:
    """With the same `draws` at each decision, the set seldom changes."""
    wanted = fractions > 1e-6  # Rounding alone can lift a fraction from 0.
    return jnp.where(wanted | cached, sampling_scores(fractions, draws), -jnp.inf)


def _normal(key: PRNGKeyArray, files: int) -> Files:
    return 2**0.5 * jax.lax.erf_inv(2 * rng.noise(key, files) - 1 + 2.0**-24)


def _in_caches(facts: Facts, in_part: bool = False) -> Files:
    """Each size as a share of the capacity, or 0 if the file cannot be loaded or earns nothing."""
    fits = facts.capacity > 0 if in_part else facts.sizes <= facts.capacity
    earns = facts.own_values is None or facts.values > 0
    return jnp.where(facts.available & fits & earns, facts.sizes / facts.capacity, 0)


def _price_scale(facts: Facts) -> Any:
    return 1 if facts.price_scale is None else facts.price_scale


def _worth(facts: Facts, requests: Array) -> Files:
    if facts.own_values is None:
        return requests
    scaled = dataclasses.replace(facts, own_values=facts.own_values * _price_scale(facts))
    return scaled.per_size(requests)


def _gradient(facts: Facts, requests: Array) -> Files:
    return jnp.maximum(_worth(facts, requests.astype(float)), 0)


def _load_price(facts: Facts) -> Any:
    if facts.own_load_costs is None:
        return facts.cost_weight * _price_scale(facts)
    return facts.cost_weight * (facts.load_costs * _price_scale(facts)) / facts.sizes


def _step_size(facts: Facts, distance: Scalar, variation: Scalar, periods: Scalar) -> Scalar:
    """√(distance / the variation over the whole horizon), as `periods` let one expect it."""
    expected = variation * jnp.maximum(facts.horizon / jnp.maximum(periods, 1), 1)
    return jnp.sqrt(distance / jnp.where(expected > 0, expected, 1))
