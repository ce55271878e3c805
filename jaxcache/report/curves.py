"""Plots of means with 95% intervals. Each takes what `summarize` takes, and returns its axes."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullLocator

from jaxcache.errors import InputError, unknown
from jaxcache.report import escape, estimates, labels, legends, measures, palette, style
from jaxcache.report.dataset import REPORT, Results, as_dataset, other_axes, scenario_axes
from jaxcache.report.estimates import Reference
from jaxcache.report.palette import Look

_BOUND: dict[str, Any] = {
    "label": "offline bound",
    "color": "0.4",
    "linestyle": (0, (4, 3)),
    "linewidth": 1,
}


class _Curve(NamedTuple):
    name: str  # The policy's label, with its solver if the solvers differ.
    variant: str  # Its values on the axes that are not drawn, such as "Skew ρ = 0.8".
    rows: pd.DataFrame


def lines(
    results: Results,
    x: str,
    y: str = "efficiency",
    *,
    against: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure against an axis of the sweep, with a line and a 95% band for each policy.

    Args:
        results: what `summarize` takes.
        x: an axis, or a policy's parameter such as "policy.epsilon".
        y: one of `summarize`'s measures, or any variable of the Dataset.
        against: the spec or label of a policy. The plot then shows each policy's paired difference
            from it in `y`. The measure "difference" is that in efficiency, and without `against`
            it is taken from the one learner that is best on average over the whole plot.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.
    """
    results = as_dataset(results)
    less = _reference(results, y, against)
    frame = _rows(results, y, [x], less)
    places, ticks = _places(frame[x])
    frame = frame.assign(place=frame[x].map(places))
    ax = style.axes(ax)
    if y == "efficiency" and less is None and measures.bound(results) is not None:
        bounds = frame[["place", "offline_bound"]].dropna().drop_duplicates().sort_values("place")
        if len(bounds) and bounds.place.is_unique:  # Else it varies with an axis that is not drawn.
            ax.plot(bounds.place, 100 * bounds.offline_bound, **_BOUND)
    _draw(ax, frame, x)

    values = np.array(list(places.values()))
    spans_decades = 0 < 20 * values[0] <= values[-1] and np.median(values) < values[-1] / 4
    if ticks is not None:
        ax.set_xticks(values, ticks)
    elif len(values) > 2 and spans_decades:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
        marked = values[:: math.ceil(len(values) / 10)]
        ax.set_xticks(marked, [f"{value:g}" for value in marked])
    ax.set(xlabel=_plain(labels.name(x)), ylabel=_title(results, y, less))
    return ax


