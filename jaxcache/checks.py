"""Checks on the numbers that users pass in."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.errors import InputError, unknown

MAX_FILES = 4_000_000
MAX_USERS = 1_000_000
MAX_HORIZON = 16_000_000  # Periods stay exact in float32.
MAX_REQUESTS = 2_000_000_000  # Counters are int32.
MAX_CELLS = 400_000_000  # Of a dense matrix.

_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base ** (power + 1)
    for power, prefix in enumerate("kmgtp")
    for suffix, base in (("b", 1000), ("ib", 1024))
}


def traced(*values: Any) -> bool:
    """Whether any value is known only inside `jit` or `vmap`, where it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_list(value: object) -> bool:
    """Whether it is a list, a tuple, a range or an array with an axis."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value):
        raise InputError(f"{name} is {value!r:.60}. Give a path, as text or a Path.")
    return Path(value)


def numbers(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> Any:
    """`value` as a float64 array with finite entries from `low` (excluded if `above`) to `high`."""
    if traced(value):
        return jnp.asarray(value, float)
    if np.ma.is_masked(value):
        raise InputError(
            f"{name} has {np.ma.count_masked(value):,} masked entries. Say what they stand for, as "
            f"in {name}.filled(0)."
        )
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} is {value!r:.60}. Give {_range(low, high, above)}.")
    array = array.astype(np.float64)
    good = np.isfinite(array) & (array > low if above else array >= low) & (array <= high)
    if not good.all():
        index = np.argwhere(~good)[0].tolist()
        where = f"{name}{index}" if index else name
        raise InputError(f"{where} is {array[*index]:.12g}. Give {_range(low, high, above)}.")
    return array


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> Any:
    """As `numbers`, for one number."""
    checked = numbers(name, value, low, high, above=above)
    if checked.ndim:
        raise InputError(
            f"{name} is {value!r:.60}. Give one number; jc.sweep and jax.vmap run several."
        )
    return checked if traced(checked) else float(checked)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`."""
    is_scalar = np.isscalar(value) or getattr(value, "shape", None) == ()
    array = np.asarray(value if is_scalar else None)
    if array.dtype.kind not in "iuf" or not low <= array <= high or array % 1:
        raise InputError(f"{name} is {value!r:.60}. Give a whole number from {low:,} to {high:,}.")
    return int(array)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.60}. Give True or False.")
    return bool(value)


def text(name: str, value: object) -> str:
    """`value` as text that every file can hold."""
    given = str(value)
    if stray := re.search("[\0\ud800-\udfff]", given):
        raise InputError(
            f"{name} is {given!a:.60}, and {stray[0]!a} is a NUL or a stray byte. Leave that out."
        )
    return given


def seed(value: Any) -> int:
    return whole("seed", value, 0, 2**32 - 1)  # JAX would wrap a larger one.


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)
    return value


def capacity(value: Any, total_size: float) -> Any:
    """A capacity as a number, as bytes ("2GB") or as a share of all content ("4%")."""
    if isinstance(value, str):
        value = _capacity_from_text(value, total_size)
    return number("capacity", value, 0, 1e18)


def _capacity_from_text(value: str, total_size: float) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d\d?)?|\.\d+)\s*(%|[a-z]*)\s*", value.lower())
    if not match or match[2] not in ("%", *_BYTES):
        raise InputError(
            f"capacity is {value!r}. Give a number, a share such as '4%' or a size such as '2GB'."
        )
    amount = Fraction(match[1])
    if match[2] != "%":
        return float(amount * _BYTES[match[2]])
    if amount > 100:
        raise InputError(f"capacity is {value!r}. Give a share of at most 100%.")
    share = amount * Fraction(total_size) / 100
    return math.floor(share) if total_size % 1 == 0 else float(share)


def matrix(name: str, value: Any, axes: str, low: float = -math.inf, high: float = math.inf) -> Any:
    """`numbers` with two axes, such as "[periods, files]". A sparse matrix is made dense."""
    if isinstance(value, list | tuple):
        lengths = {np.size(row) for row in value}
        if len(lengths) > 1:
            raise InputError(
                f"{name} has rows of {min(lengths)} to {max(lengths)} numbers. "
                f"Give a matrix of {axes}."
            )
    if hasattr(value, "toarray"):
        if math.prod(value.shape) > MAX_CELLS:
            raise InputError(
                f"{name} has shape {value.shape}, and must be dense, which takes at most "
                f"{MAX_CELLS:,} entries. Give fewer."
            )
        value = value.toarray()
    array = numbers(name, value, low, high)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} has shape {array.shape}. Give a matrix of {axes}.")
    return array


