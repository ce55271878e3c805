"""What each solver gains and costs in the default scenario, as the table of docs/results.md."""

import functools
import time

import numpy as np
import tyro

import jaxcache as jc
from jaxcache.intervals import mean_and_ci95

SOLVERS = (jc.Greedy(), jc.SkipMisfits(), jc.Exact(), jc.Approximate(0.9, 1))
KINDS = (jc.Informed, functools.partial(jc.MCUCBSC, start="single"))


def measure(
    policy: jc.Policy, horizon: int, experiments: int, seed: int
) -> tuple[np.ndarray, float]:
    """Each experiment's efficiency in percent, and the microseconds for one of its periods."""

    def run(periods: int) -> jc.Result:
        return jc.simulate(
            jc.Scenario.zipf(), policy, periods, experiments, seed, checkpoints=1, progress=False
        )

    run(1)  # Compiles, for any horizon.
    start = time.perf_counter()
    efficiency = np.asarray(run(horizon).efficiency)
    return 100 * efficiency, 1e6 * (time.perf_counter() - start) / (horizon * experiments)


def main(horizon: int = 50_000, experiments: int = 16, seed: int = 0) -> None:
    """Gains are in points over Greedy on the same requests, with 95% intervals."""
    print(
        "| Solver | `Informed` | Gain | `MCUCBSC(Every(10))` | Gain | Its µs a period |\n"
        "|---|---|---|---|---|---|"
    )
    greedy: dict[object, np.ndarray] = {}
    for solver in SOLVERS:
        cells = [f"`{solver!r}`"]
        for kind in KINDS:
            efficiency, microseconds = measure(kind(solver=solver), horizon, experiments, seed)
            gain, margin = mean_and_ci95(efficiency - greedy.setdefault(kind, efficiency))
            cells += [
                f"{efficiency.mean():.2f}%",
                "" if solver is SOLVERS[0] else f"{gain:+.2f} ± {margin:.2f}",
            ]
        print(f"| {' | '.join(cells)} | {microseconds:.3g} |", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
