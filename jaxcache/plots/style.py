"""One look for every figure: a colour for each policy, labels as plain text, and saving."""

import io
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache.store import storage

# Okabe and Ito's colour-blind safe set, then Paul Tol's muted one.
_COLOURS = {
    "Informed": "#000000",
    "BestFixed": "#000000",
    "CUCB": "#CC79A7",
    "CUCBSC": "#56B4E9",
    "MCUCBSC": "#0072B2",
    "EpsilonGreedy": "#E69F00",
    "Myopic": "#009E73",
    "CostAwareUCB": "#D55E00",
    "Thompson": "#332288",
    "KLUCB": "#882255",
    "FixedRandom": "#999999",
    "LFU": "#999933",
}
_SPARE = ("#AA4499", "#117733", "#CC6677", "#44AA99", "#661100", "#DDCC77")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_MARKERS = "os^Dv<>PX"


def colour(policy: object) -> str:
    """The colour of a policy or its spelling, which depends on the class's name alone."""
    family = str(policy).partition("(")[0]
    return _COLOURS.get(family) or _SPARE[zlib.crc32(family.encode()) % len(_SPARE)]


def line_styles(policies: Iterable[object]) -> Iterator[dict[str, Any]]:
    """Policies that share a colour differ in dashes and markers."""
    used: list[str] = []
    for shade in map(colour, policies):
        turn = used.count(shade)
        used.append(shade)
        yield {"color": shade, "linestyle": _DASHES[turn % len(_DASHES)], "marker": _MARKERS[turn % len(_MARKERS)]}


def plain(label: object) -> str:
    """A label that matplotlib neither typesets as mathematics nor hides from the legend."""
    text = " ".join(str(label).split()).replace("$", r"\$")
    return (" " + text if text.startswith("_") else text)[:90]


def file_name(label: object) -> str:
    """A label as part of a file name, which cannot leave its folder."""
    return re.sub(r"[^\w.]+|\.\.+", "-", str(label))[:80].strip("-.") or "plot"


def axes(ax: Axes | None) -> Axes:
    """`ax`, or new axes that pyplot shows."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7.5, 4.2), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def hidden_axes(size: tuple[float, float] = (7.5, 4.2)) -> Axes:
    """Axes for saving only, which need no display."""
    return Figure(size, layout="constrained").add_subplot()


def legend(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), handlelength=2.8)


def save(figure: Any, path: Path) -> None:
    """Write `path`.png and `path`.pdf."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for kind in ("png", "pdf"):
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=130)
        storage.write(path.with_name(f"{path.name}.{kind}"), content.getvalue())
