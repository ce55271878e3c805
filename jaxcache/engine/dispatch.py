"""Tiles on the local devices, one after another."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxcache.engine import batch, programs
from jaxcache.engine.results import Result
from jaxcache.engine.tiles import GROUPS_AT_ONCE, Grid, Tile, cut, in_turn, local_limits


def results(grid: Grid, tiles: list[Tile]) -> Iterator[tuple[Tile, Result]]:
    """Each tile with its result. The programs of the next tiles compile meanwhile."""
    begun = set()
    try:
        for number, tile in enumerate(tiles):
            for coming in tiles[number : number + GROUPS_AT_ONCE]:
                if coming.group not in begun:
                    begun.add(coming.group)
                    batch.prepare(grid.batch(coming))
            yield tile, batch.run_batch(grid.batch(tile))
    finally:
        programs.cancel_waiting()


def prepare(grid: Grid, tiles: list[Tile]) -> None:
    """Begin to compile the first tiles' programs, while the caller does other work."""
    for tile in {tile.group: tile for tile in tiles[:GROUPS_AT_ONCE]}.values():
        batch.prepare(grid.batch(tile))


def gathered(
    grid: Grid, on_runs: Callable[[int], object], shape: tuple[int, int] | None = None
) -> Result:
    """The whole grid as NumPy arrays of [points, policies, experiments, ...]."""
    cells = len(grid.scenarios), len(grid.policies), len(grid.experiments)

    def room_for(part: np.ndarray) -> np.ndarray:
        # Floats become float64, so that users' own sums over experiments do not drift.
        return np.zeros(cells + part.shape[2:], float if part.dtype.kind == "f" else part.dtype)

    whole = None
    for tile, result in results(grid, in_turn(cut(grid, local_limits(), shape=shape))):
        whole = whole or jax.tree.map(room_for, result)
        for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
            array[tile.points[:, None], tile.policies, tile.experiments[:, None]] = part
        on_runs(result.efficiency.size)
    assert whole is not None
    return whole
