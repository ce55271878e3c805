"""Compiled programs. Each is traced once, and compiles in the background beside the others."""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxcache.backend.platform import Platform, tracing_for
from jaxcache.engine.stacking import form

# Each holds hundreds of memory maps, and XLA crashes once the process has used its maps up.
MOST_PROGRAMS = 32

_SPLIT, _WHOLE = PartitionSpec("lanes"), PartitionSpec()

_compiler = ThreadPoolExecutor(8, "jaxcache-compile")
_tracing = threading.RLock()
_waiting: set[Future] = set()


class Program(NamedTuple):
    compiled: Future
    results: PyTree  # Their shapes.

    def bytes_needed(self) -> int:
        """On each device, by XLA's own account."""
        memory = self.compiled.result().memory_analysis()
        if memory is None:
            return 0
        arrays = memory.argument_size_in_bytes + memory.output_size_in_bytes
        return arrays + memory.temp_size_in_bytes


def program(
    function: Callable, static: Any, platform: Platform, devices: tuple, lanes: Any, common: Any
) -> Program:
    """`function(static, lane, common)` for each of the `lanes`, which the devices share out."""
    leaves, structure = jax.tree.flatten(static)
    shapes = jax.tree.map(_shape_of, (lanes, common))
    with _tracing:
        entry = _entry(function, structure, tuple(leaves), platform, devices, form(shapes))
        return entry.program(shapes)


def over_lanes(one_lane: Callable, devices: Sequence[jax.Device]) -> Callable:
    """`one_lane(lane, common)` for lanes that the devices share out equally."""
    all_lanes = jax.vmap(one_lane, (0, None))
    if len(devices) == 1:
        return all_lanes
    return jax.shard_map(
        all_lanes, mesh=_mesh(devices), in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False
    )


def _mesh(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), "lanes")


def cancel_waiting() -> None:
    """Drop the programs that have not begun to compile, so that an interrupt takes effect."""
    for future in list(_waiting):
        future.cancel()


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


class _Entry:
    def __init__(self, jitted: Any) -> None:
        self._jitted = jitted
        self._jaxpr = None
        self._program: Program | None = None

    def program(self, shapes: tuple) -> Program:
        # JAX traces anew after `jax.clear_caches`, or under other settings.
        traced = self._jitted.trace(*shapes)
        known = self._program is not None and traced.jaxpr is self._jaxpr
        if known and not _failed(self._program.compiled):  # type: ignore[union-attr]
            return self._program  # type: ignore[return-value]
        future = _compiler.submit(traced.lower().compile)
        _waiting.add(future)
        future.add_done_callback(_waiting.discard)
        self._jaxpr = traced.jaxpr
        self._program = Program(future, traced.out_info)
        return self._program


def _failed(future: Future) -> bool:
    return future.cancelled() or (future.done() and future.exception() is not None)


@functools.lru_cache(MOST_PROGRAMS)
def _entry(
    function: Callable,
    structure: Any,
    leaves: tuple,
    platform: Platform,
    devices: tuple,
    shapes: Hashable,
) -> _Entry:
    """A jitted function for just these `shapes`: JAX frees a program only with its function."""

    def on_lanes(lanes: Any, common: Any) -> Any:
        one_lane = functools.partial(function, jax.tree.unflatten(structure, leaves))
        with tracing_for(platform):
            return over_lanes(one_lane, devices)(lanes, common)

    shardings = NamedSharding(_mesh(devices), _SPLIT), NamedSharding(_mesh(devices), _WHOLE)
    return _Entry(jax.jit(on_lanes, in_shardings=shardings, out_shardings=shardings[0]))
