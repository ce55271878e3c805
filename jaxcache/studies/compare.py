"""`compare`: tune policies on the first part of a log, and replay the rest."""

import itertools
import os
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from jaxcache import checks
from jaxcache.errors import InputError, unknown
from jaxcache.logs import Log, read_log
from jaxcache.logs.pace import default_period
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.spec.parameters import alike
from jaxcache.spec.signatures import shows
from jaxcache.store import formats, policies, storage
from jaxcache.sweeps import folder
from jaxcache.sweeps.api import described, sweep
from jaxcache.sweeps.description import Sweep, left_out
from jaxcache.sweeps.reuse import IfChanged
from jaxcache.sweeps.settings import LOG, OPTIONS, REGIONS, REPLAY_EXPERIMENTS
from jaxcache.tuning.parameters import can_be_tuned, has_weights, prepared
from jaxcache.tuning.tune import steps_of, tune
from jaxcache.tuning.tuned import Tuned

SNAPSHOT = "checkpoint.json"
COMPARISON = "comparison"
_SETTINGS = OPTIONS | {"experiments": REPLAY_EXPERIMENTS, "solver": "SkipMisfits()"} | LOG | REGIONS
del _SETTINGS["warm_up"], _SETTINGS["horizon"]  # `train` cuts the log.


class _Task(NamedTuple):
    """A policy of the comparison, and how to tune it. With nothing to tune it has no steps."""

    label: str
    policy: Strategy
    scenarios: list[Scenario]
    steps: int


@shows(_SETTINGS)
def compare(
    log: Any,
    /,
    period: Any = None,
    capacity: Any = LOG["capacity"],
    *,
    train: float = 0.5,
    steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
    if_changed: IfChanged = "refuse",
    **settings: Any,
) -> xr.Dataset:
    """Tune each policy on the first part of a log, and compare them all on the rest.

    All of a policy's parameters and weights are tuned, and one with none runs as it is. Then the
    whole log is replayed, and only the periods after the first part are scored. So no policy has
    been tuned on what scores it, and all have had the same time to learn.

    The arguments that are not listed here are those of `replay`. If one is an axis, each policy
    gets one setting for all its values.

    Args:
        log: a `Log`, or what `read_log` takes.
        train: the share of the requests to tune on.
        steps: the gradient steps for each policy: 16, or 100 with weights, unless given.
        solver: the one that all the policies get. With "own", each keeps its own.
        out: a folder. Each tuning goes into `tuning-N/` there, and the replay into `comparison/`.
            The same call resumes, and one with more policies or experiments extends it.
        if_changed: as in `replay`, but "redo" sets all of `out` aside, and tunes again too.

    Returns:
        The results, as from `replay`. A tuned policy's label begins with "tuned".

    Raises:
        InputError: for bad input, or if `out` holds another comparison. It is then left as it is.

    Example:
        >>> import jaxcache as jc
        >>> log = jc.read_log({"id": list("aaab" * 20)})
        >>> options = {"steps": 1, "eviction": False, "progress": False}
        >>> results = jc.compare(log, 4, 1, policy="LFU(Every(1))", **options)
        >>> results.efficiency.mean("experiment").values.round(2)  # In hindsight, and tuned LFU.
        array([0.75, 0.75])
    """
    if strays := settings.keys() - _SETTINGS.keys():
        raise unknown("setting of compare", min(strays), _SETTINGS)
    out = None if out is None else checks.path("out", out)
    log = log if isinstance(log, Log) else read_log(log)
    settings |= {"log": log, "period": period, "capacity": capacity}
    redo = if_changed == "redo"
    first, whole = split_settings(with_defaults(settings), train)
    untuned = described(None, whole)
    tasks = _tasks(untuned, first, steps)
    rivals = {task.label: None if task.steps else task.policy for task in tasks}
    stored: dict[Path, Tuned] = {}
    if out is not None:
        # Everything is checked before anything is tuned, so that a refusal changes nothing.
        stored = _stored_tunings(out, redo)
        for task in (task for task in tasks if task.steps):
            rivals[task.label] = _stored_answer(task, stored)
        known = {label: policy for label, policy in rivals.items() if policy is not None}
        folder.continued(out / COMPARISON, described(None, whole | _running(known)))

    for number, task in enumerate(tasks):
        if rivals[task.label] is not None:
            continue
        places = (out and out / f"tuning-{free}" for free in itertools.count(number))
        place = next(place for place in places if place not in stored)
        tuned = _tuned(task, untuned.config.seed, place, progress)
        rivals[task.label] = tuned.policy
        if place is not None:
            tuned.save(place)
            stored[place] = tuned
    options: dict[str, Any] = {"client": client, "progress": progress, "if_changed": if_changed}
    return sweep(out=out and out / COMPARISON, **options, **whole | _running(rivals))


