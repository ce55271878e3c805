"""The ranking that greedy solvers go down: by descending score, and by `rng.priorities` on ties."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend import rng
from jaxcache.backend.ordering import in_order

OUT, TAKEN = 0, 1  # Ranks that no score has.


def ranks(scores: Array, sizes: Array, capacity: Array) -> Array:
    """[files] unsigned integers in the order of the scores, with both zeros equal.

    A file that cannot be cached has `OUT`, and a NaN has the largest integer.
    """
    rank = in_order(scores)
    rank = jnp.where((sizes <= capacity) & (scores > -jnp.inf), rank, OUT)
    return jnp.where(jnp.isnan(scores), ~rank.dtype.type(0), rank)


def as_ranks(priorities: Array) -> Array:
    """The priorities of tied files, such that none is a rank with a meaning of its own."""
    return jnp.clip(priorities, np.uint32(TAKEN + 1), np.uint32(2**32 - 2))


def first(scores: Array, among: Array, key: Array) -> Array:
    """[files] marks the first in the ranking `among` some files, if there is one."""
    best = among & (scores == jnp.max(jnp.where(among, scores, -jnp.inf)))
    priority = rng.priorities(key, len(scores))
    return best & (priority == jnp.max(jnp.where(best, priority, 0)))
