"""The plots that every sweep's folder gets."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.report import escape, measures, style
from jaxcache.report.curves import bars, heat_map, lines, over_time, pattern
from jaxcache.report.dataset import as_dataset, scenario_axes

_MOST_POLICIES = 20
_MOST_HEAT_MAPS = 9


class _Plot(NamedTuple):
    name: str  # The name of the figure's file.
    subject: str
    shown: xr.Dataset
    draw: Callable


def save_overview(results: xr.Dataset, folder: Path) -> list[Path]:
    """Draw each axis in turn, with the others at the first scenario that has run.

    Returns the paths, without suffixes.
    """
    if not results.efficiency.count():
        raise InputError(
            "No run of this sweep has finished, so there is nothing to draw. Run it first."
        )
    results = as_dataset(results)
    sweep_title = json.loads(results.attrs["config"])["title"]
    terms = dict.fromkeys([*scenario_axes(results), "catalogue", "warm_up"])
    written = []
    for name, subject, shown, draw in _plots(results):
        if not shown.efficiency.count():
            continue
        figure = style.hidden_figure()
        ax = draw(shown, ax=figure.add_subplot())
        notes = [] if style.for_paper() else [subject]  # A paper has a caption for that.
        if "policy" not in shown.dims:
            notes.append(shown.label.item())
        fixed = [term for term in terms if term in shown.coords and shown[term].size == 1]
        notes += [f"{term} = {shown[term].item()}" for term in fixed]
        title = style.plain(", ".join(notes), int(11 * figure.get_figwidth()))
        ax.set_title(title, fontsize=style.setting("axes.titlesize", "medium"), loc="left")
        if sweep_title and not style.for_paper():
            source = style.plain(f"From the sweep: {sweep_title}", 90)
            figure.supxlabel(source, x=0.01, ha="left", fontsize="small")
        written.append(folder / escape.file_name(name))
        style.save(figure, written[-1])
    return written


def _plots(results: xr.Dataset) -> Iterator[_Plot]:
    axes = scenario_axes(results)
    others = [dim for dim in results.efficiency.dims if dim not in axes]
    has_run = results.efficiency.notnull().any(others)
    first = dict(zip(axes, np.argwhere(has_run.values)[0], strict=True))

    def along(*kept: str) -> xr.Dataset:
        return results.isel({axis: first[axis] for axis in axes if axis not in kept})

    mean = along().efficiency.fillna(-1e9).mean("experiment").values.ravel()
    best = np.sort(np.argsort(-mean, kind="stable")[:_MOST_POLICIES])
    shown = along().isel(policy=best)
    yield _Plot("efficiency", "Efficiency", shown, bars)
    if measures.final(as_dataset(shown), "write_ratio").count():
        yield _Plot(
            "write-ratio", "Size written to the cache", shown, partial(bars, y="write_ratio")
        )
    if shown.regret.count():
        yield _Plot("regret", "Regret over time", shown, over_time)
    for axis in axes:
        yield _against(axis, along(axis).isel(policy=best))
    if len(axes) > 1:
        for index in best[:_MOST_HEAT_MAPS]:
            name = f"heat-map-{index + 1}-{results.label.values[index]}"
            shown = along(*axes[:2]).isel(policy=index)
            yield _Plot(name, "Efficiency", shown, partial(heat_map, x=axes[0], y=axes[1]))
    yield from _policy_grids(along())


def _policy_grids(results: xr.Dataset) -> Iterator[_Plot]:
    """A heat map for each grid of two parameters, and lines for each with over two values."""
    grids = defaultdict(list)
    for index, policy in enumerate(results.policy.values):
        grids[pattern(str(policy))].append(index)
    parameters = [str(name) for name in results.coords if str(name).startswith("policy.")]
    members = defaultdict(list)
    for number, (spec, indices) in enumerate(grids.items(), 1):
        grid = results.isel(policy=indices)
        varied = [name for name in parameters if np.unique(grid[name]).size > 1]
        for name in varied:
            if np.unique(grid[name]).size > 2:
                members[name].extend(indices)
        if len(varied) == 2:
            draw = partial(heat_map, x=varied[0], y=varied[1])
            yield _Plot(f"heat-map-of-grid-{number}", f"Efficiency of {spec}", grid, draw)
    for name, indices in members.items():
        yield _against(name, results.isel(policy=indices))


def _against(x: str, shown: xr.Dataset) -> _Plot:
    name = x.removeprefix("policy.")
    return _Plot(f"efficiency-by-{name}", f"Efficiency against {name}", shown, partial(lines, x=x))
