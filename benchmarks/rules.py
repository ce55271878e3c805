"""Eviction rules beside libCacheSim's: their speed, and what `AdaptiveEviction` saves."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import libcachesim
import numpy as np
import patterns
import timing
import tyro

import jaxcache as jc

RIVALS = ("LRU", "ARC", "S3-FIFO", "Sieve")
CAPACITIES = ("1%", "4%", "10%")


class MostRequested(jc.Rule):
    """A user's rule whose priority is fixed at each request."""

    def init(self, facts: jc.RuleFacts) -> Any:
        return jnp.int32(0)

    def update(self, facts: jc.RuleFacts, note: Any, request: jc.Request) -> Any:
        return note + 1

    def priority(self, facts: jc.RuleFacts, note: Any, time: Any) -> Any:
        return note


def in_c(name: str, path: Path, capacity: int) -> None:
    """libCacheSim's own loop over a binary trace."""
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    getattr(libcachesim, name)(capacity, hashpower=16).process_trace(reader)


def nanoseconds(files: int, requests: int, rounds: int) -> dict[str, float]:
    """For each request of a log by Zipf's law with ρ = 0.8, in a cache of 4% of the files."""
    ids = patterns.zipf(np.random.default_rng(0), files, 0.8, requests)
    capacity = files // 25
    scenario = jc.read_log(ids, objects=files).scenario(1000, capacity)
    rows = np.ones(requests, [("time", "u4"), ("id", "u8"), ("size", "u4"), ("next", "i8")])
    rows["id"] = ids + 1
    run = functools.partial(jc.simulate, scenario, experiments=1, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.oracleGeneral"
        rows.tofile(path)
        works: dict[str, Callable] = {
            name: functools.partial(in_c, name, path, capacity) for name in ("LRU", "S3FIFO")
        }
        for rule in (jc.LRU(), MostRequested(), jc.AdaptiveEviction()):
            works[repr(rule)] = functools.partial(run, rule)
            run(rule)  # It compiles.
        times = timing.best_times(works, rounds)
    return {name: 1e9 * seconds / requests for name, seconds in times.items()}


def speed(rounds: int = 3) -> None:
    """Time rules through `simulate`, once compiled, on one core.

    Args:
        rounds: each figure is the least of so many.
    """
    timing.use_one_core()
    print(f"{timing.machine()}\n")
    yardsticks = {"LRU(1)": "LRU", "MostRequested()": "LRU", "AdaptiveEviction()": "S3FIFO"}
    rows = []
    for files, requests in ((20_000, 10**6), (20_000, 10**7), (10**6, 10**7)):
        found = nanoseconds(files, requests, rounds)
        ours = [f"{found[a]:.0f} ({found[a] / found[b]:.1f}×)" for a, b in yardsticks.items()]
        rows.append(
            [f"{files:,}", f"{requests:,}", *(f"{found[n]:.0f}" for n in ("LRU", "S3FIFO")), *ours]
        )
    header = ["Files", "Requests", "LRU in C, ns", "S3-FIFO in C, ns"]
    timing.print_table([*header, *(f"`{name}`, ns" for name in yardsticks)], rows)


def savings(logs: tuple[Path, ...] = ()) -> None:
    """Give the efficiency of `AdaptiveEviction` and its rivals, with caches of 1%, 4% and 10%.

    Args:
        logs: any of your own, to follow the made-up patterns. A .trace file is webcachesim's.
    """
    named = {name: patterns.log_of(name) for name in patterns.HELD_OUT}
    for path in logs:
        named[path.name] = jc.read_log(
            path, format="webcachesim" if ".trace" in path.name else None
        )
    rows, leads, ahead = [], [], []
    for name, log in named.items():
        settings: dict[str, Any] = {"policy": "AdaptiveEviction()", "eviction": RIVALS}
        results = jc.replay(log, 10_000, CAPACITIES, experiments=1, progress=False, **settings)
        own, *rivals = 100 * results.efficiency.transpose("policy", ...).values[-5:, :, 0]
        best, s3_fifo = np.max(rivals, axis=0), rivals[RIVALS.index("S3-FIFO")]
        rows.append(
            [name, *(" / ".join(f"{x:.1f}" for x in each) for each in (own, s3_fifo, best))]
        )
        leads += list(own - best)
        ahead += list(own > s3_fifo)
    timing.print_table(["Efficiency, %", "`AdaptiveEviction`", "S3-FIFO", "The best rival"], rows)
    print(f"It is ahead of S3-FIFO in {sum(ahead)} cases of {len(ahead)}.")
    print(
        f"Its mean lead over the best rival is {np.mean(leads):+.2f}, its least {min(leads):+.2f}."
    )


if __name__ == "__main__":
    tyro.extras.subcommand_cli_from_dict({"speed": speed, "savings": savings})
