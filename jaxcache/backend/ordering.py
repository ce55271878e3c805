"""Floats as integers that compare in the same way."""

import jax
import jax.numpy as jnp
from jax import Array


def in_order(floats: Array) -> Array:
    """Unsigned integers in the order of the floats, with both zeros equal. A NaN has no place."""
    width = 8 * floats.dtype.itemsize
    bits = jax.lax.bitcast_convert_type(floats, jnp.dtype(f"uint{width}"))
    sign = bits.dtype.type(1 << (width - 1))
    return jnp.where(bits >= sign, sign - (bits - sign), sign + bits)