def table(name: str, value: Any, axes: str) -> Any:
    """A `matrix` of numbers that describe something. Booleans count as 0 and 1."""

    def as_numbers(array: Any) -> Any:
        kind = getattr(getattr(array, "dtype", None), "kind", None)
        if kind == "O" and all(isinstance(each, Real | np.bool_) for each in array.flat):
            return array.astype(float)  # A DataFrame with both numbers and booleans.
        return array + 0 if kind == "b" else array

    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    value = list(map(as_numbers, value)) if isinstance(value, list) else as_numbers(value)
    return matrix(name, value, axes, -1e30, 1e30)


def shaped(what: str, values: Any, shape: tuple[int, ...]) -> jax.Array:
    """What a user's method returned, as an array of this shape."""
    if values is None:
        found = "None"
    elif isinstance(values, tuple | dict):
        found = f"a {type(values).__name__}"
    elif jnp.shape(values) != shape:
        found = f"shape {jnp.shape(values)}"
    else:
        return jnp.asarray(values)
    raise InputError(f"{what} {found}. Return shape {shape}.")


def form(state: Any) -> Any:
    """The type and shape of each array in a pytree, as text."""
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", state)


def labels(value: Any) -> list | None:
    """The keys of a mapping, or the labels on the first axis of a pandas or xarray object."""
    if isinstance(value, Mapping):
        return list(value)
    if hasattr(value, "to_numpy") and hasattr(value, "index"):
        return list(value.index)
    return _coordinate(value, 0)


def columns(value: Any) -> list | None:
    """The labels on the last axis of a pandas or xarray matrix."""
    return list(value.columns) if hasattr(value, "columns") else _coordinate(value, -1)


def _coordinate(value: Any, axis: int) -> list | None:
    if hasattr(value, "indexes") and value.dims and value.dims[axis] in value.indexes:
        return list(value.indexes[value.dims[axis]])
    return None


def unlabelled(name: str, value: Any) -> None:
    """Refuse labels that there is nothing to match with. 0, 1, 2, ... only number the places."""
    keys = labels(value)
    if keys is not None and keys != list(range(len(keys))):
        raise InputError(
            f"{name} has the labels {keys[:3]!r:.60}, and there is nothing to match them with. "
            "Put it in order, and give an array with no labels."
        )


def by_id(value: Any, ids: Sequence | None, name: str = "features") -> Any:
    """The entries of a mapping, a Series or a DataFrame in the order of `ids`.

    Anything without labels is taken to be in that order, and so is all if `ids` is None.
    """
    keys = labels(value)
    if keys is None:
        return value
    entries = list(value.values()) if isinstance(value, Mapping) else value.to_numpy()
    if name == "features":
        entries = [np.atleast_1d(entry) for entry in entries]
    if ids is None:
        return entries
    return [entries[place] for place in places_of(name, keys, ids)]


def places_of(name: str, keys: Sequence, ids: Sequence) -> list[int]:
    """Where each of the `ids` stands among the `keys`. The number 7 and the text "7" are one id."""
    places = {str(key): place for place, key in enumerate(keys)}
    if len(places) < len(keys):
        twice = next(key for place, key in enumerate(keys) if places[str(key)] != place)
        raise InputError(f"{name} has the id {twice!r:.60} twice. Give each once.")
    missing = [each for each in ids if str(each) not in places]
    if missing:
        raise InputError(
            f"{name} has no row for the id {missing[0]!r:.60}. Give one for each object, or an "
            "array with no labels in the objects' order."
        )
    return [places[str(each)] for each in ids]


def _range(low: float, high: float, above: bool) -> str:
    limits = []
    if low > -math.inf:
        limits.append(f"above {low:g}" if above else f"at least {low:g}")
    if high < math.inf:
        limits.append(f"at most {high:g}")
    return f"a finite number that is {' and '.join(limits)}" if limits else "a finite number"
