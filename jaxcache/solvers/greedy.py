"""Greedy packing without a sort: search for the score at which the files above it just fit.

Files stand in line by descending score, and tied files by the descending `bits.priorities` of a key.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import bits, shapes
from jaxcache.backend.kernels import kernel
from jaxcache.backend.numerics import reduce_each

_OUT, _TAKEN = 0, 1  # Ranks that no score has.
_PICKS = 16  # After so many a search takes over, so that a long line of small files is not picked one by one.


@kernel
def take_prefix(scores: Array, sizes: Array, room: Array, key: Array) -> Array:
    """[files] the files that come before the first one that does not fit."""
    return _prefix(_line_up(scores, sizes, room), sizes, room, key)[0]


class _Rest(NamedTuple):
    """What is left of the line. All its files fit on their own."""

    rank: Array  # [files]
    room: Array
    best: Array  # The rank at its head,
    load: Array  # and the total size of the files that have it.


@kernel
def take_all_that_fit(scores: Array, sizes: Array, room: Array, key: Array) -> Array:
    """[files] what one gets by going down the whole line and taking each file that still fits."""

    def after(rest: _Rest, taken: Array, room: Array) -> _Rest:
        rank = jnp.where(taken | (rest.rank == _TAKEN), _TAKEN, jnp.where(sizes <= room, rest.rank, _OUT))
        (best,) = reduce_each(max=rank)
        return _Rest(rank, room, best, *reduce_each(add=jnp.where(rank == best, sizes, 0)))

    def take_run(rest: _Rest) -> _Rest:
        least = jnp.where(rest.load > rest.room, rest.best, _TAKEN + 1)  # The run may be known to end in a tie.
        rest = after(rest, *_prefix(jnp.where(rest.rank >= least, rest.rank, _OUT), sizes, rest.room, key))
        # Few files fit in what is left, as a rule, and picking from the head finds them sooner than a search.
        return jax.lax.while_loop(can_pick, pick, (0, rest))[1]

    def can_pick(state: tuple[int, _Rest]) -> Array:
        picks, rest = state
        return (picks < _PICKS) & (rest.best > _TAKEN) & (rest.load <= rest.room)

    def pick(state: tuple[int, _Rest]) -> tuple[int, _Rest]:
        picks, rest = state
        return picks + 1, after(rest, rest.rank == rest.best, rest.room - rest.load)

    rank = _line_up(scores, sizes, room)
    start = _Rest(rank, room, best=jnp.array(_TAKEN + 1, rank.dtype), load=jnp.int32(0))
    return jax.lax.while_loop(lambda rest: rest.best > _TAKEN, take_run, start).rank == _TAKEN


def first(scores: Array, among: Array, key: Array) -> Array:
    """[files] marks the first in line `among` some files, if there is one."""
    best, priority = among & (scores == jnp.max(jnp.where(among, scores, -jnp.inf))), bits.priorities(key, len(scores))
    return best & (priority == jnp.max(jnp.where(best, priority, 0)))


def _line_up(scores: Array, sizes: Array, room: Array) -> Array:
    """[files] ranks: unsigned integers in the order of the scores, with both zeros equal, or `_OUT`."""
    width = 8 * scores.dtype.itemsize
    raw = jax.lax.bitcast_convert_type(scores, jnp.dtype(f"uint{width}"))
    sign = raw.dtype.type(1 << (width - 1))
    rank = jnp.where(raw >= sign, sign - (raw - sign), sign + raw)
    return jnp.where((sizes <= room) & (scores > -jnp.inf), rank, _OUT)


def _prefix(rank: Array, sizes: Array, room: Array, key: Array) -> tuple[Array, Array]:
    """[files] the files that come before the first one that does not fit, and the room that they leave."""
    cut, room = _search(rank, sizes, room)

    def break_tie(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, taken, room = state
        priority = jnp.where(rank == cut, bits.priorities(key, len(rank)), _OUT)
        last, room = _search(priority, sizes, room)
        return jnp.bool_(False), taken | (priority > last), room

    tied = (reduce_each(add=(rank == cut).astype(jnp.int32))[0] > 1) & (cut != _OUT)
    return jax.lax.while_loop(lambda state: state[0], break_tie, (tied, rank > cut, room))[1:]  # A kernel's "if".


def _search(rank: Array, sizes: Array, room: Array) -> tuple[Array, Array]:
    """The rank of the first file that does not fit, or `_OUT` if all do, and the room that higher ranks leave.

    It bisects, and moves each bound on to a rank that some file has. So it takes about log₂ F passes, not 32.
    """
    ways = shapes.current().search_ways

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, taken = state
        pivots = low + jnp.minimum(((high - low) // ways + 1) * jnp.arange(1, ways, dtype=rank.dtype), high - low)
        gaps = rank[None] - pivots[:, None]  # They wrap, so the least leads one rank up, and the most one down.
        above = jnp.where(rank[None] >= pivots[:, None], sizes[None], 0)
        load, up, down = reduce_each(add=above, min=gaps, max=gaps)
        fits = load <= room
        return (
            jnp.max(jnp.where(fits, low, pivots + up)),
            jnp.min(jnp.where(fits, pivots + down, high)),
            jnp.max(jnp.where(fits, load, taken)),
        )

    total, below_low, high = reduce_each(add=jnp.where(rank != _OUT, sizes, 0), min=rank - 1, max=rank)
    fits = total <= room
    start = (jnp.where(fits, _OUT, below_low + 1), jnp.where(fits, _OUT, high), jnp.where(fits, total, 0))
    cut, _, taken = jax.lax.while_loop(lambda state: state[0] < state[1], narrow, start)
    return cut, room - taken
