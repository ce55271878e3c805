"""How well tuning works. Cost is counted in simulated runs.

python benchmarks/tuning.py starts default   # From bad starts. Also: cyclic, skewed.
python benchmarks/tuning.py slopes           # Two estimators against the slope of a dense grid.
python benchmarks/tuning.py rivals 1         # Against grid and random search. Also: 3.
python benchmarks/tuning.py neural           # Networks from five random starts, and elsewhere.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcache as jc
from jaxcache.intervals import mean_and_ci95
from jaxcache.policies.strategy import Strategy
from jaxcache.tuning import gradient
from jaxcache.tuning.tune import ROUNDS

SEEDS = range(10)
JUDGE_SEED = 1000  # No search sees these experiments.
TOLERANCE = 0.15  # Points of efficiency.


class Case(NamedTuple):
    scenario: jc.Scenario
    horizon: int
    experiments: int  # For judging an answer.

    def efficiency(
        self, policy: Strategy, experiments: int = 0, seed: int = JUDGE_SEED
    ) -> np.ndarray:
        """[experiments] in percent."""
        runs = experiments or self.experiments
        result = jc.simulate(
            self.scenario, policy, self.horizon, runs, seed, checkpoints=1, progress=False
        )
        return 100 * np.asarray(result.efficiency)


CASES = {
    "default": Case(jc.Scenario.zipf(), 50_000, 128),
    "cyclic": Case(jc.Scenario.zipf(files=160, capacity="4%", layout="cyclic"), 10_000, 320),
    "skewed": Case(jc.Scenario.zipf(files=160, capacity="8%", max_users=16, skew=0.9), 10_000, 320),
    "drifting": Case(
        jc.Scenario.zipf(files=80, capacity="8%", skew=0.8, drift=jc.Reshuffle(2500)), 5000, 320
    ),
}


def epsilon_greedy(epsilon: float, periods: float = 10, forgetting: float = 0) -> Strategy:
    return jc.EpsilonGreedy(
        epsilon,
        jc.Every(round(periods)),
        discount=1 - forgetting if forgetting else None,
        solver=jc.Greedy(),
    )


def mcucbsc(gamma: float) -> Strategy:
    return jc.MCUCBSC(jc.Sqrt(gamma), solver=jc.Greedy(), start="single")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def starts(name: str, *only: str) -> None:
    """Each answer's loss against a dense grid's best. `only` picks starts."""
    case = CASES[name]
    rounds = 1 if "--one-round" in only else ROUNDS
    only = tuple(each for each in only if each != "--one-round")
    header("Start", "Grid's best", "Answers", "Median loss", "Worst loss", "Within 0.15", "Runs")
    for symbol, make, span, freeze, usual in (
        ("ε", epsilon_greedy, (0.001, 0.5), "schedule", (0.5, 0.001)),
        ("γ", mcucbsc, (0.02, 200), (), (0.05, 10, 30)),
    ):
        if not (firsts := [first for first in usual if not only or f"{first:g}" in only]):
            continue
        judged = functools.cache(lambda value, make=make: case.efficiency(make(value)).mean())
        best = max(_dense_grid(case, make, *span), key=judged)
        for first in firsts:
            tune = functools.partial(
                jc.tune, freeze=freeze, rounds=rounds, final_experiments=0, progress=False
            )
            results = [tune(make(first), case.scenario, case.horizon, seed=seed) for seed in SEEDS]
            answers = [jax.tree.leaves(tuned.policy)[0] for tuned in results]
            losses = judged(best) - np.array(list(map(judged, answers)))
            row(
                f"{symbol} = {first:g}",
                f"{judged(best):.2f}% at {best:.2g}",
                f"{min(answers):g} to {max(answers):g}",
                f"{np.median(losses):.2f}",
                f"{losses.max():.2f}",
                f"{(losses <= TOLERANCE).sum()} of {len(SEEDS)}",
                f"{max(tuned.runs for tuned in results)}",
            )


def _dense_grid(
    case: Case, make: Callable[[float], Strategy], low: float, high: float
) -> list[float]:
    """Values 19% apart, around the best of a grid that doubles from `low` to `high`."""
    coarse = low * 2.0 ** np.arange(np.ceil(np.log2(high / low)) + 1)
    centre = max(coarse, key=lambda value: case.efficiency(make(value), 32).mean())
    return [float(f"{centre * 2 ** (step / 4):.2g}") for step in range(-5, 6)]


def slopes(experiments: int = 320) -> None:
    """Points of efficiency per unit of log ε or log γ. The grid's are a cubic's, on nine values."""
    case = CASES["cyclic"]
    offsets = np.linspace(-0.4, 0.4, 9)
    header("At", "Dense grid", "Difference", "Score function")
    for symbol, make, value in (
        ("ε", epsilon_greedy, 0.02),
        ("ε", epsilon_greedy, 0.2),
        ("γ", mcucbsc, 0.1),
        ("γ", mcucbsc, 3),
    ):
        table = [case.efficiency(make(value * np.exp(offset)), experiments) for offset in offsets]
        fitted = np.polyfit(offsets, table, 3)[-2]
        cells = [f"{fitted.mean():.2f} ± {fitted.std(ddof=1) / experiments**0.5:.2f}"]
        for estimator in ("difference", "score") if symbol == "ε" else ("difference",):
            found = gradient(
                make(value),
                case.scenario,
                jax.random.key(0),
                case.horizon,
                experiments=experiments,
                estimator=estimator,
                freeze="schedule" if symbol == "ε" else (),
            )
            mean, error = (
                100 * value * jax.tree.leaves(each)[0]
                for each in (found.gradient, found.standard_error)
            )
            cells.append(f"{mean:.2f} ± {error:.2f}")
        row(f"{symbol} = {value:g}", *[*cells, "none"][:3])


def rivals(parameters: str) -> None:
    """Each search gets a box on a log scale, and as many runs. Tuning starts at random in it."""
    count = int(parameters)
    case, points_per_axis = (CASES["cyclic"], 14) if count == 1 else (CASES["drifting"], 5)
    low, high = np.log([(0.001, 1, 1e-5), (0.5, 1000, 0.1)])[:, :count]  # ε, Δ and 1 − discount.
    grid = list(itertools.product(*np.linspace(low, high, points_per_axis).T))
    judged = functools.cache(lambda policy: case.efficiency(policy).mean())
    scores: dict[str, list[float]] = {"Tuning": [], "Grid": [], "Random": []}
    runs = {}
    for seed in SEEDS:
        first, *random = np.random.default_rng(seed).uniform(low, high, (1 + len(grid), count))
        tuned = jc.tune(
            epsilon_greedy(*np.exp(first)),
            case.scenario,
            case.horizon,
            freeze="schedule" if count == 1 else (),
            rounds=1,
            final_experiments=0,
            seed=seed,
            progress=False,
        )
        scores["Tuning"].append(judged(tuned.policy))
        runs["Tuning"] = tuned.runs
        each = tuned.runs // len(grid)
        for name, points in (("Grid", grid), ("Random", random)):
            policies = [epsilon_greedy(*np.exp(point)) for point in points]
            means = [case.efficiency(policy, each, seed).mean() for policy in policies]
            scores[name].append(judged(policies[np.argmax(means)]))
            runs[name] = each * len(policies)
    header("Method", "Runs", "Mean efficiency", "Worst", "Best")
    for name, found in scores.items():
        error = np.std(found, ddof=1) / len(found) ** 0.5
        mean = f"{np.mean(found):.2f}% ± {error:.2f}"
        row(name, f"{runs[name]:,}", mean, f"{min(found):.2f}%", f"{max(found):.2f}%")


def neural(seeds: str = "5") -> None:
    """Each network is trained with the defaults, and run on CostAwareUCB's experiments."""

    def case(horizon: int = 2000, experiments: int = 64, **changes: Any) -> Case:
        settings: dict[str, Any] = {"files": 160, "capacity": "4%", **changes}
        return Case(jc.Scenario.zipf(**settings), horizon, experiments)

    def judge(name: str, case: Case, policy: Strategy) -> None:
        ours = case.efficiency(policy)
        rival = case.efficiency(jc.CostAwareUCB())
        lead, ci95 = mean_and_ci95(ours - rival)
        row(name, f"{ours.mean():.2f}", f"{rival.mean():.2f}", f"{lead:+.2f} ± {ci95:.2f}")

    home = case(experiments=512)
    trained = []
    header("Case", "Neural", "CostAwareUCB", "Lead")
    for seed in range(int(seeds)):
        start = jc.Neural(weights=jc.Neural(seed=seed).weights)  # A new seed would compile anew.
        began = time.process_time()
        tuned = jc.tune(start, home.scenario, home.horizon, seed=seed, progress=False)
        print(f"{time.process_time() - began:.0f} s of CPU", file=sys.stderr)
        trained.append(tuned.policy)
        judge(f"Seed {seed}", home, trained[-1])
    for name, other in {
        "ρ = 1": case(skew=1),
        "M = 16%": case(capacity="16%"),
        "U = 10": case(max_users=10),
        "w = 10": case(cost_weight=10),
        "N = 200": case(200),
        "N = 20,000": case(20_000),
        "F = 1,000": case(files=1000),
        "`Reshuffle(500)`": case(drift=jc.Reshuffle(500)),
    }.items():
        judge(name, other, trained[0])


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {
        "starts": starts,
        "slopes": slopes,
        "rivals": rivals,
        "neural": neural,
    }
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
