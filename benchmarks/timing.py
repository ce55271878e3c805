"""What the benchmarks share: one core, interleaved timing, and tables to paste."""

import os
import platform
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

import jaxcache as jc


def use_one_core() -> None:
    """Call before JAX runs anything. An accelerator is still used in full."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_compilation_cache", False)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")),
        platform.processor(),
    )
    return (
        f"{cpu}; JAX {jax.__version__} on {jax.devices()[0].device_kind}; jaxcache {jc.__version__}"
    )


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def cpu_seconds(work: Callable[[], Any]) -> float:
    """Those of all threads."""
    began = time.process_time()
    work()
    return time.process_time() - began


def best_times(works: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The least time of each. They take turns, so that a busy spell hits all alike."""
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in works}


def process(command: Sequence[Any], **options: Any) -> tuple[float, float]:
    """A command's seconds and its peak memory in MB, on Linux."""
    began = time.perf_counter()
    child = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(map(str, command))}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(
        "\n".join(
            f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]
        ),
        end="\n\n",
    )
