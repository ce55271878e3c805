"""`sweep` and `replay`: run what is missing, store it, and return it labelled."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from jaxcache.analysis.summary import as_csv, summarize
from jaxcache.errors import InputError
from jaxcache.logs import eviction
from jaxcache.plots.overview import save_overview
from jaxcache.running import devices
from jaxcache.store import storage
from jaxcache.sweeps import cluster, folder
from jaxcache.sweeps.description import Sweep, describe
from jaxcache.sweeps.plan import Task, compute, plan
from jaxcache.sweeps.scenarios import points_of
from jaxcache.sweeps.sweep_file import read_sweep_file
from jaxcache.sweeps.table import Chunk, Table

PathLike = str | os.PathLike[str]


def sweep(
    file: PathLike | None = None,
    /,
    *,
    out: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Run every policy in every scenario of a grid. A list given to a setting is an axis.

    Args:
        file: a TOML file of settings, which `settings` override.
        out: a folder for results and plots. The same call resumes there, and a larger one extends it.
        client: a `dask.distributed.Client`, to run on its workers.
        settings: `policy`, `experiments`, `seed`, `checkpoints`, `baseline`, `title`, `horizon`, `mean_users`
            and the arguments of `Scenario.zipf`; or `sizes` with `popularity`; or ready-made `scenario`s.
    """
    return run(described(file, settings), None if out is None else Path(out), client, progress)


def replay(log: Any, /, period: Any = None, capacity: Any = "4%", **options: Any) -> xr.Dataset:
    """`sweep` on a log (a `Log`, or what `read_log` takes), beside the best fixed set in hindsight.

    `period`, `capacity`, `cost_weight` and `feedback` can be axes. `eviction=` adds LRU, LFU, ARC and S3-FIFO,
    or leaves them out; by default they are there if libcachesim is installed.
    """
    return sweep(log=log, period=period, capacity=capacity, **options)


def described(file: PathLike | None, settings: dict[str, Any]) -> Sweep:
    if not isinstance(file, str | os.PathLike | None):
        raise InputError(f"sweep's first argument is {file!r:.60}, not a file. Name the others: policy=..., skew=....")
    stored = {} if file is None else read_sweep_file(Path(file))
    given = {key: value for key, value in settings.items() if value is not None}
    if given.keys() & (users := {"max_users", "mean_users"}):
        stored = {key: value for key, value in stored.items() if key not in users}
    return describe(stored | given)


def run(sweep: Sweep, out: Path | None, client: Any = None, progress: bool = True, plots: bool = True) -> xr.Dataset:
    with contextlib.nullcontext(sweep.config) if out is None else folder.claim(out, sweep.config) as config:
        table = Table(config)
        for damaged in [] if out is None else folder.read_chunks(out, table):
            print(f"{damaged} is damaged, and is being redone.", file=sys.stderr)
            damaged.unlink()
        if progress:
            where = devices.describe() if client is None else f"a Dask cluster of {len(client.nthreads())} workers"
            print(
                f"{table.done.size:,} runs, {table.done.sum():,} of them stored. Running on {where}.", file=sys.stderr
            )
        done = int(table.done.sum())
        with tqdm(total=table.done.size, initial=done, unit="run", smoothing=0, disable=not progress) as bar:
            for chunk in _chunks(sweep, table, client):
                if out is not None:
                    folder.write_chunk(out, chunk)
                table.add(chunk)
                bar.update(len(chunk.points) * len(chunk.policies))
        results = table.dataset()
        if out is not None:
            folder.write_results(out, results)
            storage.write(out / folder.SUMMARY, as_csv(summarize(results)))
            if plots:
                save_overview(results, out / folder.PLOTS)
    return results


def _chunks(sweep: Sweep, table: Table, client: Any) -> Iterator[Chunk]:
    points, policies = list(table.points), list(table.policies)
    if client is None:
        tasks = _interleaved(plan(sweep, table.done))
        finished: Iterator[tuple[Task, dict]] = ((task, compute(*task.arguments(sweep))) for task in tasks)
    else:
        tasks = _interleaved(plan(sweep, table.done, cluster.room_of(client, sweep.config["x64"])))
        finished = cluster.results(client, sweep, tasks)
    for task, values in finished:
        yield Chunk(
            [points[i] for i in task.points], task.experiments.tolist(), [policies[i] for i in task.policies], values
        )

    if sweep.log is None:
        return
    for index, point in enumerate(points_of(sweep.config["axes"])):
        for rule in policies[len(sweep.policies) :]:
            if missing := np.flatnonzero(~table.done[index, table.policies[rule]]).tolist():
                values = eviction.replay_rule(
                    rule, sweep.log, point["period"], sweep.scenarios[index], table.periods[index]
                )
                same = {name: np.broadcast_to(v, (len(missing), 1, *np.shape(v))) for name, v in values.items()}
                yield Chunk([points[index]] * len(missing), missing, [rule], same)


def _interleaved(groups: list[list[Task]]) -> list[Task]:
    """All groups advance together, so the time left is steady and a partial sweep shows every policy."""
    placed = [(index / len(group), task) for group in groups for index, task in enumerate(group)]
    return [task for _, task in sorted(placed, key=lambda pair: pair[0])]
