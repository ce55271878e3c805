"""Requests that are given: a log, or a matrix of counts."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend import loops, platform
from jaxcache.backend.arrays import Number, Numbers
from jaxcache.backend.native import add_at, native_loop
from jaxcache.backend.periods import NEVER
from jaxcache.backend.sums import count, stable_sum
from jaxcache.errors import InputError
from jaxcache.model.demand import Demand, Phase
from jaxcache.model.topology import SeveralCaches, Topology
from jaxcache.model.world import World, reordered

CATALOGUES = ("known", "seen")


class Entries(NamedTuple):
    """A sparse matrix. Period t has `counts[i]` for `files[i]`, for i in offsets[t−1]:offsets[t].

    On a network, `files` are region × files + file.
    """

    offsets: Numbers
    files: Numbers
    counts: Numbers

    def totals(self) -> np.ndarray:
        """[entries + 1] the requests before each entry, and then all of them."""
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.int64)])

    def by_period(self) -> np.ndarray:
        """[periods] the number of requests."""
        return np.diff(self.totals()[self.offsets])

    def by_file(self, files: int, after: int | np.int32 | Numbers = 0) -> np.ndarray:
        """[files] the number of requests `after` so many periods."""
        first = self.offsets[after]
        return np.bincount(self.files[first:], self.counts[first:], files)

    def between(self, period: Array, length: Array) -> tuple[Array, Array]:
        """The first entry of `length` periods from `period` on, and the number of their entries."""
        first = jnp.take(self.offsets, period - 1, mode="clip")
        return first, jnp.take(self.offsets, period + length - 1, mode="clip") - first

    def most_in(self, periods: int) -> int:
        """The most entries that so many periods in a row have."""
        periods = min(periods, len(self.offsets) - 1)
        return int(np.max(self.offsets[periods:] - self.offsets[:-periods]))


class Order(NamedTuple):
    """The same requests one by one, for eviction rules."""

    files: Numbers  # [requests]
    next: Numbers | None = None  # [requests] the predicted time of the file's next request.


class SharesSoFar(NamedTuple):
    """Each region's share of the requests in so many first periods."""

    periods: Numbers  # [marks] rising, from 0.
    shares: Numbers  # [marks, regions]


def checked_entries(name: str, matrix: Any, whole: bool = True) -> tuple[Entries, int]:
    """A user's [periods, files] matrix, which stays sparse if it is, and its number of files."""
    if hasattr(matrix, "sparse"):  # A sparse DataFrame.
        matrix = matrix.sparse.to_coo()
    if not hasattr(matrix, "tocsr"):
        matrix = checks.matrix(name, matrix, "[periods, files]", 0, checks.MAX_REQUESTS)
    if matrix.ndim != 2 or not math.prod(matrix.shape):
        raise InputError(f"{name} has shape {matrix.shape}. Give a matrix of [periods, files].")
    checks.whole(f"The number of rows of {name}", matrix.shape[0], 1, checks.MAX_HORIZON)
    if hasattr(matrix, "tocsr"):
        rows = matrix.astype(np.float64).tocsr(copy=True)  # Sums in a narrow type would wrap.
        rows.sum_duplicates()
        rows.eliminate_zeros()
        entries = Entries(rows.indptr, rows.indices, rows.data)
    else:
        periods, files = np.nonzero(matrix)
        offsets = np.searchsorted(periods, np.arange(len(matrix) + 1))
        entries = Entries(offsets, files, matrix[periods, files])

    def refuse(bad: Numbers, advice: str) -> None:
        if bad.any():
            entry = bad.argmax()
            period = np.searchsorted(entries.offsets, entry, side="right") - 1
            place = f"{name}[{period}, {entries.files[entry]}]"
            raise InputError(f"{place} is {entries.counts[entry]:g}. {advice}")

    in_range = (entries.counts >= 0) & (entries.counts <= checks.MAX_REQUESTS)
    refuse(~in_range, f"Give numbers from 0 to {checks.MAX_REQUESTS:,}.")
    if whole:
        refuse(entries.counts % 1 != 0, "Give whole numbers, or use Scenario.from_rates.")
    return entries, matrix.shape[1]


