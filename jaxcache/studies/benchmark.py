"""Run a suite: a sweep for each scenario and each kind of feedback."""

import dataclasses
import importlib.util
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from jaxcache import checks
from jaxcache.bounds.requests import has_order
from jaxcache.errors import InputError, unknown
from jaxcache.logs import Log, read_log
from jaxcache.logs.pace import default_period
from jaxcache.model.scenario import with_cache
from jaxcache.report import escape
from jaxcache.report.blocks import BLOCKS
from jaxcache.store import formats
from jaxcache.studies import benchmark_report as report
from jaxcache.studies.suites import DEFAULT_SUITE, SUITES, Case, Suite
from jaxcache.sweeps import folder
from jaxcache.sweeps.description import describe, left_out
from jaxcache.sweeps.reuse import IfChanged
from jaxcache.sweeps.run import run
from jaxcache.sweeps.settings import REPLAY_EXPERIMENTS


def benchmark(
    policy: Any = (),
    *,
    suite: str | None = None,
    only: bool = False,
    scenario: str | Sequence[str] | None = None,
    log: Any = (),
    period: Any = None,
    experiments: int | None = None,
    solver: Any = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
    if_changed: IfChanged = "refuse",
) -> dict[str, xr.Dataset]:
    """Compare policies on a named suite of scenarios, all with one solver.

    A policy's `gap` is the baseline's efficiency less its own. The baseline knows the demand and
    loads for free.

    Args:
        policy: policies or rules to add to the suite's, as `sweep` takes them. Each runs in every
            scenario and under every kind of feedback that it can.
        suite: its name. Each release has only its newest suite, which is "standard-3".
        only: whether to leave the suite's own policies out.
        scenario: the names of the suite's scenarios to run. By default, all.
        log: logs to add as scenarios, with a cache of 4%: paths, or a dict of logs by name.
        period: for the logs. By default, one that suits each.
        experiments: by default, the suite's number for each scenario, and 3 on a log.
        solver: the solver of every policy, or "own" to leave each its own. By default it is the
            one that `out` was run with, or else `SkipMisfits()`.
        out: a folder for the sweeps, the tables and the figure. The same call resumes there.
        client: a `dask.distributed.Client`, to run on its workers.
        progress: whether to show progress bars.
        if_changed: what to do with stored runs whose program or inputs have changed, as in `sweep`.

    Returns:
        A Dataset for each kind of feedback ("hits", "full"), with an axis of scenarios. Tables and
        plots take it, as in `jc.to_markdown(results["full"], "gap")`.

    Raises:
        InputError: if a name is unknown, nothing is left to run, or `out` holds other results.
    """
    out = None if out is None else checks.path("out", out)
    before = None if out is None else report.read_index(out)
    suite = DEFAULT_SUITE if suite is None else suite
    if suite not in SUITES:
        raise unknown("suite", suite, SUITES)
    if out and before and before.migrated:
        raise formats.cannot_resume(out)
    if before and suite != before.suite:
        raise InputError(f"{out} holds {before.suite}, not {suite}. Choose another --out.")
    chosen = SUITES[suite]()
    given = [dict([p]) for p in policy.items()] if isinstance(policy, Mapping) else _listed(policy)
    if only and not given:
        raise InputError("only leaves no policy. Name some, with --policy or policy=.")
    if only:
        chosen = _without_policies(chosen)
    if chosen.eviction and importlib.util.find_spec("libcachesim") is None:
        warnings.warn(
            "The suite's eviction rules are left out, as they need libcachesim. Install jaxcache's "
            "`eviction` extra, and the same command will add them.",
            stacklevel=2,
        )
        chosen = chosen._replace(eviction=())
    if solver is None:
        solver = before.solver if before else "SkipMisfits()"
    shared = {"solver": None if solver == "own" else solver}
    if experiments is not None:
        shared["experiments"] = experiments

    cases = _cases(chosen, scenario, log, period)
    sweeps = {}
    for (feedback, name), policies in _entrants(chosen, given, cases).items():
        rules = chosen.eviction if feedback == "full" else ()
        settings = _settings(cases[name], feedback, rules) | shared | {"policy": policies}
        settings.setdefault("experiments", cases[name].experiments or chosen.experiments)
        # Sweeps of one shape have one number of experiments, so padding would save no compiling.
        sweeps[feedback, name] = dataclasses.replace(describe(settings), pads=False)

    index = report.Index(
        suite=suite,
        solver=str(solver),
        scenarios=list(cases),
        feedback=list(dict.fromkeys(feedback for feedback, _ in sweeps)),
        logs=[name for name in cases if name not in chosen.cases],
        in_hindsight=list(chosen.in_hindsight),
    )
    if out is not None:
        for key, sweep in sweeps.items():  # A refusal must not wait for the earlier sweeps.
            folder.continued(report.place(out, *key), sweep)
        report.write_index(index, out)
    results = {}
    for number, (key, sweep) in enumerate(sweeps.items(), 1):
        if progress:
            name = escape.one_line(", ".join(key))
            print(f"\nSweep {number} of {len(sweeps)}: {name}", file=sys.stderr)
        place = None if out is None else report.place(out, *key)
        results[key] = run(sweep, place, client, progress, if_changed)
    by_feedback = report.joined(results, index)
    if out is not None:
        report.write(by_feedback, out)
    return by_feedback


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _without_policies(suite: Suite) -> Suite:
    cases = {name: case._replace(policies=()) for name, case in suite.cases.items()}
    return suite._replace(
        cases=cases, policies=dict.fromkeys(suite.policies, ()), eviction=(), rules=()
    )


