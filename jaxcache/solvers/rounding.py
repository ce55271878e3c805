"""From any numbers to fractions of files that fill a cache, and from those to whole files."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jaxcache import checks
from jaxcache.backend import loops, rng
from jaxcache.backend.sums import stable_sum
from jaxcache.errors import InputError

Files = Float[Array, " files"]

_MOST_STEPS = 24  # Newton's method takes about three.
_WHOLE = 2**24  # A file, in the fixed point of `madow`.


def project(values: ArrayLike, sizes: ArrayLike, capacity: ArrayLike) -> Files:
    """The nearest fractions that fill a cache: clip(values − τ, 0, 1), with Σ S·y = M.

    That is the Euclidean projection, where each file weighs as much as its size. It has no
    gradient through τ.

    Args:
        values: [files] any numbers.
        sizes: [files] a file of size 0 is left out, and gets 0.
        capacity: M. If all files fit, each gets 1.

    Returns:
        [files] fractions from 0 to 1.

    Example:
        >>> import jaxcache as jc
        >>> jc.project([2.0, 0.5, 0.0], sizes=[1, 1, 1], capacity=2).tolist()
        [1.0, 0.75, 0.25]
    """
    checks.unlabelled("project's values", values)
    checks.unlabelled("project's sizes", sizes)
    values = jnp.asarray(values, float)
    sizes = jnp.asarray(sizes, float)
    if values.ndim != 1 or values.shape != sizes.shape:
        raise InputError(
            f"project got values of shape {values.shape} and sizes of shape {sizes.shape}. Give "
            "one of each for every file; jax.vmap projects several."
        )
    checks.number("project's capacity", capacity, 0, 1e38)

    def at(shift: Scalar) -> tuple[Files, Files]:
        fractions = jnp.clip(values - shift, 0, 1)
        return fractions, ((fractions > 0) & (fractions < 1)).astype(float)

    return _fill(at, sizes, capacity, _extremes(values, sizes, above=0, below=1))[0]


def best_fractions(scores: Files, sizes: Files, capacity: Scalar) -> Files:
    """The fractional knapsack: files by descending score, and part of the first misfit."""
    order = jnp.argsort(-scores)
    sizes = jnp.where(scores > -jnp.inf, sizes, 0)[order]
    room = capacity - jnp.concatenate([jnp.zeros(1), jnp.cumsum(sizes)[:-1]])
    fractions = jnp.where(sizes > 0, jnp.clip(room / sizes, 0, 1), 0)
    return jnp.zeros_like(fractions).at[order].set(fractions)


def project_logs(logs: Files, sizes: Files, capacity: Scalar) -> tuple[Files, Files]:
    """The projection in relative entropy: min(1, exp(logs − τ)), and its logarithm."""

    def at(shift: Scalar) -> tuple[Files, Files]:
        fractions = jnp.exp(jnp.minimum(logs - shift, 0))
        return fractions, jnp.where(logs <= shift, fractions, 0)

    room = jnp.log(jnp.maximum(stable_sum(sizes) / capacity, 1))
    fractions, shift = _fill(at, sizes, capacity, _extremes(logs, sizes, above=room, below=0))
    return fractions, jnp.minimum(logs - shift, 0)


def _extremes(values: Files, sizes: Files, above: ArrayLike, below: float) -> tuple[Array, Array]:
    """Shifts at which the cache is surely full, and surely not overfull."""
    counted = jnp.where((sizes > 0) & jnp.isfinite(values), values, 0)
    return (jnp.min(counted, initial=0) - below) * 1.001, jnp.max(counted, initial=0) + above


def _between(low: Scalar, high: Scalar) -> Scalar:
    """The middle of a bracket. That of a wide one is taken by orders of magnitude."""
    wide = high - low > 8 + jnp.minimum(jnp.abs(low), jnp.abs(high))
    return jnp.where(wide, jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2), (low + high) / 2)


class _Root(NamedTuple):
    low: Scalar
    high: Scalar
    shift: Scalar  # The last that was tried,
    total: Scalar  # and the size that it gave.
    next_shift: Scalar


def _fill(
    at: Callable[[Scalar], tuple[Files, Files]],
    sizes: Files,
    capacity: ArrayLike,
    bracket: tuple[Array, Array],
) -> tuple[Files, Scalar]:
    """The fractions that fill the cache, and their shift, by Newton's method within a bracket.

    `at(shift)` gives the fractions, and how fast they fall. The search starts from no shift, since
    a policy's last fractions, after a small step, nearly fill the cache.
    """
    capacity = jnp.asarray(capacity, float)
    tolerance = 2 * jnp.finfo(capacity.dtype).eps * capacity

    def improve(root: _Root) -> _Root:
        shift = root.next_shift
        fractions, falls = at(shift)
        total, slope = stable_sum(jnp.stack([sizes * fractions, sizes * falls]))
        low = jnp.where(total > capacity, shift, root.low)
        high = jnp.where(total > capacity, root.high, shift)
        newton = jnp.maximum(shift + (total - capacity) / slope, bracket[0])  # There, all may fit.
        usable = ((low < newton) & (newton < high)) | (newton == shift)
        return _Root(low, high, shift, total, jnp.where(usable, newton, _between(low, high)))

    def going(root: _Root) -> Array:
        return (jnp.abs(root.total - capacity) > tolerance) & (root.next_shift != root.shift)

    zero = jnp.zeros_like(capacity)
    start = _Root(2 * bracket[0] - 1, bracket[1], zero - 1, zero - jnp.inf, next_shift=zero)
    root = loops.converge(going, improve, start, _MOST_STEPS)
    fractions = jnp.where(sizes > 0, at(root.shift)[0], 0)
    overfull = root.total > capacity + 50 * tolerance  # If the search was cut short.
    return fractions * jnp.where(overfull, capacity / root.total, 1), root.shift


def madow(fractions: ArrayLike, key: PRNGKeyArray) -> Bool[Array, "*caches files"]:
    """Round fractions to whole files by systematic sampling (Madow, 1949).

    The fractions are laid end to end, and a file is taken if it holds one of the points u, u + 1,
    u + 2, ..., for a uniform u. So each is taken with the probability of its fraction, and their
    number is Σ y, rounded up or down. Files of unequal size fit only on average: `Rounded` cuts
    the set down.

    Args:
        fractions: [files] from 0 to 1, or a row for each cache.
        key: it fixes u. With the same key, a small change in the fractions changes few files.

    Returns:
        Booleans of the same shape.

    Example:
        >>> import jax, jaxcache as jc
        >>> int(jc.madow([0.5, 0.25, 1.0, 0.25], jax.random.key(0)).sum())
        2
    """
    checks.unlabelled("madow's fractions", fractions)
    if not jnp.ndim(jnp.asarray(fractions)) or isinstance(key, int):
        raise InputError(
            f"madow got {fractions!r:.40} and the key {key!r:.40}. Give a fraction for each file, "
            "and a key such as jax.random.key(0)."
        )
    lengths = jnp.round(jnp.clip(jnp.asarray(fractions, float), 0, 1) * _WHOLE).astype(jnp.uint32)
    rows = jnp.arange(lengths[..., :1].size).reshape(lengths[..., :1].shape)
    start = rng.words(key, 1, rows)
    ends = start + jnp.cumsum(lengths, axis=-1, dtype=jnp.uint32)  # They may wrap.
    return ends % _WHOLE < lengths


def sampling_scores(fractions: Files, draws: Files) -> Files:
    """Pareto sampling: a solver takes each file with about the probability of its fraction.

    The scores rise with the odds of the fraction over those of its uniform draw. So with the same
    `draws`, a change in one fraction hardly moves the other files, as it does in `madow`.
    """
    draws = jnp.clip(draws, 1e-6, 1 - 1e-6)
    odds = fractions * (1 - draws)
    return odds / (odds + draws * (1 - fractions))
