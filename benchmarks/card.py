"""Compile for a GPU that is not there, and price the program by its kernels, waits and bytes.

It needs only XLA's CUDA plugin, which `.ci/gpu` installs. Programs are compiled for an H100. The
price for a T4 is that of the same program at a T4's bandwidth.
"""

import functools
from typing import Any, NamedTuple
from unittest import mock

import hlo
import jax
import numpy as np
from jax.experimental import topologies

import jaxcache as jc
from jaxcache.backend import loops
from jaxcache.bounds.baseline import Measure
from jaxcache.engine import batch, blocks
from jaxcache.policies.wrappers import Wrapper

KERNEL_SECONDS = 3e-6  # Assumed, as is the next.
WAIT_SECONDS = 15e-6
BYTES_A_SECOND = {"T4": 320e9, "H100": 3352e9}
SOLVER_ROUNDS = 8  # Assumed for SkipMisfits past 1,024 files, whose rounds depend on the scores.

# The figures that XLA records for an H100 SXM.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132
  fpus_per_core: 128 shared_memory_per_block: 49152 shared_memory_per_core: 233472
  shared_memory_per_block_optin: 232448 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 clock_rate_ghz: 1.98 memory_bandwidth: 3352320000000
  l2_cache_size: 52428800 device_memory_size: 84942979072 registers_per_core_limit: 65536
  registers_per_block_limit: 65536 cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" device_description_str: "H100"
"""

_blocks_run: list[None] = []


class Counts(NamedTuple):
    """What a card is asked to do."""

    kernels: float = 0
    waits: float = 0
    bytes: float = 0

    def price(self, card: str) -> float:
        launching = KERNEL_SECONDS * self.kernels + WAIT_SECONDS * self.waits
        return launching + self.bytes / BYTES_A_SECOND[card]


def added(counts: list[Counts]) -> Counts:
    return Counts(*np.sum([Counts(), *counts], axis=0))


class Clockwork(Wrapper, public=False):
    """It has a policy's switching periods, and does none of its work."""

    def init(self, facts: jc.Facts, key: Any) -> None:
        return None

    def learn(self, facts: jc.Facts, state: None, observed: Any, hits: Any, length: Any) -> None:
        return None

    def decide(self, facts: jc.Facts, state: None, key: Any, period: Any, cached: Any) -> Any:
        return cached, None

    def report(self, facts: jc.Facts, state: None) -> dict[str, Any]:
        return {}


@functools.cache
def device() -> Any:
    jax.devices()  # This loads the plugin.
    options = {"target_config": _H100, "topology": "1x1x1"}
    return topologies.get_topology_desc(platform="cuda", **options).devices[0]


def of_batch(runs: batch.Batch) -> Counts:
    launch = batch.prepare(runs, [device()])
    programs = [each.compiled.result() for each in (launch.set_up, launch.run)]
    return of_programs(programs, runs)


def of_programs(programs: list[Any], runs: batch.Batch) -> Counts:
    """The counts of compiled programs whose loop goes as that of `runs` does."""
    phases = max(1, runs.job.horizon // blocks.phase_length(runs.scenarios[0]))
    rounds = _rounds(runs)
    return added(
        [_total(hlo.Program(each.as_text()).blocks(), rounds, phases) for each in programs]
    )


def _rounds(runs: batch.Batch) -> int:
    """How often the outer loop goes round, found by running one of the lanes here."""
    until = loops.until

    def counted_until(done: Any, block: Any, state: Any) -> Any:
        def counted(state: Any) -> Any:
            jax.debug.callback(lambda: _blocks_run.append(None))
            return block(state)

        return until(done, counted, state)

    job = runs.job._replace(measure=Measure(jc.Greedy()))
    scenario, policy = runs.scenarios[0], runs.policies[0]
    assert isinstance(policy, jc.Policy)
    _blocks_run.clear()
    with mock.patch.object(loops, "until", counted_until):
        batch.run_batch(batch.Batch(job, [scenario], [0], [Clockwork(policy)], (1, 1)))
        jax.effects_barrier()
    target = blocks.for_run([scenario], [policy], job.horizon, len(job.periods))
    return len(_blocks_run) // target.blocks


def _total(block: hlo.Block, rounds: int | None, phases: int, reached: int = 1) -> Counts:
    """A block's counts with those of its inner blocks, if it is `reached` so often.

    A branch is a change of phase, or work that is done once. Of the loops that wait, the one that
    holds other loops is the engine's, and has `rounds`. Any other is the solver's.
    """
    waits = 0
    if block.is_branch:
        waits, passes = reached, min(phases, reached)
    elif block.trips is not None:
        passes = reached * block.trips
    elif rounds is not None and block.inner:
        waits, passes, rounds = rounds, rounds, None
    else:
        passes = reached * SOLVER_ROUNDS
        waits = passes + reached
    own = Counts(passes * block.kernels, waits, passes * block.bytes)
    return added([own, *(_total(each, rounds, phases, passes) for each in block.inner)])
