"""Greedy packing on a CPU, with no sort: search for the score above which the files just fit.

That threshold hardly moves from one decision to the next, so a search starts from the last one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend import rng
from jaxcache.backend.loops import branch
from jaxcache.backend.native import get, native_loop, put
from jaxcache.backend.sums import reduce_each, saturating_sum
from jaxcache.solvers.ranking import OUT, TAKEN, as_ranks, ranks

NO_THRESHOLD: Any = np.uint32(0)
_PICKS = 16  # After so many a search takes over, so that many small files are not picked singly.


class Solution(NamedTuple):
    """A solver's set."""

    chosen: Array  # [files]
    threshold: Array  # The leading 32 bits of the rank of the first file that did not fit.
    nan: Array  # Whether a score was NaN.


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
    """Go down the ranking, and stop at the first file that does not fit or skip all such files."""
    rank = ranks(jax.lax.stop_gradient(scores), sizes, capacity)  # In the loop that makes them.
    shift = 8 * rank.dtype.itemsize - 32
    guess = jnp.asarray(threshold).astype(rank.dtype) << shift
    take = _take_all_that_fit if skip_misfits else _take_first_prefix
    taken, cut = take(rank, sizes, capacity, key, guess, may_overflow=may_overflow)
    return Solution(taken, (cut >> shift).astype(jnp.uint32), ~cut == 0)


@native_loop
def _take_first_prefix(
    rank: Array, sizes: Array, capacity: Array, key: Array, guess: Array, *, may_overflow: bool
) -> tuple[Array, Array]:
    taken, _, cut = _take_prefix(
        rank, sizes, capacity, lambda: rng.priorities(key, len(rank)), guess, may_overflow
    )
    return taken, cut


class _Rest(NamedTuple):
    """What is left of the ranking."""

    rank: Array  # [files]
    room: Array
    head: Array  # The highest rank of a file that still fits.


@native_loop
def _take_all_that_fit(
    rank: Array, sizes: Array, capacity: Array, key: Array, guess: Array, *, may_overflow: bool
) -> tuple[Array, Array]:
    """Take a prefix, then the files that still fit, and so on. Also returns the first cut."""
    priority = rng.priorities(key, len(rank))

    def with_head(rank: Array, room: Array) -> _Rest:
        return _Rest(rank, room, *reduce_each(max=jnp.where(sizes <= room, rank, OUT)))

    def pick(state: tuple[Array, _Rest]) -> tuple[Array, _Rest]:
        picks, (rank, room, head) = state

        at_head = (rank == head) & (sizes <= room)
        file = rng.file_with_priority(key, *reduce_each(max=jnp.where(at_head, priority, 0)))
        return picks + 1, with_head(put(rank, file, TAKEN), room - get(sizes, file))

    def can_pick(state: tuple[Array, _Rest]) -> Array:
        return (state[0] < _PICKS) & (state[1].head > TAKEN)

    def without_misfits(rest: _Rest) -> _Rest:
        stays = (sizes <= rest.room) | (rest.rank == TAKEN)
        return rest._replace(rank=jnp.where(stays, rest.rank, OUT))

    def take_prefix(state: tuple[_Rest, Array]) -> tuple[_Rest, Array]:
        (rank, room, head), first_cut = state
        taken, room, cut = _take_prefix(rank, sizes, room, lambda: priority, head, may_overflow)
        # Few files fit after a prefix, as a rule, and picking finds them sooner than a search.
        rest = with_head(jnp.where(taken, TAKEN, rank), room)
        _, rest = jax.lax.while_loop(can_pick, pick, (jnp.int32(0), rest))
        return branch(rest.head > TAKEN, without_misfits, rest), jnp.maximum(first_cut, cut)

    def going(state: tuple[_Rest, Array]) -> Array:
        rest, first_cut = state
        return (rest.head > TAKEN) | (first_cut == OUT)

    start = _Rest(rank, capacity, guess), jnp.zeros_like(guess)
    rest, cut = jax.lax.while_loop(going, take_prefix, start)
    return rest.rank == TAKEN, cut


def _take_prefix(
    rank: Array,
    sizes: Array,
    room: Array,
    priorities: Callable[[], Array],
    guess: Array,
    may_overflow: bool,
) -> tuple[Array, Array, Array]:
    """The files before the first that does not fit, the room that they leave, and its rank.

    That rank is the largest integer if a score is NaN.
    """
    cut, left = _search(rank, sizes, room, guess, may_overflow)
    at_cut = jnp.where(rank == cut, sizes, 0)
    load, smallest, highest = reduce_each(
        add=at_cut, min=jnp.where(rank == cut, sizes, left + 1), max=rank
    )
    if may_overflow:
        load = saturating_sum(at_cut)

    def break_tie(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rank = state[0]
        priority = as_ranks(priorities()).astype(rank.dtype)
        rank = jnp.where(rank == cut, priority, jnp.where(rank > cut, ~cut.dtype.type(0), OUT))
        # Priorities are uniform, so the share that fits tells where to look.
        left_out = 1 - left.astype(jnp.float32) / load.astype(jnp.float32)
        likely = (left_out * 0.999999 * 2.0**32).astype(jnp.uint32).astype(rank.dtype)
        return rank, *_search(rank, sizes, room, likely, may_overflow)

    # If one of the files at the cut fits, then there are several.
    tied = (smallest <= left) & (cut > TAKEN)
    rank, last, left = branch(tied, break_tie, (rank, cut, left))
    return rank > last, left, jnp.where(~highest == 0, highest, cut)


class _Bracket(NamedTuple):
    low: Array  # The rank sought is from `low` to `high`.
    high: Array
    load: Array  # The total size of the files above `high`.
    pivot: Array
    step: Array


def _search(
    rank: Array, sizes: Array, room: Array, guess: Array, may_overflow: bool
) -> tuple[Array, Array]:
    """The rank of the first file that does not fit, and the room that higher ranks leave.

    It gallops away from `guess`, and then bisects. Each bound moves on to a rank that some file
    has, so it takes at most about 2 log₂ F passes. If all files fit, the rank is `TAKEN`.
    """
    top = ~rank.dtype.type(0)

    def narrow(bracket: _Bracket) -> _Bracket:
        pivot = bracket.pivot
        above = jnp.where(rank >= pivot, sizes, 0)
        gaps = rank - pivot  # They wrap, so the least leads one rank up, and the most one down.
        load, up, down = reduce_each(add=above, min=gaps, max=gaps)
        if may_overflow:
            load = saturating_sum(above)
        fits = load <= room
        below = jnp.where(pivot + down < pivot, jnp.maximum(pivot + down, TAKEN), TAKEN)
        low = jnp.where(fits, bracket.low, pivot + up)
        high = jnp.where(fits, below, bracket.high)
        half = (high - low) // 2
        step = 2 * jnp.minimum(bracket.step, top // 4) + jnp.minimum(up - down, top // 2)
        reach = jnp.minimum(step, half)
        pivot = jnp.where(fits, high - reach, low + 1 + reach)
        return _Bracket(low, high, jnp.where(fits, load, bracket.load), pivot, step)

    known = guess != NO_THRESHOLD
    start = _Bracket(
        low=rank.dtype.type(TAKEN),
        high=top,
        load=jnp.int32(0),
        pivot=jnp.where(known, jnp.maximum(guess, TAKEN + 1), top // 2),
        step=jnp.where(known, 0, top),
    )
    found = jax.lax.while_loop(lambda bracket: bracket.low < bracket.high, narrow, start)
    return found.low, room - found.load
