"""Sizes as whole units, so that "does it fit?" is exact integer arithmetic."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcache import checks
from jaxcache.backend.arrays import Number, Numbers
from jaxcache.backend.sums import INT32_MAX

_NEGLIGIBLE = 1e-4  # The share of a cache that rounding may waste, so that sums fit in int32.
_FINEST = 2**30  # Units in a cache, where they do not.


class Units(eqx.Module):
    unit: Number  # The true size of one unit.
    sizes: Numbers  # [files] rounded up: int32, or uint32 if their sum may overflow.
    capacity: np.int32 | Numbers  # int32, rounded down.
    true_capacity: Number  # What `capacity` stands for. Float32 cannot tell 6 GB from a byte less.
    # Static, so that scenarios of both types cannot be stacked into one type.
    may_overflow: bool = eqx.field(static=True, default=False)

    def of_capacity(self, capacity: Any) -> Any:
        """Any capacity in these units, also one that is traced."""
        xp: Any = jnp if checks.traced(capacity, self) else np
        nearest = xp.round(xp.minimum(capacity / self.unit, 2**31 - 128))
        # In floats, 9 × 0.1 is not 0.9.
        slack = xp.where(self.unit % 1 == 0, 0, 4 * xp.finfo(nearest.dtype).eps)
        over = nearest * self.unit > capacity * (1 + slack)
        rounded_down = nearest.astype(np.int32) - over.astype(np.int32)
        return xp.where(capacity == self.true_capacity, self.capacity, rounded_down)


def to_units(sizes: Numbers, capacity: Any, smallest_capacity: Number | None = None) -> Units:
    """The coarsest unit that is exact, or else one that wastes a negligible share of the cache.

    Sizes round up, so that a cache is never overfull. A network gives its `smallest_capacity`.
    """
    sizes = np.asarray(sizes)
    if checks.traced(capacity):
        return _for_any_capacity(sizes, capacity)
    fitting = sizes[sizes <= capacity]
    if not fitting.size:
        unit = float(sizes.min())
        return Units(unit, _clipped(np.ceil(sizes / unit), np.int32), np.int32(0), capacity)

    budget = INT32_MAX - 2 * len(sizes)
    exact = _common_divisor(fitting)
    if exact is not None and fitting.sum() / exact <= budget:
        return _in_units(sizes, capacity, exact, np.int32, exactly=True)
    coarse = _power_of_two(fitting.sum() / budget)
    if _waste(fitting, coarse, float(smallest_capacity or capacity)) <= _NEGLIGIBLE:
        return _in_units(sizes, capacity, coarse, np.int32)
    if exact is not None and capacity / exact <= _FINEST:
        return _in_units(sizes, capacity, exact, np.uint32, exactly=True)
    return _in_units(sizes, capacity, min(coarse, _power_of_two(capacity / _FINEST)), np.uint32)


def exact_units(sizes: Numbers, capacity: float) -> Units | None:
    """Units that round no size, if a cache has few enough of them. Their sum may overflow."""
    sizes = np.asarray(sizes)
    fitting = sizes[sizes <= capacity]
    exact = _common_divisor(fitting) if fitting.size else None
    if exact is None or capacity / exact > _FINEST:
        return None
    return _in_units(sizes, capacity, exact, np.uint32, exactly=True)


def _for_any_capacity(sizes: np.ndarray, capacity: Any) -> Units:
    for_all = to_units(sizes, float(sizes.sum()))
    if np.allclose(for_all.sizes * for_all.unit, sizes, rtol=_NEGLIGIBLE, atol=0):
        return dataclasses.replace(for_all, true_capacity=-1.0)
    _, exponent = jnp.frexp(jnp.maximum(capacity, sizes.min()) / _FINEST)
    unit = jnp.ldexp(1.0, exponent)
    units = jnp.minimum(jnp.ceil(sizes / unit), 2**31 - 128).astype(jnp.uint32)
    return Units(unit, units, np.int32(0), -1.0, may_overflow=True)


def _in_units(
    sizes: np.ndarray, capacity: float, unit: float, dtype: Any, exactly: bool = False
) -> Units:
    fits = sizes <= capacity
    units = np.where(fits & exactly, np.round(sizes / unit), np.ceil(sizes / unit))
    room = np.array(capacity / unit)
    whole = min(round(float(room)) if _is_whole(room) else math.floor(room), INT32_MAX - 1)
    # Rounding must not change whether a file fits on its own.
    units = np.where(fits, np.minimum(units, whole), np.maximum(units, whole + 1))
    return Units(unit, _clipped(units, dtype), np.int32(whole), capacity, dtype is np.uint32)


def _waste(sizes: np.ndarray, unit: float, capacity: float) -> float:
    """At most this share of a cache is lost if sizes are rounded up to a multiple of `unit`."""
    charged = np.ceil(sizes / unit) * unit
    wasted = charged - sizes
    worst_first = np.argsort(-wasted / charged)
    filled, lost = np.cumsum(charged[worst_first]), np.cumsum(wasted[worst_first])
    waste = np.interp(capacity, np.concatenate([[0], filled]), np.concatenate([[0], lost]))
    return float(waste / capacity)


def _common_divisor(sizes: np.ndarray) -> float | None:
    """The greatest one, for sizes with up to nine decimals. So 0.1 and 0.2 fit in 0.3."""
    for scale in (10**digits for digits in range(10)):
        if sizes.max() * scale < 2**53 and _is_whole(sizes * scale):
            return int(np.gcd.reduce(np.round(sizes * scale).astype(np.int64))) / scale
    return None


def _power_of_two(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(least))


def _is_whole(values: np.ndarray) -> bool:
    return np.allclose(values, np.round(values), rtol=1e-15, atol=0)


def _clipped(units: np.ndarray, dtype: Any) -> np.ndarray:
    return np.minimum(units, INT32_MAX).astype(dtype)
