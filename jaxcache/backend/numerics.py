"""Sums and loops that give the same answer whatever the batch around them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

T = TypeVar("T")

NEVER = 2**30  # A period past every horizon.


def whole_periods(length: ArrayLike) -> Array:
    """The nearest whole number of periods, at least 1."""
    return jnp.clip(jnp.round(jnp.asarray(length, float)), 1, NEVER).astype(jnp.int32)


def count(x: Array) -> Array:
    """The exact sum of integers or booleans over the last axis."""
    return jnp.sum(x, axis=-1, dtype=jnp.int32)


def reduce_each(**arrays: Array) -> tuple[Array, ...]:
    """One pass over the last axis of integers from 0 up. Each array's name is its operation: add, min or max."""

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(getattr(jax.lax, name)(a, b) for name, a, b in zip(arrays, left, right, strict=True))

    neutral = tuple(x.dtype.type(jnp.iinfo(x.dtype).max if name == "min" else 0) for name, x in arrays.items())
    operands = tuple(arrays.values())
    return jax.lax.reduce(operands, neutral, combine, [operands[0].ndim - 1])


def stable_sum(x: Array) -> Array:
    """The sum of floats over the last axis, to full precision and in no particular order.

    A float reduction rounds differently for each batch size. This adds fixed-point digits as integers.
    """
    length_bits = x.shape[-1].bit_length()
    digit_bits = 30 - length_bits
    scale = _power_of_two_above(jnp.abs(x))
    rest, sums = x / scale[..., None], []
    for place in range(1, math.ceil((jnp.finfo(x.dtype).nmant + length_bits) / digit_bits) + 1):
        digits = jnp.round(rest * 2.0**digit_bits)
        rest = rest * 2.0**digit_bits - digits
        sums.append(count(digits.astype(jnp.int32)).astype(x.dtype) * 2.0 ** (-digit_bits * place))
    return sum(reversed(sums)) * scale


def _power_of_two_above(x: Array) -> Array:
    """The least one above all of the last axis, or NaN if some are not finite. Floats from 0 up sort as their bits."""
    form = jnp.finfo(x.dtype)
    exponent = jnp.max(jax.lax.bitcast_convert_type(x, f"uint{form.bits}"), axis=-1) >> form.nmant
    power = jax.lax.bitcast_convert_type(exponent + 1 << form.nmant, x.dtype)
    return jnp.where(exponent + 1 < 2**form.nexp - 1, power, jnp.nan)


class Compensated(NamedTuple):
    """A running float sum that keeps what rounding drops (Kahan)."""

    value: Array
    error: Array

    def add(self, term: Array) -> "Compensated":
        term = term - self.error
        value = self.value + term
        return Compensated(value, (value - self.value) - term)


@custom_vmap
def batch_max(x: Array) -> Array:
    """`x`, or under `vmap` its largest value in the batch.

    A loop or branch on this is not batched, so XLA need not mask its whole state at each step.
    """
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(x, axis=0) if batched[0] else x), False


def for_blocks(total: Array, block: int, body: Callable[[Array, Array, T], T], state: T) -> T:
    """Call `body(indices, valid, state)` on blocks of indices that cover 0, ..., total − 1."""

    def visit(number: Array, state: T) -> T:
        indices = number * block + jnp.arange(block, dtype=jnp.int32)
        return body(indices, indices < total, state)

    return jax.lax.fori_loop(jnp.int32(0), batch_max(-(-total // block)), visit, state)
