"""A scenario's demand, split among regions: rates and requests become [regions, files]."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend import rng
from jaxcache.backend.arrays import Number, Numbers
from jaxcache.backend.rng import Stream
from jaxcache.backend.sums import stable_sum
from jaxcache.errors import InputError
from jaxcache.model import alias, sampled
from jaxcache.model.counted import Counted, Entries, SharesSoFar
from jaxcache.model.demand import Demand, Phase
from jaxcache.model.world import World

_MOST_DEALT = 100_000_000  # Entries × regions.
_MARKS = 128  # So many times in a log, the regions' shares are counted again.


class Regional(Demand, public=False):
    """Each of the users of `whole` comes from a region, and asks by that region's popularity."""

    whole: Demand
    shares: Numbers
    locality: Number | None  # None if the regions share one popularity.

    steady: ClassVar[Any] = property(lambda self: self.whole.steady)

    @property
    def step(self) -> Any:
        return self.whole.step

    @property
    def length(self) -> int | None:
        return self.whole.length

    @property
    def unscored(self) -> Any:
        return self.whole.unscored

    def warning(self, horizon: int) -> str | None:
        return self.whole.warning(horizon)

    def context(self, world: World, period: Array) -> Array | None:
        return self.whole.context(world, period)

    def mean_users(self, max_users: Any) -> Any:
        return self.whole.mean_users(max_users)

    def most_in_stream(self, max_users: Any, periods: int) -> float:
        return self.whole.most_in_stream(max_users, periods)

    def phase(self, world: World, period: Array, before: Phase | None) -> Phase:
        if before is None:
            rankings = self._rankings(world)
        else:
            memo, rankings = before.memo
            before = before._replace(memo=memo)
        whole = self.whole.phase(world, period, before)
        local = whole.rates[None]
        if self.locality is not None:
            local = (1 - self.locality) * local + self.locality * whole.rates[rankings]
        rates = jnp.asarray(self.shares, float)[:, None] * local
        total = stable_sum(rates.ravel())
        table = alias.build(jnp.where(total > 0, rates.ravel() / total, 1 / rates.size))
        return whole._replace(rates=rates, table=table, memo=(whole.memo, rankings))

    def _rankings(self, world: World) -> Array | None:
        """[regions, files] each region's own order of the files. It lasts through a drift."""
        if self.locality is None:
            return None

        def ranking(region: Array) -> Array:
            key = rng.subkey(world.key, Stream.ORDER, 1 + region)
            return rng.permutation(key, len(world.order))

        return jax.vmap(ranking)(jnp.arange(len(self.shares)))

    def arrive(
        self, world: World, phase: Phase, period: Array, length: Array
    ) -> tuple[Array, Array]:
        return self.whole.arrive(world, phase, period, length)

    def requests(self, world: World, phase: Phase, first: Array, number: Array) -> Array:
        return sampled.drawn_counts(world, phase, first, number)

    def cells_at(self, world: World, phase: Phase, numbers: Array) -> Array:
        return sampled.drawn_cells(world, phase, numbers)

    def average_periods(self, period: Array, length: Array) -> Array:
        return self.whole.average_periods(period, length)

    def __repr__(self) -> str:
        return repr(self.whole)


def dealt(whole: Counted, shares: np.ndarray, files: int) -> Counted:
    """Each request goes to a region at random, the same in every experiment."""
    if checks.traced(whole, shares):
        raise InputError(
            "Counts are dealt to regions outside jit and vmap. Build the Network there."
        )
    offsets, names, counts = whole.entries
    if len(counts) * len(shares) > _MOST_DEALT:
        raise InputError(
            f"{len(counts):,} counts are too many to deal to {len(shares):,} regions: the limit "
            f"on their product is {_MOST_DEALT:,}. Replay a part, or give longer periods."
        )
    left = counts.astype(np.int64)
    shares_left = np.cumsum(shares[::-1])[::-1]
    parts = []
    for region, share in enumerate(shares):
        # NumPy keeps this generator's numbers the same for good. Each region has its own, so that
        # later requests do not change how earlier ones are dealt.
        random = np.random.RandomState(region)
        taken = random.binomial(left, min(share / shares_left[region], 1) if share else 0)
        left = left - taken
        kept = np.flatnonzero(taken)
        parts.append(np.stack([kept, region * files + names[kept], taken[kept]]))
    joined = np.concatenate(parts, axis=1)
    origins, cells, counts = joined[:, np.argsort(joined[0], kind="stable")]
    return with_entries(whole, Entries(np.searchsorted(origins, offsets), cells, counts))


def shares_so_far(entries: Entries, regions: int, files: int) -> SharesSoFar:
    """They are counted again whenever the log has grown by a seventh. Each region starts at 1."""
    length = len(entries.offsets) - 1
    marks = np.arange(_MARKS)
    periods = np.maximum(marks, np.floor(checks.MAX_HORIZON ** (marks / _MARKS)) - 1).astype(
        np.int32
    )
    ends = entries.offsets[np.minimum(periods, length)]
    asked = np.ones((_MARKS, regions))
    for mark in marks[1:]:
        new = slice(ends[mark - 1], ends[mark])
        by_region = np.bincount(entries.files[new] // files, entries.counts[new], regions)
        asked[mark] = asked[mark - 1] + by_region
    return SharesSoFar(periods, asked / asked.sum(axis=1, keepdims=True))


def with_entries(whole: Counted, entries: Entries) -> Counted:
    """The same requests, by region."""
    entries = Entries(*(np.asarray(column, np.int32) for column in entries))
    return dataclasses.replace(whole, entries=entries)
