"""`objective`, which `jax.grad` can differentiate, and `gradient`, which adds standard errors."""

import inspect
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcache import checks
from jaxcache.engine.results import Result
from jaxcache.engine.validation import check_key
from jaxcache.errors import InputError, unknown
from jaxcache.policies.strategy import Strategy
from jaxcache.solvers.solver import Solver
from jaxcache.spec.parameters import as_leaves
from jaxcache.tuning import estimators
from jaxcache.tuning.estimators import EXPERIMENTS, PAIRS, SPREAD, WIDTH, Estimator, Samples
from jaxcache.tuning.parameters import Free, Names, free_of, tunable, with_values
from jaxcache.tuning.trials import Scenarios, Workload, workloads_of

MAX_EXPERIMENTS = 1_000_000


class Gradient(NamedTuple):
    """The objective and its gradient, each with its standard error.

    The last two fields are shaped like the policy.
    """

    value: Array
    value_error: Array
    gradient: Strategy
    standard_error: Strategy


def objective(
    policy: Strategy,
    scenario: Scenarios,
    key: Array,
    horizon: int | None = None,
    *,
    experiments: int = EXPERIMENTS,
    metric: str | Callable[[Result], Any] = "efficiency",
    estimator: str = "difference",
    width: ArrayLike = WIDTH,
    freeze: Names = (),
    baseline: Solver | float | None = None,
    pairs: int = PAIRS,
    spread: ArrayLike = SPREAD,
) -> Array:
    """The mean of a metric over exact runs, with an estimated gradient for `jax.grad`.

    Cache choices are discrete, so one run's metric f has a derivative of 0 almost everywhere.
    `jax.grad` gets an estimate of ∇E[f] in its place, in the units x of `unconstrain`:

    - "difference": (f(x + h) − f(x − h)) / 2h for each parameter, on the same requests.
    - "score": ∇ log P(the policy's choices) × (f − a baseline), as in Williams, "Simple
      statistical gradient-following algorithms for connectionist reinforcement learning", 1992.
    - "evolution": the mean of (f(x + σz) − f(x − σz)) z / 2σ over normal z, as in Salimans et al.,
      "Evolution strategies as a scalable alternative to reinforcement learning", 2017.

    Args:
        policy: the only argument that has a gradient.
        scenario: one, or a list to average over.
        key: experiment i has `jax.random.fold_in(key, i)`, as in `simulate`.
        horizon: N. The default is 50,000, or the whole of a log.
        experiments: how many the mean is taken over.
        metric: "efficiency", "hit_ratio", "regret" at the horizon, or a function in `jax.numpy`
            from one experiment's `Result` to a number. That result has 50 checkpoints.
        estimator: one of the three above. With arrays of weights, "difference" is "evolution".
        width: h.
        freeze: the names of parameters or weights whose gradient is to be 0, at no cost.
        baseline: what regret is measured against, as in `simulate`.
        pairs: for evolution, how many z each experiment draws.
        spread: σ, for weights. A parameter goes `width` up or down.

    Returns:
        One number. Under `jit`, it is NaN for a policy that is outside its ranges.

    Raises:
        InputError: for bad input, or if the estimator cannot see a parameter.

    Example:
        >>> import jax
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario.zipf(files=16, capacity="10%")
        >>> policy = jc.EpsilonGreedy(0.9, jc.Every(5))
        >>> key = jax.random.key(0)
        >>> slope = jax.grad(jc.objective)(policy, scenario, key, 200, freeze="schedule")
        >>> bool(slope.epsilon < 0)
        True
    """
    method = estimators.estimator_of(estimator, metric, pairs, width, spread)
    free = free_of(policy, freeze, estimator)
    runs = _runs(policy, scenario, key, horizon, baseline, experiments, least=1)
    return _mean(as_leaves(policy), method, runs, free=free)


