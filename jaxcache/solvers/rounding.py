"""From any numbers to fractions of files that fill a cache, and from those to whole files."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxcache.backend.sums import stable_sum

Files = Float[Array, " files"]

_HALVINGS = 16  # They find the shift to 4 parts in 10,000, between 2⁻²⁶ and 2¹⁰.


def project(values: Files, sizes: Files, capacity: Scalar) -> Files:
    """clip(values − τ, 0, 1), with the τ at which these fractions fill the cache. Files of size 0 get 0."""

    def at(shift: Scalar) -> Files:
        return jnp.where(sizes > 0, jnp.clip(values - shift, 0, 1), 0)

    def excess(shift: Scalar) -> Scalar:
        return stable_sum(sizes * at(shift)) - capacity

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        shifts, excesses = bracket
        middle = jnp.sqrt(jnp.maximum(shifts[0], 2.0**-26) * shifts[1])
        found = sign * excess(sign * middle)
        moved = jnp.stack([found > 0, found <= 0])
        return jnp.where(moved, middle, shifts), jnp.where(moved, found, excesses)

    unshifted = excess(jnp.zeros(()))
    sign = jnp.where(unshifted < 0, -1, 1)
    ends = jnp.array([0, 2.0**10]), sign * jnp.stack([unshifted, excess(sign * 2.0**10)])
    (near, far), (over, under) = jax.lax.fori_loop(0, _HALVINGS, halve, ends)
    # The mixture of the two ends fills the cache exactly.
    weight = jnp.where(over > under, jnp.clip(over / (over - under), 0, 1), 1)
    return at(sign * near) + weight * (at(sign * far) - at(sign * near))


def round_in_pairs(fractions: Files, sizes: Files, draws: Files) -> Bool[Array, " files"]:
    """Pivotal sampling: whole files that take no more room than the fractions, from uniform `draws`.

    Each file is taken with the probability of its fraction, but for one that may be left over at the end. With the
    same draws, a small change in the fractions seldom changes the set.
    """
    return _duels(fractions * sizes, sizes, draws) > 0.999  # Sums that should be whole are a little off.


def _duels(held: Files, sizes: Files, draws: Files) -> Files:
    """Neighbours pour into each other until one is full or empty. The other goes on to the next round."""
    if (files := len(held)) == 1:
        return held / sizes
    (a, b), (size_a, size_b), (later, draw) = (
        jnp.pad(each, (0, files % 2), constant_values=padding).reshape(-1, 2).T
        for each, padding in ((held, 0), (sizes, 1), (draws, 0))
    )
    gain, loss = jnp.minimum(b, size_a - a), jnp.minimum(a, size_b - b)
    a_gains = draw * (gain + loss) < loss  # So its expected change is 0.
    room = jnp.where(a_gains, size_a, size_b)
    fills = a + b >= room
    a_goes_on = a_gains != fills
    rest = _duels(jnp.where(fills, a + b - room, a + b), jnp.where(a_goes_on, size_a, size_b), later)
    return jnp.stack([jnp.where(a_goes_on, rest, fills), jnp.where(a_goes_on, fills, rest)], 1).ravel()[:files]
