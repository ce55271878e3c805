"""The picture of a search."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache.report import style
from jaxcache.tuning.metrics import SHARES
from jaxcache.tuning.parameters import Parameter, free_of, only_parameters


def draw(tuned: Any, figure: Figure) -> Figure:
    """The learning curve, or a column for each parameter: its curve above the starts' paths."""
    title = style.plain(tuned.start)
    if tuned.setup.get("weights"):
        figure.set_size_inches(7, 3.7)
        figure.suptitle(f"Training {title}", fontsize="medium")
        _learning_curve(style.axes(figure.subplots()), tuned)
        return figure
    declared = only_parameters(free_of(tuned.policy))
    parameters = [each for each in declared if each.name in tuned.setup["parameters"]]
    rows = 2 if len(tuned.curves) == len(parameters) else 1
    figure.set_size_inches(3.5 + 3.5 * len(parameters), 1.5 + 2.2 * rows)
    figure.suptitle(f"{title}  →  {style.plain(tuned.policy)}", fontsize="medium", wrap=True)
    panels = figure.subplots(rows, len(parameters), sharex="col", squeeze=False)
    for parameter, column in zip(parameters, panels.T, strict=True):
        _paths(column[-1], tuned, parameter)
        if rows == 2:
            _curve(column[0], tuned, parameter)
        answer = float(_along(parameter, parameter.of(tuned.policy)))
        for ax in column:
            style.axes(ax).axvline(answer, color="0.3", ls=":", lw=1)
        _ticks(column[-1], parameter)
    lines = [line for ax in panels[:, 0] for line in ax.get_legend_handles_labels()[0]]
    if lines:
        look = {"frameon": False, "fontsize": "small", "ncols": 2}
        figure.legend(handles=lines, loc="outside lower center", **look)
    return figure


def _learning_curve(ax: Axes, tuned: Any) -> None:
    """What each step saw, and its mean over whole passes through the scenarios."""
    starts = tuned.setup["starts"]
    workloads = len(tuned.setup["scenarios"])
    scale = _metric_axis(ax, tuned)
    for start, look in enumerate(style.line_styles(starts)):
        values = scale * np.array([visit.value for visit in tuned.history if visit.start == start])
        ax.plot(values, ".", color=look["color"], markersize=3, alpha=0.4)
        window = workloads * max(1, len(values) // (15 * workloads))
        means = values[: len(values) // window * window].reshape(-1, window).mean(1)
        middles = window * np.arange(len(means)) + (window - 1) / 2
        label = _origin(starts, start) or f"mean over steps, {window} at a time"
        ax.plot(middles, means, markersize=3.5, label=label, **look)
    ax.set_xlabel("Step")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize="small")


def _curve(ax: Axes, tuned: Any, parameter: Parameter) -> None:
    assert tuned.after
    values, change, ci95 = np.transpose(tuned.curves[parameter.name])
    scale = _metric_axis(ax, tuned)
    x = _along(parameter, values)
    y = scale * (tuned.after.mean + change)
    ax.fill_between(x, y - scale * ci95, y + scale * ci95, color="0.85", linewidth=0)
    ax.plot(x, y, color="0.3", label="through the answer (paired 95% band)")
    visited = _along(parameter, [visit.parameters[parameter.name] for visit in tuned.history])
    colour = style.colour(tuned.policy)
    ax.plot(visited, np.interp(visited, x, y), "o", color=colour, markersize=4, label="visited")


def _paths(ax: Axes, tuned: Any, parameter: Parameter) -> None:
    starts = tuned.setup["starts"]
    for start, look in enumerate(style.line_styles(starts)):
        visits = [visit for visit in tuned.history if visit.start == start]
        x = _along(parameter, [visit.parameters[parameter.name] for visit in visits])
        steps = [visit.step for visit in visits]
        ax.plot(x, steps, markersize=3.5, linewidth=1, label=_origin(starts, start), **look)
    ax.set(xlabel=style.plain(parameter.name), ylabel="Step")
    ax.invert_yaxis()
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))


def _metric_axis(ax: Axes, tuned: Any) -> int:
    """Label the vertical axis, and give the factor that puts values on it."""
    if tuned.metric in SHARES:
        ax.set_ylabel(f"{tuned.metric.replace('_', ' ').capitalize()} (%)")
        return 100
    ax.set_ylabel("Regret" if tuned.metric == "regret" else style.plain(tuned.metric))
    return 1


def _origin(starts: list[str], start: int) -> str | None:
    return f"from {style.plain(starts[start])}" if len(starts) > 1 else None


def _along(parameter: Parameter, values: Any) -> np.ndarray:
    """The horizontal scale is the one that the search moves on."""
    return np.asarray(parameter.position(np.array(values, float)), float)


def _ticks(ax: Axes, parameter: Parameter) -> None:
    """At short numbers, about evenly spaced."""
    left, right = np.clip(ax.get_xlim(), *parameter.ends())
    spacing = (right - left) / 6
    positions = left + spacing * np.arange(0.5, 6)
    values = sorted({parameter.short_value(x, spacing / 4) for x in positions})
    ax.set_xticks(_along(parameter, values), [f"{value:g}" for value in values])
