"""Price each usual job on a GPU box, beside its time on one core. It needs no GPU.

Run it as `.ci/gpu FOLDER benchmarks/prices.py`, which installs XLA's CUDA plugin in FOLDER.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import card
import engine
import jax
import numpy as np
import timing
import tyro

import jaxcache as jc
from jaxcache.backend import platform
from jaxcache.engine import batch, effort, tiles
from jaxcache.sweeps.api import described

HOST = tiles.Limits(1, platform.CPU.tile_cells, 2**30, fixed_length=False)
CARD = tiles.Limits(1, platform.ACCELERATOR.tile_cells, 8 * 10**9, fixed_length=True)  # A T4.
WORK_SECONDS = 3e-9  # The unit of `effort.work`.


class Job(NamedTuple):
    grid: tiles.Grid
    pad: bool
    shape: tuple[int, int] | None = None

    def tiles(self, limits: tiles.Limits) -> list[list[tiles.Tile]]:
        return tiles.cut(self.grid, limits, shape=self.shape, pad=self.pad)


def sweep(**settings: Any) -> Job:
    found = described(None, settings)
    return Job(found.grid, found.pads)


def replay(objects: int, requests: int) -> Job:
    """A day of requests by Zipf's law, in which every object appears."""
    random = np.random.default_rng(0)
    popularity = np.arange(1, objects + 1) ** -0.8
    ids = random.choice(objects, requests - objects, p=popularity / popularity.sum())
    ids = random.permutation(np.concatenate([ids, np.arange(objects)]))
    sizes = np.ceil(random.lognormal(9, 1.5, objects))
    times = 1_700_000_000 + np.sort(random.integers(0, 86_400, requests))
    return sweep(log=jc.read_log({"time": times, "id": ids, "size": sizes[ids]}), eviction=False)


def step_of_tune() -> Job:
    """One round of a step: 8 experiments on each side of ε and of Δ."""
    sides = [(0.05, 10), (0.2, 10), (0.1, 5), (0.1, 20)]
    policies = [jc.EpsilonGreedy(epsilon, jc.Every(periods)) for epsilon, periods in sides]
    return sweep(policy=policies, experiments=8, checkpoints=1)._replace(shape=(8, 1))


def step_of_training() -> Job:
    """Eight experiments of a network and its 16 variants."""
    policies = [jc.Neural(weights=jc.Neural(seed=seed).weights) for seed in range(17)]
    return sweep(policy=policies, experiments=8, checkpoints=1)


JOBS: dict[str, Callable[[], Job]] = {
    "The default sweep": sweep,
    "A replay of 2,000 objects": lambda: replay(2_000, 100_000),
    "A replay of 50,000 objects": lambda: replay(50_000, 500_000),
    "`from_rates`": lambda: sweep(scenario=engine.by_rates(), policy="CostAwareUCB()"),
    "`Crossfade()`": lambda: sweep(drift="Crossfade()", policy="CostAwareUCB()"),
    "The default sweep on a network": lambda: sweep(caches=4),
    "A step of `tune`": step_of_tune,
    "A step of training `Neural`": step_of_training,
}


class Part(NamedTuple):
    """The runs of a job that share their programs."""

    runs: int
    on_host: bool
    on_card: card.Counts  # Whether or not they go there.
    on_a_core: float  # Seconds.

    def price(self, name: str) -> float:
        return self.on_a_core if self.on_host else self.on_card.price(name)


def counted(job: Job, like_tiles: list[tiles.Tile]) -> card.Counts:
    if isinstance(job.grid.policies[like_tiles[0].policies[0]], jc.Rule):
        return card.Counts()  # A rule never goes to a card.
    with mock.patch.dict(os.environ, JAXCACHE_PLATFORM="gpu"):
        return card.added([card.of_batch(job.grid.batch(like_tiles[0]))] * len(like_tiles))


def runs_in(like_tiles: list[tiles.Tile]) -> int:
    return sum(len(tile.points) * len(tile.policies) for tile in like_tiles)


def timed(job: Job, like_tiles: list[tiles.Tile]) -> float:
    """A core takes equal tiles one after another, so the time of the first tells that of all."""
    run = functools.partial(batch.run_batch, job.grid.batch(like_tiles[0]))
    batch.prepare(job.grid.batch(like_tiles[0])).run.compiled.result()
    return timing.seconds(run) * len(like_tiles)


def estimated(job: Job, like_tiles: list[tiles.Tile]) -> float:
    """The seconds on one core by the engine's count of work, which needs no clock."""
    runs = job.grid.batch(like_tiles[0])
    work = effort.work(runs.scenarios[0], runs.policies[0], runs.job.horizon)
    return WORK_SECONDS * work * runs_in(like_tiles)


def row(name: str) -> list[str]:
    job = JOBS[name]()
    cuts = map(job.tiles, (CARD._replace(host=HOST), CARD, HOST))
    parts = [
        Part(runs_in(chosen), chosen[0].on_host, counted(job, on_card), timed(job, on_host))
        for chosen, on_card, on_host in zip(*cuts, strict=True)
    ]
    print(name, *parts, sep="\n  ", file=sys.stderr)
    counts = card.added([part.on_card for part in parts])
    sent = sum(part.runs for part in parts if not part.on_host) / sum(part.runs for part in parts)
    seconds = [counts.price(each) for each in card.BYTES_A_SECOND]
    seconds += [sum(part.on_a_core for part in parts)]
    chosen = [sum(part.price(each) for part in parts) for each in card.BYTES_A_SECOND]
    figures = counts.kernels / 1e3, counts.waits, counts.bytes / 1e9
    return [
        name,
        *(f"{figure:,.0f}" for figure in figures),
        *(f"{each:,.1f}" for each in seconds),
        f"{sent:.0%}",
        *(f"{each:,.1f}" for each in chosen),
    ]


def failures(name: str) -> list[str]:
    """The parts of a job that go to a card, though a T4's price is above one core's."""
    job = JOBS[name]()
    found = []
    for like_tiles in job.tiles(CARD._replace(host=HOST)):
        policy = job.grid.policies[like_tiles[0].policies[0]]
        if like_tiles[0].on_host:
            print(f"{name}, {policy!r:.60}: on the host")
            continue
        price, core = counted(job, like_tiles).price("T4"), estimated(job, like_tiles)
        line = f"{name}, {policy!r:.60}: {price:.1f} s on a T4, and {core:.1f} s on a core"
        print(line)
        if price > core:
            found.append(line)
    return found


def main(check: bool = False, only: str = "") -> None:
    """Print the table.

    Args:
        check: time nothing, and fail if the counts of a batch make a card slower than one core.
        only: take only the jobs whose names contain this.
    """
    names = [name for name in JOBS if only in name]
    jax.config.update("jax_enable_compilation_cache", False)  # It cannot load a card's programs.
    if check:
        sys.exit("\n".join(line for name in names for line in failures(name)) or 0)
    timing.use_one_core()
    print(f"{timing.machine()}\n")
    header = ["Job", "Thousands of kernels", "Waits", "GB", "T4, s", "H100, s", "One core, s"]
    header += ["Runs sent to the card", "T4 box, s", "H100 box, s"]
    timing.print_table(header, list(map(row, names)))


if __name__ == "__main__":
    tyro.cli(main)
