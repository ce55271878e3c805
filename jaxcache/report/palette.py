"""Colours, dashes and markers that tell the policies of one figure apart."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex, to_rgb

Look = dict[str, Any]  # Keywords of matplotlib's `plot`.

# Okabe and Ito's colour-blind safe set, then colours from Paul Tol's sets.
_BLUE, _RED, _GREEN, _ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
_SKY, _PINK, _INDIGO, _WINE = "#56B4E9", "#CC79A7", "#332288", "#882255"
_SAND, _GREY, _BLACK = "#DDCC77", "#BBBBBB", "#000000"
_COLOURS = (_BLUE, _RED, _GREEN, _ORANGE, _SKY, _INDIGO, _WINE, _PINK, _SAND, _GREY)
_USUAL = {
    "Informed": _BLACK,
    "BestFixed": _BLACK,
    "Belady": _BLACK,
    "CUCB": _PINK,
    "CUCBSC": _SKY,
    "MCUCBSC": _BLUE,
    "EpsilonGreedy": _ORANGE,
    "Myopic": _GREEN,
    "CostAwareUCB": _RED,
    "AdaptiveUCB": _WINE,
    "Thompson": _INDIGO,
    "FixedRandom": _GREY,
    "LFU": _ORANGE,
    "FTPL": _GREEN,
    "OnlineGradient": _SKY,
    "AdaptiveEviction": _INDIGO,
    "LRU": _BLUE,
    "FIFO": _ORANGE,
}
_DASHES = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (9, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    (0, (2, 2.5)),
)
_MARKERS = "os^Dv*PX<>ph"  # Their number shares no factor with the dashes', so 84 pairs differ.

# Distances between colours, in CIELAB's units.
_TOO_CLOSE = 12
_FAR_ENOUGH = 35
# Linear RGB as it is seen with full colour vision, with protanopia and with deuteranopia.
# The last two are from Machado, Oliveira and Fernandes (2009).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    ]
)
_TO_XYZ = np.array([[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])


def usual_colour(policy: object) -> str | None:
    """The colour that a policy's class has wherever no other line is close to it."""
    return _USUAL.get(str(policy).partition("(")[0])


def dashes(turn: int) -> Any:
    return _DASHES[turn % len(_DASHES)]


def marker(turn: int) -> str:
    return _MARKERS[turn % len(_MARKERS)]


def shades(colour: Any, count: int) -> list[str]:
    """`count` shades of a colour, from dark to light."""
    rgb = np.array(to_rgb(colour))
    scale = LinearSegmentedColormap.from_list(
        "shades", [0.5 * rgb, 0.15 + 0.85 * rgb, 0.55 + 0.45 * rgb]
    )
    return [to_hex(shade) for shade in scale(np.linspace(0, 1, count))]


def extended(looks: Mapping[str, Look], policies: Mapping[str, object]) -> dict[str, Look]:
    """`looks`, and a look that differs from them for each new name in `policies`."""
    new = [name for name in policies if name not in looks]
    colours = {name: look["color"] for name, look in looks.items()}
    for name in new:  # These choose first, so that no other policy takes their usual colours.
        usual = usual_colour(policies[name])
        if usual and _distance(usual, colours.values()) > _TOO_CLOSE:
            colours[name] = usual
    for name in new:
        if name not in colours:
            colours[name] = _spare(list(colours.values()))
    return dict(looks) | {
        name: {"color": colours[name], "linestyle": dashes(turn), "marker": marker(turn)}
        for turn, name in enumerate(new, len(looks))
    }


def _spare(taken: list[str]) -> str:
    """Of the least used colours, the first that is far from those taken, or else the farthest."""
    return max(
        _COLOURS, key=lambda colour: (-taken.count(colour), _distance(colour, [_BLACK, *taken]))
    )


def _distance(colour: str, others: Iterable[str]) -> float:
    """How far a colour is from the nearest of `others`, for the reader who finds them closest."""
    apart = [
        np.linalg.norm(_as_seen(colour) - _as_seen(other), axis=1).min() for other in set(others)
    ]
    return float(min([_FAR_ENOUGH, *apart]))


@functools.cache
def _as_seen(colour: str) -> np.ndarray:
    """[visions, 3] a colour in CIELAB, where equal distances look about equally large."""
    linear = np.array(to_rgb(colour)) ** 2.2
    xyz = (_VISIONS @ linear).clip(0, 1) @ _TO_XYZ.T
    x, y, z = np.cbrt(xyz.clip(min=0.003)).T
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=1)
