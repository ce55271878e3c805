"""Three estimates of the gradient of the expected metric, from exact runs.

Each gives one sample for each experiment. Its slopes are with respect to positions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache import checks
from jaxcache.backend import platform, rng
from jaxcache.bounds.baseline import Baseline
from jaxcache.engine.programs import over_lanes
from jaxcache.engine.results import Result
from jaxcache.engine.rollout import rollout
from jaxcache.errors import InputError
from jaxcache.policies.policy import Policy
from jaxcache.policies.strategy import Strategy
from jaxcache.policies.wrappers import Wrapper
from jaxcache.spec.parameters import as_leaves
from jaxcache.tuning.metrics import CHECKPOINTS, Metric, metric_of
from jaxcache.tuning.parameters import (
    Free,
    Parameter,
    free_of,
    has_weights,
    only_parameters,
    with_values,
)
from jaxcache.tuning.trials import Workload

EXPERIMENTS = 8
WIDTH = 0.3
PAIRS = 8
SPREAD = 0.05
# The score function credits a choice with the outcome since the last of so many checkpoints.
_SCORE_CHECKPOINTS = 100
_DIRECTIONS = 1000  # A stream of an experiment's key that the engine does not use.


class Estimator(NamedTuple):
    """Which gradient is estimated, and how."""

    name: str
    metric: Metric
    free: tuple[Free, ...]
    pairs: int
    width: ArrayLike  # How far a parameter's two sides lie from it, in position.
    spread: ArrayLike  # The standard deviation of the noise on weights.

    @property
    def population(self) -> int:
        """The runs in one experiment: the policy, and its pairs of variants."""
        pairs = {"difference": len(self.free), "score": 0, "evolution": self.pairs}
        return 1 + 2 * pairs[self.name]

    def moving(self, free: tuple[Free, ...]) -> "Estimator":
        """The estimator for `free`. Weights are too many for a difference each."""
        return self._replace(free=free, name="evolution" if has_weights(free) else self.name)


class Samples(NamedTuple):
    values: Array  # [experiments]
    slopes: list[Array]  # [experiments, ...] for each that is free.


class Variants(NamedTuple):
    """A policy, then one side of each pair of opposite variants, and then the other sides."""

    values: dict[Free, Array]  # [population, ...]
    factors: list[Array]  # [pairs, ...] for each that is free.

    def slopes(self, rises: Any) -> list[Array]:
        """The gradient, from [pairs] the differences between the sides' metrics."""
        return [jnp.tensordot(rises, each, 1, precision="highest") for each in self.factors]


def estimator_of(name: str, metric: Any, pairs: int, width: Any, spread: Any) -> Estimator:
    """The checked arguments of `objective`. It moves nothing yet."""
    return Estimator(
        name=checks.choice("estimator", name, ("difference", "score", "evolution")),
        metric=metric_of(metric),
        free=(),
        pairs=checks.whole("pairs", pairs, 1, 10_000),
        width=checks.number("width", width, 1e-3, 10),
        spread=checks.number("spread", spread, 0, above=True),
    )


def sample(
    estimator: Estimator,
    policy: Strategy,
    workloads: Sequence[Workload],
    keys: Array,
    baseline: Baseline = None,
) -> Samples:
    """A sample for each key, averaged over the workloads."""
    check_score(estimator, policy, len(keys))
    count = _SCORE_CHECKPOINTS if estimator.name == "score" else 1
    count = count if estimator.metric.so_far else CHECKPOINTS
    each = []
    for workload in workloads:
        options = {"checkpoints": workload.checkpoints(count).tolist(), "baseline": baseline}
        run = eqx.Partial(rollout, workload.scenario, horizon=workload.horizon, **options)
        each.append(_estimate(*as_leaves((estimator, policy, run, keys))))
    samples = jax.tree.map(lambda *parts: jnp.stack(parts).mean(0), *each)
    if not checks.traced(samples):
        _check_finite(estimator, policy, samples)
    return samples


def variants(estimator: Estimator, policy: Strategy, key: Any = None) -> Variants:
    """The pairs of a central difference.

    The estimator "difference" has a pair for each parameter, which moves that one alone. In
    "evolution" each pair moves everything, in a random direction that is drawn from `key`.
    """
    pairs = estimator.population // 2
    columns, factors = [], []
    for index, each in enumerate(estimator.free):
        centre = jnp.asarray(each.of(policy))
        if estimator.name == "difference":
            direction = jnp.eye(pairs)[index]
        else:
            stream = rng.subkey(key, _DIRECTIONS, index)
            direction = jax.random.normal(stream, (pairs, *centre.shape), jnp.float32).astype(float)
        if isinstance(each, Parameter):  # Noise could take a parameter out of its range.
            below, above = each.sides(centre, estimator.width)
            forth = jnp.select([direction > 0, direction < 0], [above, below], centre)
            back = jnp.select([direction > 0, direction < 0], [below, above], centre)
            gap = each.position(above) - each.position(below)
            factor = jnp.where(gap > 0, jnp.sign(direction) / gap, 0)
        else:
            forth = each.position(centre) + estimator.spread * direction
            back = each.position(centre) - estimator.spread * direction
            factor = direction / (2 * estimator.spread)
        columns.append(jnp.concatenate([centre[None], forth, back], dtype=centre.dtype))
        factors.append(factor if estimator.name == "difference" else factor / pairs)
    return Variants(dict(zip(estimator.free, columns, strict=True)), factors)


