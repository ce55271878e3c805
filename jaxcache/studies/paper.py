"""The paper's sweeps, its figures and a report on its claims. Sweeps are in FOLDER/LAYOUT/NAME."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcache import checks
from jaxcache.bounds.theorems import Bounds
from jaxcache.engine.simulate import MAX_EXPERIMENTS, simulate
from jaxcache.errors import unknown
from jaxcache.model.scenario import Scenario
from jaxcache.policies.paper import CUCBSC
from jaxcache.policies.schedules import Every, Sqrt
from jaxcache.report import labels, style
from jaxcache.report.curves import lines, over_time
from jaxcache.report.tables import markdown_grid
from jaxcache.solvers.solver import Exact
from jaxcache.store import storage
from jaxcache.studies.claims import (
    GREEDY,
    INFORMED,
    MCUCBSC,
    MYOPIC,
    NEAR,
    Check,
    claims,
    overall,
    ranges,
)
from jaxcache.sweeps.description import PAPER_POLICIES, describe
from jaxcache.sweeps.folder import CONFIG, load
from jaxcache.sweeps.report import write_report
from jaxcache.sweeps.reuse import IfChanged
from jaxcache.sweeps.run import run_each

REPORT = "report.md"
LAYOUTS = ("shuffled", "cyclic")
# Each axis in full, and for a quick run. Quick axes of one length share a compiled program.
AXES: dict[str, tuple[list, list]] = {
    "skew": ([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4], [0, 1, 2, 4]),
    "capacity": (["1%", "2%", "4%", "6%", "8%", "10%"], ["1%", "4%", "6%", "10%"]),
    "mean_users": ([1, 2, 4, 8, 16, 32, 64], [1, 2, 4, 16]),
    "files": ([48, 104, 200, 400, 800, 1600], [48, 400, 1600]),
}
NAMES = ("time", *AXES)
_FIGURES = {  # Each figure's sweep, and the total that it shows over time.
    "1a": ("time", "regret"),
    "1b": ("time", "switching_regret"),
    "1c": ("time", "sampling_regret"),
    "2a": ("skew", None),
    "2b": ("capacity", None),
    "3a": ("mean_users", None),
    "3b": ("files", None),
}
_THEOREMS = (
    (Sqrt(2.5), Bounds.theorem_1, "Theorem 1", "#D55E00"),
    (Every(10), Bounds.theorem_2, "Theorem 2", "#0072B2"),
)

ByLayout = dict[str, dict[str, xr.Dataset]]  # Results by layout, and then by sweep.


def settings(name: str, quick: bool = False) -> dict[str, Any]:
    """One sweep, without its layout, experiments and seed. `sweeps/` has the same as files."""
    if name == "time":
        return {"policy": list(PAPER_POLICIES), "baseline": "Greedy()", "checkpoints": 100}
    labelled = {INFORMED, MCUCBSC, GREEDY, MYOPIC}
    policies = [policy for policy in PAPER_POLICIES if policy.keys() <= labelled]
    share = {"capacity": "4%"} if name == "files" else {}
    return {"policy": policies, "baseline": "Greedy()", name: AXES[name][quick], **share}


def reproduce(
    out: Path,
    layouts: Sequence[str],
    quick: bool,
    experiments: int,
    seed: int,
    scheduler: str | None,
    if_changed: IfChanged,
) -> str:
    """Run what `out` lacks, draw the figures, write the report, and return its verdicts."""
    for layout in layouts:
        if layout not in LAYOUTS:
            raise unknown("layout", layout, LAYOUTS)
    experiments = checks.whole("experiments", experiments, 2, MAX_EXPERIMENTS)
    shared = {"experiments": experiments, "seed": seed}
    sweeps = {
        out / layout / name: describe(settings(name, quick) | shared | {"layout": layout})
        for layout in layouts
        for name in NAMES
    }
    for place, found in run_each(sweeps, scheduler, if_changed):
        write_report(found, place, plots=False)
    results = stored(out)
    draw(results, out)
    # The axes span many decades, so more experiments would move no line.
    style.save(bounds_figure(min(experiments, 64), 50_000, seed), out / "bounds")
    return write_verdicts(results, out)


def stored(folder: Path) -> ByLayout:
    found: ByLayout = {}
    for layout in LAYOUTS:
        for name in NAMES:
            if (folder / layout / name / CONFIG).exists():
                found.setdefault(layout, {})[name] = load(folder / layout / name)
    return found


def draw(results: ByLayout, folder: Path) -> list[Path]:
    """Draw each figure that has results, with a panel for each layout. Returns their paths."""
    written = []
    for number, (name, total) in _FIGURES.items():
        panels = {
            layout: sweeps[name]
            for layout, sweeps in results.items()
            if name in sweeps and sweeps[name].efficiency.count()
        }
        if not panels:
            continue
        figure = style.hidden_figure((2.6 + 4 * len(panels), 3.8))
        shape = (1, len(panels))
        if figure.get_figwidth() < 2.5 * len(panels):  # A page's column fits only one abreast.
            shape = (len(panels), 1)
            figure.set_figheight(0.8 * len(panels) * figure.get_figheight())
        row = figure.subplots(*shape, sharey=True, squeeze=False).ravel()
        for ax, (layout, sweep) in zip(row, panels.items(), strict=True):
            _panel(ax, sweep, name, total)
            title = layout.title() if style.for_paper() else f"Figure {number}, {layout}"
            ax.set_title(f"{title} layout", fontsize="medium", loc="left")
            ax.label_outer()
            if ax is not row[-1] and (legend := ax.get_legend()):
                legend.remove()
        written.append(folder / f"figure-{number}")
        style.save(figure, written[-1])
    return written


def _panel(ax: Axes, sweep: xr.Dataset, name: str, total: str | None) -> None:
    if total is None:
        lines(sweep, name, ax=ax)
        ax.axhline(0, color="0.5", lw=0.8, zorder=0)
        return
    learners = sweep.isel(policy=sweep.label.values != INFORMED)
    if learners.efficiency.count():
        over_time(learners, total, ax=ax)
    if total != "sampling_regret":  # CUCB would flatten all the others.
        ax.set_yscale("log")


def bounds_figure(experiments: int, horizon: int, seed: int) -> Figure:
    """The bounds beside the means of CUCBSC on four unit files, for each theorem's schedule."""
    scenario = Scenario(sizes=[1] * 4, popularity=np.arange(1.0, 5) ** -2, capacity=1, max_users=10)
    periods = np.unique(np.geomspace(scenario.files + 1, horizon, 60).round()).tolist()
    options: Any = {"checkpoints": periods, "baseline": 1, "bad_below": 1, "progress": False}
    figure = Figure(figsize=(8, 6), layout="constrained")
    quantities = ("bad_periods", "sampling_regret", "switching_regret", "regret")
    panels = dict(zip(quantities, figure.subplots(2, 2, sharex=True).flat, strict=True))
    legend = []
    for schedule, theorem, name, colour in _THEOREMS:
        policy = CUCBSC(schedule, solver=Exact(), start="single")
        result = simulate(scenario, policy, horizon, experiments, seed, **options)
        bounds = Bounds(scenario, policy)
        for quantity, ax in panels.items():
            ax.loglog(periods, getattr(result, quantity).mean(axis=0), color=colour)
            ax.loglog(periods, getattr(bounds, quantity)(periods), "--", color=colour)
        panels["regret"].loglog(periods, theorem(bounds, periods), ":", color=colour)
        legend.append(Line2D([], [], color=colour, linewidth=6, label=f"{schedule!r}, {name}"))

    for quantity, ax in panels.items():
        ax.set_ylabel(labels.name(quantity))
        ax.set_xlabel("Period t" if ax.get_subplotspec().is_last_row() else "")
        ax.grid(alpha=0.3)
    dashes: Any = {"-": f"Mean of {experiments:,} runs", "--": "Bound", ":": "Theorem"}
    legend += [Line2D([], [], color="black", ls=dash, label=dashes[dash]) for dash in dashes]
    figure.legend(
        handles=legend, loc="outside lower center", ncols=5, frameon=False, fontsize="small"
    )
    figure.suptitle(
        "CUCBSC and its bounds: exact solver, four unit files, M = 1, U = 10, ρ = 2, w = 1"
    )
    return figure