def gradient(
    policy: Strategy, scenario: Scenarios, key: Array, horizon: int | None = None, **options: Any
) -> Gradient:
    """What `jax.value_and_grad(objective)` gives for the same arguments, with standard errors.

    Returns:
        A `Gradient`. Its errors cover the noise of the experiments, and not the bias that `width`
        and `spread` bring where the objective bends.

    Raises:
        InputError: as `objective` does, or if there is nothing to tune.
    """
    defaults = objective.__kwdefaults__ or {}
    if strays := options.keys() - defaults.keys():
        raise unknown("keyword of gradient", min(strays), defaults)
    given = SimpleNamespace(**defaults | options)
    method = estimators.estimator_of(
        given.estimator, given.metric, given.pairs, given.width, given.spread
    )
    free = tunable(policy, given.freeze, given.estimator)
    runs = _runs(policy, scenario, key, horizon, given.baseline, given.experiments, least=2)
    values, slopes = _samples(as_leaves(policy), method.moving(free), runs)
    zeros = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x)), eqx.filter(policy, eqx.is_array_like))

    def error(samples: Array) -> Array:
        return samples.std(0, ddof=1) / len(samples) ** 0.5

    by_free = dict(zip(free, slopes, strict=True))
    means = with_values(zeros, {each: by_free[each].mean(0) for each in free})
    errors = with_values(zeros, {each: error(by_free[each]) for each in free})
    return Gradient(values.mean(), error(values), means, errors)


# `help` then shows the keywords, which only `objective` declares.
gradient.__signature__ = inspect.signature(objective).replace(return_annotation=Gradient)  # type: ignore[attr-defined]


class _Runs(NamedTuple):
    workloads: list[Workload]
    keys: Array  # [experiments]
    baseline: Solver | float | None


def _runs(
    policy: Strategy,
    scenario: Scenarios,
    key: Array,
    horizon: int | None,
    baseline: Solver | float | None,
    experiments: int,
    least: int,
) -> _Runs:
    workloads = workloads_of([policy], scenario, horizon, baseline)
    numbers = jnp.arange(checks.whole("experiments", experiments, least, MAX_EXPERIMENTS))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(check_key(key), numbers)
    return _Runs(workloads, keys, baseline)


@eqx.filter_custom_jvp
def _samples(policy: Strategy, estimator: Estimator, runs: _Runs) -> Samples:
    """Samples whose slopes are with respect to values, and not positions."""
    values, slopes = estimators.sample(estimator, policy, *runs)
    stretches = [estimators.stretch(each, policy) for each in estimator.free]
    return Samples(values, jax.tree.map(jnp.multiply, slopes, stretches))


@_samples.def_jvp
def _samples_jvp(primals: tuple, tangents: tuple) -> None:
    raise InputError("A gradient estimate has no derivative. Use a first-order optimiser.")


@eqx.filter_custom_jvp
def _mean(policy: Strategy, estimator: Estimator, runs: _Runs, *, free: tuple[Free, ...]) -> Array:
    return _samples(policy, estimator._replace(name="difference"), runs).values.mean()


@_mean.def_jvp
def _mean_jvp(primals: tuple, tangents: tuple, *, free: tuple[Free, ...]) -> tuple[Array, Array]:
    policy, estimator, runs = primals
    moves, *other_moves = tangents  # A leaf that is not differentiated has None.
    if jax.tree.leaves(other_moves):
        raise InputError("jc.objective has a gradient for the policy only. Hold the rest fixed.")
    seen = [each for each in free_of(policy, (), estimator.name) if each.of(moves) is not None]
    if sum(jnp.size(move) > 0 for move in jax.tree.leaves(moves)) > len(seen):
        warnings.warn(
            f"{type(policy).__name__} has a number that is not declared with jc.parameter, or an "
            f"array that the estimator {estimator.name!r} cannot see. Its gradient is given as 0.",
            stacklevel=1,
        )
    moved = tuple(each for each in free if each in seen)
    if not moved:
        return _mean(*primals, free=()), jnp.zeros(())
    values, slopes = _samples(policy, estimator.moving(moved), runs)
    changes = [slope.mean(0) * each.of(moves) for each, slope in zip(moved, slopes, strict=True)]
    return values.mean(), jnp.stack([change.sum() for change in changes]).sum()
