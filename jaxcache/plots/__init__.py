"""Plotting functions. Each takes an optional `ax`, and returns the matplotlib axes that it drew on."""

from jaxcache.plots.contents import cache_contents
from jaxcache.plots.curves import bars, heat_map, lines, over_time
from jaxcache.plots.network import coverage, holdings
from jaxcache.plots.ranks import rank_frequency
from jaxcache.plots.style import paper_style

__all__ = [
    "bars",
    "cache_contents",
    "coverage",
    "heat_map",
    "holdings",
    "lines",
    "over_time",
    "paper_style",
    "rank_frequency",
]