def with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """The settings of the replay."""
    settings = {name: value for name, value in given.items() if value is not None}
    settings.setdefault("solver", _SETTINGS["solver"])
    if settings.get("solver") == "own":
        del settings["solver"]
    return settings


def split_settings(settings: dict[str, Any], train: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings of a log's first part, and those that replay all of it but score the rest."""
    if "horizon" in settings:
        raise InputError("--train cuts the whole log. Leave --horizon out, or give --train 1.")
    if "warm_up" in settings:
        raise InputError("--train sets the warm-up. Leave --warm-up out, or give --train 1.")
    log = settings["log"]
    first, _ = log.split(train)
    settings = settings | {"period": settings.get("period") or default_period(log)}
    return settings | {"log": first}, settings | {"warm_up": first.requests / log.requests}


def check_folder(out: Path) -> None:
    """Before a search, so that its result is not lost."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"--out is {out}, but {nearest} is not a folder that can be written to. Give another."
        )


def _tasks(untuned: Sweep, first: dict[str, Any], steps: int | None) -> list[_Task]:
    """A task for each policy. `first` has the settings of the log's first part."""
    periods = int(untuned.scenarios[0].demand.unscored)
    for name in ("predictions", "context"):
        rows = first.get(name, ())
        if np.ndim(rows) == 2:  # The matrix has a row for each period.
            rows = rows.tocsr() if sparse.issparse(rows) else rows
            first = first | {name: rows[:periods]}
    if np.ndim(first.get("next_times", 0)) == 1:  # The array has an entry for each row of the log.
        first = first | {"next_times": first["next_times"][: len(first["log"].files)]}
    first_parts = described(None, first | {"checkpoints": 1, "eviction": False}).scenarios
    unusable = {(each.policy, each.feedback) for each in left_out(untuned)}
    tasks = []
    for entry, policy in zip(untuned.config.policies, untuned.policies, strict=False):
        if not can_be_tuned(policy):
            tasks.append(_Task(entry.label, policy, [], 0))
            continue
        policies.to_json(policy)  # This refuses a policy whose tuning could not be saved.
        scenarios = [x for x in first_parts if (entry.policy, x.feedback) not in unusable]
        start, free = prepared(policy, scenarios, (), "all", "difference")
        own_steps = steps_of(steps, has_weights(free))
        tasks.append(_Task(f"tuned {entry.label}", start, scenarios, own_steps))
    return tasks


def _running(rivals: dict[str, Any]) -> dict[str, Any]:
    """The settings that run just these. They have their solvers already."""
    return {"policy": rivals, "solver": None}


def _stored_tunings(out: Path, redo: bool) -> dict[Path, Tuned]:
    """The tunings that the comparison in `out` rests on, if it has one."""
    check_folder(out)
    tunings = sorted(path.parent for path in out.glob(f"tuning-*/{policies.TUNED}"))
    for path in (out / COMPARISON, *tunings) if redo else ():
        storage.set_aside(path, out)
    config = folder.stored_config(out / COMPARISON)
    if config is None:
        return {}
    if config.migrated:
        raise formats.cannot_resume(out)
    return {path: Tuned.load(path) for path in tunings}


def _stored_answer(task: _Task, stored: dict[Path, Tuned]) -> Strategy | None:
    """The answer of a stored tuning from the same start, if there is one."""
    same = [path for path in stored if alike(stored[path].start, task.policy)]
    if not same:
        return None
    setup = stored[same[0]].setup
    if (setup["steps"], len(setup["scenarios"])) != (task.steps, len(task.scenarios)):
        raise InputError(
            f"{same[0]} was tuned with steps = {setup['steps']} and scenarios = "
            f"{len(setup['scenarios'])}, not {task.steps} and {len(task.scenarios)}. "
            "Choose another --out, or give --if-changed redo to set it aside."
        )
    return stored[same[0]].policy


def _tuned(task: _Task, seed: int, place: Path | None, progress: bool) -> Tuned:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # The warnings stay in tuned.json.
        tuned = tune(
            task.policy,
            task.scenarios,
            steps=task.steps,
            final_experiments=8,
            seed=seed,
            progress=progress,
            include="all",
            score_on=task.scenarios,  # The rest of the log must choose nothing, not even the start.
            checkpoint=place and place / SNAPSHOT,
        )
    if tuned.interrupted:
        raise KeyboardInterrupt
    if progress:
        print(f"{tuned.start!r:.200} was tuned to {tuned.policy!r:.200}.", file=sys.stderr)
    return tuned
