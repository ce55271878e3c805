"""`objective`, which `jax.grad` can differentiate, and `gradient`, which adds standard errors."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache import checks
from jaxcache.core.baseline import Baseline
from jaxcache.core.policy import Policy
from jaxcache.core.scenario import Scenario
from jaxcache.errors import InputError, unknown
from jaxcache.running import blocks
from jaxcache.running.stacking import as_leaves
from jaxcache.running.validation import check_key, check_run
from jaxcache.tuning.axes import Axis, Names, axes_of, tunable_axes, with_values
from jaxcache.tuning.estimators import ESTIMATORS, METRICS, Design, Samples

Scenarios = Scenario | Sequence[Scenario]

EXPERIMENTS = 8
MAX_EXPERIMENTS = 1_000_000
WIDTH = 0.3


class Gradient(NamedTuple):
    """The objective and its gradient, each with its standard error. The last two are shaped like the policy."""

    value: Array
    value_error: Array
    gradient: Any
    standard_error: Any


class Method(NamedTuple):
    estimator: str
    metric: str
    horizon: int | None


def objective(
    policy: Policy,
    scenario: Scenarios,
    key: Array,
    horizon: int | None = None,
    *,
    experiments: int = EXPERIMENTS,
    metric: str = "efficiency",
    estimator: str = "difference",
    width: ArrayLike = WIDTH,
    freeze: Names = (),
    baseline: Baseline = None,
) -> Array:
    """The mean efficiency, or regret, of exact runs. Its gradient estimates that of the expectation.

    Args:
        scenario: one, or a list to average over.
        key: experiment i has `jax.random.fold_in(key, i)`, as in `simulate`.
        horizon: N. The default is 50,000, or the whole of a log.
        metric: "efficiency" (higher is better) or "regret" at the horizon (lower is better).
        estimator: "difference" for paired central differences, or "score" for the score function.
        width: how far each side of a difference lies, in the units of `unconstrain`.
        freeze: the names of parameters whose gradient is to be 0, at no cost.
        baseline: what regret is measured against, as in `simulate`.
    """
    axes, method = axes_of(policy, freeze), Method(estimator, metric, horizon)
    given = _checked(method, policy, scenario, key, experiments, width, baseline)
    return _mean(as_leaves(policy), given, axes=axes, method=method)


def gradient(
    policy: Policy,
    scenario: Scenarios,
    key: Array,
    horizon: int | None = None,
    *,
    experiments: int = EXPERIMENTS,
    metric: str = "efficiency",
    estimator: str = "difference",
    width: ArrayLike = WIDTH,
    freeze: Names = (),
    baseline: Baseline = None,
) -> Gradient:
    """What `jax.value_and_grad(objective)` gives for the same arguments, with standard errors."""
    axes, method = tunable_axes(policy, freeze), Method(estimator, metric, horizon)
    experiments = checks.whole("experiments", experiments, 2, MAX_EXPERIMENTS)
    given = _checked(method, policy, scenario, key, experiments, width, baseline)
    values, slopes = sample(as_leaves(policy), given, axes=axes, method=method)
    zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf)) if eqx.is_array_like(leaf) else None, policy)
    mean, error = (with_values(zeros, axes, each) for each in (slopes.mean(1), _standard_error(slopes)))
    return Gradient(values.mean(), _standard_error(values), mean, error)


@eqx.filter_custom_jvp
def _mean(policy: Policy, given: tuple, *, axes: tuple[Axis, ...], method: Method) -> Array:
    return sample(policy, given, axes=(), method=method._replace(estimator="difference")).values.mean()


@_mean.def_jvp
def _mean_jvp(primals: tuple, tangents: tuple, *, axes: tuple[Axis, ...], method: Method) -> tuple[Array, Array]:
    (policy, given), (moves, other_moves) = primals, tangents  # A leaf that is not differentiated has None.
    if jax.tree.leaves(other_moves):
        raise InputError("jc.objective has a gradient for the policy only. Do not differentiate its other arguments.")
    declared = sum(axis.of(moves) is not None for axis in axes_of(policy))
    if sum(jnp.ndim(move) == 0 for move in jax.tree.leaves(moves)) > declared:
        warnings.warn(
            f"{type(policy).__name__} has a number that is not declared with jc.parameter. Its gradient is given as 0.",
            stacklevel=1,
        )
    if not (axes := tuple(axis for axis in axes if axis.of(moves) is not None)):
        return _mean(policy, given, axes=axes, method=method), jnp.zeros(())
    values, slopes = sample(policy, given, axes=axes, method=method)
    return values.mean(), (slopes.mean(1) * jnp.stack([axis.of(moves) for axis in axes])).sum()


@eqx.filter_custom_jvp
def sample(policy: Policy, given: tuple, *, axes: tuple[Axis, ...], method: Method) -> Samples:
    """Each experiment's samples, averaged over the scenarios. `given` is (scenarios, keys, width, baseline)."""
    scenarios, keys, width, baseline = given
    check_estimator(method.estimator, policy, axes, len(keys))
    runs = [check_run(scenario, policy, method.horizon, baseline, None) for scenario in scenarios]
    each = []
    for scenario, (horizon, measure) in zip(scenarios, runs, strict=True):
        design = Design(axes, method.metric, horizon, blocks.fitted([scenario], [policy], horizon, 1))
        each.append(_estimate(method.estimator, design, *as_leaves((policy, scenario, measure, keys, width))))
    samples = jax.tree.map(lambda *parts: jnp.stack(parts).mean(0), *each)
    if not checks.traced(samples):
        _check_finite(samples, policy, axes, method.estimator)
    return samples


