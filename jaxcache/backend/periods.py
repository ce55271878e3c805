"""Time is a whole number of periods, in 32 bits."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

NEVER = 2**30  # A period past every horizon.


def whole_periods(length: ArrayLike) -> Array:
    """The nearest whole number of periods, at least 1."""
    return jnp.clip(jnp.round(jnp.asarray(length, float)), 1, NEVER).astype(jnp.int32)
