"""A sweep's runs as chunks, each with the digest of what computed it."""

from collections.abc import Iterator, Sequence
from importlib import metadata

import numpy as np

from jaxcache.engine import tiles
from jaxcache.engine.tiles import Tile
from jaxcache.model.network import Network
from jaxcache.policies.joint import Independent
from jaxcache.policies.paper import Myopic
from jaxcache.report.dataset import values_of
from jaxcache.store.digests import digest
from jaxcache.sweeps.cluster import Machine, cells_of
from jaxcache.sweeps.description import Sweep
from jaxcache.sweeps.provenance import Digester, digests_of
from jaxcache.sweeps.references import eviction_chunks
from jaxcache.sweeps.table import Chunk


class Runner:
    """Runs policies on the machine, and eviction rules in this process.

    Digests take a trace of each program, so there are none unless the runner `stores` its chunks.
    """

    def __init__(self, sweep: Sweep, machine: Machine, stores: bool = True) -> None:
        self.sweep = sweep
        self.machine = machine
        self._stores = stores
        self._points = {name: index for index, name in enumerate(sweep.config.point_names())}
        self._policies = {entry.policy: index for index, entry in enumerate(sweep.config.policies)}
        self._digester = Digester()

    def plan(self, done: np.ndarray) -> list[Tile]:
        """The tiles of the policies' runs that are not `done` ([points, policies, experiments])."""
        missing = ~done[:, : len(self.sweep.policies)]
        if not missing.any():
            return []
        limits = self.machine.call(tiles.local_limits)
        return tiles.in_turn(tiles.cut(self.sweep.grid, limits, missing, pad=self.sweep.pads))

    def compute(self, done: np.ndarray, todo: list[Tile]) -> Iterator[tuple[Chunk, str | None]]:
        """Every run that is not `done`, chunk by chunk. `todo` is their tiles."""
        sweep = self.sweep
        if todo and sweep.rules:  # A rule takes one core, and the compiler can have the others.
            self.machine.prepare(sweep, todo)
        for chunk in eviction_chunks(sweep, done):
            yield chunk, self._rule_digest(chunk) if self._stores else None
        if not todo:
            return
        points, policies = list(self._points), list(self._policies)
        for tile, result, tile_digest in self.machine.results(sweep, todo, self._stores):
            chunk = Chunk(
                points=[points[index] for index in tile.points],
                experiments=tile.experiments.tolist(),
                policies=[policies[index] for index in tile.policies],
                values=values_of(result),
            )
            yield chunk, tile_digest

    def digests(self, chunks: Sequence[Chunk]) -> list[str | None]:
        """The digests that the chunks would have if they were computed now."""
        found, cells = {}, {}
        for index, chunk in enumerate(chunks):
            if chunk.policies[0] in self.sweep.rules:
                found[index] = self._rule_digest(chunk)
            else:
                points = [self._points[name] for name in chunk.points]
                policies = [self._policies[name] for name in chunk.policies]
                cells[index] = cells_of(self.sweep, points, policies)
        if cells:
            of_policies = self.machine.call(digests_of, list(cells.values()))
            found.update(zip(cells, of_policies, strict=True))
        return [found[index] for index in range(len(chunks))]

    def _rule_digest(self, chunk: Chunk) -> str | None:
        """A rule has no program. That of a simple policy covers how its requests are made."""
        rule = self.sweep.rules[chunk.policies[0]]
        if rule.function is not None:
            return None
        cells = cells_of(self.sweep, [self._points[name] for name in chunk.points], [])
        policy = Independent(Myopic()) if isinstance(cells.scenarios[0], Network) else Myopic()
        requests = self._digester.of(cells._replace(policies=[policy], baseline=None))
        return requests and digest(requests, rule.name, metadata.version("libcachesim"))
