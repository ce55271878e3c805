"""A policy that shares what it learns between files that are alike, and times that are alike."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxcache import checks
from jaxcache.backend.sums import count, stable_sum, sum_rows
from jaxcache.policies.cost_aware import SHAPE, Belief, first_guess, posterior, upper_bound
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Mask, Policy
from jaxcache.policies.schedules import Every, Schedule

Files = Float[Array, " files"]

_SHARPNESS = (0.0, 2.0, 8.0, 32.0)  # Of the similarities. The first ignores the context.
_STEPS = 6  # Of the regression on the features.
_INTERCEPT_RIDGE = 0.1  # The first guess at the mean rate may be far off.
_FIRMNESS = 5.0  # The prior's shape grows by this multiple of the log rates' explained variance.


class Clusters(NamedTuple):
    """Counts for each cluster of contexts. One cluster is spare, for the epoch under way."""

    counts: Int[Array, "clusters 2 files"]  # Hits, and the periods observed.
    centres: Float[Array, "clusters d"]
    periods: Int[Array, " clusters"]
    spare: Scalar
    last: Scalar  # The cluster of the epoch before.
    loss: Float[
        Array, " similarities"
    ]  # Minus the log-likelihood of the hits that each has forecast.
    changes: Float[Array, " similarities"]  # How often the context has changed, as each sees it.


class ContextualUCB(Policy):
    """`CostAwareUCB` that learns from the scenario's `features` and `context`, if it has them.

    Features set a file's prior: its log rate is linear in them, by a regression on the files that
    were seen. The more they explain, the firmer the prior, and the less it explores.

    Contexts may be any vectors, in any units. It keeps counts for clusters of them, and weighs a
    cluster by exp(−β d²), for its distance d from the coming context. Of four β it takes the one
    that has forecast the hits best. One is 0, so it learns to ignore a context that says nothing.

    With neither it is `CostAwareUCB()`. It does not forget, so for popularity that drifts in ways
    that no context tells of, use `AdaptiveUCB`.

    Args:
        schedule: when it decides. An epoch counts under the context of its first period.
        clusters: how many contexts it can tell apart. Time and memory grow in proportion.

    Example:
        >>> import jaxcache as jc
        >>> jc.ContextualUCB(clusters=24)  # For the hours of a day.
        ContextualUCB(Every(10), clusters=24)
    """

    schedule: Schedule = Every(10)
    clusters: int = eqx.field(default=16, static=True, kw_only=True)

    def __post_init__(self) -> None:
        self.clusters = checks.whole("ContextualUCB's clusters", self.clusters, 1, 1024)

    def init(self, facts: Facts, key: PRNGKeyArray) -> Clusters:
        context = facts.foresight.context
        rows = 1 if context is None else self.clusters + 1
        return Clusters(
            counts=jnp.zeros((rows, 2, facts.files), jnp.int32),
            centres=jnp.zeros((rows, 0 if context is None else len(context))),
            periods=jnp.zeros(rows, jnp.int32),
            spare=jnp.int32(0),
            last=jnp.int32(0),
            loss=jnp.zeros(len(_SHARPNESS)),
            changes=jnp.zeros(len(_SHARPNESS)),
        )

    def learn(
        self, facts: Facts, state: Clusters, observed: Mask, hits: Array, length: Scalar
    ) -> Clusters:
        epoch = jnp.stack([hits, jnp.where(observed, length, 0)]).astype(jnp.int32)
        if facts.foresight.context is None:
            return state._replace(counts=state.counts + epoch)
        distances = _distances(state)
        weights = _weights(state, distances)
        loss = state.loss + jax.vmap(lambda row: _loss(facts, _pooled(state, row), epoch))(weights)
        change = jnp.where(state.periods.any(), 1 - weights[:, state.last], 0)
        state = state._replace(loss=loss - loss.min(), changes=state.changes + change)
        return _added(state, distances, epoch, length)

    def score(
        self, facts: Facts, state: Clusters, key: PRNGKeyArray, period: Scalar, cached: Mask
    ) -> Files:
        left = jnp.maximum(facts.horizon - period + 1, 1)
        if facts.foresight.context is None:
            belief = _belief(facts, *state.counts[0].astype(float))
            return upper_bound(facts, belief, left, cached)
        best = jnp.argmin(state.loss)
        weights = _weights(state, _distances(state))[best]
        belief = _belief(facts, *_pooled(state, weights))
        # What is learnt now is of use only in contexts like this one.
        share = (1 + stable_sum(weights * state.periods)) / (1 + count(state.periods))
        scores = upper_bound(facts, belief, jnp.maximum(share * left, 1), cached)
        # A load must also repay its cost before the context changes.
        cost = jnp.where(cached, 0, facts.break_even * state.changes[best] / period)
        scores -= jnp.maximum(facts.per_size(cost), 0)
        return jnp.where(scores > 0, scores, -jnp.inf)

    def decide(
        self, facts: Facts, state: Clusters, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Clusters]:
        """Keeps the context, since `learn` is told that of the next epoch."""
        if facts.foresight.context is not None:
            state = state._replace(centres=state.centres.at[state.spare].set(facts.context))
        return super().decide(facts, state, key, period, cached)


def _standardised(columns: Float[Array, "d n"], weights: Float[Array, " n"]) -> Array:
    """Each row with a weighted mean of 0 and variance of 1, or all 0 if it is constant."""
    # From one of its own entries, so that rounding cannot make a constant row vary.
    offsets = jnp.where(weights > 0, columns - columns[:, jnp.argmax(weights), None], 0)
    largest = jnp.abs(offsets).max(axis=1, keepdims=True)
    offsets /= jnp.where(largest > 0, largest, 1)
    shares = weights / jnp.maximum(stable_sum(weights), 1)
    mean, square = stable_sum(shares * jnp.stack([offsets, offsets**2]))[..., None]
    return (offsets - mean) / jnp.sqrt(jnp.maximum(square - mean**2, 1e-12))


def _distances(state: Clusters) -> Float[Array, "clusters clusters"]:
    """Squared, in a unit that makes their mean over two random periods 1."""
    points = _standardised(state.centres.T, state.periods.at[state.spare].set(1).astype(float))
    varying = jnp.maximum(count((points != 0).any(axis=1)), 1)
    return sum_rows((points[:, :, None] - points[:, None]) ** 2) / (2 * varying)


def _weights(state: Clusters, distances: Array) -> Float[Array, "similarities clusters"]:
    """How much each cluster says about the spare one's context. The nearest counts in full."""
    used = state.periods > 0
    distance = distances[state.spare]
    further = distance - jnp.min(jnp.where(used, distance, distance.max()))
    return jnp.where(used, jnp.exp(-jnp.array(_SHARPNESS)[:, None] * further), 0)


