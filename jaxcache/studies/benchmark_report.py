"""A benchmark's folder: its sweeps joined, and each policy's gap as tables and a figure."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.image import AxesImage

from jaxcache.bounds import eviction
from jaxcache.errors import InputError
from jaxcache.report import escape, estimates, labels, style
from jaxcache.report.dataset import TOTALS, as_dataset
from jaxcache.report.summary import as_csv
from jaxcache.report.tables import markdown_grid, to_latex, to_markdown
from jaxcache.store import formats, storage
from jaxcache.store.migrations import migrate
from jaxcache.sweeps.folder import CONFIG, load

REPORT = "benchmark.md"
_INDEX = "benchmark.json"
_TITLES = {"hits": "From hits alone", "full": "With full feedback"}
_MEANING = (
    "The gap is the baseline's efficiency less the policy's, in percentage points, so lower is "
    "better. The baseline knows the demand and loads for free. On synthetic demand it holds the "
    "best set of each moment. On given requests, such as a log's, it holds the best fixed set, "
    "which a policy can beat. The write ratio is the size loaded over the size requested."
)
_SHADES = (0, 1, 2, 5, 10, 20, 50)  # The gaps, in points, at which the figure's colour changes.
_BELOW_ZERO = "#CFE5F5"
_MARKS = (
    "Bold: the best, by a paired test at the 5% level. A dash: not run.\n"
    "†: the best, and those that the test cannot tell from it."
)
_OURS = "AdaptiveUCB("
_OF_POLICY = ("label", "learner", "solver")

ByFeedback = dict[str, xr.Dataset]


class Index(NamedTuple):
    """What a benchmark last ran. It says enough to report on it, even once its suite is gone."""

    suite: str
    solver: str
    scenarios: list[str]
    feedback: list[str]
    logs: list[str]  # The scenarios that the user added.
    in_hindsight: list[str]  # As in `Suite`.
    migrated: bool = False  # Whether an older release stored it, so that it cannot resume.


def place(out: Path, feedback: str, scenario: str) -> Path:
    return out / feedback / escape.file_name(scenario)


def write_index(index: Index, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    formats.write(out / _INDEX, index._asdict())


def read_index(out: Path) -> Index | None:
    """The folder's index, if it is a benchmark's."""
    if (out / _INDEX).exists():
        content = formats.read(out / _INDEX, "benchmark")
    else:  # Format 2 had no index, one suite, and each policy's own solver.
        found = [path for kind in _TITLES for path in sorted(out.glob(f"{kind}/*/{CONFIG}"))]
        if not found:
            return None
        names = list(dict.fromkeys(path.parent.name for path in found))
        implied = {"suite": "standard-1", "solver": "own", "scenarios": names}
        content = migrate("benchmark", implied | {"format": 2, "feedback": list(_TITLES)}, out)
    if not content.keys() >= set(Index._fields):
        raise InputError(
            f"{out / _INDEX} does not describe a benchmark. "
            "Restore it from a copy, or choose another --out."
        )
    return Index(*(content[name] for name in Index._fields))


def stored(out: Path) -> ByFeedback:
    """What a folder holds, finished or not. It is empty if the folder is no benchmark's."""
    index = read_index(out)
    if index is None:
        return {}
    keys = [(feedback, name) for feedback in index.feedback for name in index.scenarios]
    sweeps = {key: load(place(out, *key)) for key in keys if (place(out, *key) / CONFIG).exists()}
    return joined(sweeps, index)


def joined(sweeps: Mapping[tuple[str, str], xr.Dataset], index: Index) -> ByFeedback:
    """Sweeps by feedback and scenario, as a Dataset for each feedback."""
    by_feedback = {}
    for feedback in dict.fromkeys(kind for kind, _ in sweeps):
        cases = {name: each for (kind, name), each in sweeps.items() if kind == feedback}
        count = max(each.sizes["checkpoint"] for each in cases.values())
        parts = [
            _case(each, index.in_hindsight, count, name in index.logs)
            for name, each in cases.items()
        ]
        # Not every scenario has every row: eviction rules need an order of requests.
        rows = pd.concat(part.policy.to_dataframe("name") for part in parts).drop_duplicates("name")
        rows = rows.sort_values("learner", ascending=False, kind="stable")
        parts = [part.drop_vars(_OF_POLICY).reindex(policy=rows.index) for part in parts]
        results = xr.concat(parts, "scenario", data_vars="all", coords="all", join="outer")
        of_policy = {name: ("policy", rows[name].to_numpy()) for name in _OF_POLICY}
        results = results.assign_coords(of_policy | {"scenario": list(cases)})
        by_feedback[feedback] = results.assign_attrs(suite=index.suite)
    return by_feedback


