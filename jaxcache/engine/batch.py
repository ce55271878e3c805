"""One batch of runs, as two programs: the first sets the lanes up, and serves any policy.

A batch is lanes × settings. A lane is one experiment in one scenario, and a setting is one policy.
The settings are of one class and share a schedule, so a lane's requests are drawn once for all.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcache import faults
from jaxcache.backend import platform, rng
from jaxcache.bounds.baseline import Measure
from jaxcache.engine import blocks, loop
from jaxcache.engine.programs import Program, program
from jaxcache.engine.results import Outcome, Result, result_of
from jaxcache.engine.rollout import run_from, stops_for
from jaxcache.engine.rule_scenario import for_a_rule, padded
from jaxcache.engine.stacking import form, stack
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.rule import Rule
from jaxcache.spec.parameters import as_leaves

_USABLE = 0.9  # Of a device's memory.


class Job(NamedTuple):
    """What all the runs of a batch have in common."""

    horizon: int
    periods: np.ndarray
    seed: int
    measure: Measure = Measure()
    record: bool = False


class Batch(NamedTuple):
    """All that a machine needs to run it. Lane i is `experiments[i]` in `scenarios[i]`."""

    job: Job
    scenarios: Sequence[Scenario]
    experiments: Sequence[int]
    policies: Sequence[Strategy]
    shape: tuple[int, int]  # The lanes and settings that it is padded to, to share its programs.
    on_host: bool = False  # Whether it runs on the host's cores, though there is an accelerator.


class Launch(NamedTuple):
    """A batch's programs, which may still be compiling, and their arguments."""

    set_up: Program
    run: Program
    keys: np.ndarray
    scenarios: PyTree  # The leaves that differ by lane.
    for_setup: tuple
    for_run: tuple

    def outcome(self) -> Outcome:
        setups = self.set_up.compiled.result()((self.scenarios, self.keys), self.for_setup)
        outcome = self.run.compiled.result()((self.scenarios, setups), self.for_run)
        outcome = jax.tree.map(np.asarray, outcome)
        has_settings = outcome.cost_weight.ndim > 1
        return outcome if has_settings else jax.tree.map(lambda array: array[:, None], outcome)


def prepare(batch: Batch, devices: Sequence[jax.Device] = ()) -> Launch:
    """Stack a batch, and begin to compile what it needs. By default all its devices share it."""
    with platform.on_host(batch.on_host):
        return _launch(batch, devices or platform.devices())


def _launch(batch: Batch, devices: Sequence[jax.Device]) -> Launch:
    job, scenarios, experiments, policies, (lanes, settings), _ = batch
    devices = tuple(devices)[:lanes]
    rows = np.minimum(np.arange(lanes + -lanes % len(devices)), len(scenarios) - 1)
    columns = np.minimum(np.arange(settings), len(policies) - 1)
    by_id = {id(scenario): scenario for scenario in scenarios}
    if isinstance(policies[0], Rule):
        by_id = {key: for_a_rule(scenario) for key, scenario in by_id.items()}
        by_id = by_id if job.record else _padded_alike(by_id)
    distinct = list(by_id.values())
    keys = rng.experiment_keys(job.seed, np.asarray(experiments)[rows])
    scenario = stack([by_id[id(scenarios[row])] for row in rows])
    numbers, measure = eqx.partition(as_leaves(job.measure), eqx.is_array)

    static = scenario.static, measure
    for_setup = scenario.shared, numbers, np.int32(job.horizon)
    lane = scenario.stacked, keys
    set_up = program(_set_up, static, blocks.for_setup(distinct), devices, lane, for_setup)

    policy = stack([policies[column] for column in columns])
    stops = stops_for(job.periods, job.horizon, job.record)
    target = blocks.for_run(distinct, policies, job.horizon, len(stops) - 1)
    for_run = scenario.shared, numbers, policy.stacked, policy.shared, stops
    lane = scenario.stacked, set_up.results
    run_static = *static, policy.static, settings, job.record
    run = program(_run_settings, run_static, target, devices, lane, for_run)
    return Launch(set_up, run, keys, scenario.stacked, for_setup, for_run)


