"""Sizes as whole solver units, so that "does it fit?" is exact integer arithmetic."""

import math
from typing import NamedTuple

import numpy as np

_INT32_MAX = 2**31 - 1


class Units(NamedTuple):
    unit: float  # The true size of one unit.
    sizes: np.ndarray  # [files] int32, rounded up.
    capacity: int  # Rounded down.


def to_units(sizes: np.ndarray, capacity: float) -> Units:
    """The coarsest unit that is exact, if sums then fit in int32. Else one that rounds to the safe side."""
    fits = sizes <= capacity
    fitting = sizes[fits]
    if not fitting.size:
        return Units(float(sizes.min()), _clipped(np.ceil(sizes / sizes.min())), 0)
    budget = _INT32_MAX - 2 * len(sizes)
    scale = _decimal_scale(fitting)
    common = int(np.gcd.reduce(np.round(fitting * scale).astype(np.int64))) if scale else 0
    if scale and fitting.sum() * scale / common <= budget:
        unit = common / scale
        units = np.where(fits, np.round(sizes / unit), np.ceil(sizes / unit))
        room = math.floor(round(capacity * scale, 0 if _is_whole(np.array(capacity * scale)) else 20)) // common
    else:
        unit = 2.0 ** math.ceil(math.log2(fitting.sum() / budget))
        units, room = np.ceil(sizes / unit), math.floor(capacity / unit)
    room = min(room, _INT32_MAX - 1)
    # Rounding must not change whether a file fits on its own.
    return Units(unit, _clipped(np.where(fits, np.minimum(units, room), np.maximum(units, room + 1))), room)


def _decimal_scale(sizes: np.ndarray) -> int | None:
    """The power of ten that makes every size whole, so that 0.1 and 0.2 fit in 0.3."""
    scales = (10**digits for digits in range(10))
    return next((scale for scale in scales if sizes.max() * scale < 2**53 and _is_whole(sizes * scale)), None)


def _is_whole(values: np.ndarray) -> bool:
    return np.allclose(values, np.round(values), rtol=1e-15, atol=0)


def _clipped(units: np.ndarray) -> np.ndarray:
    return np.minimum(units, _INT32_MAX).astype(np.int32)