def _case(sweep: xr.Dataset, in_hindsight: list[str], checkpoints: int, is_log: bool) -> xr.Dataset:
    """One sweep, with only what all have, and with each grid in hindsight at its best setting."""
    results = as_dataset(sweep)
    if "period" in results.coords:  # A replay adds the best fixed set, which is the baseline here.
        results = results.isel(policy=slice(1, None))
    if "cost_on_miss" not in results:
        results["cost_on_miss"] = 0 * results.cost
    results = results[["efficiency", *TOTALS, "cost_on_miss"]].drop_attrs()
    kept = {*_OF_POLICY, "policy", "experiment", "t", "horizon", "cost_weight"}
    results = results.drop_vars(results.coords.keys() - kept)
    results = results.isel(checkpoint=np.arange(checkpoints).clip(max=results.t.size - 1))

    specs = results.policy.values.astype(object)
    names, shown = specs.copy(), results.label.values.astype(object)
    mean = results.efficiency.fillna(-np.inf).mean("experiment").values
    wanted = np.ones(len(specs), bool)
    for label in in_hindsight:
        grid = np.flatnonzero([each.startswith(f"{label}: ") for each in shown])
        if grid.size:
            best = grid[mean[grid].argmax()]
            wanted[grid] = grid == best
            names[best] = f"{specs[best].partition('(')[0]}() as {label}"
            shown[best] = label
    results = results.assign(spec=("policy", specs))
    results = results.assign_coords(policy=names, label=("policy", shown), replayed=is_log)
    return results.isel(policy=wanted)


def as_markdown(by_feedback: ByFeedback) -> str:
    first = next(iter(by_feedback.values()))
    parts = [f"# The suite {first.attrs['suite']}", _MEANING]
    solvers = {solver for each in by_feedback.values() for solver in each.solver.values} - {""}
    if len(solvers) == 1:
        parts.append(f"Every policy has the solver {escape.markdown(solvers.pop())}.")
    for feedback, results in by_feedback.items():
        parts.append(f"## {escape.markdown(_heading(feedback, results))}")
        parts += _wins_and_losses(results)
        parts += [to_markdown(results, name).rstrip() for name in ("gap", "write_ratio")]
    return "\n\n".join(parts) + "\n"


def _wins_and_losses(results: xr.Dataset) -> list[str]:
    """AdaptiveUCB against its best rival in each scenario, eviction rules included."""
    ours = np.flatnonzero([name.startswith(_OURS) for name in results.policy.values])[:1]
    if not ours.size or results.sizes["policy"] == 1:
        return []
    is_rival = np.arange(results.sizes["policy"]) != ours
    rival = estimates.best(results.assign_coords(learner=("policy", is_rival)), "gap", lowest=True)
    gaps = 100 * estimates.estimate(results, "gap").mean.transpose("scenario", "policy").values
    behind = estimates.estimate(results, "gap", rival)
    deficits, halves = (100 * part.isel(policy=ours.item()).values for part in behind)
    names = list(map(escape.markdown, labels.policies(results)))

    rows = []
    for row, best in enumerate(rival.policy.values):
        lead, half = -deficits[row], halves[row]
        verdict = "win" if lead > half else "**loss**" if lead < -half else "unclear"
        numbers = [f"{gaps[row, best]:z.2f}", f"{lead:+z.2f} ± {half:.2f}".removesuffix(" ± nan")]
        scenario = escape.markdown(results.scenario.values[row])
        rows.append([scenario, names[best], *(n.replace("-", "−") for n in numbers), verdict])
    heads = ["Scenario", "Best rival", "Its gap", f"Lead of {names[ours.item()]}", "Verdict"]
    return [markdown_grid(heads, rows)]


def _heading(feedback: str, results: xr.Dataset) -> str:
    alone = results.scenario.size == 1
    return f"{_TITLES[feedback]}: {results.scenario.item()}" if alone else _TITLES[feedback]


