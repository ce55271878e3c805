"""A radix sort for a CPU, on which XLA's own sort takes ten times as long for a large array."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import platform
from jaxcache.backend.native import add_at, get, native_loop, put
from jaxcache.backend.sums import running_sum

_DIGIT_BITS = 11
_SHORT = 4096  # Up to this length, compiling the radix sort would take more time than it saves.


def argsort(words: Array) -> Array:
    """The stable order of uint32, as int32."""
    if len(words) <= _SHORT or not platform.current().native:
        return jnp.argsort(words).astype(jnp.int32)
    return _by_digits(words)


@native_loop
def _by_digits(words: Array) -> Array:
    def by_digit(order: Array, shift: Array) -> tuple[Array, None]:
        digits = words.at[order].get(mode="promise_in_bounds") >> shift & 2**_DIGIT_BITS - 1
        none = jnp.zeros(2**_DIGIT_BITS, jnp.int32)
        counts = add_at(none, lambda digit: digit, digits, jnp.ones_like(order))

        def place(carry: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[tuple, None]:
            (ends, placed), (digit, item) = carry, entry
            ends = put(ends, digit, get(ends, digit) + 1)
            return (ends, put(placed, get(ends, digit) - 1, item)), None

        starts = running_sum(counts) - counts
        return jax.lax.scan(place, (starts, jnp.zeros_like(order)), (digits, order))[0][1], None

    shifts = jnp.arange(0, 32, _DIGIT_BITS, dtype=jnp.uint32)
    return jax.lax.scan(by_digit, jnp.arange(len(words), dtype=jnp.int32), shifts)[0]
