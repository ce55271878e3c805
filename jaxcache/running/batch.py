"""Many runs at once: stacked, cut into tiles, and sharded over the local devices.

A batch is lanes × settings. A lane is one experiment in one scenario. Settings are policies that share a
schedule, so each lane's requests are drawn once for all of them.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcache.backend import shapes
from jaxcache.core import engine
from jaxcache.core.engine import Measure
from jaxcache.core.policy import Policy
from jaxcache.core.scenario import Scenario
from jaxcache.core.schedules import Schedule
from jaxcache.demand.source import Demand
from jaxcache.errors import InputError
from jaxcache.running.rollout import Result, as_leaves, run_from
from jaxcache.solvers import knapsack
from jaxcache.store.digests import digest

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # It makes short sums several times slower.
}


class Job(NamedTuple):
    """What all the runs of a batch have in common."""

    horizon: int
    periods: np.ndarray
    seed: int
    measure: Measure = Measure()
    record: bool = False


def run_batch(
    job: Job, scenarios: Sequence[Scenario], experiments: Sequence[int], policies: Sequence[Policy], lanes: int = 0
) -> Result:
    """Results as NumPy arrays of [lanes, settings, ...], where lane i is `experiments[i]` in `scenarios[i]`.

    The batch is padded to `lanes`, so that a short last one compiles nothing anew.
    """
    devices = tuple(jax.local_devices()[: max(lanes, len(scenarios))])
    padded = np.minimum(np.arange(_round_up(max(lanes, len(scenarios)), len(devices))), len(scenarios) - 1)
    stacked, horizon = _stack([scenarios[lane] for lane in padded]), np.int32(job.horizon)
    numbers, measure = np.asarray(experiments, np.uint32)[padded], as_leaves(job.measure)
    stages = _on_lanes(_stage, devices, (stacked, numbers), (np.uint32(job.seed), horizon, measure))
    common = (_stack(policies), measure, job.periods, horizon, job.horizon if job.record else 0)
    result = _on_lanes(_run_settings, devices, (stacked, stages), common)
    result = jax.tree.map(lambda values: np.asarray(values)[: len(scenarios)], result)
    for policy, efficiency in zip(policies, result.efficiency.T, strict=True):
        if not np.isfinite(efficiency).all():
            raise InputError(
                f"{policy!r} gave no finite result: a score was NaN, or its solver overfilled the cache. "
                "Look for 0/0 or log(0) in `score`, for instance on files that it has not seen."
            )
    return result


def batch_key(part: Scenario | Policy) -> Hashable:
    """Equal for scenarios, or for policies, that can share a batch."""
    leaves, structure = jax.tree.flatten(as_leaves(part), is_leaf=_is_shared)
    forms = (_contents(x) if _is_shared(x) else (x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return structure, *forms


def _contents(part: Schedule | Demand) -> Hashable:
    leaves, structure = jax.tree.flatten(part)
    return structure, *((x.shape, x.dtype, digest(x.tobytes())) if eqx.is_array(x) else x for x in leaves)


def bytes_per_run(files: int, checkpoints: int, recorded: int = 0) -> int:
    """A generous estimate of the device memory that one run needs."""
    table = files * knapsack.capacity_limit(files) // 8 + 40 * knapsack.capacity_limit(files)
    return 200 * files + 2 * table + 100 * checkpoints + 10 * files * recorded


def room(files: int, checkpoints: int, recorded: int = 0) -> tuple[int, int]:
    """The number of devices, and the runs that each takes at once: its tile, or what half its memory holds."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**31)
    runs = min(
        shapes.current().tile_cells // max(files, 50), memory // 2 // bytes_per_run(files, checkpoints, recorded)
    )
    return jax.local_device_count(), max(1, runs)


def lanes_per_batch(lanes: int, settings: int, room: tuple[int, int]) -> int:
    """The batch size that covers `lanes` with the least padding."""
    devices, runs = room
    most = devices * max(1, runs // settings)
    return min(lanes, _round_up(math.ceil(lanes / math.ceil(lanes / most)), devices))


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options for a CPU that this version of XLA takes."""
    taken = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.jit(abs, compiler_options={name: value}).lower(1.0).compile()
            taken[name] = value
    return taken


def _stage(lane: tuple, seed: Array, horizon: Array, measure: Measure) -> engine.Stage:
    (scenario, _), experiment = lane
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), experiment)
    return engine.set_stage(scenario, key, horizon, measure)


def _run_settings(
    lane: tuple, settings: Any, measure: Measure, periods: Array, horizon: Array, recorded: int
) -> Result:
    (scenario, _), stage = lane

    def run(setting: tuple) -> Result:
        start = engine.begin_on(stage, scenario, setting[0], measure)
        return run_from(start, scenario, setting[0], periods, horizon, recorded)

    arrays, static = eqx.partition(settings, eqx.is_array)
    return jax.vmap(lambda setting: run(eqx.combine(setting, static)), (_axes(arrays, 0, None),))(arrays)


def _on_lanes(function: Callable, devices: tuple, lanes: Any, common: tuple) -> Any:
    """`function(lane, *common)` for each lane, compiled, with the lanes dealt out to the devices."""
    arrays, static = eqx.partition((lanes, common), eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    return _compiled(function, structure, tuple(leaves), devices)(*arrays)


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable, structure: Any, static_leaves: tuple, devices: tuple) -> Any:
    static = jax.tree.unflatten(structure, static_leaves)

    def one_lane(*arrays: Any) -> Any:
        lane, common = eqx.combine(arrays, static)
        return function(lane, *common)

    def all_lanes(lanes: Any, common: Any) -> Any:
        tile = jax.vmap(one_lane, (_axes(lanes, 0, None), None))
        if len(devices) > 1:
            split, whole, mesh = PartitionSpec("lanes"), PartitionSpec(), Mesh(np.array(devices), "lanes")
            specs = (_axes(lanes, split, whole), whole)
            tile = jax.shard_map(tile, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        return tile(lanes, common)

    return jax.jit(all_lanes, compiler_options=compiler_options())


def _is_shared(part: object) -> bool:
    """Parts that cut time up are not stacked: a batched loop would wait for its slowest member."""
    return isinstance(part, Schedule | Demand)


def _stack(parts: Sequence[Any]) -> tuple[Any, np.ndarray]:
    """The parts as one pytree, with an array that keeps their number even if they have no leaves."""

    def stack(first: Any, *others: Any) -> Any:
        return np.stack([first, *others]) if eqx.is_array(first) else first

    return jax.tree.map(stack, *as_leaves(list(parts)), is_leaf=_is_shared), np.zeros(len(parts))


def _axes(tree: Any, stacked: Any, shared: Any) -> Any:
    return jax.tree.map(lambda part: shared if _is_shared(part) else stacked, tree, is_leaf=_is_shared)


def _round_up(number: int, multiple: int) -> int:
    return math.ceil(number / multiple) * multiple


def widened(values: np.ndarray) -> np.ndarray:
    """Floats as float64, so that users' own sums over experiments do not drift."""
    return values.astype(np.float64) if values.dtype.kind == "f" else values
