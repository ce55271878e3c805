"""One look for every figure, which gives way to the user's own matplotlib settings."""

import contextlib
import contextvars
import io
import itertools
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache import checks
from jaxcache.report import escape, palette
from jaxcache.report.palette import Look
from jaxcache.store import storage

_SIZE = (7.5, 4.2)
# Publishers reject matplotlib's Type 3 fonts.
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_PAPER_SIZES = {1: (3.5, 2.3), 2: (7.16, 2.8)}  # Inches, without the legend. The widths are IEEE's.
_PAPER = {
    "figure.constrained_layout.use": True,  # Without it, labels fall off so small a figure.
    "font.size": 8,
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # Like Times. Both come with matplotlib.
    "mathtext.fontset": "stix",
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "savefig.dpi": 300,
}
_for_paper = contextvars.ContextVar("for_paper", default=False)


@contextlib.contextmanager
def paper_style(columns: int = 1) -> Iterator[None]:
    """Draw the figures of a `with` block for print, one or two `columns` wide.

    The type is small, and one legend stands below all the panels. A figure that you make in the
    block, as with `plt.subplots(1, 3)`, is laid out so that its labels and that legend fit.
    Settings that you have changed in matplotlib are kept, except for the figure's size.
    """
    size = _PAPER_SIZES[checks.whole("columns", columns, 1, 2)]
    settings: Any = {key: setting(key, value) for key, value in _PAPER.items()}
    settings["figure.figsize"] = size
    before = _for_paper.set(True)
    try:
        with mpl.rc_context(settings | _TRUETYPE):
            yield
    finally:
        _for_paper.reset(before)


def for_paper() -> bool:
    return _for_paper.get()


def setting(key: Any, ours: Any) -> Any:
    """Our choice for a matplotlib setting, unless the user has made one."""
    return ours if mpl.rcParams[key] == mpl.rcParamsDefault[key] else mpl.rcParams[key]


def colour(policy: object) -> str:
    """The colour of a policy, or of its spec, when it is alone in a figure."""
    return line_styles([policy])[0]["color"]


def line_styles(policies: Iterable[object]) -> list[Look]:
    """A look for each policy, such that they differ in colour, in dashes and in markers."""
    numbered = {str(number): policy for number, policy in enumerate(policies)}
    return with_users_cycle(palette.extended({}, numbered).values())


def with_users_cycle(looks: Iterable[Look]) -> list[Look]:
    """`looks`, under the colours or dashes that the user has told matplotlib to cycle through."""
    cycle = itertools.cycle(setting("axes.prop_cycle", [{}]))
    return [look | next(cycle) for look in looks]


def plain(label: object, width: int = 90) -> str:
    """A label in lines of `width`, which matplotlib neither typesets nor hides from the legend."""
    lines = textwrap.wrap(escape.one_line(label)[:180], width)
    if mpl.rcParams["text.usetex"]:
        return "\n".join(map(escape.latex, lines))
    text = "\n".join(lines).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


class OurFigure(Figure):
    """A figure of our making, which has no Type 3 fonts wherever it is saved."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(_TRUETYPE):
            super().savefig(*arguments, **options)


def axes(ax: Axes | None) -> Axes:
    """`ax`, or new axes that pyplot shows."""
    if ax is None:
        from matplotlib import pyplot

        size = setting("figure.figsize", _SIZE)
        ax = pyplot.figure(figsize=size, layout="constrained", FigureClass=OurFigure).add_subplot()
    frame = ("axes.edgecolor", "xtick.top", "ytick.right")
    if all(setting(key, None) is None for key in frame):
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def hidden_figure(size: tuple[float, float] = _SIZE) -> Figure:
    """A figure for saving only, which needs no display."""
    return OurFigure(setting("figure.figsize", size), layout="constrained")


def hidden_axes(size: tuple[float, float] = _SIZE) -> Axes:
    return hidden_figure(size).add_subplot()


def grid(ax: Axes) -> None:
    if not mpl.rcParams["axes.grid"]:
        ax.grid(alpha=setting("grid.alpha", 0.25))


def save(figure: Any, path: Path) -> None:
    """Write `path`.png and `path`.pdf."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for kind in ("png", "pdf"):
        content = io.BytesIO()
        with mpl.rc_context(_TRUETYPE):
            figure.savefig(content, format=kind, dpi=setting("savefig.dpi", 130))
        storage.write(path.with_name(f"{path.name}.{kind}"), content.getvalue())
