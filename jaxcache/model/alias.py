"""Walker's alias method in integers: one random word and one table look-up for each request."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend.native import native_loop
from jaxcache.backend.sums import reduce_each, running_sum

_TOTAL = np.uint32(2**31)  # Probabilities are whole multiples of 2⁻³¹.


@native_loop
def build(popularity: Array) -> Array:
    """[files] probabilities to a table of uint32, whose length is a power of two.

    Each bucket keeps some of its height for its own file and gives the rest to an alias. An entry
    is `kept << index_bits | alias`. Prefix sums pair deficits with excesses.
    """
    index_bits = max(1, (len(popularity) - 1).bit_length())
    height = _TOTAL >> index_bits
    mass = jnp.pad(_whole_masses(popularity), (0, 2**index_bits - len(popularity)))
    own = jnp.minimum(mass, height)
    deficit = height - own
    excess = mass - own
    deficits, excesses = running_sum(jnp.stack([deficit, excess], axis=1)).T

    # A heavy file fills every deficit that begins within its excess. What the last one overdraws
    # comes out of its own bucket, and the next heavy file fills that.
    heavy = excess > 0
    filled_from = jnp.where(heavy, excesses, deficits - deficit)
    sought = jnp.stack([excesses, filled_from + 1])
    last_filled, alias = jax.vmap(jnp.searchsorted)(jnp.stack([deficits, excesses]), sought)
    kept = jnp.where(heavy, height - (deficits[last_filled] - excesses), own)
    return kept << index_bits | jnp.minimum(alias, len(popularity) - 1).astype(jnp.uint32)


def draw(table: Array, bits: Array, renumbering: tuple[Array, Array] | None = None) -> Array:
    """A file for each random uint32. The bucket and its coin use separate bits.

    With a `renumbering`, which is an order and its inverse, the table is in the user's order and
    the result is a position.
    """
    index_bits = len(table).bit_length() - 1
    index_mask = len(table) - 1
    bucket = (bits & index_mask).astype(jnp.int32)
    row = bucket
    if renumbering is not None:
        order, positions = renumbering
        last = len(order) - 1
        row = jnp.where(bucket > last, bucket, _at(order, jnp.minimum(bucket, last)))
    entry = _at(table, row)
    alias = (entry & index_mask).astype(jnp.int32)
    if renumbering is not None:
        alias = _at(positions, alias)
    stays = bits >> (index_bits + 1) < entry >> index_bits
    return jnp.where(stays, bucket, alias)


def _at(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _whole_masses(popularity: Array) -> Array:
    """Integers in proportion to `popularity` that add up to exactly 2³¹. Zero stays zero."""
    scaled = popularity * float(_TOTAL)
    mass = jnp.floor(scaled).astype(jnp.uint32)
    rounded = scaled % 1 > 0
    (total,) = reduce_each(add=mass)
    short = (_TOTAL - total).astype(jnp.int32)
    raised = rounded & (running_sum(rounded.astype(jnp.int32)) <= short)
    mass += raised.astype(jnp.uint32)
    # The first of the largest takes what is still missing.
    total, largest = reduce_each(add=mass, max=mass)
    files = jnp.arange(len(mass), dtype=jnp.int32)
    (first,) = reduce_each(min=jnp.where(mass == largest, files, len(mass)))
    return jnp.where(files == first, mass + _TOTAL - total, mass)
