"""A dry run: the grid, and what running it would take."""

import math
import time
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from jaxcache.engine import batch, tiles
from jaxcache.engine.reports import values_reported
from jaxcache.engine.validation import checkpoint_periods
from jaxcache.sweeps import folder, reuse
from jaxcache.sweeps.cluster import Local
from jaxcache.sweeps.config import as_list
from jaxcache.sweeps.description import Sweep, left_out
from jaxcache.sweeps.runner import Runner
from jaxcache.sweeps.table import ResultTable

_PROBES = 10  # The most batches that are timed.


def dry_run(sweep: Sweep, out: Path) -> str:
    """What the sweep would do in the folder `out`, as text. Nothing is written."""
    sweep = folder.continued(out, sweep)
    sweep = sweep.with_config(left_out=left_out(sweep))
    table = ResultTable(sweep.config)
    found = reuse.survey(out, table, Runner(sweep, Local()))
    for file in found.same:
        table.add(file.chunk)

    axes = sweep.config.axes | {"policy": [entry.label for entry in sweep.config.policies]}
    lines = [f"{name:<12} {_listed(each)}" for name, each in axes.items() if each is not None]
    points, policies, experiments = table.done.shape
    lines += [
        f"\n{points:,} scenarios × {policies:,} policies × {experiments:,} experiments = "
        f"{table.done.size:,} runs, of which {table.stored.sum():,} are stored in {out}",
        f"Device: {Local()}",
    ]
    if stale := sum(each.chunk.values["efficiency"].size for each in found.changed):
        lines.append(
            f"{stale:,} more runs there may be of other code, and do not count. See --if-changed."
        )
    return "\n".join(lines + _needs(sweep, table))


def _needs(sweep: Sweep, table: ResultTable) -> list[str]:
    limits = tiles.local_limits()
    groups = tiles.cut(sweep.grid, limits, ~table.done[:, : len(sweep.policies)])
    if not groups:
        return []
    probed = groups[:: math.ceil(len(groups) / _PROBES)]
    by_group = [len(group) * _seconds(sweep.grid.batch(group[0])) for group in probed]
    duration = tqdm.format_interval(len(groups) * np.mean(by_group))
    batches = [sweep.grid.batch(group[0]) for group in groups]
    on_device = max(
        np.prod(each.shape)
        * tiles.bytes_per_run(each.scenarios, each.job, limits.fixed_length, each.policies[0])
        for each in batches
    )
    results = sum(values.nbytes for values in table.values.values())
    reported = max(values_reported(each.scenarios[0], each.policies[0]) for each in batches)
    results += 8 * reported * table.values["hits"].size
    every = tiles.in_turn(groups)
    return [
        f"Time: about {duration} and compiling, for {len(every):,} chunks on the device"
        + tiles.on_the_host(every),
        f"Memory: at most {on_device / 1e6:,.0f} MB on the devices; {results / 1e6:,.0f} MB of "
        "results, which take three times that while they are written",
    ]


def _seconds(whole: batch.Batch) -> float:
    """One batch's time, from its first twentieth and its first tenth."""
    job = whole.job
    checkpoints = len(job.periods)

    def timed(horizon: int) -> float:
        periods = checkpoint_periods(checkpoints, horizon)
        shortened = whole._replace(job=job._replace(horizon=horizon, periods=periods))
        # The first run is not timed, since on an accelerator each horizon has its own program.
        batch.run_batch(shortened)
        began = time.perf_counter()
        batch.run_batch(shortened)
        return time.perf_counter() - began

    warm_up = max(int(scenario.demand.unscored) for scenario in whole.scenarios)
    short = max(job.horizon // 20 + warm_up, checkpoints)
    once, twice = timed(short), timed(2 * short)
    return once + max(twice - once, 0) * (job.horizon / short - 1)


def _listed(setting: object, most: int = 12) -> str:
    values = as_list(setting)
    more = f", ... ({len(values):,} in all)" if len(values) > most else ""
    return ", ".join(str(value)[:80] for value in values[:most]) + more
