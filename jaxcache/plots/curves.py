"""Plots of a sweep's results. Each takes a Dataset, or a selection from one, and returns its axes."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from jaxcache.analysis.summary import summarize, with_interval
from jaxcache.errors import InputError, unknown
from jaxcache.plots import style

_NAMES = {
    "skew": "Skew ρ",
    "files": "Files F",
    "capacity": "Capacity M",
    "max_users": "Most users U",
    "mean_users": "Mean users Ū",
    "cost_weight": "Cost weight w",
    "horizon": "Horizon N",
    "policy.epsilon": "ε",
    "policy.schedule.gamma": "γ",
    "policy.schedule.periods": "Δ",
}
_SHARES = ("efficiency", "difference", "byte_hit_ratio", "object_hit_ratio")


def lines(results: xr.Dataset, x: str, y: str = "efficiency", *, ax: Axes | None = None) -> Axes:
    """`y` against an axis of the sweep or a policy parameter (such as "policy.epsilon"), with 95% bands."""
    ax, frame = style.axes(ax), _frame(results, [x], y)
    places, ticks = _places(frame[x])
    frame = frame.assign(place=frame[x].map(places)).sort_values("place", kind="stable")
    series = list(frame.groupby(_series(results, frame, [x]), sort=False))
    for (label, rows), look in zip(series, style.line_styles(rows.policy.iloc[0] for _, rows in series), strict=True):
        ax.plot(rows.place, rows["mean"], label=style.plain(label), markersize=4, **look)
        ax.fill_between(
            rows.place, rows["mean"] - rows.half, rows["mean"] + rows.half, color=look["color"], alpha=0.2, lw=0
        )
    values = np.array(sorted(places.values()))
    if (
        ticks is None
        and values[0] > 0
        and len(values) > 2
        and values[-1] / values[0] >= 20
        and np.median(values) < values[-1] / 4
    ):
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set_xticks(values[:: -(-len(values) // 10)], [f"{value:g}" for value in values[:: -(-len(values) // 10)]])
    elif ticks is not None:
        ax.set_xticks(list(places.values()), ticks)
    _finish(ax, _name(x), y)
    return ax


def heat_map(results: xr.Dataset, x: str, y: str, value: str = "efficiency", *, ax: Axes | None = None) -> Axes:
    """`value` over two axes or policy parameters. Select one value of everything else first."""
    ax, frame = style.axes(ax), _frame(results, [x, y], value)
    if frame.duplicated([x, y]).any():
        raise InputError(f"More than {x} and {y} varies. Select the rest first, as in results.isel(policy=0).")
    grid = frame.pivot(index=y, columns=x, values="mean").loc[list(_places(frame[y])[0]), list(_places(frame[x])[0])]
    image = ax.imshow(grid, origin="lower", aspect="auto", cmap="cividis")
    for set_ticks, labels in ((ax.set_xticks, grid.columns), (ax.set_yticks, grid.index)):
        every = -(-len(labels) // 12)
        set_ticks(range(0, len(labels), every), [_text(label) for label in labels[::every]])
    for (row, column), mean in np.ndenumerate(grid.to_numpy() if grid.size <= 80 else []):
        shade = "black" if np.asarray(image.norm(mean)) > 0.5 else "white"
        ax.text(column, row, f"{mean:.3g}", ha="center", va="center", color=shade, fontsize="small")
    ax.figure.colorbar(image, ax=ax, label=_name(value))
    ax.set(xlabel=_name(x), ylabel=_name(y))
    return ax


def over_time(results: xr.Dataset, y: str = "regret", *, ax: Axes | None = None) -> Axes:
    """Each policy's regret, or another running total, against time, in one scenario."""
    ax, results = style.axes(ax), _one_scenario(results)
    if y not in (totals := [str(name) for name in results.data_vars if "checkpoint" in results[name].dims]):
        raise unknown("running total", y, totals)
    mean, half = (part.transpose("policy", ...).values for part in with_interval(results[y]))
    labels = np.atleast_1d(results.label)
    for label, middle, width, look in zip(labels, mean, half, style.line_styles(results.policy.values), strict=True):
        if np.isfinite(middle).any():
            look["marker"] = "o" if len(middle) == 1 else None
            ax.plot(results.t, middle, label=style.plain(label), **look)
            ax.fill_between(results.t, middle - width, middle + width, color=look["color"], alpha=0.2, lw=0)
    _finish(ax, "Period t", y)
    return ax