def write_verdicts(results: ByLayout, folder: Path) -> str:
    """Write the report on the layouts that are complete, and return its table of verdicts."""
    checked = {}
    runs = []
    for layout, sweeps in results.items():
        if sum(sweep.attrs["finished"] for sweep in sweeps.values()) == len(NAMES):
            checked[layout] = claims(sweeps)
            config = json.loads(sweeps["time"].attrs["config"])
            runs.append(f"{layout}: {config['experiments']} experiments, seed {config['seed']}")
    if not checked:
        return "No layout is finished, so there are no verdicts yet. Run `jaxcache paper` again."

    rows = [
        [str(number), claim, *(overall(found[claim]) for found in checked.values())]
        for number, claim in enumerate(next(iter(checked.values())), 1)
    ]
    verdicts = markdown_grid(["#", "Claim", *map(str.title, checked)], rows)
    parts = [
        "# The paper's claims",
        f"Runs: {'; '.join(runs)}. The policies have the paper's solver, `Greedy()`, and its "
        'start, "single". Regret is against the greedy solver on the true θ, and '
        "efficiency is in percent. A check holds or fails when its whole 95% interval lies on one "
        "side, and is otherwise unclear. A claim is as good as its worst check. "
        f'"Near" and "about" mean within {NEAR:.0%} of the value that is named.',
        verdicts,
    ]
    by_layout = [ranges(results[layout]) for layout in checked]
    rows = [[*same[0][:2], *(row[2] for row in same)] for same in zip(*by_layout, strict=True)]
    parts += [
        "## Where claims 6 and 11 hold",
        "The paper names no range of ρ or F. Each part holds at these of the values that we try.",
        markdown_grid(["#", "Part", *map(str.title, checked)], rows),
    ]
    for layout, found in checked.items():
        rows = [
            [str(number), check.statement, _interval(check), check.verdict]
            for number, each in enumerate(found.values(), 1)
            for check in each
        ]
        parts.append(f"## Checks in the {layout} layout")
        parts.append(markdown_grid(["#", "Check", "Found", "Verdict"], rows))
    storage.write(folder / REPORT, "\n\n".join(parts) + "\n")
    return verdicts


def _interval(check: Check) -> str:
    digits = 0 if abs(check.mean) + check.half >= 1000 else 2
    return f"{check.mean:,.{digits}f} ± {check.half:,.{digits}f}"
