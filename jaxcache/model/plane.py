"""Coverage from positions: a user reaches the caches within a radius, nearest first."""

from collections import defaultdict
from typing import Any

import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.model.coverage import MAX_CACHES, MAX_REGIONS, Coverage, from_lists

_POINTS = 2_000  # That stand for the users in one disc.
_MOST_USERS = 1_000_000


def discs_of(caches: Any, radius: Any) -> np.ndarray:
    """[caches, 3] x, y and the radius."""
    centres = _points("caches", caches, MAX_CACHES)
    radius = checks.by_id(radius, checks.labels(caches) or range(len(centres)), "radius")
    radii = checks.numbers("radius", radius, 0, above=True)
    if radii.shape not in ((), (len(centres),)):
        raise InputError(
            f"radius has {radii.size} values for {len(centres)} caches. Give one, or one for each."
        )
    return np.column_stack([centres, np.broadcast_to(radii, len(centres))])


def regions_of(discs: np.ndarray, users: Any) -> tuple[Coverage, np.ndarray]:
    """Users with the same list make one region. Also returns the regions' weights."""
    points = _spread(discs) if users is None else _points("users", users, _MOST_USERS)
    weights: dict[tuple[int, ...], float] = defaultdict(float)
    for reached in _lists(discs, points):
        # Where discs overlap, each has put its points.
        density = (discs[list(reached), 2] ** -2).sum() if users is None else 1
        weights[reached] += 1 / density
    if len(weights) > MAX_REGIONS:
        raise InputError(
            f"The positions make {len(weights):,} regions, and the limit is {MAX_REGIONS:,}. "
            "Give a smaller radius, or fewer `users`."
        )
    lists = sorted(weights)
    return from_lists(lists, len(discs)), np.array([weights[each] for each in lists])


def _lists(discs: np.ndarray, points: np.ndarray) -> list[tuple[int, ...]]:
    """For each point, the caches that reach it, nearest first."""
    from scipy.spatial import KDTree  # It is slow to import.

    tree = KDTree(points)
    centres, radii = discs[:, :2], discs[:, 2]
    pairs = tree.query_ball_point(centres, radii, return_length=True).sum()
    if pairs > 10 * _MOST_USERS:
        raise InputError(
            f"The caches overlap too much: {pairs:,} pairs of a cache and a user. Give fewer "
            "`users`."
        )
    near: list[list[tuple[float, int]]] = [[] for _ in points]
    for cache, within in enumerate(tree.query_ball_point(centres, radii)):
        distances = np.hypot(*(points[within] - centres[cache]).T)
        for user, distance in zip(within, distances.tolist(), strict=True):
            near[user].append((distance, cache))
    return [tuple(cache for _, cache in sorted(each)) for each in near]


def _spread(discs: np.ndarray) -> np.ndarray:
    """Points that fill each disc evenly, as the seeds of a sunflower do."""
    number = np.arange(_POINTS) + 0.5
    seeds = np.sqrt(number / _POINTS) * np.exp(1j * np.pi * (3 - 5**0.5) * number)
    unit_disc = np.column_stack([seeds.real, seeds.imag])
    return (discs[:, None, :2] + discs[:, None, 2:] * unit_disc).reshape(-1, 2)


def _points(name: str, values: Any, most: int) -> np.ndarray:
    points = checks.matrix(name, values, f"[{name}, 2]", -1e15, 1e15)
    if points.shape[1] != 2 or len(points) > most:
        raise InputError(f"{name} has shape {points.shape}. Give 1 to {most:,} pairs of x and y.")
    return points