class Counted(Demand, public=False):
    """Its stream is the entries of the matrix."""

    entries: Entries
    warm_up: np.int32 | Numbers
    mean: Number  # Ū
    # Under the catalogue "seen": [files] the period of each file's first request, and [periods] the
    # next period in which a new file may be loaded.
    seen_after: Numbers | None = None
    new_files: Numbers | None = None
    totals: Numbers | None = None  # [entries + 1] the requests before each, if they come singly.
    order: Order | None = None
    # What a policy may know, unless the user gave it: [periods + 1] the most requests in any of so
    # many first periods, and the regions' shares.
    busiest: Numbers | None = None
    shares: SharesSoFar | None = None

    sampled: ClassVar[bool] = False

    @property
    def length(self) -> int:
        return self.entries.offsets.shape[-1] - 1

    @property
    def unscored(self) -> Any:
        return self.warm_up

    @property
    def first_requests(self) -> Any:
        return self.seen_after

    def max_users_before(self, world: World, period: Array) -> Array:
        if self.busiest is None:
            return world.max_users
        busiest = jnp.take(self.busiest, period - 1, mode="clip")
        # Until the first request, hope for one an object, as a controller does.
        return jnp.where(busiest > 0, busiest, len(world.order)).astype(float)

    def topology_before(self, world: World, period: Array) -> Topology:
        if self.shares is None:
            return world.topology
        assert isinstance(world.topology, SeveralCaches)
        latest = count(period > self.shares.periods) - 1
        shares = jnp.asarray(self.shares.shares, float)[latest]
        return dataclasses.replace(world.topology, shares=shares)

    def _counts_within(self, horizon: Array) -> tuple[Array, Array]:
        """[entries] the counts within the horizon, and those of them after the warm-up."""
        offsets, files, counts = map(jnp.asarray, self.entries)
        entry = jnp.arange(len(files), dtype=jnp.int32)
        counts = jnp.where(entry < offsets[horizon], counts, 0)
        return counts, jnp.where(entry >= offsets[self.warm_up], counts, 0)

    def scored_share(self, horizon: Array) -> Any:
        counts, scored = self._counts_within(horizon)
        return count(scored) / jnp.maximum(count(counts), 1)

    def next_new_file(self, period: Array) -> Array:
        if self.new_files is None:
            return super().next_new_file(period)
        return jnp.take(self.new_files, period - 1, mode="clip")

    def stream_rate(self, max_users: Any) -> Any:
        return len(self.entries.files) / self.length

    def most_in_stream(self, max_users: Any, periods: int) -> float:
        return self.entries.most_in(periods)

    def mean_users(self, max_users: Any) -> Any:
        return self.mean

    def phase(self, world: World, period: Array, before: Phase | None) -> Phase:
        """The popularity is that of the scored periods within the horizon."""
        counts, scored = self._counts_within(world.horizon)
        cells = jnp.asarray(self.entries.files)
        totals = jnp.zeros(math.prod(world.requests_shape), jnp.int32).at[cells].add(scored)
        weights = totals / jnp.maximum(totals.max(), 1)
        for _ in range(2):  # As a sampled demand does, so that both round alike.
            weights /= jnp.maximum(stable_sum(weights), 0.5)
        rates = count(counts).astype(float) / world.horizon * weights
        rates = reordered(rates.reshape(world.requests_shape), world.order)
        return Phase(rates, cell_positions(world), self.next_change(period))

    def arrive(
        self, world: World, phase: Phase, period: Array, length: Array
    ) -> tuple[Array, Array]:
        return self.entries.between(period, length)[1], length

    def requests(self, world: World, phase: Phase, first: Array, number: Array) -> Array:
        block = platform.current().request_block
        counts = add_entries(phase.table, *self.entries[1:], first, number, block=block)
        return counts.reshape(phase.rates.shape)

    def requests_before(self, place: Array) -> Array:
        assert self.totals is not None
        return jnp.take(self.totals, place, mode="clip")

    def cells_at(self, world: World, phase: Phase, numbers: Array) -> Array:
        assert self.totals is not None
        entry = jnp.searchsorted(self.totals, numbers, side="right") - 1
        return phase.table[jnp.take(self.entries.files, entry, mode="clip")]

    def __repr__(self) -> str:
        parts = [f"a log of {self.length:,} periods"]
        if self.seen_after is not None:
            parts.append("catalogue=seen")
        if checks.traced(self.warm_up) or self.warm_up.any():
            parts.append(f"warm_up={self.warm_up}")
        return f"<{', '.join(parts)}>"


