"""The 0/1 knapsack, solved exactly: by dynamic programming over the capacity, or for few files by trying each set."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend import bits
from jaxcache.backend.kernels import kernel
from jaxcache.backend.numerics import batch_max

MAX_CELLS = 2**24
MAX_WIDTH = 2**16
FEW_FILES = 8  # Their 256 sets are less work than the narrowest table, and far quicker to compile.


def capacity_limit(files: int) -> int:
    """The largest capacity, in units, whose table is built."""
    return min(MAX_CELLS // files, MAX_WIDTH)


def runner_up_limit(files: int) -> int:
    """The same for `runner_up`, whose table has a byte in each cell where that of `best_set` has a bit."""
    return capacity_limit(8 * files)


def in_random_order(solve: Callable[..., Array], scores: Array, sizes: Array, room: Array, key: Array) -> Array:
    """`solve(scores, sizes, room)` on shuffled files, so that ties do not go by position."""
    order = bits.permutation(key, len(sizes))
    return jnp.zeros(len(sizes), bool).at[order].set(solve(scores[order], sizes[order], room))


def _with_width(solve: Callable[..., Array], limit: int, room: Array) -> Array:
    """`solve(width)` for a small width above `room`. Shapes are static, and the capacity need not be."""
    widths = sorted({limit // divisor + 1 for divisor in (512, 64, 8, 1)})
    needed = batch_max(jnp.where(room <= limit, room, 0))
    return jax.lax.switch(jnp.sum(needed >= jnp.array(widths)), [partial(solve, width=width) for width in widths])


def best_set(scores: Array, sizes: Array, room: Array) -> Array:
    """[files] the set with the largest Σ size·score that fits in `room`, which is within the limit.

    Size at a score of +∞ counts before all else. Of equal sets, the one with later files wins.
    """
    if len(sizes) <= FEW_FILES:
        return _best_of_few(scores, sizes, room)
    return _with_width(partial(_best_set, scores, sizes, room), capacity_limit(len(sizes)), room)


def runner_up(worth: Array, sizes: Array, room: Array, margin: Array) -> Array:
    """[files] the set with the largest Σ worth of those more than `margin` below the optimum, if that is above 0."""
    if len(sizes) <= FEW_FILES:
        values = jnp.where(_fits(sizes, room), _of_each_set(worth), -jnp.inf)
        return _last_best(jnp.where(values < values.max() - margin, values, -jnp.inf))
    return _with_width(partial(_runner_up, worth, sizes, room, margin), runner_up_limit(len(sizes)), room)


def _shifted(row: Array, size: Array) -> Array:
    """`row[c − size]` for each c, and 0 where c < size."""
    padded = jnp.concatenate([jnp.zeros_like(row), row])
    return jax.lax.dynamic_slice(padded, [jnp.maximum(len(row) - size, 0)], row.shape, allow_negative_indices=False)


@kernel
def _best_set(scores: Array, sizes: Array, room: Array, *, width: int) -> Array:
    files = len(sizes)
    group = min(files, 32)  # The choices for this many files share a word.
    padding = -files % group
    scores, sizes = jnp.pad(scores, (0, padding), constant_values=-1), jnp.pad(sizes, (0, padding))
    capacities = jnp.arange(width, dtype=jnp.int32)

    def add_file(state: tuple[Array, Array, Array], file: tuple[Array, Array]) -> tuple[tuple, None]:
        (infinite, finite, choices), (score, size) = state, file
        new_infinite = _shifted(infinite, size) + jnp.where(score == jnp.inf, size, 0)
        new_finite = _shifted(finite, size) + jnp.where(score == jnp.inf, 0, size.astype(score.dtype) * score)
        better = (new_infinite > infinite) | ((new_infinite == infinite) & (new_finite >= finite))
        take = better & (score >= 0) & (capacities >= size)
        choices = choices << 1 | take.astype(jnp.uint32)
        return (jnp.where(take, new_infinite, infinite), jnp.where(take, new_finite, finite), choices), None

    def add_group(state: tuple[Array, Array, Array], files: tuple[Array, Array]) -> tuple[tuple, Array]:
        state, _ = jax.lax.scan(add_file, state, files)
        return state, state[2]

    empty = (jnp.zeros(width, jnp.int32), jnp.zeros(width, scores.dtype), jnp.zeros(width, jnp.uint32))
    _, choices = jax.lax.scan(add_group, empty, (scores.reshape(-1, group), sizes.reshape(-1, group)))

    def trace_back(left: Array, file: Array) -> tuple[Array, Array]:
        taken = choices[file // group, left] >> (group - 1 - file % group).astype(jnp.uint32) & 1 == 1
        return left - jnp.where(taken, sizes[file], 0), taken

    return jax.lax.scan(trace_back, jnp.minimum(room, width - 1), jnp.arange(files), reverse=True)[1]


def _runner_up(worth: Array, sizes: Array, room: Array, margin: Array, width: int) -> Array:
    """Each capacity keeps two values, the best and the runner-up. A file makes four options of them."""
    capacities = jnp.arange(width, dtype=jnp.int32)

    def add_file(values: Array, file: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, size = file
        with_file = [jnp.where(capacities >= size, _shifted(row, size) + gain, -jnp.inf) for row in values]
        options = jnp.stack([*with_file, *values])
        lower = jnp.where(options < options.max(axis=0, keepdims=True) - margin, options, -jnp.inf)
        choices = options.argmax(axis=0) + 4 * lower.argmax(axis=0)
        return jnp.stack([options.max(axis=0), lower.max(axis=0)]), choices.astype(jnp.uint8)

    empty = jnp.zeros((2, width), worth.dtype).at[1].set(-jnp.inf)
    _, choices = jax.lax.scan(add_file, empty, (worth, sizes))

    def trace_back(state: tuple[Array, Array], file: Array) -> tuple[tuple[Array, Array], Array]:
        left, place = state
        option = choices[file, left].astype(jnp.int32) >> 2 * place & 3
        taken = option < 2
        return (left - jnp.where(taken, sizes[file], 0), option % 2), taken

    last = (jnp.minimum(room, width - 1), jnp.int32(1))
    return jax.lax.scan(trace_back, last, jnp.arange(len(sizes)), reverse=True)[1]


def _best_of_few(scores: Array, sizes: Array, room: Array) -> Array:
    allowed = _fits(jnp.where(scores >= 0, sizes, MAX_WIDTH + 1), room)
    infinite = jnp.where(allowed, _of_each_set(jnp.where(scores == jnp.inf, sizes, 0)), -1)
    finite = _of_each_set(jnp.where(scores == jnp.inf, 0, sizes.astype(scores.dtype) * scores))
    return _last_best(jnp.where(infinite == infinite.max(), finite, -jnp.inf))


def _of_each_set(values: Array) -> Array:
    """[2^files] each set's total, added up in one order whatever the batch. Bit f of the index stands for file f."""
    sets = np.arange(2 ** len(values))
    return reduce(jnp.add, (jnp.where(sets >> file & 1 == 1, values[file], 0) for file in range(len(values))))


def _fits(sizes: Array, room: Array) -> Array:
    return _of_each_set(jnp.minimum(sizes, MAX_WIDTH + 1)) <= jnp.minimum(room, MAX_WIDTH)  # So that no sum wraps.


def _last_best(values: Array) -> Array:
    """[files] the set with the largest of `values` ([2^files]), and of several the one with later files."""
    best = jnp.max(jnp.where(values == values.max(), jnp.arange(len(values), dtype=jnp.int32), 0))
    return best >> jnp.arange(len(values).bit_length() - 1, dtype=jnp.int32) & 1 == 1
