"""What the panels of a figure share: each policy's look and name, and for print one legend."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from jaxcache.report import labels, palette, style
from jaxcache.report.palette import Look

_WIDTH = 48  # Letters in a line of a legend. Longer ones would squeeze the curves.
_MOST_ENTRIES = 24


@dataclasses.dataclass
class Panels:
    """What has been drawn in one figure.

    Attributes:
        looks: each policy's look, by its name.
        variants: the values of axes that have lines of their own, in the order of their dashes.
        specs: the specs of all its policies.
        names: each line's name in full. Its label leaves out what the policies share.
        labelled: the label that each line was last given here.
        entries: for each panel, the lines that stand for its curves in a legend.
        legend: the legend below all the panels, if there is one.
        grown: the inches that were added to the figure's height for that legend.
    """

    looks: dict[str, Look] = dataclasses.field(default_factory=dict)
    variants: list[str] = dataclasses.field(default_factory=list)
    specs: set[str] = dataclasses.field(default_factory=set)
    names: dict[Artist, str] = dataclasses.field(default_factory=dict)
    labelled: dict[Artist, str] = dataclasses.field(default_factory=dict)
    entries: dict[Axes, list[Line2D]] = dataclasses.field(default_factory=dict)
    legend: Legend | None = None
    grown: float = 0

    def looks_of(self, policies: Mapping[str, object]) -> list[Look]:
        """The looks of policies, given by name. A name keeps the look that it first had."""
        self.looks = palette.extended(self.looks, policies)
        looks = dict(zip(self.looks, style.with_users_cycle(self.looks.values()), strict=True))
        return [looks[name] for name in policies]

    def dashes_of(self, variant: str) -> Look:
        if variant not in self.variants:
            self.variants.append(variant)
        return {"linestyle": palette.dashes(self.variants.index(variant))}

    def shortened(self, names: Iterable[str]) -> list[str]:
        shared = labels.shared_settings(self.specs)
        return [labels.without(name, shared) for name in names]

    def label_lines(self) -> None:
        """Label all lines afresh, since a new panel may end what the policies had in common."""
        renamed = {}
        for line, name in zip(self.names, self.shortened(self.names.values()), strict=True):
            label = style.plain(name, _WIDTH)
            if label != self.labelled.get(line):  # Otherwise a label set by the user stays.
                renamed[line.get_label()] = self.labelled[line] = label
                line.set_label(label)
        for legend in filter(None, (ax.get_legend() for ax in self.entries)):
            for text in legend.texts:
                text.set_text(renamed.get(text.get_text(), text.get_text()))


def panels_of(ax: Axes) -> Panels:
    """The record of the figure that `ax` is in. The figure holds it, so both are freed together."""
    return vars(_whole_figure(ax)).setdefault("_jaxcache_panels", Panels())


def draw(ax: Axes) -> None:
    """A legend that covers no curve: beside the axes, or for a paper below all the panels."""
    panels, figure = panels_of(ax), _whole_figure(ax)
    panels.entries.setdefault(ax, [])
    handles = _handles(panels, [ax])
    if not 0 < len(handles) <= _MOST_ENTRIES:
        return
    look: dict[str, Any] = {
        "frameon": False,
        "fontsize": "small",
        "handlelength": 3.6,
        "columnspacing": 1.2,
    }
    look = {key: style.setting(f"legend.{key}", value) for key, value in look.items()}
    if style.setting("legend.loc", None):
        ax.legend(handles=handles, **look)
    elif not style.for_paper():
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), **look)
    elif isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        _draw_below(figure, panels, look)
    else:  # No other layout makes room for a legend of the whole figure.
        ax.legend(handles=handles, **look)


def _whole_figure(ax: Axes) -> Figure:
    return ax.figure.figure  # The first may be a subfigure.


def _handles(panels: Panels, axes: Iterable[Axes]) -> list[Artist]:
    """One handle for each label: our entries, and whatever else has a label in those axes."""
    handles: list[Artist] = []
    for ax in axes:
        handles += [each for each in ax.get_legend_handles_labels()[0] if each not in panels.names]
        handles += panels.entries[ax]
    return list({panels.names.get(each, each.get_label()): each for each in handles}.values())


def _draw_below(figure: Figure, panels: Panels, look: dict[str, Any]) -> None:
    """In as many columns as fit. The figure grows by its height, unless the user gave a size."""
    handles = _handles(panels, [ax for ax in figure.axes if ax in panels.entries])
    for rows in range(1, len(handles) + 1):
        if panels.legend in figure.legends:
            panels.legend.remove()
        columns = math.ceil(len(handles) / rows)
        panels.legend = figure.legend(
            handles=handles, loc="outside lower center", ncols=columns, **look
        )
        box = panels.legend.get_window_extent()
        if box.width <= 0.94 * figure.bbox.width:  # Text is a little wider at some resolutions.
            break
    has_default_size = list(figure.get_size_inches()) == list(mpl.rcParams["figure.figsize"])
    if panels.grown or has_default_size or isinstance(figure, style.OurFigure):
        height = figure.get_figheight() - panels.grown
        panels.grown = box.height / figure.dpi
        figure.set_figheight(height + panels.grown)
