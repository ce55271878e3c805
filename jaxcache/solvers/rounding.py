"""From any numbers to fractions of files that fill a cache, and from those to whole files."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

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
    return jnp.clip(at(sign * near) + weight * (at(sign * far) - at(sign * near)), 0, 1)


def sampling_scores(fractions: Files, draws: Files) -> Files:
    """Pareto sampling: a solver on these scores takes each file with about the probability of its fraction.

    They rise with the odds of the fraction over those of its uniform draw. So with the same `draws`, a small change
    in the fractions seldom changes the set. (Systematic sampling is exact, but one change moves every later file.)
    """
    draws = jnp.clip(draws, 1e-6, 1 - 1e-6)
    odds = fractions * (1 - draws)
    return odds / (odds + draws * (1 - fractions))