def _paired(estimator: Estimator, policy: Strategy, run: Callable, keys: Array) -> Samples:
    """The policy and its variants face the same requests.

    Each experiment draws its own directions, so a plain standard error covers both kinds of noise.
    """

    def experiment(key: Array) -> Samples:
        moved = variants(estimator, policy, key)

        def value_of(member: Array) -> Array:
            values = {each: column[member] for each, column in moved.values.items()}
            return estimator.metric.of(run(with_values(policy, values), key))

        members = jnp.arange(estimator.population)
        if estimator.name == "difference" and platform.backend() == "cpu":
            # Under vmap, all the variants would wait for the one that switches most often.
            values = jax.lax.map(value_of, members)
        else:
            values = jax.vmap(value_of)(members)
        forth, back = jnp.split(values[1:], 2)
        return Samples(values[0], moved.slopes(forth - back))

    devices = platform.devices()[: len(keys)]
    padded = np.arange(len(keys) + -len(keys) % len(devices)) % len(keys)
    samples = over_lanes(lambda key, _: experiment(key), devices)(keys[padded], None)
    return jax.tree.map(lambda values: values[: len(keys)], samples)


def _score(estimator: Estimator, policy: Strategy, run: Callable, keys: Array) -> Samples:
    """Σ over checkpoints of ∇ log P(the latest choices) × (the outcome since them − its mean)."""

    def log_probability(point: Array) -> tuple[Array, Result]:
        moved = with_values(policy, dict(zip(estimator.free, point, strict=True)))
        results = jax.vmap(lambda key: run(moved, key))(keys)
        return results.log_probability, results

    centre = jnp.array([each.of(policy) for each in estimator.free], float)
    # The engine's loop has no reverse mode.
    totals, results = jax.jacfwd(log_probability, has_aux=True)(centre)
    scores = jnp.diff(totals, axis=1, prepend=0)  # [experiments, checkpoints, parameters]
    to_go = jax.vmap(estimator.metric.to_go)(results)
    # An experiment's own outcome is left out of its baseline, which it would bias.
    others = (to_go.sum(0) - to_go) / (len(keys) - 1)
    slopes = (scores * (to_go - others)[..., None]).sum(1)
    # Zero would be a wrong answer for a parameter that the log-probability knows nothing of.
    slopes = jnp.where(scores.any((0, 1)), slopes, jnp.nan)
    stretches = jnp.array([stretch(each, policy) for each in estimator.free])
    return Samples(jax.vmap(estimator.metric.of)(results), list((slopes / stretches).T))


def stretch(free: Any, policy: Strategy) -> Any:
    """d position / d value, which turns a slope in position into one in value."""
    if not isinstance(free, Parameter):
        return 1.0
    return jax.grad(free.position)(jnp.asarray(free.of(policy), float))


@eqx.filter_jit
def _estimate(estimator: Estimator, policy: Strategy, run: Callable, keys: Array) -> Samples:
    in_range = [each.holds(each.of(policy)) for each in only_parameters(free_of(policy))]
    estimate = _score if estimator.name == "score" else _paired
    samples = estimate(estimator, policy, run, keys)
    valid = jnp.array(in_range, bool).all()
    return jax.tree.map(lambda values: jnp.where(valid, values, jnp.nan), samples)


def check_score(estimator: Estimator, policy: Strategy, experiments: int) -> None:
    """Refuse what the score function cannot estimate."""
    if estimator.name != "score":
        return
    chooser = type(policy.policy if isinstance(policy, Wrapper) else policy)
    if getattr(chooser, "log_probability", Policy.log_probability) is Policy.log_probability:
        raise InputError(
            f"The score function needs random choices, and {chooser.__name__} defines no "
            "log_probability. Use the estimator 'difference'."
        )
    for parameter in only_parameters(estimator.free):
        value = parameter.of(policy)
        if {"schedule", "discount"} & set(parameter.name.split(".")):
            raise _unseen(parameter.name)
        if not checks.traced(value) and float(value) in parameter.range[:2]:
            raise InputError(
                f"The score function has no slope at the bound {parameter.name} = {value:g}. "
                "Move it inside its range, or use the estimator 'difference'."
            )
    if experiments < 2:
        raise InputError(f"experiments is {experiments}. The score function needs at least 2.")


def _check_finite(estimator: Estimator, policy: Strategy, samples: Samples) -> None:
    causes = "a score or the metric was NaN, or its solver overfilled the cache"
    fix = f"{causes}. Look for 0/0 or log(0) in `score`"
    if not jnp.isfinite(samples.values).all():
        raise InputError(f"{policy!r:.200} gave no finite result: {fix}.")
    for each, slopes in zip(estimator.free, samples.slopes, strict=True):
        if jnp.isfinite(slopes).all():
            continue
        if estimator.name == "score":
            raise _unseen(each.name)
        raise InputError(
            f"{policy!r:.200} gave no finite result beside its {each.name}: {fix}, or narrow "
            "the range, or freeze it."
        )


def _unseen(name: str) -> InputError:
    return InputError(
        f"The score function cannot see {name}: the log-probability of the policy's choices does "
        "not depend on it. Freeze it, or use the estimator 'difference'."
    )
