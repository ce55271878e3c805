"""Run what a sweep lacks, store it, and return it labelled."""

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

import xarray as xr
from tqdm.auto import tqdm

from jaxcache import checks
from jaxcache.engine.tiles import on_the_host
from jaxcache.errors import InputError
from jaxcache.store import formats
from jaxcache.sweeps import chunks, cluster, folder, reuse
from jaxcache.sweeps.description import Sweep, left_out
from jaxcache.sweeps.references import with_bounds
from jaxcache.sweeps.reuse import IfChanged
from jaxcache.sweeps.runner import Runner
from jaxcache.sweeps.table import ResultTable


def run(
    sweep: Sweep,
    out: Path | None,
    client: Any = None,
    progress: bool = True,
    if_changed: IfChanged = "refuse",
) -> xr.Dataset:
    """The sweep's results, from the folder `out` as far as it has them. See `jc.sweep`."""
    checks.choice("if_changed", if_changed, get_args(IfChanged))
    machine: cluster.Machine = cluster.Local() if client is None else cluster.Cluster(client)
    versions = machine.call(formats.versions)
    if out is None:
        sweep = with_bounds(sweep).with_config(versions=[versions], left_out=left_out(sweep))
        table = ResultTable(sweep.config)
        _fill(table, Runner(sweep, machine, stores=False), None, progress)
        return table.dataset()

    # All that can be refused comes before the lock, so that a refused folder gets no file.
    old = folder.stored_config(out)
    sweep = folder.continued(out, sweep)
    runner = Runner(sweep, machine)
    sweep = sweep.with_config(left_out=left_out(sweep))
    if versions not in sweep.config.versions:
        sweep = sweep.with_config(versions=[*sweep.config.versions, versions])

    with folder.locked(out):
        if folder.stored_config(out) != old:
            raise InputError(f"Another run has just changed {out}. Run the same command again.")
        table = ResultTable(sweep.config)
        all_held = reuse.restore(out, table, runner, if_changed)
        # A stored offline bound is used again only if its requests cannot have changed. The log's
        # digest shows that, and so does a stored run at each point.
        bounds_hold = all_held and (sweep.log is not None or table.done.all())
        table.config = with_bounds(sweep, old if bounds_hold else None).config
        folder.prepare(out, table.config)
        was_done = table.done.all()
        _fill(table, runner, out, progress)
        results = table.dataset()
        if not (was_done and folder.has_results(out, table.config)):
            folder.write_results(out, results)
    return results


def run_each(
    sweeps: Mapping[Path, Sweep], scheduler: str | None, if_changed: IfChanged
) -> Iterator[tuple[Path, xr.Dataset]]:
    """Several sweeps, each in its folder."""
    with cluster.connect(scheduler) as client:
        for out, sweep in sweeps.items():  # A refusal must not wait for the earlier sweeps.
            folder.continued(out, sweep)
        for number, (out, sweep) in enumerate(sweeps.items(), 1):
            print(f"\nSweep {number} of {len(sweeps)}: {out}", file=sys.stderr)
            yield out, run(sweep, out, client, if_changed=if_changed)


def _fill(table: ResultTable, runner: Runner, out: Path | None, progress: bool) -> None:
    """Compute and store the runs that the table lacks, under a progress bar."""
    for each in table.config.left_out:
        where = f"where feedback is {each.feedback}"
        print(f"{each.policy:.80} is left out (NaN) {where}: {each.reason}", file=sys.stderr)
    total = int((~table.left_out).sum())
    stored = int(table.stored.sum())
    todo = runner.plan(table.done)
    if progress:
        counts = f"{total:,} runs, {stored:,} of them stored"
        print(f"{counts}. Running on {runner.machine}{on_the_host(todo)}.", file=sys.stderr)
    with tqdm(total=total, initial=stored, unit="run", smoothing=0, disable=not progress) as bar:
        for chunk, digest in runner.compute(table.done, todo):
            table.add(chunk)
            if out is not None:
                chunks.write(out, chunk, table.config, digest)
            bar.update(len(chunk.points) * len(chunk.policies))
