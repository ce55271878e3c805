"""Greedy packing on an accelerator, in few kernels."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as barrier

from jaxcache.backend import rng
from jaxcache.backend.loops import batch_max, by_batch
from jaxcache.backend.sums import count, saturating_sum
from jaxcache.solvers.ranking import OUT, as_ranks, ranks
from jaxcache.solvers.search import Solution

_MOST_PAIRS = 2**27  # In a batch. Past it, one kernel no longer makes up for F² work.
_MOST_SORTED = 4096  # Files. A longer sort leaves a block's shared memory.
MOST_WALKED = 1024  # Files. A longer walk takes more time than the waits that it spares.
_WORD = 32

Total = Callable[[Array], Array]


def pack(
    scores: Array,
    sizes: Array,
    capacity: Array,
    key: Array,
    threshold: Array,
    *,
    skip_misfits: bool,
    may_overflow: bool,
) -> Solution:
    """As `search.pack`. It has no use for the last threshold."""
    scores = jax.lax.stop_gradient(scores)
    rank = ranks(scores, sizes, capacity)
    priority = as_ranks(rng.priorities(key, len(rank)))
    sizes = jnp.where(rank == OUT, 0, sizes)
    take = _take_all_that_fit if skip_misfits else _take_prefix
    taken = take(rank, priority, sizes, capacity, saturating_sum if may_overflow else count)
    return Solution(taken, threshold, jnp.isnan(scores).any())


def _take_prefix(
    rank: Array, priority: Array, sizes: Array, capacity: Array, total: Total
) -> Array:
    def method(runs: int) -> Callable[..., Array]:
        if runs * len(sizes) ** 2 <= _MOST_PAIRS:
            return functools.partial(_by_pairs, total=total)
        if len(sizes) <= _MOST_SORTED:
            return _by_sort
        return functools.partial(_by_search, total=total)

    return by_batch(method)(rank, priority, sizes, capacity) & (rank != OUT)


def _take_all_that_fit(
    rank: Array, priority: Array, sizes: Array, capacity: Array, total: Total
) -> Array:
    priority = jnp.where(rank == OUT, 0, priority)  # So that one kernel makes it and the ranks.
    *_, sizes, files = _sorted(rank, priority, sizes, jnp.arange(len(rank), dtype=jnp.int32))
    taken = _walk(sizes, capacity) if len(sizes) <= MOST_WALKED else _in_rounds(sizes, capacity)
    return (rank != OUT).at[files].min(taken, unique_indices=True, mode="promise_in_bounds")


def _walk(sizes: Array, capacity: Array) -> Array:
    """One thread goes down the ranking, a word of files in each kernel, and notes picks as bits."""

    def along(room: Array, row: Array) -> tuple[Array, Array]:
        taken = jnp.uint32(0)
        for place, size in enumerate(row):
            fits = size <= room
            room = jax.lax.select(fits, room - size, room)
            taken |= fits.astype(jnp.uint32) << place
        return room, taken

    rows = jnp.pad(sizes, (0, -len(sizes) % _WORD)).reshape(-1, _WORD)
    _, words = jax.lax.scan(along, capacity, rows)
    bits = words[:, None] >> jnp.arange(_WORD, dtype=jnp.uint32)[None] & 1
    return bits.ravel()[: len(sizes)] > 0


def _in_rounds(sizes: Array, capacity: Array) -> Array:
    """Take all up to the next misfit, again and again. Each round waits, but has much to do."""

    def take_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, fitting, room = state
        number = _prefix_length(jnp.where(fitting, sizes, 0), room)
        taken |= fitting & (jnp.arange(len(sizes)) < number)
        room = capacity - count(jnp.where(taken, sizes, 0))
        return taken, ~taken & (sizes <= room), room

    nothing = jnp.zeros(len(sizes), bool)
    start = (nothing, sizes <= capacity, capacity)
    return jax.lax.while_loop(lambda state: batch_max(state[1].any()), take_round, start)[0]


def _prefix_length(sizes: Array, room: Array) -> Array:
    """How many come before the first misfit. The running sum cannot wrap until after it."""
    over = jnp.cumsum(sizes.astype(jnp.uint32), dtype=jnp.uint32) > room.astype(jnp.uint32)
    return jnp.min(jnp.where(over, jnp.arange(len(sizes), dtype=jnp.int32), len(sizes)))


def _sorted(rank: Array, priority: Array, *others: Array) -> tuple[Array, ...]:
    """From the head of the ranking on. The first two come back inverted."""
    return tuple(jax.lax.sort((~rank, ~priority, *others), num_keys=2, is_stable=False))


def _ahead(rank: Array, priority: Array, of_rank: Array, of_priority: Array) -> Array:
    return (rank > of_rank) | ((rank == of_rank) & (priority >= of_priority))


def _by_pairs(rank: Array, priority: Array, sizes: Array, capacity: Array, total: Total) -> Array:
    # Without the barrier, XLA would compute the scores anew for each pair.
    rows = jnp.stack([row.astype(rank.dtype) for row in (rank, priority, sizes)])
    rank, priority, sizes = barrier(rows)
    ahead = _ahead(rank[None], priority[None], rank[:, None], priority[:, None])
    return total(jnp.where(ahead, sizes[None].astype(jnp.int32), 0)) <= capacity


def _by_sort(rank: Array, priority: Array, sizes: Array, capacity: Array) -> Array:
    inverted_rank, inverted_priority, sizes = _sorted(rank, priority, sizes)
    last = _prefix_length(sizes, capacity) - 1  # The first always fits.
    return _ahead(rank, priority, ~inverted_rank[last], ~inverted_priority[last])


def _by_search(rank: Array, priority: Array, sizes: Array, capacity: Array, total: Total) -> Array:
    rank, priority, sizes = barrier((rank, priority, sizes))
    cut = _first_misfit(rank, sizes, capacity, total)
    room = capacity - count(jnp.where(rank > cut, sizes, 0))
    last = _first_misfit(priority, jnp.where(rank == cut, sizes, 0), room, total)
    return (rank > cut) | ((rank == cut) & (priority > last))


def _first_misfit(rank: Array, sizes: Array, room: Array, total: Total) -> Array:
    """Its rank, found four bits at a time, or 0 if all files fit."""

    def next_digit(found: Array, shift: Array) -> tuple[Array, None]:
        pivots = found | jnp.arange(1, 16, dtype=rank.dtype) << shift
        loads = total(jnp.where(rank[None] >= pivots[:, None], sizes[None], 0))
        return found | count(loads > room).astype(rank.dtype) << shift, None

    shifts = jnp.arange(0, 8 * rank.dtype.itemsize, 4, dtype=rank.dtype)
    return jax.lax.scan(next_digit, jnp.zeros((), rank.dtype), shifts, reverse=True)[0]
