"""Programs compile once, and a batch that is too large for its device runs in parts."""

import threading

import jax
import numpy as np
import pytest
from support import FILES, small

import jaxcache as jc
from jaxcache.backend import platform
from jaxcache.engine import batch, programs
from jaxcache.engine.batch import Batch, Job

JOB = Job(60, np.arange(1, 51, dtype=np.int32), 0)


@pytest.fixture
def compiled(monkeypatch):
    """The threads in which programs are compiled."""
    threads, real = [], jax.stages.Lowered.compile

    def counted(self, *arguments, **options):
        threads.append(threading.current_thread())
        return real(self, *arguments, **options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    return threads


@pytest.mark.slow
def test_other_experiments_horizons_capacities_and_skews_compile_nothing(compiled):
    jc.simulate(jc.Scenario.zipf(37), jc.MCUCBSC(), 200, 3)
    assert len(compiled) == 2 and threading.main_thread() not in compiled
    for experiments, horizon, capacity, skew in ((1, 50, 3, 0), (70, 77, 9000, 1.5)):
        jc.simulate(jc.Scenario.zipf(37, capacity, skew=skew), jc.MCUCBSC(), horizon, experiments)
    assert len(compiled) == 2
    jc.simulate(jc.Scenario.zipf(37), jc.Myopic(), 200, 3)
    assert len(compiled) == 3


def test_clearing_the_caches_of_jax_shows_an_edit():
    sign = [1.0]

    class BySize(jc.FixedRandom):
        def score(self, facts, state, key, period, cached):
            return sign[0] * facts.sizes

    first = jc.simulate(small(), BySize(), 60, 1)
    sign[0] = -1.0
    jax.clear_caches()
    assert jc.simulate(small(), BySize(), 60, 1).hits[0, -1] != first.hits[0, -1]


def batch_of(lanes, epsilons=(0.1,), **options):
    policies = [jc.EpsilonGreedy(epsilon, jc.Every(3)) for epsilon in epsilons]
    return Batch(JOB, [small(**options)] * lanes, range(lanes), policies, (lanes, len(policies)))


def test_features_are_not_copied_for_each_lane():
    launch = batch.prepare(batch_of(8, features=np.ones((FILES, 100))), jax.devices())
    assert max(array.size for array in jax.tree.leaves(launch.scenarios)) == 8 * FILES


@pytest.mark.slow
def test_xla_says_what_a_batch_needs(monkeypatch):
    whole = batch_of(8, features=np.ones((FILES, 50_000)))
    expected = batch.run_batch(whole)
    launch = batch.prepare(whole, jax.devices())
    limit = int(0.7 * max(launch.run.bytes_needed(), launch.set_up.bytes_needed()))
    monkeypatch.setattr(batch, "memory_limit", lambda device: limit)
    lanes, real = [], batch.Launch.outcome
    monkeypatch.setattr(
        batch.Launch, "outcome", lambda self: lanes.append(len(self.keys)) or real(self)
    )
    jax.tree.map(np.testing.assert_array_equal, batch.run_batch(whole), expected)
    assert lanes == [4, 4]


@pytest.mark.slow
@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_goes_on_with_smaller_batches(error, monkeypatch):
    whole = batch_of(2, (0.1, 0.5))
    expected, real, room = batch.run_batch(whole), batch.Launch.outcome, [1]

    def outcome(self):
        found = real(self)
        if found.cost_weight.size > room[0]:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return found

    monkeypatch.setattr(batch.Launch, "outcome", outcome)
    jax.tree.map(np.testing.assert_array_equal, batch.run_batch(whole), expected)
    room[0] = 0
    with pytest.raises(jc.InputError, match="needs more memory than its device has"):
        batch.run_batch(whole)


def test_a_cancelled_program_compiles_when_it_is_wanted(monkeypatch):
    monkeypatch.setattr(programs, "_compiler", programs.ThreadPoolExecutor(1))
    gate = threading.Event()
    programs._compiler.submit(gate.wait)
    launch = batch.prepare(batch_of(3), jax.devices())
    programs.cancel_waiting()
    gate.set()
    assert launch.run.compiled.cancelled()
    assert batch.run_batch(batch_of(3)).efficiency.shape == (3, 1)


@pytest.mark.slow
def test_a_result_keeps_its_policy_and_combines_with_others():
    informed, myopic = (jc.simulate(small(), each, 60, 2) for each in (jc.Informed(), jc.Myopic()))
    moved = jax.device_get(jax.device_put(informed))
    assert (moved.policy, moved.learner) == ("Informed()", False)
    assert jax.tree.map(np.subtract, informed, myopic).efficiency.shape == (2,)
    same = jax.jit(lambda result: result)
    assert [same(informed).policy, same(myopic).policy] == ["", ""]


def test_a_tpu_refuses_64_bits(monkeypatch):
    monkeypatch.setenv("JAXCACHE_PLATFORM", "tpu")
    with platform.enable_x64(True), pytest.raises(jc.InputError, match="jax_enable_x64 off"):
        jc.simulate(small(), jc.Myopic(), 60, 1)


def test_a_policy_with_its_own_decide_runs_no_padding():
    calls = []

    class Costly(jc.FixedRandom):
        def decide(self, facts, state, key, period, cached):
            jax.debug.callback(lambda _: calls.append(None), facts.sizes)
            return cached, state

    jc.simulate(small(), Costly(), 5, 3)
    assert len(calls) == 3