def counted(
    entries: Entries, files: int, catalogue: str, warm_up: Any, order: Order | None = None
) -> Counted:
    """The demand of given requests. A `warm_up` below 1 is a share of the requests."""
    periods = len(entries.offsets) - 1
    total = int(np.sum(entries.counts, dtype=float))
    if total > checks.MAX_REQUESTS:
        raise InputError(
            f"There are {total:,} requests. Replay a part with at most {checks.MAX_REQUESTS:,}."
        )
    entries = Entries(*(np.asarray(column, np.int32) for column in entries))
    if order is None and entries.by_period().max() <= 1:
        order = Order(np.repeat(entries.files, entries.counts))
    if isinstance(warm_up, float) and 0 < warm_up < 1:
        warm_up = _periods_with_share(entries, warm_up, total)
    warm_up = np.int32(checks.whole("warm_up", warm_up, 0, periods - 1))
    if checks.choice("catalogue", catalogue, CATALOGUES) == "known":
        return Counted(entries, warm_up, total / periods, order=order)

    every_period = np.arange(1, periods + 1, dtype=np.int32)
    period_of_entry = np.repeat(every_period, np.diff(entries.offsets))
    asked = entries.counts > 0
    first_requests = np.full(files, NEVER, np.int32)
    np.minimum.at(first_requests, entries.files[asked] % files, period_of_entry[asked])
    firsts = np.union1d(first_requests, [NEVER])
    new_files = np.minimum(firsts[np.searchsorted(firsts, every_period)] + 1, NEVER)
    new_files = new_files.astype(np.int32)
    return Counted(entries, warm_up, total / periods, first_requests, new_files, order=order)


def _periods_with_share(entries: Entries, share: float, total: int) -> int:
    by_period = entries.by_period()
    periods = int(np.searchsorted(np.cumsum(by_period), round(share * total, 4))) + 1
    if periods >= len(by_period):
        raise InputError(
            f"The first {100 * share:g}% of the requests reach into the last of "
            f"{len(by_period):,} periods, so none is left to score. Give a smaller share, or "
            "shorter periods."
        )
    return periods


def cell_positions(world: World) -> Array:
    """[cells] where each of the user's cells stands in an experiment."""
    files = len(world.order)
    firsts = np.arange(0, math.prod(world.requests_shape), files, dtype=np.int32)
    return (world.positions[None] + firsts[:, None]).ravel()


@native_loop
def add_entries(
    positions: Array, files: Numbers, amounts: Numbers, first: Array, number: Array, *, block: int
) -> Array:
    """[cells] the sum of a `portion` of a sparse matrix's entries."""

    def add_block(offsets: Array, valid: Array, counts: Array) -> Array:
        file = jnp.take(files, first + offsets, mode="clip")
        amount = jnp.take(amounts, first + offsets, mode="clip")
        return add_at(counts, lambda file: positions[file], file, jnp.where(valid, amount, 0))

    return loops.over_portion(number, block, add_block, jnp.zeros(len(positions), amounts.dtype))
