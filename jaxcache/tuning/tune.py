"""`tune`: checked input, a search, and a score on fresh experiments."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from tqdm.auto import tqdm

from jaxcache import checks
from jaxcache.backend import platform
from jaxcache.core.policy import Policy
from jaxcache.core.scenario import Scenario
from jaxcache.errors import InputError
from jaxcache.running.stacking import batch_key
from jaxcache.running.validation import check_run
from jaxcache.store import formats
from jaxcache.tuning import verdict
from jaxcache.tuning.axes import Axis, Names, tunable_axes, with_values
from jaxcache.tuning.objective import EXPERIMENTS, Method, Scenarios, as_list, check_estimator, check_method
from jaxcache.tuning.search import SURVEY_POINTS, Search
from jaxcache.tuning.trials import Trials
from jaxcache.tuning.tuned import Tuned

STEPS = 16
MAX_STEPS = 100_000
FINAL_EXPERIMENTS = 64
LEARNING_RATE = 0.5


def tune(
    policy: Policy | Sequence[Policy],
    scenario: Scenarios,
    horizon: int | Sequence[int | None] | None = None,
    *,
    freeze: Names = (),
    metric: str = "efficiency",
    estimator: str = "difference",
    optimizer: Any = None,
    steps: int = STEPS,
    experiments: int = EXPERIMENTS,
    final_experiments: int = FINAL_EXPERIMENTS,
    survey: bool = True,
    seed: int = 0,
    progress: bool = True,
) -> Tuned:
    """Search for the parameters with the highest efficiency, or the lowest regret. Ctrl-C returns the best so far.

    Args:
        policy: where to start. A list gives several starts, and the best one wins.
        scenario: one, or a list for which to find one setting.
        horizon: N, or a list with one for each scenario.
        freeze, metric, estimator: as in `objective`.
        optimizer: any optax optimiser. It sees the numbers of `unconstrain`. The default is Adam with cosine decay.
        steps, experiments: the number of gradient steps, and of fresh experiments in each.
        final_experiments: how many score the start and the answer. They are those of `simulate` with this seed.
            0 skips the score, the curves and the warnings.
        survey: first try far-apart values of each parameter, to get across valleys.
    """
    starts: list[Any] = list(policy) if isinstance(policy, list | tuple) and policy else [policy]
    if checks.traced(starts, scenario):
        raise InputError("tune cannot run under jit, vmap or grad. Use jc.objective in a loop of your own.")
    steps, seed = checks.whole("steps", steps, 1, MAX_STEPS), checks.seed(seed)
    experiments = checks.whole("experiments", experiments, 2, 10_000)
    if (final_experiments := checks.whole("final_experiments", final_experiments, 0, 1_000_000)) == 1:
        raise InputError("final_experiments is 1. Give at least 2 for an interval, or 0 for no final score.")
    axes, cases = _common_axes(starts, freeze), _cases(starts, as_list(scenario), horizon)
    check_method(Method(estimator, metric, None))
    for start in starts:
        check_estimator(estimator, start, axes, experiments)
    optimizer = _checked_optimizer(default_optimizer(steps) if optimizer is None else optimizer, len(axes))
    setup = {
        "starts": [repr(start) for start in starts],
        "scenarios": [repr(each) for each, _ in cases],
        "horizons": [each for _, each in cases],
        "parameters": [axis.name for axis in axes],
        "estimator": estimator,
        "steps": steps,
        "experiments": experiments,
        "final_experiments": final_experiments,
        "survey": bool(survey),
        "seed": seed,
        "versions": formats.versions(),
    }

    trials = Trials(cases, metric, seed, experiments, _settings_per_batch(starts, axes))
    search = Search(starts, axes, trials, estimator)
    per_start = len(axes) * SURVEY_POINTS * bool(survey) + steps * (1 if estimator == "score" else 2 * len(axes))
    planned = len(starts) * per_start * experiments
    if final_experiments:
        planned += (len(starts) + 1) * final_experiments + len(axes) * verdict.CURVE_POINTS * experiments
    with tqdm(total=planned * len(cases), desc="Tuning", unit="run", delay=1, leave=False, disable=not progress) as bar:
        trials.on_runs = bar.update
        try:
            for index in range(len(axes) if survey else 0):
                search.survey(index)
            search.climb(optimizer, steps)
            tuned = _so_far(search, setup)
            if final_experiments:
                tuned = _judged(tuned, search, final_experiments)
        except KeyboardInterrupt:
            note = "Interrupted. This is the best setting so far, and it has no final score."
            tuned = dataclasses.replace(_so_far(search, setup), interrupted=True, warnings=[note])
    for warning in tuned.warnings:
        warnings.warn(warning, stacklevel=2)
    return tuned


def default_optimizer(steps: int, learning_rate: float = LEARNING_RATE) -> Any:
    """Adam with a short memory, since the slope changes by orders of magnitude along the way."""
    rates = optax.cosine_decay_schedule(learning_rate, checks.whole("steps", steps, 1, MAX_STEPS))
    return optax.adam(rates, b1=0.5, b2=0.9)


def _so_far(search: Search, setup: dict[str, Any]) -> Tuned:
    (index, position), trials = search.best(), search.trials
    start = search.starts[index]
    answer = with_values(start, search.axes, map(Axis.tidy, search.axes, position))
    return Tuned(
        policy=answer, start=start, metric=trials.metric, runs=trials.runs, setup=setup, history=search.history
    )


def _judged(tuned: Tuned, search: Search, experiments: int) -> Tuned:
    trials, answer, sign = search.trials, tuned.policy, search.sign
    *starts, final = trials.outcomes([*search.starts, answer], range(experiments))
    best = int(np.argmax(sign * np.mean(starts, 1)))
    start = search.starts[best]
    before, after, change = map(verdict.estimate, (starts[best], final, final - starts[best]))
    curves = {}
    doubts: list[str] = []
    for axis in search.axes:
        visited = [visit.parameters[axis.name] for visit in search.history]
        curves[axis.name] = verdict.curve(trials, answer, axis, visited)
        doubts += verdict.doubts(axis, axis.of(answer), curves[axis.name], sign, after.mean)
    if sign * change.mean <= change.ci95:
        how = "worse" if sign * change.mean < -change.ci95 else "no better"
        doubts.append(f"{answer!r} is {how} than the start, {start!r}, on fresh experiments.")
    return dataclasses.replace(
        tuned, start=start, before=before, after=after, change=change, warnings=doubts, runs=trials.runs, curves=curves
    )


def _cases(starts: Sequence[Policy], scenarios: Sequence[Any], horizon: Any) -> list[tuple[Scenario, int]]:
    """Each scenario with its horizon, checked for every start."""
    horizons = horizon if isinstance(horizon, list | tuple) else [horizon] * len(scenarios)
    if len(horizons) != len(scenarios):
        raise InputError(f"horizon has {len(horizons)} values for {len(scenarios)} scenarios. Give one, or one each.")
    return [
        (scenario, max(check_run(scenario, start, each, None, None)[0] for start in starts))
        for scenario, each in zip(scenarios, horizons, strict=True)
    ]


def _common_axes(starts: Sequence[Any], freeze: Names) -> tuple[Axis, ...]:
    freeze = freeze if isinstance(freeze, str) else tuple(freeze or ())
    first, *others = (tunable_axes(start, freeze) for start in starts)
    for start, axes in zip(starts[1:], others, strict=True):
        if axes != first:
            raise InputError(f"The starts {starts[0]!r} and {start!r} have different parameters. Tune them separately.")
    return first


def _settings_per_batch(starts: Sequence[Policy], axes: Sequence[Axis]) -> int:
    """On a CPU, policies share a batch only while they share a schedule. An accelerator takes all pairs."""
    if platform.default().straight:
        return 2 * len(starts) * len(axes)
    if any("schedule" in axis.name.split(".") for axis in axes):
        return 1
    return 2 * len(starts) if len(set(map(batch_key, starts))) == 1 else 2


def _checked_optimizer(optimizer: Any, axes: int) -> Any:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an optax optimiser, such as optax.adam(0.3).")
    optimizer, ones = optax.with_extra_args_support(optimizer), jnp.ones(axes)
    try:
        optimizer.update(ones, optimizer.init(ones), ones, value=1.0)
    except TypeError as error:
        raise InputError(
            f"The optimiser needs more than a value and a gradient ({error}). A line search cannot work on a noisy "
            "objective, so turn it off, as in optax.lbfgs(0.1, linesearch=None)."
        ) from None
    return optimizer
