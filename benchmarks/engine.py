"""How long the engine takes to compile and to run, beside plain JAX and an earlier commit.

Each measurement has a process of its own, on one core and with nothing cached.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import plain_jax
import timing
import tyro

import jaxcache as jc

ROOT = Path(__file__).parents[1]


class Sticky(jc.Policy):
    """The policy of the manual."""

    schedule: jc.Schedule = jc.Every(10)

    def init(self, facts: jc.Facts, key: Any) -> Any:
        return jnp.full(facts.files, facts.max_users / facts.files)

    def learn(self, facts: jc.Facts, state: Any, observed: Any, hits: Any, length: Any) -> Any:
        weight = 1 - jnp.exp(-length / 200)
        return jnp.where(observed, state + weight * (hits / length - state), state)

    def score(self, facts: jc.Facts, state: Any, key: Any, period: Any, cached: Any) -> Any:
        return state * jnp.where(cached, 1.2, 1)


def simulation(scenario: jc.Scenario, policy: jc.Policy, horizon: int, runs: int) -> Callable:
    return functools.partial(jc.simulate, scenario, policy, horizon, runs, progress=False)


def compiling() -> dict[str, float]:
    """CPU seconds, over those of the plain script."""
    jax.jit(jnp.cumsum)(np.arange(3.0))  # The compiler starts.
    plain = timing.cpu_seconds(
        lambda: jax.jit(jax.vmap(plain_jax.efficiency)).lower(np.arange(64)).compile()
    )
    paper, other = jc.Scenario.zipf(), jc.Scenario.zipf(capacity=900, skew=0.8)
    first = jc.MCUCBSC(solver=jc.Greedy(), start="single")
    calls = {
        "The first `simulate`, with `MCUCBSC`": simulation(paper, first, 500, 64),
        "Then a user's own policy": simulation(paper, Sticky(), 500, 64),
        "Then `AdaptiveUCB`": simulation(paper, jc.AdaptiveUCB(), 500, 64),
        "Then other experiments, horizon, capacity and skew": simulation(
            other, jc.AdaptiveUCB(), 700, 20
        ),
    }
    found = {
        name: (timing.cpu_seconds(call) - timing.cpu_seconds(call)) / plain
        for name, call in calls.items()
    }
    return found | {"The plain script, in seconds": plain}


def by_rates() -> jc.Scenario:
    paper = jc.Scenario.zipf()
    rates = np.tile(25 * np.asarray(paper.popularity, float), (2000, 1))
    return jc.Scenario.from_rates(
        np.random.default_rng(0).permuted(rates, axis=1), paper.sizes, 512
    )


def large(files: int, policy: jc.Policy, feedback: str = "hits") -> Callable:
    scenario = jc.Scenario.zipf(files, "4%", feedback=feedback)
    return functools.partial(simulation(scenario, policy, 1000, 1), checkpoints=10)


def in_the_paper(policy: jc.Policy, horizon: int = 50_000, drift: Any = None) -> Callable:
    return simulation(jc.Scenario.zipf(drift=drift), policy, horizon, 64)


def ucb(kind: Any, solver: jc.Solver) -> Callable:
    return in_the_paper(kind(solver=solver, start="single"))


RUNS: dict[str, Callable[[], Callable]] = {
    "`CUCB()`, `Greedy`": lambda: ucb(jc.CUCB, jc.Greedy()),
    "`CUCB()`, `SkipMisfits`": lambda: ucb(jc.CUCB, jc.SkipMisfits()),
    "`MCUCBSC(Every(10))`, `Greedy`": lambda: ucb(jc.MCUCBSC, jc.Greedy()),
    "`MCUCBSC(Every(10))`, `SkipMisfits`": lambda: ucb(jc.MCUCBSC, jc.SkipMisfits()),
    "`AdaptiveUCB()`": lambda: in_the_paper(jc.AdaptiveUCB()),
    "`CostAwareUCB()`, `Crossfade()`": lambda: in_the_paper(
        jc.CostAwareUCB(), drift=jc.Crossfade()
    ),
    "`CostAwareUCB()`, `from_rates`": lambda: simulation(by_rates(), jc.CostAwareUCB(), 2000, 64),
    "`CostAwareUCB()`, 10⁶ files": lambda: large(10**6, jc.CostAwareUCB()),
    "`CostAwareUCB()`, 40,000 files": lambda: large(40_000, jc.CostAwareUCB()),
    "`AdaptiveUCB()`, 10⁶ files": lambda: large(10**6, jc.AdaptiveUCB()),
    "`OnlineGradient`, 10⁶ files": lambda: large(10**6, jc.OnlineGradient(jc.Every(10)), "full"),
}


def running(name: str) -> None:
    """Time the run once for each line of input."""
    call = RUNS[name]()
    for _ in sys.stdin:
        print(timing.seconds(call), flush=True)


def child_in(checkout: Path, measure: str) -> subprocess.Popen:
    command = [sys.executable, __file__, "--child", measure]
    variables = os.environ | {"PYTHONPATH": str(checkout), "JAX_PLATFORMS": "cpu"}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=variables, stdin=pipe, stdout=pipe, text=True, bufsize=1)


def in_turns(checkouts: list[Path], name: str, rounds: int) -> list[float]:
    """Each one's least time. They take turns, so that a busy spell of the machine hits both."""

    def seconds(child: Any) -> float:
        print(file=child.stdin)
        return float(child.stdout.readline())

    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(child_in(checkout, name)) for checkout in checkouts]
        times = [[seconds(child) for child in children] for _ in range(rounds + 1)]
    return np.min(times[1:], axis=0).tolist()  # The first also compiles.


