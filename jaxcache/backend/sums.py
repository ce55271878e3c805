"""Sums that give the same answer whatever the batch around them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import platform
from jaxcache.backend.native import native_loop

INT32_MAX = 2**31 - 1
_SHORT = 64  # A native loop would take longer to compile than it saves on a sum of this length.


def count(x: Array) -> Array:
    """The exact sum of integers or booleans over the last axis."""
    return jnp.sum(x, axis=-1, dtype=jnp.int32)


def saturating_sum(x: Array) -> Array:
    """The sum over the last axis of int32 from 0 up, or `INT32_MAX` if it is larger."""
    digit_bits = 31 - x.shape[-1].bit_length()
    shifts = range(0, 31, digit_bits)
    digits = [x >> shift & (1 << digit_bits) - 1 for shift in shifts]
    total = jnp.zeros(x.shape[:-1], jnp.int32)
    for digit_sum in reversed(_reduce(["add"] * len(digits), digits)):
        fits = total <= (INT32_MAX - digit_sum) >> digit_bits
        total = jnp.where(fits, (total << digit_bits) + digit_sum, INT32_MAX)
    return total


def running_sum(x: Array) -> Array:
    """Of integers, along the first axis. In a native loop, a `scan` compiles and runs sooner."""
    if not platform.current().native:
        return jnp.cumsum(x, axis=0, dtype=x.dtype)
    return jax.lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros_like(x[0]), x)[1]


def reduce_each(**arrays: Array) -> tuple[Array, ...]:
    """One pass over the last axis of integers from 0 up. Each is named add, min or max."""
    names, operands = list(arrays), list(arrays.values())
    if len(names) > 1:
        return _reduce(names, operands)
    # XLA would make a lone reduction a tree, at thrice the time. So zeros go with it.
    wanted, zero = _reduce([*names, "add"], [*operands, jnp.zeros_like(operands[0])])
    return (wanted + zero,)


def _reduce(names: list[str], operands: list[Array]) -> tuple[Array, ...]:
    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        triples = zip(names, left, right, strict=True)
        return tuple(getattr(jax.lax, name)(a, b) for name, a, b in triples)

    neutral = tuple(
        x.dtype.type(jnp.iinfo(x.dtype).max if name == "min" else 0)
        for name, x in zip(names, operands, strict=True)
    )
    return jax.lax.reduce(tuple(operands), neutral, combine, [operands[0].ndim - 1])


def stable_sum(x: Array) -> Array:
    """The sum of floats over the last axis, to full precision and in no particular order.

    A float reduction rounds differently for each batch size. This adds fixed-point digits as
    integers.
    """
    x = jax.lax.stop_gradient(x)
    return _digit_sum(x) if x.shape[-1] <= _SHORT else native_loop(_digit_sum)(x)


def _digit_sum(x: Array) -> Array:
    length_bits = x.shape[-1].bit_length()
    digit_bits = 30 - length_bits
    scale = _power_of_two_above(jnp.abs(x))
    rest = x / scale[..., None]
    places = []
    for _ in range(math.ceil((jnp.finfo(x.dtype).nmant + length_bits) / digit_bits)):
        shifted = rest * 2.0**digit_bits
        digits = jax.lax.round(shifted, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
        rest = shifted - digits
        places.append(digits.astype(jnp.int32))
    totals = _reduce(["add"] * len(places), places)
    terms = [
        total.astype(x.dtype) * 2.0 ** (-digit_bits * place)
        for place, total in enumerate(totals, 1)
    ]
    return sum(reversed(terms)) * scale


def _power_of_two_above(x: Array) -> Array:
    """The least one above all of the last axis, or NaN if some are not finite."""
    form = jnp.finfo(x.dtype)
    # Floats from 0 up sort as their bits do.
    (largest,) = reduce_each(max=jax.lax.bitcast_convert_type(x, f"uint{form.bits}"))
    exponent = (largest >> form.nmant) + 1
    power = jax.lax.bitcast_convert_type(exponent << form.nmant, x.dtype)
    return jnp.where(exponent < 2**form.nexp - 1, power, jnp.nan)


class Compensated(NamedTuple):
    """A running float sum that keeps what rounding drops (Kahan)."""

    parts: Array  # [2, ...] the sum and its error, as one array, which compiles sooner.

    @property
    def value(self) -> Array:
        return self.parts[0]

    def add(self, term: Array) -> "Compensated":
        term = term - self.parts[1]
        value = self.value + term
        return Compensated(jnp.stack([value, (value - self.value) - term]))


def sum_rows(x: Array) -> Array:
    """The sum over the first axis, pair by pair in a fixed order."""
    while len(x) > 1:
        half = len(x) // 2
        x = jnp.concatenate([x[:half] + x[half : 2 * half], x[2 * half :]])
    return x[0]
