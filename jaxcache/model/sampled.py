"""Requests that are drawn: each user asks for one file, by the popularity of the moment."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend import loops, platform, rng
from jaxcache.backend.arrays import Number, Numbers
from jaxcache.backend.native import add_at, native_loop
from jaxcache.backend.rng import Stream
from jaxcache.backend.sums import count, reduce_each, stable_sum
from jaxcache.model import alias
from jaxcache.model.arrivals import Arrivals
from jaxcache.model.demand import Demand, Phase
from jaxcache.model.drift import Changing, lasting
from jaxcache.model.world import World, reordered

_USERS_BLOCK = 16  # Periods. Users' own code cannot run in a native loop, where blocks are small.


class Sampled(Demand, public=False):
    """The paper's demand: 0 to U users a period. Its popularity may drift."""

    drift: Changing | None
    warm_up: np.int32 | Numbers = eqx.field(default=np.int32(0), kw_only=True)

    @property
    def step(self) -> Any:
        return None if self.drift is None else self.drift.step

    @property
    def length(self) -> int | None:
        return None if self.drift is None else self.drift.length

    @property
    def unscored(self) -> Any:
        return self.warm_up

    def warning(self, horizon: int) -> str | None:
        return None if self.drift is None else self.drift.warning(horizon)

    def context(self, world: World, period: Array) -> Array | None:
        return None if self.drift is None else self.drift.context_at(_drift_key(world), period)

    def mean_users(self, max_users: Any) -> Any:
        return max_users / 2

    def most_in_stream(self, max_users: Any, periods: int) -> float:
        return max_users * periods

    def phase(self, world: World, period: Array, before: Phase | None) -> Phase:
        weights: Any = world.popularity
        memo = None if before is None else before.memo
        if self.drift is not None:
            drift = lasting(self.drift, world.horizon)
            weights, memo = drift.follow(weights, _drift_key(world), period, memo)
            weights = jnp.where(weights < 0, jnp.nan, weights)
        total = stable_sum(weights)
        load = total if self.drift is not None and self.drift.sets_load else jnp.ones(())
        popularity = jnp.where(load == 0, 1 / len(weights), weights / total)
        return self._phase_of(world, popularity, load, self.next_change(period), memo)

    def _phase_of(
        self, world: World, popularity: Array, load: Array, end: Array, memo: Any
    ) -> Phase:
        popularity = reordered(popularity, world.order)
        rates = self.mean_users(world.max_users) * load * popularity
        return Phase(rates, alias.build(popularity), end, load, memo)

    def arrive(
        self, world: World, phase: Phase, period: Array, length: Array
    ) -> tuple[Array, Array]:
        most = world.max_users.astype(jnp.int32)
        block = platform.current().period_block
        return _count_uniform(world.key, most, period, length, block=block), length

    def requests(self, world: World, phase: Phase, first: Array, number: Array) -> Array:
        return drawn_counts(world, phase, first, number)

    def cells_at(self, world: World, phase: Phase, numbers: Array) -> Array:
        return drawn_cells(world, phase, numbers)

    def __repr__(self) -> str:
        return "" if self.drift is None else repr(self.drift)


class Arriving(Sampled, public=False):
    """The same, with `arrivals` in place of the paper's uniform number of users."""

    arrivals: Arrivals
    mean: Number  # Ū

    steady: ClassVar[bool] = False

    def mean_users(self, max_users: Any) -> Any:
        return self.mean

    def most_in_stream(self, max_users: Any, periods: int) -> float:
        return float("inf")

    def arrive(
        self, world: World, phase: Phase, period: Array, length: Array
    ) -> tuple[Array, Array]:
        def draw(period: Array, mean: Array) -> Array:
            key = rng.subkey(world.key, Stream.USERS, period)
            return jnp.asarray(self.arrivals.draw(key, mean))

        def add_block(offsets: Array, valid: Array, totals: tuple) -> tuple[Array, Array]:
            users, periods = totals
            means = jnp.where(valid, self._means(period + offsets), 0)
            each = jax.vmap(draw)(period + offsets, means * phase.load)
            drawn = _count_drawn(jnp.where(valid, each, 0))
            sound = (means >= 0).all() & (drawn >= 0) & (users + drawn >= 0)
            average_periods = jnp.where(sound, stable_sum(means / self.mean), jnp.nan)  # A fault.
            return users + drawn, periods + average_periods

        target = platform.current()
        block = target.period_block if target.fixed_length else self._users_block()
        return loops.over_portion(length, block, add_block, (jnp.int32(0), jnp.zeros(())))

    def _users_block(self) -> int:
        return max(_USERS_BLOCK, platform.current().period_block)

    def average_periods(self, period: Array, length: Array) -> Array:
        def add_block(offsets: Array, valid: Array, total: Array) -> Array:
            loads = self._means(period + offsets) / self.mean
            return total + stable_sum(jnp.where(valid, loads, 0))

        return loops.for_blocks(length, 256, add_block, jnp.zeros(()))

    def _means(self, periods: Array) -> Array:
        return jax.vmap(lambda period: jnp.asarray(self.arrivals.mean(period), float))(periods)

    def __repr__(self) -> str:
        return ", ".join(filter(None, [super().__repr__(), repr(self.arrivals)]))


