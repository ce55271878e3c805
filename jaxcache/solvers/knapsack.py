"""The 0/1 knapsack, solved exactly by dynamic programming, or for few files by trying each set."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend import platform, rng
from jaxcache.backend.loops import batch_max, branch, select
from jaxcache.backend.native import native_loop
from jaxcache.solvers import search

MAX_CELLS = 2**24
MAX_WIDTH = 2**16
FEW_FILES = 8  # Their 256 sets are less work than the narrowest table, and quicker to compile.
_MANY_FILES = 64  # From here on it pays to rule files out first.
_ROUNDING = 1e-3  # Far more, as a share, than float sums here can be off.
_WORD = 32
_PIECE = 192


def capacity_limit(files: int) -> int:
    """The largest capacity, in units, whose table is built."""
    return min(MAX_CELLS // files, MAX_WIDTH)


def in_random_order(
    solve: Callable[..., Array], scores: Array, sizes: Array, capacity: Array, key: Array
) -> Array:
    """`solve(scores, sizes, capacity)` on shuffled files, so that ties do not go by position."""
    order = rng.permutation(key, len(sizes))
    chosen = solve(scores[order], sizes[order], capacity)
    return jnp.zeros(len(sizes), bool).at[order].set(chosen)


def table_width(files: int, capacity: int) -> int:
    """The width of table that `best_set` needs. There are few, so few capacities compile anew."""
    return next((width for width in _widths(capacity_limit(files)) if width > capacity), 1)


def _widths(limit: int) -> list[int]:
    return sorted({limit // divisor + 1 for divisor in (512, 64, 8, 1)})


def with_width(solve: Callable[..., Array], limit: int, capacity: Array) -> Array:
    """`solve(width)` for a small width above `capacity`, which may be traced."""
    known = platform.current().table_width
    if known is not None:
        return solve(width=min(known, limit + 1))
    widths = _widths(limit)
    needed = batch_max(jnp.where(capacity <= limit, capacity, 0))
    branches = [partial(solve, width=width) for width in widths]
    return jax.lax.switch(jnp.sum(needed >= jnp.array(widths)), branches)


def best_set(scores: Array, sizes: Array, capacity: Array, *, finite: bool = False) -> Array:
    """[files] the set with the largest Σ size·score within `capacity`, itself within the limit.

    Size at a score of +∞ counts before all else, unless the scores are known to be `finite`. Of
    equal sets, the one with later files wins.
    """
    sizes = sizes.astype(jnp.int32)
    capacity = jnp.minimum(capacity, capacity_limit(len(sizes)))
    if len(sizes) <= FEW_FILES:
        return _best_of_few(scores, sizes, capacity)
    target = platform.current()
    if target.native and target.prune and len(sizes) > _MANY_FILES:
        scores = jnp.where(_hopeless(scores, sizes, capacity), -1, scores)
    solve = partial(_best_set, scores, sizes, capacity, finite=finite)
    return with_width(solve, capacity_limit(len(sizes)), capacity)


def _hopeless(scores: Array, sizes: Array, capacity: Array) -> Array:
    """[files] those that are in no best set, by the test of Dembo and Hammer.

    At any price λ ≥ 0 for a unit of space, a set is worth at most λ·capacity + Σ size·(score − λ)
    over its files. So a file whose term takes that below the worth of a known set is out.
    """
    scores = jnp.where(sizes <= capacity, jnp.maximum(scores, 0), 0)
    key = rng.as_key(np.zeros(2, np.uint32))
    known = search.pack(
        scores, sizes, capacity, key, search.NO_THRESHOLD, skip_misfits=True, may_overflow=False
    ).chosen
    price = jnp.max(jnp.where(known, 0, scores))
    surplus = sizes * (scores - price)
    bound = price * capacity + jnp.sum(jnp.maximum(surplus, 0))
    return (1 + _ROUNDING) * bound + surplus < jnp.sum(jnp.where(known, sizes * scores, 0))


class _Best(NamedTuple):
    """For each capacity, the best set so far."""

    worth: Array
    infinite: Array | None  # Its size at a score of +∞.


@native_loop
def _best_set(scores: Array, sizes: Array, capacity: Array, *, width: int, finite: bool) -> Array:
    """The table has a bit for each file and capacity: whether the file improved the best set."""
    files = len(sizes)
    capacity = jnp.minimum(capacity, width - 1)
    # A CPU goes along a wide row in pieces, and only as far as the capacity.
    native = platform.current().native
    piece = _PIECE if native and width > _PIECE else width
    columns = -(-width // piece) * piece
    offsets = jnp.arange(piece, dtype=jnp.int32)
    last = capacity // piece * piece

    def add_file(file: Array, state: tuple[_Best, Array]) -> tuple[_Best, Array]:
        score, size = scores[file], jnp.minimum(sizes[file], columns)
        gain = jnp.where(score == jnp.inf, 0, size.astype(score.dtype) * score)

        def improved(row: _Best, first: Array) -> tuple[_Best, Array]:
            """A piece of the row with this file, and where the file has improved it."""
            # A row has as many zeros before it, so that a slice may begin below a capacity of 0.
            old = _pieces(row, columns + first, piece)
            rest = _pieces(row, columns + first - size, piece)
            new = _Best(rest.worth + gain, None)
            better = new.worth >= old.worth
            if not finite:
                new = _Best(new.worth, rest.infinite + jnp.where(score == jnp.inf, size, 0))
                better = (new.infinite > old.infinite) | ((new.infinite == old.infinite) & better)
            better &= (score >= 0) & (first + offsets >= size)
            return select(better, new, old), better

        def written(row: _Best, table: Array, first: Array, best: _Best, better: Array) -> tuple:
            at = file // _WORD * columns + first
            bits = better.astype(jnp.uint32) << (file % _WORD).astype(jnp.uint32)
            table = _with_pieces(table, _pieces(table, at, piece) | bits, at)
            return _with_pieces(row, best, columns + first), table

        # A piece is read only after the last is written. Otherwise XLA would copy the whole row.
        def next_piece(carry: tuple) -> tuple:
            row, table = written(*carry)
            first = carry[2] - piece
            return row, table, first, *improved(row, first)

        def along_row(state: tuple[_Best, Array]) -> tuple[_Best, Array]:
            if piece == width:
                return written(*state, jnp.int32(0), *improved(state[0], jnp.int32(0)))
            start = *state, last, *improved(state[0], last)
            return jax.lax.while_loop(lambda carry: carry[2] >= 0, next_piece, start)[:2]

        return branch(score >= 0, along_row, state) if native else along_row(state)

    infinite = None if finite else jnp.zeros(2 * columns, jnp.int32)
    row = _Best(jnp.zeros(2 * columns, scores.dtype), infinite)
    table = jnp.zeros(-(-files // _WORD) * columns, jnp.uint32)
    _, table = jax.lax.fori_loop(jnp.int32(0), jnp.int32(files), add_file, (row, table))

    def trace_back(left: Array, file: Array) -> tuple[Array, Array]:
        word = table[file // _WORD * columns + left]
        taken = word >> (file % _WORD).astype(jnp.uint32) & 1 == 1
        return left - jnp.where(taken, sizes[file], 0), taken

    return jax.lax.scan(trace_back, capacity, jnp.arange(files, dtype=jnp.int32), reverse=True)[1]


def _pieces(arrays: Any, first: Array, length: int) -> Any:
    def piece(array: Array) -> Array:
        return jax.lax.dynamic_slice(array, [first], [length], allow_negative_indices=False)

    return jax.tree.map(piece, arrays)


def _with_pieces(arrays: Any, pieces: Any, first: Array) -> Any:
    def update(array: Array, piece: Array) -> Array:
        return jax.lax.dynamic_update_slice(array, piece, [first], allow_negative_indices=False)

    return jax.tree.map(update, arrays, pieces)


def _best_of_few(scores: Array, sizes: Array, capacity: Array) -> Array:
    allowed = sets_that_fit(jnp.where(scores >= 0, sizes, MAX_WIDTH + 1), capacity)
    infinite = jnp.where(allowed, of_each_set(jnp.where(scores == jnp.inf, sizes, 0)), -1)
    finite = of_each_set(jnp.where(scores == jnp.inf, 0, sizes.astype(scores.dtype) * scores))
    return last_best(jnp.where(infinite == infinite.max(), finite, -jnp.inf))


def of_each_set(values: Array) -> Array:
    """[2^files] each set's total, added in one order. Bit f of the index stands for file f."""
    sets = np.arange(2 ** len(values))
    terms = (jnp.where(sets >> file & 1 == 1, values[file], 0) for file in range(len(values)))
    return reduce(jnp.add, terms)


def sets_that_fit(sizes: Array, capacity: Array) -> Array:
    clipped = jnp.minimum(sizes, MAX_WIDTH + 1)  # So that no sum wraps.
    return of_each_set(clipped) <= jnp.minimum(capacity, MAX_WIDTH)


def last_best(values: Array) -> Array:
    """[files] the set with the largest of `values`, and of several the one with later files."""
    sets = jnp.arange(len(values), dtype=jnp.int32)
    best = jnp.max(jnp.where(values == values.max(), sets, 0))
    files = jnp.arange(len(values).bit_length() - 1, dtype=jnp.int32)
    return best >> files & 1 == 1
