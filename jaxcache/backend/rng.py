"""Random bits that depend only on a key and a counter.

The generator is Threefry-2x32 with 13 rounds, the fewest with which its authors found no statistical flaw
(Salmon et al., SC 2011, and their Random123 library). `jax.random` has the same one with 20 rounds, as a loop.
"""

import functools
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


class Stream(IntEnum):
    """The independent uses of an experiment's key."""

    ORDER, LAYOUT, DRIFT, USERS, REQUESTS, INIT, SCORE, SOLVER = range(1, 9)


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key: Array, x: Array, y: Array, rounds: int = 13) -> tuple[Array, Array]:
    k0, k1 = jax.random.key_data(key)[:2]
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x, y = x + k0, y + k1
    for done in range(1, rounds + 1):
        rotation = _ROTATIONS[(done - 1) % 8]
        x = x + y
        y = x ^ ((y << rotation) | (y >> (32 - rotation)))
        if done % 4 == 0:
            group = done // 4
            x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


def words(key: Array, stream: int, counter: ArrayLike) -> Array:
    """A uniform uint32 for each entry of `counter`."""
    x, y = threefry(key, jnp.uint32(stream), jnp.asarray(counter).astype(jnp.uint32))
    return x ^ y


def subkey(key: Array, stream: int, counter: ArrayLike = 0) -> Array:
    """A new key. It differs from every `jax.random.split` and `fold_in` of `key`, which use stream 0."""
    pair = 2 * jnp.asarray(counter).astype(jnp.uint32) + jnp.arange(2, dtype=jnp.uint32)
    return jax.random.wrap_key_data(words(key, stream, pair), impl="threefry2x32")


def priorities(key: Array, files: int) -> Array:
    """[files] distinct random uint32: a keyed bijection of the index, far cheaper than Threefry."""
    k0, k1 = jax.random.key_data(key)[:2]
    return _mix(_mix(jnp.arange(files, dtype=jnp.uint32) + k0) ^ k1)


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def unit_interval(bits: Array) -> Array:
    """Uniform uint32 to uniform floats in [0, 1), the same with and without x64."""
    return (bits >> 8).astype(jnp.int32).astype(float) * 2.0**-24


def noise(key: Array, files: int) -> Array:
    """[files] uniform floats in [0, 1)."""
    return unit_interval(priorities(key, files))


def permutation(key: Array, files: int) -> Array:
    """[files] a uniform random order."""
    return jnp.argsort(words(key, 0, jnp.arange(files))).astype(jnp.int32)


def below(bits: Array, bound: Array) -> Array:
    """Uniform uint32 to integers in [0, bound), each with probability 1/bound ± 2⁻³²."""
    return (bits % bound.astype(jnp.uint32)).astype(jnp.int32)
