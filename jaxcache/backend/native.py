"""Functions that a CPU runs as native loops, for one run after another.

Under `vmap`, XLA passes over the whole batch for each operation, and each loop waits for its
slowest run. A native loop keeps one run in the core's cache, and stops when that run is done. On an
accelerator it is plain `vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr
from jax.lax import optimization_barrier as barrier
from jax.typing import ArrayLike

from jaxcache.backend import platform

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# The operations that XLA can put in a native loop. Reductions of integers are safe too.
_SAFE = """
abs add and atan2 bitcast_convert_type broadcast_in_dim ceil clamp clz concatenate
convert_element_type copy copy_p cos custom_jvp_call div dynamic_slice dynamic_update_slice eq erf
erf_inv exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt
max min mul ne neg not optimization_barrier or pad population_count pow random_bits random_fold_in
random_split random_unwrap random_wrap rem reshape round rsqrt select_n shift_left
shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
stop_gradient sub tanh transpose unstack while xor
"""


def native_loop(function: F) -> F:
    """Decorates a function from arrays, and static keywords, to arrays. It has no gradient.

    It may not sort, scatter, reduce floats or call `cond`, or XLA can crash. So users' code runs
    only through `in_place`, which checks it.
    """

    @functools.wraps(function)
    def on_this_platform(*arguments: Any, **static: Any) -> Any:
        arrays, structure = jax.tree.flatten(arguments)
        arrays = jax.lax.stop_gradient([jnp.asarray(array) for array in arrays])
        if not platform.current().native:
            return function(*jax.tree.unflatten(structure, arrays), **static)
        return _native(function, structure, tuple(static.items()), ())(*arrays)

    return cast(F, on_this_platform)


def in_place(function: Callable[[T, Any], T], state: T, fixed: Any) -> T:
    """`function(state, fixed)` as a native loop for one run, which does not copy the `state`.

    The function may hold users' code. If that has an operation which is not known to be safe in a
    native loop, XLA runs the function in its usual way, with the same result.
    """
    arrays, static = eqx.partition(fixed, eqx.is_array)

    @jax.jit
    @functools.wraps(function)
    def whole(state: T, arrays: Any) -> tuple[T, Any]:
        return barrier((function(state, eqx.combine(arrays, static)), arrays))

    if not platform.current().native or not _is_safe(whole.trace(state, arrays).jaxpr.jaxpr):
        return whole(state, arrays)[0]
    return _marked(whole(*barrier((state, arrays))))[0]


def get(array: Array, place: Array | tuple) -> Array:
    """`array[place]`, for a place that is in bounds."""
    starts = _starts(array, place)
    rest = array.shape[len(place) if isinstance(place, tuple) else 1 :]
    return jax.lax.dynamic_slice(array, starts, (1,) * (array.ndim - len(rest)) + rest).reshape(
        rest
    )


def put(array: Array, place: Array | tuple, value: ArrayLike) -> Array:
    """`array` with this value at a place that is in bounds. Unlike `.at`, it is no scatter."""
    value = jnp.asarray(value, array.dtype)
    value = value.reshape((1,) * (array.ndim - value.ndim) + value.shape)
    return jax.lax.dynamic_update_slice(array, value, _starts(array, place))


def _starts(array: Array, place: Array | tuple) -> list[Array]:
    """They are unsigned, which spares a test for negative ones."""
    places = place if isinstance(place, tuple) else (place,)
    return [jnp.asarray(each, jnp.uint32) for each in places + (0,) * (array.ndim - len(places))]


def add_at(
    counts: Array, index_of: Callable[[Array], Array], items: Array, amounts: Array
) -> Array:
    """A scatter for native loops: `counts` with `amounts` added at `index_of(items)`."""
    if not platform.current().native:
        places = counts.at[index_of(items)]
        return places.add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)

    def add_one(counts: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        item, amount = entry
        at = index_of(item)
        return put(counts, at, get(counts, at) + amount), None

    return jax.lax.scan(add_one, counts, (items, amounts), unroll=8)[0]


@functools.cache
def _once(function: Callable, structure: Any, static: tuple) -> Callable:
    """Traced once for each shape, however many loops come around it."""
    return jax.jit(
        lambda *arrays: function(*structure.unflatten(arrays), **dict(static)), inline=True
    )


@functools.cache
def _native(function: Callable, structure: Any, static: tuple, axes: tuple) -> Callable:
    """The function in a loop for each `vmap` around it.

    `axes` says for each loop, outermost first, which arrays are batched.
    """

    def in_loops(axes: tuple, arrays: Sequence[Array]) -> Any:
        if not axes:
            return _once(function, structure, static)(*arrays)
        each, common = eqx.partition(list(arrays), list(axes[0]))
        return jax.lax.map(lambda run: in_loops(axes[1:], eqx.combine(run, common)), each)

    # XLA crashes on a native loop that leaves an argument unused, as it does once a constant is
    # folded in, and on one whose only result it would share out among threads. So barriers hide
    # the arrays, and keep them among the results.
    @jax.jit
    @functools.wraps(function)  # For its name in profiles.
    def whole(*arrays: Array) -> tuple:
        return barrier((in_loops(axes, arrays), *arrays))

    @custom_vmap
    def call(*arrays: Array) -> Any:
        return _marked(whole(*barrier(arrays)))[0]

    @call.def_vmap
    def add_axis(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = _native(function, structure, static, (tuple(batched), *axes))(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _marked(results: T) -> T:
    """The results of a jitted call, which XLA is told to compile as one native function."""
    return barrier(set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false"))


def _is_safe(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        is_float = any(
            jnp.issubdtype(getattr(each.aval, "dtype", float), jnp.inexact)
            for each in equation.outvars
        )
        if name not in _SAFE.split() and (is_float or not name.startswith("reduce")):
            return False
        inner = [getattr(each, "jaxpr", each) for each in equation.params.values()]
        if not all(_is_safe(each) for each in inner if isinstance(each, Jaxpr)):
            return False
    return True