@sample.def_jvp
def _sample_jvp(primals: tuple, tangents: tuple, **options: Any) -> None:
    raise InputError("A gradient estimate cannot be differentiated again. Use a first-order optimiser.")


@eqx.filter_jit
def _estimate(estimator: str, design: Design, policy: Policy, *others: Any) -> Samples:
    in_range = jnp.array([axis.holds(axis.of(policy)) for axis in axes_of(policy)], bool).all()
    samples = ESTIMATORS[estimator](design, policy, *others)
    return jax.tree.map(lambda values: jnp.where(in_range, values, jnp.nan), samples)


def _checked(
    method: Method, policy: Any, scenario: Any, key: Any, experiments: Any, width: Any, baseline: Any
) -> tuple:
    check_method(method)
    for each in as_list(scenario):  # Now, since a custom derivative traces even what is constant.
        check_run(each, policy, method.horizon, baseline, None)
    check_key(key)
    numbers = jnp.arange(checks.whole("experiments", experiments, 1, MAX_EXPERIMENTS))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return as_list(scenario), keys, checks.number("width", width, 1e-3, 10), baseline


def as_list(scenario: Any) -> list[Scenario]:
    """One scenario, a list of them, or several stacked as for `vmap`."""
    if isinstance(scenario, Scenario) and np.ndim(scenario.capacity):
        return [jax.tree.map(lambda leaf, i=i: leaf[i], scenario) for i in range(len(scenario.capacity))]
    return list(scenario) if isinstance(scenario, list | tuple) and scenario else [scenario]


def check_method(method: Method) -> None:
    for name, options in (("metric", METRICS), ("estimator", tuple(ESTIMATORS))):
        if getattr(method, name) not in options:
            raise unknown(name, getattr(method, name), options)


def check_estimator(estimator: str, policy: Policy, axes: Sequence[Axis], experiments: int) -> None:
    if estimator != "score":
        return
    if type(policy).log_probability is Policy.log_probability:
        raise InputError(
            f"The score function needs random choices, and {type(policy).__name__} defines no log_probability. "
            "Use the estimator 'difference'."
        )
    for axis in axes:
        if "." in axis.name or axis.name == "discount":
            raise _blind(axis)
        if not checks.traced(axis.of(policy)) and float(axis.of(policy)) in axis.range[:2]:
            raise InputError(
                f"The score function has no slope at the bound {axis.name} = {float(axis.of(policy)):g}. "
                "Move it inside its range, or use the estimator 'difference'."
            )
    if experiments < 2:
        raise InputError(f"experiments is {experiments}. The score function's baseline needs at least 2.")


def _blind(axis: Axis) -> InputError:
    return InputError(
        f"The score function cannot see {axis.name}: the log-probability of the policy's choices does not depend "
        "on it. Freeze it, or use the estimator 'difference'."
    )


def _check_finite(samples: Samples, policy: Policy, axes: Sequence[Axis], estimator: str) -> None:
    fix = "a score was NaN, or its solver overfilled the cache. Look for 0/0 or log(0) in `score`"
    if not jnp.isfinite(samples.values).all():
        raise InputError(f"{policy!r} gave no finite result: {fix}.")
    for axis, slopes in zip(axes, samples.slopes, strict=True):
        if not jnp.isfinite(slopes).all():
            if estimator == "score":
                raise _blind(axis)
            raise InputError(f"{policy!r} gave no finite result beside its {axis.name}: {fix}, or narrow the range.")


def _standard_error(samples: Array) -> Array:
    return samples.std(-1, ddof=1) / samples.shape[-1] ** 0.5