def write(by_feedback: ByFeedback, out: Path) -> None:
    """Write the tables as Markdown, LaTeX and CSV, and the figure."""
    frames = []
    for feedback, results in by_feedback.items():
        tables = "\n".join(to_latex(results, name) for name in ("gap", "write_ratio"))
        heading = escape.latex(_heading(feedback, results))
        storage.write(out / f"benchmark-{feedback}.tex", f"% {heading}\n{tables}")
        columns: dict[str, xr.DataArray] = {}
        for name, scale in (("gap", 100), ("efficiency", 1), ("write_ratio", 1)):
            mean, half = estimates.estimate(results, name)
            columns |= {name: scale * mean, f"{name}_ci95": scale * half}
        frame = estimates.as_rows(results, columns | {"spec": results.spec})
        frame = frame.assign(feedback=feedback, policy=frame.spec).dropna(subset="policy")
        frames.append(frame[["feedback", "scenario", "policy", "label", *columns, "solver"]])
    storage.write(out / "benchmark.csv", as_csv(pd.concat(frames)))
    storage.write(out / REPORT, as_markdown(by_feedback))
    draw(by_feedback, out)


def draw(by_feedback: ByFeedback, out: Path) -> Path:
    """Draw each policy's gap in each scenario. Returns the path, without a suffix."""
    rows = [each.sizes["policy"] for each in by_feedback.values()]
    columns = max(each.sizes["scenario"] for each in by_feedback.values())
    size = (3 + 0.55 * max(columns, 5), 1.3 + sum(1.1 + 0.27 * count for count in rows))
    figure = style.hidden_figure(size)
    if style.for_paper():  # The page sets the width alone.
        figure.set_figheight(0.5 + 0.62 * size[1])
    panels = figure.subplots(len(rows), squeeze=False, height_ratios=rows)[:, 0]
    for ax, (feedback, results) in zip(panels, by_feedback.items(), strict=True):
        image = _panel(ax, results)
        ax.set_title(_TITLES[feedback], size="medium")
    bar = figure.colorbar(image, ax=list(panels), location="bottom", aspect=40, pad=0.02)
    bar.set_label("Gap in points (lower is better)")
    figure.supxlabel(_MARKS, size="small")
    style.save(figure, out / "benchmark")
    return out / "benchmark"


def _panel(ax: Axes, results: xr.Dataset) -> AxesImage:
    """A cell for each policy and scenario, which prints the gap and is coloured by that number."""
    gaps = 100 * estimates.estimate(results, "gap").mean.transpose("policy", "scenario").values
    is_narrow = ax.figure.bbox.width / ax.figure.dpi < 0.45 * gaps.shape[1]
    size = "x-small" if is_narrow else "small"
    is_whole = is_narrow & (abs(gaps) >= 9.95)
    gaps = np.where(is_whole, gaps.round(), gaps.round(1))
    reds = colormaps["OrRd"](np.linspace(0.08, 0.95, len(_SHADES)))
    colours = ListedColormap([_BELOW_ZERO, *map(tuple, reds)])
    shades = BoundaryNorm(_SHADES, colours.N, extend="both")
    image = ax.imshow(gaps, cmap=colours, norm=shades, aspect="auto")
    leads = _leaders(results)
    is_shared = leads.sum(axis=0) > 1
    for cell, gap in np.ndenumerate(gaps):
        row, column = cell
        number = f"{gap:z.{0 if is_whole[cell] else 1}f}".replace("-", "−")
        mark = "†" if leads[cell] and is_shared[column] else ""
        ax.text(
            column,
            row,
            number + mark if np.isfinite(gap) else "–",
            color="white" if gap >= _SHADES[-2] else "black",
            weight="bold" if leads[cell] and not is_shared[column] else "normal",
            size=size,
            ha="center",
            va="center",
        )
    shared = labels.shared_settings(set(results.policy.values))
    names = [labels.without(name, shared) for name in labels.policies(results)]
    names = [style.plain(name.removesuffix(eviction.SUFFIX), 36) for name in names]
    ax.set_yticks(range(len(names)), names, size=size)
    scenarios = [style.plain(name, 24) for name in results.scenario.values]
    ax.set_xticks(range(len(scenarios)), scenarios, size=size, ha="right", rotation_mode="anchor")
    ax.tick_params("x", labelrotation=50 if is_narrow else 30)
    ax.grid(False)
    return image


def _leaders(results: xr.Dataset) -> np.ndarray:
    """[policies, scenarios] whether no paired test puts a policy behind the best of several."""
    everyone = results.assign_coords(learner=("policy", np.ones(results.sizes["policy"], bool)))
    behind = estimates.estimate(results, "gap", estimates.best(everyone, "gap", lowest=True))
    has_rivals = behind.mean.notnull() & (behind.mean.count("policy") > 1)
    leads = has_rivals & ~(behind.mean > behind.half)
    return leads.transpose("policy", "scenario").values