def heat_map(
    results: Results,
    x: str,
    y: str,
    value: str = "efficiency",
    *,
    against: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the measure `value` over two axes or parameters. Select one of everything else first.

    With `against`, as in `lines`, select two policies: that one, and the one to compare with it.
    """
    results = as_dataset(results)
    less = _reference(results, value, against)
    frame = _rows(results, value, [x, y], less)
    if x == y:
        raise InputError(f"x and y are both {x!r}. Give two different axes.")
    if less is not None and frame.duplicated([x, y]).any():
        frame = frame[frame.policy != results.policy.values[int(less.policy)]]
    if frame.duplicated([x, y]).any():
        raise InputError(
            f"More than {x} and {y} varies. Select the rest first, as in results.isel(policy=0)."
        )
    grid = frame.pivot(index=y, columns=x, values="mean")
    grid = grid.reindex(index=list(_places(frame[y])[0]), columns=list(_places(frame[x])[0]))
    ax = style.axes(ax)
    colours = style.setting("image.cmap", "cividis")
    image = ax.imshow(grid, origin="lower", aspect="auto", cmap=colours)
    shared = labels.shared_settings(set(frame.policy))
    for axis, names in ((ax.xaxis, grid.columns), (ax.yaxis, grid.index)):
        step = math.ceil(len(names) / 12)
        ticks = [_plain(labels.without(str(name), shared)) for name in names[::step]]
        axis.set_ticks(range(0, len(names), step), labels=ticks)
    for (row, column), mean in np.ndenumerate(grid.to_numpy()):
        if grid.size <= 80 and np.isfinite(mean):
            brightness = np.dot(image.to_rgba(mean)[:3], (0.3, 0.59, 0.11))
            ink = "black" if brightness > 0.5 else "white"
            ax.text(column, row, _short(mean), ha="center", va="center", color=ink, size="small")
    ax.figure.colorbar(image, ax=ax, label=_title(results, value, less))
    ax.set(xlabel=_plain(labels.name(x)), ylabel=_plain(labels.name(y)))
    ax.grid(False)
    return ax


def over_time(
    results: Results,
    y: str = "regret",
    *,
    window: int | None = None,
    against: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each policy's measure against time, with 95% bands over the experiments.

    If the scenario varies along an axis, each of the axis's values gets a curve.

    Args:
        results: what `summarize` takes.
        y: a measure, or the name of an array from a policy's `report`. An array with several
            entries gets a line for each.
        window: each point covers so many periods. By default it covers all periods so far.
        against: the policy from which differences are taken, as in `lines`.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.
    """
    results = as_dataset(results)
    results = results.squeeze([a for a in other_axes(results.efficiency) if results.sizes[a] == 1])
    y = measures.variable(results, y)
    less = _reference(results, y, against)
    title = _title(results, y, less, final=False)
    if not measures.changes_with_time(results, y):
        raise InputError(
            f"{y} has no checkpoint axis, so it does not change with time. "
            "Draw it with bars or lines."
        )
    if window is not None:
        if y.startswith(REPORT):
            raise InputError(f"{y} is a state, not a running total. Leave window out.")
        if results.t.ndim > 1:
            raise InputError(
                "A window needs the same checkpoints in every scenario, but the horizon varies. "
                "Select one: results.isel(horizon=0)."
            )
        results, lengths = measures.in_windows(results, window)
        added = "" if measures.is_share(results, y) else "added "
        title += f"\n{added}in the last {labels.span(min(lengths), max(lengths))} periods"
    frame = _rows(results, y, [], less, curve=True)
    ax = style.axes(ax)
    _draw(ax, frame, "checkpoint", mark_every=max(1, results.sizes["checkpoint"] // 6))
    if frame.place.max() >= 10_000:  # Longer numbers run into each other in a narrow panel.
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.set(xlabel="Period t", ylabel=title)
    return ax


def bars(
    results: Results, y: str = "efficiency", *, against: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each policy's measure `y` in one scenario, with its 95% interval.

    `against` names a policy from which differences are taken, as in `lines`.
    """
    results = _one_scenario(results)
    less = _reference(results, y, against)
    frame = _rows(results, y, [], less).dropna(subset="mean")
    curves = _curves(frame, "")
    frame = pd.concat(curve.rows for curve in curves)
    ax = style.axes(ax)
    panels = legends.panels_of(ax)
    looks = _policy_looks(panels, curves)
    colours = [looks[curve.name]["color"] for curve in curves]
    drawn = ax.barh(range(len(frame)), frame["mean"], xerr=frame.half.fillna(0), color=colours)
    ax.bar_label(drawn, list(map(_short, frame["mean"])), padding=3, fontsize="small")
    names = panels.shortened(map(_full_name, curves))
    ax.set_yticks(range(len(frame)), map(_plain, names), fontsize="small")
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="0.5", lw=0.8)
    bound = measures.bound(results)
    if y == "efficiency" and less is None and bound is not None and bound.notnull():
        percent = 100 * bound.item()
        ax.axvline(percent, **_BOUND)
        ax.annotate(
            f"offline bound: {_short(percent)}",
            (percent, 0.02),
            xycoords=("data", "axes fraction"),
            xytext=(3, 0),
            textcoords="offset points",
            rotation=90,
            fontsize="small",
            va="bottom",
        )
    ax.margins(x=0.22 if style.for_paper() else 0.15)  # Room for the numbers.
    ax.set_xlabel(_title(results, y, less))
    return ax


def pattern(policy: str) -> str:
    """A spec with its numbers blanked, which the settings of one policy grid share."""
    return re.sub(r"(?<![\w.])-?\d[\d.]*(e[-+]?\d+)?", "·", policy)


def _one_scenario(given: Results) -> xr.Dataset:
    results = as_dataset(given)
    axes = scenario_axes(results)
    if axes:
        raise InputError(
            f"This plot shows one scenario, but {axes[0]} varies. "
            f"Select one: results.isel({axes[0]}=0)."
        )
    return results.squeeze(other_axes(results.efficiency))


def _reference(results: xr.Dataset, name: str, against: str | None) -> Reference | None:
    """The one policy that a plot's differences are taken from, if it shows differences."""
    if against is not None:
        return estimates.named(results, against)
    if name != "difference":
        return None
    means = measures.final(results, "efficiency").mean("experiment")
    scenarios = means.count(other_axes(means))
    learners = (scenarios > 0) & results.learner
    rivals = learners if learners.any() else scenarios > 0
    # A policy that lacks some scenarios would leave holes, and its mean is of other things.
    complete = rivals & (scenarios == scenarios.where(rivals).max())
    merit = means.mean(other_axes(means)).where(complete, -np.inf)
    return Reference(xr.Variable((), merit.values.argmax()), max(1, int(complete.sum())))


def _title(results: xr.Dataset, name: str, less: Reference | None, final: bool = True) -> str:
    """The label of a measure's axis, which names the policy that differences are taken from."""
    name = "efficiency" if name == "difference" else name
    title = labels.final_name(results, name) if final else labels.with_unit(results, name)
    if less is None:
        return _plain(title)
    reference = labels.policies(results)[int(less.policy)]
    reference = labels.without(reference, labels.shared_settings(set(results.policy.values)))
    return _plain(title.replace("(%)", "(points)")) + "\n" + _plain(f"minus {reference}")


def _rows(
    results: xr.Dataset, name: str, drawn: list[str], less: Reference | None, curve: bool = False
) -> pd.DataFrame:
    """A row for each mean with a place on the `drawn` axes. `attrs` names the other axes."""
    results = results.assign_coords(label=("policy", labels.policies(results)))
    scale = 100 if measures.is_share(results, name) else 1
    mean, half = estimates.estimate(results, name, less, curve=curve)
    columns = {"mean": scale * mean, "half": scale * half}
    frame = estimates.as_rows(results, columns | ({"place": results.t} if curve else {}))
    known = list(frame.columns.drop(["mean", "half"]))
    covered = {"policy"}
    for axis in drawn:
        if axis not in known:
            raise unknown("axis", axis, known)
        # An axis is also drawn through a coordinate that follows it, as cache_size does capacity.
        values = results[axis]
        if values.ndim == 1 and len(set(values.values)) == values.size:
            covered.add(str(values.dims[0]))
    frame = frame.dropna(subset=drawn)
    if frame["mean"].isna().all():
        raise InputError(
            f"No run in this selection has a value of {name}. Select others, or finish the sweep."
        )
    frame.attrs["axes"] = [dim for dim in mean.dims if mean.sizes[dim] > 1 and dim not in covered]
    frame.attrs["percent"] = scale == 100
    return frame


def _curves(frame: pd.DataFrame, drawn: str) -> list[_Curve]:
    """A curve for each policy, at each value of the axes that are not drawn, if it has any mean."""
    others = [axis for axis in frame.attrs["axes"] if axis != drawn]
    names = frame.label
    if drawn.startswith("policy."):
        names = frame.policy.map(pattern)
        if "solver" in frame:
            policies = frame[["solver"]].assign(label=names).rename_axis("policy")
            names = pd.Series(labels.policies(policies.to_xarray()), frame.index)
        parameters = [name for name in frame if name.startswith("policy.") and name != drawn]
        others += [name for name in parameters if frame[name].groupby(names).nunique().max() > 1]
    elif frame.policy.nunique() > names.nunique():
        names = names + ": " + frame.policy
    variants = pd.Series("", frame.index, object)
    for axis in others:
        title = "Entry" if axis.startswith(REPORT) else labels.name(axis)
        settings = [f", {title} = {escape.one_line(value)}" for value in frame[axis]]
        variants += np.where(frame[axis].notna(), settings, "").astype(object)
    return [
        _Curve(name, variant.removeprefix(", "), rows)
        for (name, variant), rows in frame.groupby([names, variants], sort=False)
        if rows["mean"].count()
    ]


def _full_name(curve: _Curve) -> str:
    return f"{curve.name}, {curve.variant}" if curve.variant else curve.name


def _policy_looks(panels: legends.Panels, curves: list[_Curve]) -> dict[str, Look]:
    """Each policy's look in this figure, by its name."""
    firsts = {curve.name: curve.rows.iloc[0] for curve in curves}
    panels.specs.update(row.policy for row in firsts.values())
    # A name has its solver only beside other solvers, and must keep its look in other panels.
    bare = [
        name.removesuffix(f" with {row.get('solver', '')}".removesuffix("()"))
        for name, row in firsts.items()
    ]
    keys = bare if len(set(bare)) == len(bare) else list(firsts)
    policies = {key: row.policy for key, row in zip(keys, firsts.values(), strict=True)}
    return dict(zip(firsts, panels.looks_of(policies), strict=True))


def _looks(panels: legends.Panels, curves: list[_Curve]) -> tuple[list[Look], dict[str, Look]]:
    """Each curve's look, and the legend's entries by name.

    Colours and markers stand for policies, and dashes for the values of other axes. The curves of
    a lone policy also run from dark to light.
    """
    policies = _policy_looks(panels, curves)
    variants = {curve.variant: panels.dashes_of(curve.variant) for curve in curves if curve.variant}
    if not variants:
        return list(policies.values()), policies
    looks = [policies[curve.name] | variants.get(curve.variant, {}) for curve in curves]
    if len(policies) == 1:
        if len(curves) > 1:
            shades = palette.shades(looks[0]["color"], len(curves))
            looks = style.with_users_cycle(
                look | {"color": shade} for look, shade in zip(looks, shades, strict=True)
            )
        return looks, dict(zip(map(_full_name, curves), looks, strict=True))
    entries = {name: look | {"linestyle": "-"} for name, look in policies.items()}
    return looks, entries | {name: look | {"color": "0.3"} for name, look in variants.items()}


def _draw(ax: Axes, frame: pd.DataFrame, drawn: str, mark_every: int = 1) -> None:
    """A line with a band for each curve, and the legend."""
    panels, curves = legends.panels_of(ax), _curves(frame, drawn)
    if not any(line in panels.names for line in ax.lines):  # The axes are new, or were cleared.
        panels.entries[ax] = []
    looks, entries = _looks(panels, curves)
    size: Look = {"markersize": style.setting("lines.markersize", 4.5)}
    for turn, (curve, look) in enumerate(zip(curves, looks, strict=True)):
        ordered = curve.rows.sort_values("place", kind="stable")
        place, mean, half = ordered[["place", "mean", "half"]].to_numpy(float).T
        first = turn * mark_every // len(curves)  # Staggered markers do not hide each other.
        (line,) = ax.plot(place, mean, markevery=(first, mark_every), **size | look)
        panels.names[line] = _full_name(curve)
        ax.fill_between(place, mean - half, mean + half, color=look["color"], alpha=0.15, lw=0)
    for name, look in entries.items():
        entry = Line2D([], [], **size | look)
        panels.names[entry] = name
        panels.entries[ax].append(entry)
    style.grid(ax)
    if not frame.attrs["percent"] and frame["mean"].abs().max() >= 1000:
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    panels.label_lines()
    legends.draw(ax)


def _places(column: pd.Series) -> tuple[dict[Any, float], list[str] | None]:
    """Where each value of an axis goes, in rising order, and tick labels unless it has numbers."""
    values = list(dict.fromkeys(column))
    if column.dtype.kind in "iuf":
        return {value: float(value) for value in sorted(values)}, None
    if all(re.fullmatch(r"[\d.]+%", str(value)) for value in values):
        values.sort(key=lambda value: float(value[:-1]))
        places = {value: float(value[:-1]) for value in values}
    else:
        places = {value: float(index) for index, value in enumerate(values)}
    shared = labels.shared_settings(set(map(str, values)))
    return places, [style.plain(labels.without(str(value), shared), 20) for value in values]


def _plain(words: object) -> str:
    return style.plain(words, 36)


def _short(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 999.5 else EngFormatter(sep="")(float(f"{value:.3g}"))
