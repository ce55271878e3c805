"""`sweep` and `replay`: describe a sweep, run it, and report on it."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.report.labels import CATALOGUES
from jaxcache.spec.signatures import shows
from jaxcache.sweeps import cluster
from jaxcache.sweeps.description import Sweep, describe
from jaxcache.sweeps.report import write_report
from jaxcache.sweeps.reuse import IfChanged
from jaxcache.sweeps.run import run
from jaxcache.sweeps.settings import LOG, OPTIONS, REGIONS, REPLAY_EXPERIMENTS, SCENARIO
from jaxcache.sweeps.sweep_file import read_sweep_file

PathLike = str | os.PathLike[str]


@shows(OPTIONS | SCENARIO)
def sweep(
    file: PathLike | None = None,
    /,
    *,
    out: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
    if_changed: IfChanged = "refuse",
    **settings: Any,
) -> xr.Dataset:
    """Run every policy in every scenario of a grid.

    The scenario takes the keywords of `Scenario.zipf`, and `caches`, `overlap`, `locality` and
    `gains` make it a `Network.ring`. A list given to a keyword is an axis of the grid, and so is a
    list inside a spec, as in `predictions="NoisyOracle([0.5, 1])"`. Data, such as `values` or
    `features`, is no axis. All policies face the same requests in an experiment.

    Args:
        file: a TOML file of these settings, which the keywords override.
        policy: specs or objects, or a mapping from labels to them. By default, the paper's nine.
        solver: one solver for every policy, such as "Greedy()". By default each has its own.
        experiments: the runs of each policy in each scenario.
        seed: it fixes every experiment.
        checkpoints: the number of points on each curve over time, or their periods.
        baseline: what regret is measured against: a solver, or a share of the optimum.
        eviction: True adds LRU, LFU, ARC and S3-FIFO on the same requests. A list may name any
            rules of libCacheSim, and hold functions from a capacity to one of its caches.
        title: for the plots.
        horizon: the number of periods.
        mean_users: half of `max_users`, in its place.
        popularity: with `sizes`, your own files in place of Zipf's law.
        scenario: a `Scenario`, or a list or mapping of them, in place of Zipf's law.
        log: a log to replay, with the keywords and defaults of `replay`.
        out: a folder for results and plots. The same call resumes, and a larger one extends.
        client: a `dask.distributed.Client`, to run on its workers.
        progress: whether to show a progress bar.
        if_changed: what to do with stored runs whose program or inputs have changed, or
            whose policy calls back into Python: "refuse", "redo" or "keep".

    Returns:
        A Dataset with `efficiency` as [*axes, policy, experiment], and the totals of a `Result`
        with one more dimension, `checkpoint`. A policy's report NAME is the variable `report.NAME`.

    Raises:
        InputError: if a setting is wrong, or `out` holds the results of another sweep.

    Example:
        >>> import jaxcache as jc
        >>> results = jc.sweep(
        ...     policy="EpsilonGreedy([0.1, 0.4], Every(5))",
        ...     skew=[0.2, 1.0], files=12, capacity=40, horizon=200, experiments=4, progress=False,
        ... )
        >>> dict(results.efficiency.sizes)
        {'skew': 2, 'policy': 2, 'experiment': 4}
    """
    out = None if out is None else checks.path("out", out)
    with cluster.sparing_the_accelerator(client):
        results = run(described(file, settings), out, client, progress, if_changed)
    if progress:
        for catalogue in np.ravel(results.get("catalogue", [])):
            print(CATALOGUES[catalogue], file=sys.stderr)
    if out is not None:
        write_report(results, out)
    return results


@shows(OPTIONS | {"experiments": REPLAY_EXPERIMENTS} | LOG | REGIONS)
def replay(
    log: Any,
    /,
    period: Any = None,
    capacity: Any = LOG["capacity"],
    *,
    out: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
    if_changed: IfChanged = "refuse",
    **settings: Any,
) -> xr.Dataset:
    """Run policies on a request log, beside eviction rules and the best fixed set in hindsight.

    It takes the keywords of `sweep`, and those of `Log.scenario` for the scenario. By default a
    policy knows what an eviction rule knows: it sees every request, and can load an object only
    after its first request. The paper's setting is `catalogue="known", feedback="hits"`.

    Args:
        log: a `Log`, or what `read_log` takes.
        period: a duration ("1min") or a number of requests. By default it is so short that a
            policy which decides once in ten periods loses little by waiting.
        capacity: a size, bytes ("2GB") or a share of all content.
        policy: by default `AdaptiveUCB` and `LFU`, with the rules `AdaptiveEviction` and `LRU`
            wherever rules can run. From hits alone, `AdaptiveUCB` and `CostAwareUCB`.
        eviction: by default libCacheSim's LRU, LFU, ARC and S3-FIFO are there if it is installed.
            Its LRU is left out beside ours.
        horizon: replay only so many periods. By default, all.

    Returns:
        A Dataset as from `sweep`, with the coordinates `catalogue` and `offline_bound`.

    Example:
        >>> import jaxcache as jc
        >>> log = jc.read_log({"id": list("aaab" * 10)})
        >>> results = jc.replay(log, 4, 1, policy="LFU(Every(1))", eviction=False, progress=False)
        >>> results.efficiency.mean("experiment").values.round(2)  # In hindsight, and LFU.
        array([0.65, 0.65])
    """
    where: dict[str, Any] = {"out": out, "client": client, "if_changed": if_changed}
    return sweep(log=log, period=period, capacity=capacity, progress=progress, **where, **settings)


def described(file: PathLike | None, settings: dict[str, Any]) -> Sweep:
    """The sweep of a file, if any, and of the settings that override it."""
    if not isinstance(file, str | os.PathLike | None):
        raise InputError(
            f"sweep's first argument is {file!r:.60}, not a file. "
            "Name the others: policy=..., skew=...."
        )
    stored = {} if file is None else read_sweep_file(Path(file))
    given = {key: value for key, value in settings.items() if value is not None}
    users = {"max_users", "mean_users"}  # A keyword for either overrides both in the file.
    if given.keys() & users:
        stored = {key: value for key, value in stored.items() if key not in users}
    return describe(stored | given)