def bars(results: xr.Dataset, y: str = "efficiency", *, ax: Axes | None = None) -> Axes:
    """Each policy's `y` in one scenario, with its 95% interval."""
    ax, frame = style.axes(ax), _frame(_one_scenario(results), [], y)
    drawn = ax.barh(
        range(len(frame)), frame["mean"], xerr=frame.half.fillna(0), color=list(map(style.colour, frame.policy))
    )
    ax.bar_label(drawn, [f"{mean:.3g}" for mean in frame["mean"]], padding=3, fontsize="small")
    ax.set_yticks(range(len(frame)), [style.plain(label) for label in frame.label], fontsize="small")
    ax.invert_yaxis()
    ax.axvline(0, color="0.5", lw=0.8)
    ax.margins(x=0.12)
    ax.set_xlabel(_name(y))
    return ax


def scenario_axes(results: xr.Dataset) -> list[str]:
    return [
        str(dim) for dim in results.efficiency.dims if dim not in ("policy", "experiment") and results.sizes[dim] > 1
    ]


def pattern(policy: str) -> str:
    """A spelling with its numbers blanked, which the settings of one policy grid share."""
    return re.sub(r"(?<![\w.])-?\d[\d.]*(e[-+]?\d+)?", "·", policy)


def _one_scenario(results: xr.Dataset) -> xr.Dataset:
    if axes := scenario_axes(results):
        raise InputError(f"This plot shows one scenario, but {axes[0]} varies. Select one: results.isel({axes[0]}=0).")
    results = results if "policy" in results.dims else results.expand_dims("policy")
    return results.squeeze([dim for dim in results.efficiency.dims if dim not in ("policy", "experiment")])


def _frame(results: xr.Dataset, axes: list[str], y: str) -> pd.DataFrame:
    frame = summarize(results)
    frame["capacity"] = frame.get("capacity_given", frame.capacity)
    for name in set(axes) - set(map(str, results.coords)):
        raise unknown("axis", name, map(str, results.coords))
    if f"{y}_ci95" not in frame:
        raise unknown("measure", y, [name.removesuffix("_ci95") for name in frame.columns if name.endswith("_ci95")])
    scale = 100 if y in _SHARES else 1
    return frame.assign(mean=scale * frame[y], half=scale * frame[f"{y}_ci95"]).dropna(subset=axes)


def _series(results: xr.Dataset, frame: pd.DataFrame, drawn: list[str]) -> pd.Series:
    """Each row's line: its policy, and its value on every axis that is not drawn."""
    others, names = [axis for axis in scenario_axes(results) if axis not in drawn], frame.label
    if drawn[0].startswith("policy."):
        names = frame.policy.map(pattern)
        parameters = [name for name in frame.columns if name.startswith("policy.") and name not in drawn]
        others += [name for name in parameters if frame[name].groupby(names).nunique().max() > 1]
    elif frame.policy.nunique() > names.nunique():
        names = names + ": " + frame.policy
    for other in others:
        names = names + [f", {_name(other)} = {_text(value)}" if pd.notna(value) else "" for value in frame[other]]
    return names


def _places(column: pd.Series) -> tuple[dict[Any, float], list[str] | None]:
    """Where each value of an axis goes, in rising order, and tick labels unless they are plain numbers."""
    values = list(dict.fromkeys(column))
    if pd.api.types.is_numeric_dtype(column):
        return {value: float(value) for value in sorted(values)}, None
    if all(re.fullmatch(r"[\d.]+%", value) for value in values):
        values.sort(key=lambda value: float(value[:-1]))
        return {value: float(value[:-1]) for value in values}, values
    return {value: float(index) for index, value in enumerate(values)}, list(map(_text, values))


def _finish(ax: Axes, x_label: str, y: str) -> None:
    ax.set(xlabel=x_label, ylabel=_name(y))
    ax.grid(alpha=0.25)
    if y not in _SHARES:
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    if 0 < len(ax.lines) <= 20:
        style.legend(ax)


def _name(key: str) -> str:
    return _NAMES.get(key) or key.removeprefix("policy.").replace("_", " ").capitalize() + " (%)" * (key in _SHARES)


def _text(value: Any) -> str:
    return style.plain(f"{value:g}" if isinstance(value, float) else value)
