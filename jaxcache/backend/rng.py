"""Random bits that depend only on a key and a counter.

The generator is Threefry-2x32 with 13 rounds, the fewest with which its authors found no
statistical flaw (Salmon et al., SC 2011). `jax.random` has the same one with 20 rounds, as a loop.
"""

import math
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from jaxcache.backend import radix

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


class Stream(IntEnum):
    """The independent uses of an experiment's key."""

    ORDER, LAYOUT, DRIFT, USERS, REQUESTS, INIT, SCORE, SOLVER, PREDICTIONS, ERRORS = range(1, 11)


def threefry(key_data: Any, x: Any, y: Any, rounds: int = 13) -> tuple[Any, Any]:
    """Two uint32 for each pair of them, in JAX or in NumPy."""
    k0, k1 = key_data[0], key_data[1]
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x = x + k0
    y = y + k1
    for done in range(1, rounds + 1):
        rotation = np.uint32(_ROTATIONS[(done - 1) % 8])
        x = x + y
        y = x ^ ((y << rotation) | (y >> (np.uint32(32) - rotation)))
        if done % 4 == 0:
            group = done // 4
            x = x + schedule[group % 3]
            y = y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y


def experiment_keys(seed: int, experiments: ArrayLike) -> np.ndarray:
    """[experiments, 2] the data of `jax.random.fold_in(jax.random.key(seed), experiment)`."""
    numbers = np.atleast_1d(np.asarray(experiments, np.uint32))
    seed_key = np.array([0, seed], np.uint32)
    return np.stack(threefry(seed_key, np.zeros_like(numbers), numbers, rounds=20), axis=-1)


def as_key(data: ArrayLike) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def words(key: Array, stream: ArrayLike, counter: ArrayLike) -> Array:
    """A uniform uint32 for each entry of `counter`."""
    return _words(key, jnp.uint32(stream), jnp.asarray(counter).astype(jnp.uint32))


@jax.jit  # So that it is traced once for each shape.
def _words(key: Array, stream: Array, counter: Array) -> Array:
    x, y = threefry(jax.random.key_data(key), stream, counter)
    return x ^ y


def subkey(key: Array, stream: ArrayLike, counter: ArrayLike = 0) -> Array:
    """A new key. It differs from every `split` and `fold_in` of `key`, which use stream 0."""
    pair = 2 * jnp.asarray(counter).astype(jnp.uint32) + np.arange(2, dtype=np.uint32)
    return as_key(words(key, stream, pair))


def quick_keys(key: Array, stream: ArrayLike, counters: Array) -> Array:
    """[*counters, 2] the data of new keys, for `as_quick_key`."""
    return _pairs(jax.random.key_data(key), stream, counters)


def as_quick_key(data: Array) -> Array:
    """A key with which `jax.random` uses this generator. Its own is slow for a single number."""
    return jax.random.wrap_key_data(data, impl=_QUICK)


def pairwise_independent(key: Array, stream: ArrayLike, counter: ArrayLike, number: int) -> Array:
    """[number] uniform uint32 for the price of one. They serve as a sample, and for no more."""
    first, step = _pairs(jax.random.key_data(key), stream, counter)
    return first + step * jnp.arange(number, dtype=jnp.uint32)


def _pairs(key_data: Array, stream: ArrayLike, counter: ArrayLike) -> Array:
    pair = threefry(key_data, jnp.uint32(stream), jnp.asarray(counter).astype(jnp.uint32))
    return jnp.stack(pair, axis=-1)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _bits(key_data: Array, width: int, shape: tuple[int, ...]) -> Array:
    # A key is itself the output of Threefry, so it serves as one number with no further rounds.
    high, low = threefry(key_data, jnp.uint32(0), _counters(shape)) if shape else key_data
    if width == 64:
        return high.astype(jnp.uint64) << 32 | low
    return (high ^ low).astype(f"uint{width}")


_QUICK = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key_data, shape: _pairs(key_data, 1, _counters(shape)),
    random_bits=_bits,
    fold_in=lambda key_data, data: _pairs(key_data, 2, data),
    name="threefry13",
    tag="fry13",
)


def priorities(key: Array, files: int) -> Array:
    """[files] distinct random uint32: a keyed bijection of the index, far cheaper than Threefry."""
    k0, k1 = jax.random.key_data(key)[:2]
    return _mix(_mix(jnp.arange(files, dtype=jnp.uint32) + k0) ^ k1)


def file_with_priority(key: Array, priority: Array) -> Array:
    """The inverse of `priorities`."""
    k0, k1 = jax.random.key_data(key)[:2]
    return (_unmix(_unmix(priority) ^ k1) - k0).astype(jnp.int32)


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _unmix(x: Array) -> Array:
    x = (x ^ (x >> 16)) * np.uint32(pow(0xC2B2AE35, -1, 2**32))
    x = (x ^ (x >> 13) ^ (x >> 26)) * np.uint32(pow(0x85EBCA6B, -1, 2**32))
    return x ^ (x >> 16)


def unit_interval(bits: Array) -> Array:
    """Uniform uint32 to uniform floats in [0, 1), the same with and without x64."""
    return (bits >> 8).astype(jnp.int32).astype(float) * 2.0**-24


def noise(key: Array, files: int) -> Array:
    """[files] uniform floats in [0, 1)."""
    return unit_interval(priorities(key, files))


def permutation(key: Array, files: int) -> Array:
    """[files] a uniform random order."""
    return radix.argsort(words(key, 0, jnp.arange(files)))


def below(bits: Array, bound: Array) -> Array:
    """Uniform uint32 to integers in [0, bound), each with probability 1/bound ± 2⁻³²."""
    return (bits % bound.astype(jnp.uint32)).astype(jnp.int32)