class ByRates(Arriving, public=False):
    """Its drift is `Rates`, which may change in every period but are the same in all experiments.

    So the work of a change is done in the user's order of files, where a whole batch shares it.
    """

    shares_phases: ClassVar[bool] = True

    def _phase_of(
        self, world: World, popularity: Array, load: Array, end: Array, memo: Any
    ) -> Phase:
        rates = reordered(self.mean * load * popularity, world.order)
        return Phase(rates, alias.build(popularity), end, load)

    def _users_block(self) -> int:
        return min(self.step, super()._users_block())

    def requests(self, world: World, phase: Phase, first: Array, number: Array) -> Array:
        return drawn_counts(world, phase, first, number, (world.order, world.positions))

    def cells_at(self, world: World, phase: Phase, numbers: Array) -> Array:
        return drawn_cells(world, phase, numbers, (world.order, world.positions))

    def best_set(
        self, solve: Callable[..., Array], world: World, phase: Phase, period: Array
    ) -> Array:
        scores = self.drift.follow(None, None, period, None)[0]  # type: ignore[union-attr, arg-type]
        if world.own_values is not None:
            scores *= world.in_user_order(world.own_values / world.sizes)
        best = loops.once_if_equal(solve)(scores, world.units_by_file, world.capacity_units)
        return reordered(best, world.order)


def drawn_counts(
    world: World, phase: Phase, first: Array, number: Array, renumbering: Any = None
) -> Array:
    block = platform.current().request_block
    counts = _draw(phase.table, renumbering, world.key, first, number, block=block)
    return counts[: phase.rates.size].reshape(phase.rates.shape)


def drawn_cells(world: World, phase: Phase, numbers: Array, renumbering: Any = None) -> Array:
    return alias.draw(phase.table, rng.words(world.key, Stream.REQUESTS, numbers), renumbering)


def _drift_key(world: World) -> Array:
    return rng.subkey(world.key, Stream.DRIFT)


@native_loop
def _count_drawn(users: Array) -> Array:
    """Their sum, or −1 if one is no count or the sum may wrap.

    Outside a native loop, XLA would draw them again for each use.
    """
    most = 2**31 - 2**21
    is_count = (users >= 0) & (users % 1 == 0)
    whole = jnp.where(is_count, jnp.minimum(users, most), most).astype(jnp.int32)
    (total,) = reduce_each(add=whole)
    (coarse,) = reduce_each(add=whole >> 11)  # A block has at most 2¹⁰ periods.
    return jnp.where(coarse < most >> 11, total, -1)


def _count_uniform(key: Array, max_users: Array, period: Array, length: Array, block: int) -> Array:
    def add_block(offsets: Array, valid: Array, total: Array) -> Array:
        users = rng.below(rng.words(key, Stream.USERS, period + offsets), max_users + 1)
        return total + count(jnp.where(valid, users, 0))

    return loops.over_portion(length, block, add_block, jnp.int32(0))


@native_loop
def _draw(
    table: Array, renumbering: Any, key: Array, first: Array, number: Array, *, block: int
) -> Array:
    cell_of = partial(alias.draw, table, renumbering=renumbering)

    def add_block(offsets: Array, valid: Array, counts: Array) -> Array:
        words = rng.words(key, Stream.REQUESTS, first + offsets)
        return add_at(counts, cell_of, words, valid.astype(jnp.int32))

    return loops.over_portion(number, block, add_block, jnp.zeros(len(table), jnp.int32))
