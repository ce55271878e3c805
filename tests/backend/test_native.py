"""Native loops give what plain `vmap` gives, in the cases that XLA finds hard."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcache as jc
from jaxcache.backend import platform, radix
from jaxcache.backend.native import add_at, native_loop
from jaxcache.solvers import knapsack


@native_loop
def tally(items, amounts, unused, *, bins):
    return add_at(jnp.zeros(bins, jnp.int32), lambda item: item % bins, items, amounts)


@pytest.mark.parametrize("wanted", [True, False])
def test_native_loops_are_in_the_program_unless_turned_off(wanted, monkeypatch):
    monkeypatch.setenv("JAXCACHE_KERNELS", str(int(wanted)))
    tested = (
        jax.__version_info__[:2] <= platform.NATIVE_TESTED_UP_TO and jax.default_backend() == "cpu"
    )
    run = jax.jit(lambda key: jc.rollout(jc.Scenario.zipf(12, 40), jc.Myopic(), key, 20).efficiency)
    assert ("xla_cpu_small_call" in run.lower(jax.random.key(0)).as_text()) == (wanted and tested)


def five_bins(items, amounts):
    return tally(items, amounts, 0, bins=5)


@pytest.mark.parametrize(("outer", "inner"), [(3, 2), (1, 1), (0, 2), (2, 0)])
def test_nested_batches_match_bincount(outer, inner):
    random = np.random.default_rng(0)
    items, amounts = (
        random.integers(0, 99, (outer, 20), np.int32),
        random.integers(0, 9, (inner, 20), np.int32),
    )
    found = jax.jit(jax.vmap(jax.vmap(five_bins, (None, 0)), (0, None)))(items, amounts)
    expected = [[np.bincount(row % 5, weights, 5) for weights in amounts] for row in items]
    np.testing.assert_array_equal(found, np.reshape(expected, (outer, inner, 5)))


def test_constants_eager_calls_and_gradients():
    def solve(scale=1.0):
        return jc.SkipMisfits().solve(
            scale * np.array([3, 2, 1.0]), np.array([2, 2, 1]), 3, jax.random.key(0)
        )

    with jax.disable_jit():
        found = [solve()]
    found += [solve(), jax.jit(solve)()]
    assert np.array(found).tolist() == [[True, False, True]] * 3
    assert jax.grad(lambda scale: scale * solve(scale).sum())(2.0) == 2


@pytest.mark.slow
def test_one_run_on_a_large_catalogue_matches_plain_vmap(monkeypatch):
    """XLA shares out the work on arrays of this size among threads."""

    def run():
        jax.clear_caches()
        scenario, policy = (
            jc.Scenario.zipf(60_000, "4%", 5000),
            jc.MCUCBSC(solver=jc.SkipMisfits(), start="packed"),
        )
        return jc.simulate(scenario, policy, 100, 1)

    if not platform.default().native:
        pytest.skip("This JAX or device has no native loops to compare.")
    native = run()
    monkeypatch.setenv("JAXCACHE_KERNELS", "0")
    assert not platform.default().native
    jax.tree.map(np.testing.assert_array_equal, native, run())
    jax.clear_caches()


def test_ruling_files_out_changes_no_optimum(monkeypatch):
    """Only native loops rule files out. Ties, zeros and infinities are the hard cases."""
    random = np.random.default_rng(0)
    scores = random.random((60, 100), np.float32) ** random.choice([0, 1, 8], (60, 1)).astype(
        np.float32
    )
    scores[::4] = random.choice(np.float32([-np.inf, 0, 0.5, 0.5, 1]), (15, 100))
    scores[::7, :9] = np.inf
    problems = (
        scores,
        random.choice(np.int32([1, 2, 3, 8, 40, 900]), (60, 100)),
        random.integers(0, 300, 60, np.int32),
    )
    monkeypatch.setattr(knapsack, "_widths", lambda limit: [301])
    native = jax.jit(jax.vmap(knapsack.best_set))(*problems)
    monkeypatch.setenv("JAXCACHE_KERNELS", "0")
    np.testing.assert_array_equal(native, jax.jit(jax.vmap(knapsack.best_set))(*problems))


def test_the_radix_sort_is_stable():
    words = np.random.default_rng(0).integers(0, 2**32, (2, 5000), np.uint32)
    words[:, ::3] = words[:, :1]
    found = jax.jit(jax.vmap(radix.argsort))(words)
    np.testing.assert_array_equal(found, np.argsort(words, kind="stable"))