def _padded_alike(scenarios: dict[int, Scenario]) -> dict[int, Scenario]:
    """The scenarios of one batch with their padding, unless that gives them different shapes."""
    wider = {key: padded(scenario) for key, scenario in scenarios.items()}
    return wider if len(set(map(form, wider.values()))) == 1 else scenarios


def run_batch(batch: Batch) -> Result:
    """Results as NumPy arrays of [lanes, settings, ...]."""
    with platform.on_host(batch.on_host):
        outcome = _outcome(batch, platform.devices())
    for policy, found in zip(batch.policies, outcome.stops.faults[..., -2].T, strict=True):
        faults.check(int(np.bitwise_or.reduce(found)), policy)
    result = result_of(outcome, batch.job.periods)
    if not np.isfinite(result.efficiency).all():
        raise InputError(
            "An experiment has no demand at all, and so no efficiency. Give a longer horizon."
        )
    return result


def memory_limit(device: jax.Device) -> int | None:
    """The bytes that a device has for a batch, if it says."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return None if limit is None else int(_USABLE * limit)


def _outcome(batch: Batch, devices: Sequence[jax.Device]) -> Outcome:
    """A batch that is too large for its devices runs in parts."""
    limit = memory_limit(devices[0])
    try:
        launch = _launch(batch, devices)
        needed = max(launch.set_up.bytes_needed(), launch.run.bytes_needed()) if limit else 0
        if not limit or needed <= limit:
            real = np.s_[: len(batch.scenarios), : len(batch.policies)]
            return jax.tree.map(lambda array: array[real], launch.outcome())
        parts = math.ceil(needed / limit)
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # The second, after a first call.
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        parts = 2
    axis = 0 if batch.shape[0] > len(devices) or batch.shape[1] == 1 else 1
    if batch.shape[axis] == 1:
        raise InputError(
            f"One run of {batch.policies[0]!r:.80} needs more memory than its device has. Give "
            "fewer files, features or checkpoints, or set JAX_PLATFORMS=cpu."
        )
    outcomes = [_outcome(part, devices) for part in _parts(batch, axis, parts)]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *outcomes)


def _parts(batch: Batch, axis: int, number: int) -> Iterator[Batch]:
    lanes, settings = batch.shape
    size = math.ceil(batch.shape[axis] / number)
    for first in range(0, len((batch.scenarios, batch.policies)[axis]), size):
        part = slice(first, first + size)
        if axis == 0:
            yield batch._replace(
                scenarios=batch.scenarios[part],
                experiments=batch.experiments[part],
                shape=(size, settings),
            )
        else:
            yield batch._replace(policies=batch.policies[part], shape=(lanes, size))


def _set_up(static: tuple, lane: tuple, common: tuple) -> loop.Setup:
    own, key = lane
    shared, numbers, horizon = common
    scenario = eqx.combine(static[0], own, shared)
    return loop.set_up(scenario, rng.as_key(key), horizon, eqx.combine(static[1], numbers))


def _run_settings(static: tuple, lane: tuple, common: tuple) -> Outcome:
    scenario_static, measure_static, policy_static, settings, record = static
    own, setup = lane
    shared, numbers, policies, policy_shared, stops = common
    scenario = eqx.combine(scenario_static, own, shared)
    measure = eqx.combine(measure_static, numbers)

    def run(policy: Any) -> Outcome:
        policy = eqx.combine(policy_static, policy, policy_shared)
        return run_from(setup, scenario, policy, measure, stops, record)

    if settings > 1:
        return jax.vmap(run, axis_size=settings)(policies)
    # Each `vmap` traces the loops again.
    return run(jax.tree.map(lambda array: array[0], policies))
