"""Every policy on synthetic, drifting and real demand: the tables and the figure of docs/policies.md.

Each sweep is stored, so the command resumes.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import timing
import tyro
import xarray as xr
from matplotlib.figure import Figure

import jaxcache as jc
from jaxcache.intervals import mean_and_ci95
from jaxcache.paper import grids
from jaxcache.plots import style
from jaxcache.running import devices

INFORMED, OURS, MCUCBSC = "Informed(solver=SkipMisfits())", "CostAwareUCB(Every(10))", "MCUCBSC(Every(10))"
SKIPPING = "MCUCBSC(Every(10), solver=SkipMisfits())"
PAPER = [MCUCBSC, "EpsilonGreedy(0.1, Every(10))", "Myopic(Every(10))"]
LEARNERS = [OURS, *PAPER, SKIPPING, "Thompson(Every(10))", "KLUCB(Every(10))", "FixedRandom()"]
FORGETTING = [f"{name}(Every(10), discount=0.9995)" for name in ("CostAwareUCB", "MCUCBSC")]
WEIGHTS = [0, 1, 10]
DRIFTS = ["none", "Reshuffle(10000)", "Crossfade(10000)", "RiseAndFade(2000)"]
OTHERS: dict[str, dict[str, Any]] = {
    "Unit sizes": {"sizes": [1], "capacity": 16},
    "Log-normal sizes": {"sizes": np.ceil(np.random.default_rng(0).lognormal(3, 1.5, 400)), "capacity": "4%"},
    "Sizes 1 and 100": {"sizes": [1, 100], "capacity": "4%"},
    "N = 200": {"horizon": 200},
    "N = 2,000": {"horizon": 2000},
    "N = 200,000": {"horizon": 200_000},
    "Ū = 1, w = 10": {"mean_users": 1, "cost_weight": 10},
    "Ū = 1, w = 10, ρ = 0": {"mean_users": 1, "cost_weight": 10, "skew": 0},
}


def cell(values: Any) -> str:
    mean, half = mean_and_ci95(100 * np.asarray(values))
    return f"{mean:.1f} ± {half:.1f}".replace("-", "−")


def main(logs: tuple[tuple[Path, str], ...] = (), experiments: int = 32, out: Path = Path("results/policies")) -> None:
    """Print the tables, and save the figure in `out`.

    Args:
        logs: pairs of a log and its period, such as: access.log 1min ratings.dat 1h.
        experiments: of each setting.
        out: the folder for the sweeps.
    """
    devices.prepare()

    def sweep(name: str, **settings: Any) -> xr.Dataset:
        settings = {"experiments": experiments, "checkpoints": 1, "baseline": "Greedy()"} | settings
        return jc.sweep(**settings, out=out / style.file_name(name), progress=False)  # type: ignore[arg-type]

    compare(sweep, logs)
    losses(sweep)
    across_the_paper(sweep, out)
    rows = []
    for name, settings in OTHERS.items():
        found = sweep(name, policy=[INFORMED, OURS, *PAPER], **settings).efficiency
        rows.append([name, cell(found.sel(policy=INFORMED)), cell(found.sel(policy=OURS)), cell(papers_best(found))])
    timing.print_table(["Efficiency, %", "Informed", "CostAwareUCB", "The paper's best"], rows)


def compare(sweep: Any, logs: tuple[tuple[Path, str], ...]) -> None:
    columns = {}
    for drift in DRIFTS:
        settings = {"drift": drift, "skew": 0.56 if drift == "none" else 0.8}
        hits = sweep(drift, policy=[INFORMED, *LEARNERS, *FORGETTING], **settings)
        full = sweep(f"{drift} full", policy=["LFU()", "LFU(discount=0.9995)"], feedback="full", **settings)
        columns["Default" if drift == "none" else drift] = [hits.efficiency, full.efficiency]
    for log, period in logs:
        hits = sweep(log.name, log=log, period=period, policy=[*LEARNERS, *FORGETTING])
        lfu = ["LFU()", "LFU(discount=0.9995)"]
        full = sweep(f"{log.name} full", log=log, period=period, policy=lfu, feedback="full", eviction=False)
        columns[f"{log.name}, {period}"] = [hits.efficiency, full.efficiency]
    table = pd.DataFrame(
        {name: {runs.policy.item(): cell(runs) for part in parts for runs in part} for name, parts in columns.items()}
    )
    order = dict.fromkeys(policy for parts in columns.values() for part in parts for policy in part.policy.values)
    timing.print_table(["Efficiency, %", *table], [[name, *table.fillna("").loc[name]] for name in order])


def losses(sweep: Any) -> None:
    default = sweep("losses", policy=[INFORMED, OURS, MCUCBSC, SKIPPING], experiments=512).efficiency
    for policy in (OURS, MCUCBSC, SKIPPING):
        mean, half = mean_and_ci95(100 * (default.sel(policy=INFORMED) - default.sel(policy=policy)))
        print(f"{policy} loses {mean:.2f} ± {half:.2f} points in the default scenario.")
    print()


def across_the_paper(sweep: Any, out: Path) -> None:
    """Each point of Figures 2a to 3b, at three cost weights. The figure shows w = 1."""
    figure, rows = Figure((11, 5.6), layout="constrained"), []
    for panels, layout in zip(figure.subplots(2, len(grids.AXES)), grids.LAYOUTS, strict=True):
        points = []
        for ax, name in zip(panels, grids.AXES, strict=True):
            settings = {"policy": [INFORMED, OURS, *PAPER], "layout": layout, "cost_weight": WEIGHTS}
            results = sweep(f"{layout} {name}", **grids.settings(name) | settings)
            points += list(results.efficiency.transpose(name, ...))
            jc.plots.lines(results.sel(cost_weight=1), name, ax=ax)
            ax.get_legend().remove()
            ax.set(title=layout, ylim=(max(ax.get_ylim()[0], -15), None))
            ax.tick_params("x", labelsize="small")
        for weight in WEIGHTS:
            found = [point.sel(cost_weight=weight) for point in points]
            ours = [point.sel(policy=OURS) for point in found]
            leads = [own - papers_best(point) for own, point in zip(ours, found, strict=True)]
            rows.append([layout, weight, cell(min(ours, key=np.mean)), cell(min(leads, key=np.mean))])
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=8
    )
    style.save(figure, out / "policies")
    timing.print_table(["Layout", "w", "Least efficiency, %", "Least lead over the paper's best"], rows)


def papers_best(efficiency: xr.DataArray) -> xr.DataArray:
    return max(efficiency.sel(policy=PAPER), key=np.mean)


if __name__ == "__main__":
    tyro.cli(main)
