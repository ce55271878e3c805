"""Three ways to keep the cached files, and to find the one with the lowest priority.

XLA copies an array that a step reads and then writes. So a step only plans its `change`, and the
next step begins with `written`, which carries the plan out before anything is read.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from jaxcache.backend import rng
from jaxcache.backend.loops import branch, select
from jaxcache.backend.native import get, put
from jaxcache.backend.sums import reduce_each

_NOWHERE = -1
_WIDTH = 16  # Of a tree's node: one line of a core's cache.

# The ranks of some files. A rank is an unsigned integer in the order of the priorities.
Ranks = Callable[[Int[Array, " n"]], Array]


class Queue(NamedTuple):
    """A linked list from the least recently requested file on, for a priority that is the time.

    Row f has the files before and after file f. The last row but one closes the list to a ring, and
    the last takes the writes that are not wanted.
    """

    links: Int[Array, "rows 2"]
    file: Scalar  # The plan: this file leaves its place
    before: Scalar  # between this one
    after: Scalar  # and this one,
    last: Scalar  # and joins the end after this one, unless that is `_NOWHERE`.

    @classmethod
    def empty(cls, files: int) -> "Queue":
        links = jnp.full((files + 2, 2), _NOWHERE, jnp.int32).at[files].set(files)
        spare = jnp.int32(files + 1)
        return cls(links, spare, spare, spare, jnp.int32(_NOWHERE))

    def written(self) -> "Queue":
        ring, spare = len(self.links) - 2, len(self.links) - 1
        joins = self.last != _NOWHERE
        links = put(self.links, (self.before, 1), self.after)
        links = put(links, (self.after, 0), self.before)
        links = put(links, (jnp.where(joins, self.last, spare), 1), self.file)
        links = put(links, (jnp.where(joins, ring, spare), 0), self.file)
        links = put(links, (self.file, 0), self.last)
        return self._replace(links=put(links, (self.file, 1), ring))

    def holds(self, file: Scalar) -> Scalar:
        return get(self.links, (file, 0)) != _NOWHERE

    def lowest(self, ranks: Ranks, draw: Callable[[], Array]) -> tuple[Scalar, Scalar]:
        first = self.links[-2, 1]
        return first, ranks(first[None])[0]

    def change(self, file: Scalar, kept: Scalar, rank: Scalar) -> "Queue":
        before, after = get(self.links, (file, 0)), get(self.links, (file, 1))
        last = self.links[-2, 0]
        last = jnp.where(last == file, before, last)
        spare = jnp.int32(len(self.links) - 1)
        before, after = select(before == _NOWHERE, (spare, spare), (before, after))
        return Queue(self.links, file, before, after, jnp.where(kept, last, _NOWHERE))


class Tree(NamedTuple):
    """Each file's rank under levels of minima, for a priority that holds between requests.

    A file that is not cached has the largest integer.
    """

    levels: list[Array]
    file: Scalar  # The plan: this file
    rank: Scalar  # gets this rank.

    @classmethod
    def empty(cls, files: int, dtype: jnp.dtype) -> "Tree":
        absent = _absent(dtype)
        lengths = [files + -files % _WIDTH]
        while lengths[-1] > _WIDTH:
            nodes = lengths[-1] // _WIDTH
            lengths.append(nodes + -nodes % _WIDTH)
        return cls([jnp.full(length, absent) for length in lengths], jnp.int32(0), absent)

    def written(self) -> "Tree":
        levels = []
        place, least = self.file, self.rank
        for level in self.levels:
            levels.append(put(level, place, least))
            place = _parent(place)
            (least,) = reduce_each(min=_node(levels[-1], place))
        return self._replace(levels=levels)

    def holds(self, file: Scalar) -> Scalar:
        return get(self.levels[0], file) != _absent(self.rank.dtype)

    def lowest(self, ranks: Ranks, draw: Callable[[], Array]) -> tuple[Scalar, Scalar]:
        (least,) = reduce_each(min=self.levels[-1])
        place = jnp.int32(0)
        for level in reversed(self.levels):
            place = place * _WIDTH + _first(_node(level, place) == least)
        return place, least

    def change(self, file: Scalar, kept: Scalar, rank: Scalar) -> "Tree":
        absent = _absent(rank.dtype)
        return Tree(self.levels, file, jnp.where(kept, jnp.minimum(rank, absent - 1), absent))


class Pool(NamedTuple):
    """The cached files side by side, to be sampled, for a priority that changes with time."""

    slots: Int[Array, " rows"]  # The first `held` have the cached files.
    slot_of: Int[Array, " files"]
    held: Scalar
    file: Scalar  # The plan: this file
    slot: Scalar  # gets this slot, or `_NOWHERE`,
    moved: Scalar  # and this file
    gap: Scalar  # fills this slot.

    @classmethod
    def empty(cls, files: int) -> "Pool":
        zero, nowhere = jnp.int32(0), jnp.int32(_NOWHERE)
        slots, slot_of = jnp.zeros(files + 1, jnp.int32), jnp.full(files, nowhere)
        return cls(slots, slot_of, zero, file=zero, slot=nowhere, moved=zero, gap=zero)

    def written(self) -> "Pool":
        slot_of = put(put(self.slot_of, self.moved, self.gap), self.file, self.slot)
        return self._replace(slots=put(self.slots, self.gap, self.moved), slot_of=slot_of)

    def holds(self, file: Scalar) -> Scalar:
        return get(self.slot_of, file) != _NOWHERE

    def lowest(self, ranks: Ranks, draw: Callable[[], Array]) -> tuple[Scalar, Scalar]:
        bits = draw()
        at_random = (rng.unit_interval(bits).astype(jnp.float32) * self.held).astype(jnp.int32)
        slots = jnp.where(self.held > len(bits), at_random, jnp.arange(len(bits), dtype=jnp.int32))
        files = self.slots.at[jnp.minimum(slots, self.held - 1)].get(mode="promise_in_bounds")
        # The branch makes XLA keep the ranks. Computed twice, they might be rounded differently.
        unranked = jnp.zeros_like(jax.eval_shape(ranks, files))
        sampled = branch(self.held > 0, lambda _: ranks(files), unranked)
        (least,) = reduce_each(min=sampled)
        # As in a tree, the first position wins a tie. A slot would favour the latest newcomer.
        (first,) = reduce_each(min=jnp.where(sampled == least, files, len(self.slot_of) - 1))
        return first, least

    def change(self, file: Scalar, kept: Scalar, rank: Scalar) -> "Pool":
        old = get(self.slot_of, file)
        was_held = old != _NOWHERE
        gap = jnp.where(was_held, old, self.held)
        moved = jnp.where(was_held & ~kept, get(self.slots, jnp.maximum(self.held - 1, 0)), file)
        held = self.held + kept - was_held
        return Pool(
            self.slots, self.slot_of, held, file, jnp.where(kept, gap, _NOWHERE), moved, gap
        )


Index = Queue | Tree | Pool


def _absent(dtype: jnp.dtype) -> Scalar:
    return ~jnp.zeros((), dtype)


def _parent(place: Scalar) -> Scalar:
    return jax.lax.div(place, jnp.int32(_WIDTH))


def _node(level: Array, number: Scalar) -> Array:
    return jax.lax.dynamic_slice(level, [number.astype(jnp.uint32) * _WIDTH], [_WIDTH])


def _first(marks: Array) -> Scalar:
    places = jnp.arange(len(marks), dtype=jnp.int32)
    return reduce_each(min=jnp.where(marks, places, len(marks) - 1))[0]
