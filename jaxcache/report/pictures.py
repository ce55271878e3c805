"""Pictures of one thing: a recorded run, a network, or a log."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from jaxcache import checks
from jaxcache.engine.results import Result
from jaxcache.errors import InputError
from jaxcache.logs.log import Log
from jaxcache.model.network import Network
from jaxcache.model.zipf import fit_skew
from jaxcache.report import legends, style

_BLUE, _ORANGE = "#0072B2", "#D55E00"
_MOST_LABELS = 24


def cache_contents(result: Result, experiment: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw which files were cached when, in a run with `record=True`. Files are in your order."""
    if not isinstance(result, Result) or result.cached is None:
        raise InputError("This result has no record of the cache. Run simulate(..., record=True).")
    if result.cache_reward is not None:
        raise InputError("This result is a network's, with several caches. Use jc.plots.holdings.")
    cached = _recorded(result, experiment, dims=2)
    periods, files = cached.shape
    ax = style.axes(ax)
    extent = (0, periods, files + 0.5, 0.5)
    ax.imshow(cached.T, aspect="auto", cmap="Blues", vmin=0, vmax=1, extent=extent)
    ax.set(xlabel="Period t", ylabel="File (dark while cached)")
    ax.grid(False)
    return ax


def holdings(
    result: Result, experiment: int = 0, *, period: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw what each cache of a network held, over a run with `record=True` or in one `period`."""
    if not isinstance(result, Result) or result.cached is None or result.cache_reward is None:
        raise InputError(
            "This result has no record of a network. Run simulate(network, ..., record=True)."
        )
    run = _recorded(result, experiment, dims=3)
    held = run.mean(0) if period is None else run[checks.whole("period", period, 1, len(run)) - 1]
    caches, files = held.shape
    ax = style.axes(ax)
    extent = (0.5, files + 0.5, caches - 0.5, -0.5)
    image = ax.imshow(100 * held, aspect="auto", cmap="Blues", vmin=0, vmax=100, extent=extent)
    image.set_interpolation("nearest")  # Otherwise one cache's row blurs into the next.
    if period is None:
        ax.figure.colorbar(image, ax=ax, label="Share of the time in the cache (%)")
    across = "File" if period is None else f"File (dark if cached in period {period:,})"
    ax.set(xlabel=across, ylabel="Cache")
    _whole_ticks(ax)
    return ax


def coverage(network: Network, *, ax: Axes | None = None) -> Axes:
    """Draw which regions reach which caches. A network from positions is drawn as a map."""
    if not isinstance(network, Network):
        raise InputError(
            f"network is {network!r:.60}. Give a Network, such as jc.Network.ring(scenario)."
        )
    ax = style.axes(ax)
    if network.discs is None:
        _draw_links(ax, network)
    else:
        _draw_map(ax, network)
    return ax


def rank_frequency(log: Log, *, ax: Axes | None = None) -> Axes:
    """Draw each object's requests against its rank, with the fitted Zipf law."""
    if not isinstance(log, Log):
        raise InputError(f"log is {log!r:.60}. Give a Log, from jc.read_log.")
    frequencies = np.trim_zeros(np.sort(log.frequencies)[::-1])
    skew = fit_skew(frequencies)
    ranks = np.arange(1, len(frequencies) + 1)
    fitted = log.requests * ranks**-skew / np.sum(ranks**-skew)
    cycle = style.setting("axes.prop_cycle", cycler(color=[_BLUE, _ORANGE]))
    colours = cycle.by_key().get("color", ["black"])
    ax = style.axes(ax)
    marker = "." if len(ranks) < 100 else ""
    ax.loglog(ranks, frequencies, color=colours[0], marker=marker, label="Log")
    ax.loglog(ranks, fitted, "--", color=colours[:2][-1], label=f"Zipf fit, ρ = {skew:.2f}")
    ax.set(xlabel="Rank of object", ylabel="Requests")
    ax.set_title(f"{log.requests:,} requests for {len(ranks):,} objects")
    style.grid(ax)
    ax.legend()
    return ax


def _recorded(result: Result, experiment: int, dims: int) -> np.ndarray:
    cached = np.asarray(result.cached)
    runs = cached.reshape(-1, *cached.shape[-dims:])
    return runs[checks.whole("experiment", experiment, 0, len(runs) - 1)].astype(np.float32)


def _draw_links(ax: Axes, network: Network) -> None:
    links = [
        (region, cache, place)
        for region, near in enumerate(network.coverage)
        for place, cache in enumerate(near)
    ]
    regions, caches, places = np.transpose(links)
    area = min(120, (220 / max(network.regions, network.caches)) ** 2)
    kinds = [("nearest", places == 0, _BLUE), ("also in reach", places > 0, "none")]
    for label, shown, face in kinds:
        if shown.any():
            ax.scatter(regions[shown], caches[shown], area, fc=face, ec=_BLUE, label=label)
    ax.set(xlabel="Region", xlim=(-0.5, network.regions - 0.5))
    ax.set(ylabel="Cache", ylim=(network.caches - 0.5, -0.5))
    _whole_ticks(ax)
    if network.regions <= _MOST_LABELS // 2:
        ticks = [f"{region}\n{100 * share:.3g}%" for region, share in enumerate(network.shares)]
        ax.set_xticks(range(network.regions), ticks)
        ax.set_xlabel("Region, and its share of the users")
    legends.draw(ax)


def _draw_map(ax: Axes, network: Network) -> None:
    for cache, (x, y, radius) in enumerate(network.discs):
        ax.add_patch(Circle((x, y), radius, facecolor=(_BLUE, 0.2), edgecolor=_BLUE))
        if network.caches <= _MOST_LABELS:
            ax.annotate(str(cache), (x, y), (4, 4), textcoords="offset points")
    ax.plot(*network.discs[:, :2].T, "^", color="black", markersize=4)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.grid(False)


def _whole_ticks(ax: Axes) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(False)
