"""`tune`: checked input, a search, and a score on requests that the search never saw."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxcache import checks
from jaxcache.engine.results import Result
from jaxcache.engine.validation import check_traces
from jaxcache.errors import InputError
from jaxcache.policies.strategy import Strategy
from jaxcache.store import formats
from jaxcache.tuning.estimators import EXPERIMENTS, PAIRS, SPREAD, WIDTH, check_score, estimator_of
from jaxcache.tuning.metrics import shown
from jaxcache.tuning.parameters import (
    Names,
    Parameter,
    has_weights,
    left_out,
    only_parameters,
    prepared,
    with_values,
)
from jaxcache.tuning.search import SURVEY_POINTS, Search, default_optimizer
from jaxcache.tuning.snapshot import finish
from jaxcache.tuning.trials import (
    FIRST_EXPERIMENT,
    Scenarios,
    Trials,
    Workload,
    as_list,
    halves,
    workloads_of,
)
from jaxcache.tuning.tuned import CurvePoint, Estimate, Tuned

FINAL_EXPERIMENTS = 64
ROUNDS = 8
CURVE_POINTS = 12
REACH = 3.0  # A curve goes at least this far in position on each side: a factor of 20.
NEGLIGIBLE = 1e-3  # A change of this share of the metric counts as none.


def tune(
    policy: Strategy | Sequence[Strategy],
    scenario: Scenarios,
    horizon: int | Sequence[int | None] | None = None,
    *,
    freeze: Names = (),
    metric: str | Callable[[Result], Any] = "efficiency",
    estimator: str = "difference",
    optimizer: Any = None,
    steps: int | None = None,
    experiments: int = EXPERIMENTS,
    final_experiments: int = FINAL_EXPERIMENTS,
    survey: bool = True,
    seed: int = 0,
    progress: bool = True,
    include: Names = (),
    rounds: int = ROUNDS,
    score_on: Scenarios | None = None,
    learning_rate: float | None = None,
    pairs: int = PAIRS,
    spread: float = SPREAD,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Tuned:
    """Search for the parameters and weights that give the best metric.

    The search tries far-apart values of each parameter, and then follows the gradient that
    `objective` describes. A policy with arrays of weights is *trained*: it takes more steps, by
    evolution strategies, and no survey. The start is kept unless the answer beats it in further
    experiments. Only then are both scored, on requests that chose nothing. Ctrl-C returns the best
    so far.

    Args:
        policy: where to start. A list gives several starts, and the best one wins.
        scenario: one, or a list for which to find one setting. In training, they take turns.
        horizon: N, or a list with one for each scenario.
        freeze: the names of parameters or weights to leave alone.
        metric: as in `objective`. "regret" is lowered, and any other is raised.
        estimator: as in `objective`.
        optimizer: any optax optimiser. It sees the numbers of `unconstrain`. The default is Adam
            with cosine decay.
        steps: the number of gradient steps. It is 16, or 100 in training, unless given.
        experiments: how many fresh ones each step takes.
        final_experiments: how many score the start and the answer. They are those of `simulate`
            with this seed. With 0 there is no score, and so no held-out part, curve or warning.
        survey: whether to try far-apart values first, to get across valleys.
        seed: it fixes every experiment.
        progress: whether to show a bar.
        include: parameters to tune that would be left out, or "all". Those are the ones that are
            None, such as `discount`, and in training the Δ of `Every`.
        rounds: a comparison that noise leaves open takes up to this many times `experiments`.
            Training takes one round.
        score_on: the scenarios of the final score. By default they are those of the search, but a
            log is cut in two: the search gets half of its requests, and the score the later half.
        learning_rate: the default optimiser's first rate: 0.5, or 0.05 in training, unless given.
        pairs: as in `objective`.
        spread: as in `objective`.
        checkpoint: a file in which training keeps its progress. The same call goes on from there.

    Returns:
        A `Tuned`, with the answer as `policy`.

    Raises:
        InputError: for bad input, or if there is nothing to tune.

    Example:
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario.zipf(files=16, capacity="10%")
        >>> start = jc.EpsilonGreedy(0.9, jc.Every(5))
        >>> tuned = jc.tune(start, scenario, 200, freeze="schedule", steps=4)
        >>> tuned.policy.epsilon < 0.2 and tuned.change.mean > 0
        True
    """
    if checks.traced(policy, scenario):
        raise InputError("tune cannot run under jit, vmap or grad. Use jc.objective in your loop.")
    experiments = checks.whole("experiments", experiments, 2, 10_000)
    rounds = checks.whole("rounds", rounds, 1, 1000)
    final_experiments = checks.whole("final_experiments", final_experiments, 0, 1_000_000)
    if final_experiments == 1:
        raise InputError("final_experiments is 1. Give at least 2, or 0 for no final score.")
    if optimizer is not None and learning_rate is not None:
        raise InputError("Both optimizer and learning_rate are set. Give the optimiser the rate.")
    path = None if checkpoint is None else checks.path("checkpoint", checkpoint)
    freeze, include = (x if isinstance(x, str) else tuple(x or ()) for x in (freeze, include))
    method = estimator_of(estimator, metric, pairs, WIDTH, spread)

    workloads = workloads_of(as_list(policy), scenario, horizon)
    held_out: Sequence[Workload] = []
    if score_on is None and final_experiments and any(workload.is_log for workload in workloads):
        workloads, held_out = map(list, zip(*map(halves, workloads), strict=True))
    elif score_on is not None and score_on is not scenario:
        held_out = workloads_of(as_list(policy), score_on, horizon, held_out=True)
    scenarios = [workload.scenario for workload in workloads]
    each_start = [prepared(one, scenarios, freeze, include, estimator) for one in as_list(policy)]
    starts = [start for start, _ in each_start]
    method = method.moving(each_start[0][1])
    for start, free in each_start:
        if free != method.free:
            raise InputError(
                f"The starts {starts[0]!r} and {start!r} have different parameters. "
                "Tune them separately."
            )
        check_score(method, start, experiments)
    for workload in held_out:  # A fault that was found only afterwards would lose the search.
        check_traces(workload.scenario, starts[0])

    training = has_weights(method.free)
    parameters = only_parameters(method.free)
    steps = steps_of(steps, training)
    if optimizer is None:
        usual_rate = 0.05 if training else 0.5
        learning_rate = usual_rate if learning_rate is None else learning_rate
        learning_rate = checks.number("learning_rate", learning_rate, 0, 100, above=True)
        optimizer = default_optimizer(learning_rate, steps, training)
    weights = [each for each in method.free if each not in parameters]
    setup: dict[str, Any] = {
        "starts": [f"{start!r:.200}" if training else repr(start) for start in starts],
        "scenarios": list(map(repr, scenarios)),
        "horizons": [workload.horizon for workload in workloads],
        "scored_on": [repr(workload.scenario) for workload in held_out],
        "parameters": [each.name for each in parameters],
        "weights": {each.name: np.size(each.of(starts[0])) for each in weights},
        "left_out": left_out(starts[0], method.free, freeze),
        "estimator": method.name,
        "steps": steps,
        "learning_rate": learning_rate,
        "experiments": experiments,
        "rounds": 1 if training else rounds,
        "pairs": method.pairs,
        "spread": method.spread,
        "final_experiments": final_experiments,
        "survey": bool(survey) and not training,
        "seed": checks.seed(seed),
        "versions": formats.versions(),
    }
    trials = Trials(
        workloads, method.metric, setup["seed"], experiments, _together(starts, parameters)
    )
    search = Search(starts, method, trials, optimizer, steps, rounds)
    with _bar(search, setup, progress):
        tuned = _run(search, setup, held_out or workloads, path if training else None)
    for warning in tuned.warnings:
        warnings.warn(warning, stacklevel=2)
    return tuned


def steps_of(given: int | None, training: bool) -> int:
    usual = 100 if training else 16
    return checks.whole("steps", usual if given is None else given, 1, 100_000)


def _run(
    search: Search, setup: dict[str, Any], held_out: Sequence[Workload], path: Path | None
) -> Tuned:
    def so_far() -> Tuned:
        start, answer = search.answer()
        known = {"metric": search.estimator.metric.name, "history": search.state.history}
        return Tuned(policy=answer, start=start, setup=setup, runs=0, **known)  # type: ignore[arg-type]

    tuned = None
    try:
        for parameter in search.parameters if setup["survey"] else ():
            search.survey(parameter)
        if path is not None:
            finish(search, path)
        while search.state.steps < search.steps:
            search.step()
        tuned = so_far()
        if setup["final_experiments"]:
            tuned = _scored(_chosen(tuned, search), search, held_out)
            for parameter in () if setup["weights"] else search.parameters:
                tuned = _with_curve(tuned, search, parameter, held_out)
    except KeyboardInterrupt:
        tuned = tuned or so_far()
        score = "its curves are missing" if tuned.after else "it has no final score"
        note = f"Interrupted. This is the best setting so far, and {score}."
        tuned = dataclasses.replace(tuned, interrupted=True, warnings=[*tuned.warnings, note])
    return dataclasses.replace(tuned, runs=search.trials.runs)


def _chosen(tuned: Tuned, search: Search) -> Tuned:
    """`tuned` with the best start as its policy, if that is not beaten.

    The choice takes the search's requests. Made on those of the final score, it would flatter that.
    """
    experiments = range(FIRST_EXPERIMENT - tuned.setup["final_experiments"], FIRST_EXPERIMENT)
    *starts, final = search.trials.values([*search.starts, tuned.policy], experiments).mean(1)
    best = int(np.argmax(search.sign * np.array(starts)))
    start = search.starts[best]
    if search.sign * (final - starts[best]) > 0:
        return dataclasses.replace(tuned, start=start)
    note = (
        f"The search ended at {tuned.policy!r:.200}, which is no better than the start "
        f"({shown(tuned.metric, final - starts[best], '+')}). So the start is kept."
    )
    return dataclasses.replace(tuned, policy=start, start=start, warnings=[note])


def _scored(tuned: Tuned, search: Search, held_out: Sequence[Workload]) -> Tuned:
    """`tuned` with its scores."""
    experiments = range(tuned.setup["final_experiments"])
    values, samples = search.trials.scores([tuned.start, tuned.policy], experiments, held_out)
    before, after = map(Estimate.of, values)
    change = Estimate.of(samples[1] - samples[0])
    lead = shown(tuned.metric, change.mean, "+")
    if np.isfinite(change.ci95):
        lead += f" ± {shown(tuned.metric, change.ci95)}"
    notes = list(tuned.warnings)
    if tuned.policy is not tuned.start:
        if search.sign * change.mean <= 0:
            notes.append(
                f"The answer led in the search, but is no better than the start in the final "
                f"score ({lead})."
            )
        elif abs(change.mean) <= change.ci95:
            notes.append(
                f"The answer's lead ({lead}) is noisy: it may be no better than the start."
            )
    return dataclasses.replace(tuned, before=before, after=after, change=change, warnings=notes)


def _with_curve(
    tuned: Tuned, search: Search, parameter: Parameter, workloads: Sequence[Workload]
) -> Tuned:
    """`tuned` with the metric along one parameter, and a warning of a bound or a plateau."""
    value = float(parameter.of(tuned.policy))
    here = float(parameter.position(value))
    visited = parameter.position(np.array([x.parameters[parameter.name] for x in tuned.history]))
    covered = np.clip([here - REACH, here + REACH, *visited], *parameter.ends())
    positions = np.linspace(covered.min(), covered.max(), CURVE_POINTS - 1)
    values = sorted({value, *map(parameter.short_value, positions)})
    policies = [with_values(tuned.policy, {parameter: each}) for each in values]
    _, table = search.trials.scores(policies, search.trials.fresh(), workloads)
    changes = table - table[values.index(value)]
    curve = [CurvePoint(x, *Estimate.of(row)) for x, row in zip(values, changes, strict=True)]

    place = f"{parameter.name} = {value:g} lies"
    notes = []
    for bound, end in zip(parameter.range[:2], parameter.ends(), strict=True):
        if np.isfinite(bound) and abs(here - end) < (0.5 if parameter.whole else 1):
            notes.append(f"{place} at its bound, {bound:g}. The range may hold no optimum inside.")
    offsets = np.asarray(parameter.position(np.array(values))) - here
    negligible = NEGLIGIBLE * abs(table.mean(1)[values.index(value)])
    for distances in (-offsets, offsets):
        nearest = int(np.argmin(abs(distances - REACH)))
        far = curve[nearest]
        if distances[nearest] > REACH / 2 and -search.sign * far.change <= far.ci95 + negligible:
            notes.append(
                f"{place} on a plateau: {far.value:g} is not measurably worse. "
                "Look at the curve, and try more experiments or another start."
            )
    curves = tuned.curves | {parameter.name: curve}
    return dataclasses.replace(tuned, curves=curves, warnings=tuned.warnings + notes[:1])


def _together(starts: Sequence[Strategy], parameters: Sequence[Parameter]) -> int:
    """The policies in a batch. They share one only while they share a schedule."""
    if any("schedule" in each.name.split(".") for each in parameters):
        return 1
    alike = len({(type(start), repr(getattr(start, "schedule", None))) for start in starts}) == 1
    return 2 * len(starts) if alike else 2


def _bar(search: Search, setup: dict[str, Any], visible: bool) -> tqdm:
    """A bar that follows the runs. In training it shows the learning curve, in quarters."""
    trials = search.trials
    training = bool(setup["weights"])
    parameters = len(search.parameters)
    in_step = search.estimator.population - (setup["estimator"] == "difference")
    rounds = setup["steps"] * in_step + (SURVEY_POINTS * parameters if setup["survey"] else 0)
    in_round = trials.experiments * (1 if training else len(trials.workloads))
    least = len(search.starts) * rounds * in_round + 4 * setup["final_experiments"]
    name = "Training" if training else "Tuning"
    bar = tqdm(total=least, desc=name, unit="run", delay=1, leave=False, disable=not visible)

    def advance(runs: int) -> None:
        values = [visit.value for visit in search.state.history]
        if training and values:
            quarters = np.array_split(values, min(4, search.state.steps))
            means = [shown(trials.metric.name, quarter.mean()) for quarter in quarters]
            bar.set_postfix_str(" > ".join(means), refresh=False)
        bar.total = max(bar.total, bar.n + runs)
        bar.update(runs)

    trials.on_runs = advance
    return bar