def _cases(suite: Suite, names: Any, logs: Any, period: Any) -> dict[str, Case]:
    """Each scenario to run, by name."""
    names = list(suite.cases) if names is None else _listed(names)
    for name in names:
        if name not in suite.cases:
            raise unknown("scenario", name, suite.cases)
    cases = {name: case for name, case in suite.cases.items() if name in names}
    if isinstance(logs, Mapping):
        named = [(checks.text("A log's name", name), log) for name, log in logs.items()]
    else:
        named = [
            (Path(log).name if isinstance(log, str | os.PathLike) else f"log {number}", log)
            for number, log in enumerate(_listed(logs), 1)
        ]
    for name, source in named:
        if escape.file_name(name) in map(escape.file_name, [*suite.cases, *cases]):
            raise InputError(f"Two scenarios would be called {name!r}. Rename the log.")
        log = source if isinstance(source, Log) else read_log(source)
        length = period or default_period(log)
        cases[name] = Case(
            log.scenario(length), None, log=log, period=length, experiments=REPLAY_EXPERIMENTS
        )
    if not cases:
        raise InputError("There is no scenario to run. Name one of the suite's, or give a log.")
    return cases


def _entrants(
    suite: Suite, given: list[Any], cases: dict[str, Case]
) -> dict[tuple[str, str], list[Any]]:
    """The policies to run, by feedback and scenario: the suite's, and others where they can."""
    entrants: dict[tuple[str, str], list[Any]] = {
        (feedback, name): [] for feedback in suite.policies for name in cases
    }
    offers = [(each, list(cases)) for each in given]
    offers += [(each, [name]) for name, case in cases.items() for each in case.policies]
    for policy, names in offers:
        refusals = {}
        for name in names:
            try:
                kinds = _fit_feedback(policy, cases[name], list(suite.policies))
            except InputError as error:  # The policy may need predictions that are not there.
                refusals[name] = error
                continue
            for feedback in kinds:
                entrants[feedback, name].append(policy)
        if len(refusals) == len(names):
            raise refusals[names[0]]
        for name, refusal in refusals.items():
            print(escape.one_line(f"A policy is left out of {name}: {refusal}"), file=sys.stderr)
    for (feedback, name), policies in entrants.items():
        # The suite's policies come last, so that a user's copy takes no member from their grids.
        policies += suite.policies[feedback]
        if feedback == "full" and _is_ordered(cases[name]):
            policies += suite.rules
    return {key: policies for key, policies in entrants.items() if policies}


def _is_ordered(case: Case) -> bool:
    return has_order(case.scenario) if case.log is None else case.log.ordered


def _fit_feedback(policy: Any, case: Case, kinds: list[str]) -> list[str]:
    """The kinds of feedback under which a policy works in a scenario. It raises if none does."""
    trial = {"scenario": case.scenario, "horizon": case.horizon, "feedback": kinds}
    unfit = {each.feedback for each in left_out(describe(trial | {"policy": policy}))}
    return [kind for kind in kinds if kind not in unfit]


def _settings(case: Case, feedback: str, rules: tuple[str, ...]) -> dict[str, Any]:
    checkpoints = BLOCKS if case.log is not None else 1
    source: dict[str, object]
    if rules and case.log is not None:  # Only the log itself has the order of its requests.
        source = {"log": case.log, "period": case.period, "feedback": feedback}
    else:
        scenario = with_cache(case.scenario, feedback=feedback)
        source = {"scenario": scenario, "horizon": case.horizon}
        rules = rules if has_order(scenario) else ()
    return source | {"checkpoints": checkpoints, "eviction": list(rules) or False}
