"""The accelerator's program, on whatever device there is, makes the CPU program's decisions."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from support import EXPERIMENTS, FILES, HORIZON, key_of, small

import jaxcache as jc
from jaxcache.backend import platform
from jaxcache.engine import batch, blocks, devices, programs, tiles
from jaxcache.sweeps.api import described

GREEDY = jc.Greedy()
COUNTS = np.random.default_rng(0).poisson(
    np.where(np.arange(HORIZON) % 20 < 9, 3, 0.05)[:, None], (HORIZON, FILES)
)


def on_both(monkeypatch, run):
    for name in ("cpu", "gpu"):
        monkeypatch.setenv("JAXCACHE_PLATFORM", name)
        yield run()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (
            small(max_users=3000, drift=jc.Crossfade(50, step=17)),
            jc.MCUCBSC(jc.Sqrt(3), solver=jc.SkipMisfits()),
        ),
        (small(arrivals=jc.Daily(9, 1, 30), drift=jc.Reshuffle(7)), jc.Informed()),
        (
            jc.Scenario.from_counts(COUNTS, capacity=4, catalogue="seen", warm_up=11),
            jc.EpsilonGreedy(0.2, jc.Every(13)),
        ),
    ],
    ids=["more requests than a step draws", "an oracle under drift", "a log in bursts"],
)
def test_the_same_results(scenario, policy, monkeypatch):
    baseline = GREEDY if scenario.demand.drifts else None  # The exact one takes long to compile.
    cpu, gpu = on_both(
        monkeypatch,
        lambda: jc.simulate(
            scenario, policy, HORIZON, 5, checkpoints=[1, 40, 41, 90], baseline=baseline
        ),
    )
    for name in ("hits", "total_requests", "cost"):
        np.testing.assert_array_equal(getattr(cpu, name), getattr(gpu, name))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6 * cpu.traffic.max()), cpu, gpu
    )
    np.testing.assert_allclose(cpu.efficiency, gpu.efficiency, 1e-5)


@pytest.mark.slow
def test_steps_and_tuning(monkeypatch):
    def run():
        state = jc.reset(
            scenario := small(max_users=2000),
            policy := jc.Myopic(jc.Every(2)),
            key_of(0),
            baseline=GREEDY,
        )
        for _ in range(5):
            state, period = jc.step(scenario, policy, state)
        slope = jc.tuning.gradient(
            jc.Myopic(jc.Every(4)), small(), key_of(0), 60, baseline=GREEDY
        ).gradient
        return period.requests, period.cached, slope.schedule.periods

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4), *on_both(monkeypatch, run))


HOST = tiles.Limits(16, platform.CPU.tile_cells, 2**30, False)


def cut(memory=16 * 10**9, host=None, missing=None, **settings):
    limits = tiles.Limits(1, platform.ACCELERATOR.tile_cells, memory // 2, True, host)
    return tiles.in_turn(tiles.cut(described(None, settings).grid, limits, missing))


def test_batches_fill_the_card():
    assert [tile.shape for tile in cut(policy="MCUCBSC()", experiments=16_384)] == [(16_384, 1)]
    assert len(cut(memory=2**28, policy="MCUCBSC()", experiments=16_384)) > 16_384 * 27_000 / 2**28
    assert [tile.shape for tile in cut()] == [(512, 1)] * 9
    assert [tile.shape for tile in cut(policy="EpsilonGreedy([0.1, 0.2, 0.3])")] == [(512, 3)]


def test_only_batches_that_are_too_small_for_a_card_run_on_the_host():
    def on_host(**settings):
        return {tile.on_host for tile in cut(host=HOST, **settings)}

    assert on_host() == {False}
    assert on_host(experiments=4) == {True}
    assert on_host(experiments=4, policy="CUCB()", files=100_000, capacity="4%") == {False}
    by_rates = jc.Scenario.from_rates(np.ones((50, 400)), np.resize([1, 7], 400), 512)
    assert on_host(scenario=by_rates, policy="CostAwareUCB()", experiments=16_384) == {True}
    # The last run of a large sweep stays on the card, whose near-ties may fall differently.
    assert on_host(policy="CUCB()", missing=np.arange(500).reshape(1, 1, -1) == 499) == {False}


def test_a_small_batch_beside_a_card_gets_the_cpus_program(monkeypatch):
    expected = jc.simulate(small(), jc.Myopic(), HORIZON, EXPERIMENTS)
    targets, real = [], batch.program
    monkeypatch.setattr(batch, "program", lambda *given: targets.append(given[2]) or real(*given))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert tiles.local_limits().fixed_length
    found = jc.simulate(small(), jc.Myopic(), HORIZON, EXPERIMENTS)
    assert targets and not any(target.fixed_length for target in targets)
    np.testing.assert_array_equal(found.hits, expected.hits)


@pytest.mark.parametrize(("node", "advice"), [("/dev/nvidia0", "cuda12"), ("/dev/kfd", "ROCm")])
def test_the_advice_for_an_unused_card_suits_its_maker(node, advice, monkeypatch):
    monkeypatch.setattr(devices.Path, "exists", lambda path: path.as_posix() == node)
    monkeypatch.setattr(devices.shutil, "which", lambda name: None)
    assert [word for word in ("cuda12", "ROCm") if word in devices.describe()] == [advice]


def test_the_best_fixed_set_is_solved_once_in_a_batch(monkeypatch):
    """Under `vmap`, a plain `cond` would solve it at every step."""
    solved = []

    class Counted(jc.Solver):
        def solve(self, scores, sizes, capacity, key):
            jax.debug.callback(lambda: solved.append(None))
            return jnp.zeros(len(sizes), bool)

    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    scenario = jc.Scenario.from_counts(np.eye(FILES), capacity=4, catalogue="seen")
    jc.simulate(scenario, jc.BestFixed(solver=Counted()), experiments=3, baseline=GREEDY)
    assert 1 <= len(solved) <= 3


def test_blocks_follow_the_run(monkeypatch):
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    for policy, requests in ((jc.CUCB(), 64), (jc.MCUCBSC(), 512)):
        fitted = blocks.for_run([jc.Scenario.zipf()], [policy], 50_000, 50)
        assert fitted.request_block == requests
        assert fitted.steps * fitted.blocks >= 64


@pytest.mark.parametrize("name", ["cuda", "tpu"])
def test_the_engine_lowers_without_host_callbacks(name, monkeypatch):
    """`export` refuses a program with a callback."""
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    scenario = small(drift=jc.Crossfade(1000), arrivals=jc.Daily())
    run = jax.jit(
        jax.vmap(lambda number: jc.rollout(scenario, jc.CostAwareUCB(), key_of(number)).efficiency)
    )
    assert (
        "stablehlo.sort"
        in export.export(run, platforms=[name])(jnp.arange(EXPERIMENTS)).mlir_module()
    )


def test_an_unknown_platform(monkeypatch):
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpus")
    with pytest.raises(jc.InputError, match="Did you mean 'gpu'"):
        jc.simulate(small(), jc.Myopic())


@pytest.mark.slow
def test_programs_are_freed_and_the_users_own_are_kept(monkeypatch):
    """Each number of files compiles two."""
    monkeypatch.setattr(programs, "_entry", functools.lru_cache(2)(programs._entry.__wrapped__))
    traces, alive = [], []
    own = jax.jit(lambda x: traces.append(x) or x)
    for files in (2, 3, 4):
        own(1.0)
        jc.simulate(jc.Scenario.zipf(files, 9), jc.Informed(), 2, 1, baseline=GREEDY)
        gc.collect()
        alive.append(
            sum(
                "on_lanes" in each.hlo_modules()[0].name
                for each in jax.devices()[0].client.live_executables()
            )
        )
    assert alive[2] <= alive[0] and alive[0] >= 2
    assert len(traces) == 1