def show_compiling(earlier: Path, commit: str, rounds: int) -> None:
    columns = []
    for checkout in (earlier, ROOT):
        each = [json.loads(child_in(checkout, "compiling").communicate()[0]) for _ in range(rounds)]
        columns.append({name: np.median([found[name] for found in each]) for name in each[0]})
    rows = [[name, *(f"{column[name]:.2f}" for column in columns)] for name in columns[0]]
    timing.print_table(["Compiling, over the plain script's time", commit, "Now"], rows)


def show_running(earlier: Path, commit: str, rounds: int, only: str) -> None:
    times = {name: in_turns([earlier, ROOT], name, rounds) for name in RUNS if only in name}
    rows = [[name, f"{a:.2f}", f"{b:.2f}", f"{a / b:.2f}×"] for name, (a, b) in times.items()]
    timing.print_table(["Running, in seconds", commit, "Now", "Speed-up"], rows)
    for name, many in times.items():
        few = times.get(name.replace("10⁶", "40,000"))
        if "10⁶" in name and few:
            before, now = np.divide(many, few)
            print(f"{name}: {now:.0f} times the time of 40,000 files, against {before:.0f}.")


def show_command(earlier: Path, commit: str, experiments: int) -> None:
    """On all cores, as users run it."""
    rows = []
    for name, checkout in ((commit, earlier), ("Now", ROOT)):
        with tempfile.TemporaryDirectory() as folder:
            variables = os.environ | {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": folder}
            variables.pop("JAX_COMPILATION_CACHE_DIR", None)
            grid = [sys.executable, checkout / "sweeps" / "grid.py", "--experiments", experiments]
            outs = [f"{folder}/{out}" for out in ("cold", "warm", "warm")]
            seconds = [timing.process([*grid, "--out", out], env=variables)[0] for out in outs]
            seconds.append(timing.process([*grid[:2], "--help"], env=variables)[0])
        rows.append([name, *(f"{each:.1f}" for each in seconds)])
    header = [f"{experiments} experiments, in seconds", "Cold", "Warm", "All stored", "`--help`"]
    timing.print_table(header, rows)


def main(
    against: str = "5e7786b",
    tables: tuple[Literal["compiling", "running", "command"], ...] = ("compiling", "running"),
    only: str = "",
    rounds: int = 3,
    experiments: int = 500,
    child: str = "",
) -> None:
    """Print the tables.

    Args:
        against: the commit to compare with. The default is release 0.3.0.
        tables: which to print. "command" times sweeps/grid.py.
        only: time only the runs whose names contain this.
        rounds: each figure is the median or the least of so many.
        experiments: those of sweeps/grid.py.
        child: make only this measurement, for the process that prints the tables.
    """
    if child:
        timing.use_one_core()
        return print(json.dumps(compiling())) if child == "compiling" else running(child)
    print(f"{timing.machine()}\n")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", against], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        if "compiling" in tables:
            show_compiling(Path(folder), against, rounds)
        if "running" in tables:
            show_running(Path(folder), against, rounds, only)
        if "command" in tables:
            show_command(Path(folder), against, experiments)


if __name__ == "__main__":
    tyro.cli(main)