def _pooled(state: Clusters, weights: Float[Array, " clusters"]) -> Float[Array, "2 files"]:
    return sum_rows(weights[:, None, None] * state.counts)


def _loss(facts: Facts, counts: Array, epoch: Array) -> Scalar:
    """Minus the Poisson log-likelihood of an epoch's hits, as `counts` forecast them."""
    rate = (SHAPE + counts[0]) / (SHAPE / first_guess(facts) + counts[1])
    hits, periods = epoch
    return stable_sum(periods * rate - hits * jnp.log(rate))


def _added(state: Clusters, distances: Array, epoch: Array, length: Scalar) -> Clusters:
    """Put the epoch in the spare cluster, and free one by merging two, by Ward's criterion."""
    periods = state.periods.at[state.spare].set(length)
    larger = periods[:, None].astype(float)
    shares = periods / jnp.maximum(larger + periods, 1)
    allowed = (larger >= periods) & ~jnp.eye(len(periods), dtype=bool)
    growth = jnp.where(allowed, larger * shares * distances, jnp.inf)
    kept, freed = jnp.divmod(jnp.argmin(growth).astype(jnp.int32), len(periods))

    def merged(rows: Array) -> Array:
        return rows.at[kept].add(rows[freed]).at[freed].set(0)

    shift = shares[kept, freed] * (state.centres[freed] - state.centres[kept])
    return state._replace(
        counts=merged(state.counts.at[state.spare].set(epoch)),
        centres=state.centres.at[kept].add(shift),
        periods=merged(periods),
        spare=freed,
        last=jnp.where(freed == state.spare, kept, state.spare),
    )


def _belief(facts: Facts, hits: Files, periods: Files) -> Belief:
    """`posterior`, with a prior that follows the features, and is firmer the more they explain."""
    if facts.features is None:
        return posterior(facts, hits, periods)
    available = jnp.broadcast_to(facts.available, facts.files)
    features = _standardised(facts.features.T, available.astype(float))
    effects = _effects(facts, features, hits, periods)
    variance = stable_sum(available * effects**2) / jnp.maximum(count(available), 1)
    firmness = 1 + _FIRMNESS * variance
    factor = jnp.exp(effects)
    a, b, least_rate = posterior(facts, hits / firmness, factor * periods / firmness)
    return Belief(firmness * a, firmness * b / factor, least_rate)


def _effects(facts: Facts, features: Float[Array, "d files"], hits: Files, periods: Files) -> Files:
    """What the features add to each file's log rate, by negative binomial ridge regression.

    Each step goes along the gradient by Newton's length, so the work is linear in d.
    """
    columns = jnp.concatenate([jnp.ones((1, facts.files)), features])
    ridge = jnp.full(len(columns), len(features), float).at[0].set(_INTERCEPT_RIDGE)

    def predicted(coefficients: Array) -> Files:
        return sum_rows(coefficients[:, None] * columns)

    def ascend(_: int, coefficients: Array) -> Array:
        rates = first_guess(facts) * jnp.exp(jnp.clip(predicted(coefficients), -20, 20))
        expected = periods * rates
        residuals = (hits - expected) / (1 + expected)
        gradient = stable_sum(columns * residuals) - ridge * coefficients
        # Never below the expected curvature, so that a step does not overshoot.
        curvature = expected / (1 + expected) * (1 + jnp.maximum(residuals, 0))
        along = stable_sum(curvature * predicted(gradient) ** 2) + sum_rows(ridge * gradient**2)
        return coefficients + gradient * sum_rows(gradient**2) / jnp.maximum(along, 1e-30)

    coefficients = jax.lax.fori_loop(0, _STEPS, ascend, jnp.zeros(len(columns)))
    return jnp.clip(predicted(coefficients.at[0].set(0)), -8, 8)
