"""Faults that simulators are prone to, each tested for its whole kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import EXPERIMENTS, FILES, HORIZON, POPULARITY, SIZES, changes, record, small

import jaxcache as jc
from jaxcache.backend import sums
from jaxcache.solvers.units import to_units

UCB = jc.CUCBSC(jc.Every(10), solver=jc.Greedy(), start="single")


class ByPosition(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(10)
    fault: float = jc.parameter(0)

    def score(self, facts, state, key, period, cached):
        assert (facts.demand, facts.skew, facts.mean_users) == (None, None, None)
        return -jnp.arange(facts.files) + jnp.sqrt(-self.fault)


def test_the_scenario_with_an_oversized_file():
    scenario = jc.Scenario(
        sizes=[600, 1, 2], popularity=[0.5, 0.3, 0.2], capacity=512, max_users=50
    )
    result = jc.simulate(scenario, jc.Informed(), 1000, 2)
    np.testing.assert_allclose(
        result.efficiency, (1000 * 25 * 0.7 - 3) / (1000 * 25 * 300.7), rtol=1e-6
    )
    assert result.baseline == "Exact()"


def test_position_gives_no_rank_away():
    scenario = small([1] * FILES, capacity=1)
    chosen = np.concatenate(
        [record(scenario, ByPosition(), seed).cached[:, 0] for seed in range(20)]
    )
    assert stats.chisquare(chosen.sum(axis=0)).pvalue > 1e-4


def test_a_nan_score_is_refused():
    with pytest.raises(jc.InputError, match="a score was NaN"):
        record(small(), ByPosition(fault=1))


class TakesAll(jc.Greedy):
    def solve(self, scores, sizes, capacity, key):
        return sizes > 0


def test_an_overfull_cache_is_refused():
    with pytest.raises(jc.InputError, match="overfilled the cache"):
        record(small(), ByPosition(solver=TakesAll()))


def test_the_bonus_of_a_file_left_out_keeps_growing():
    """With θ = (1/2, 0), the second file is tried while √(3 log t / 2 T) > 1/2: 6 log t times."""
    scenario = jc.Scenario([1, 1, 9], [1, 0, 0], 1, 50)
    result = jc.simulate(scenario, jc.CUCBSC(jc.Every(1)), 30_000, 2, checkpoints=[3000, 30_000])
    tries = result.sampling_regret / 25 - 1  # The start has one period with nothing cached.
    t = result.checkpoints
    expected = 1.5 * np.log(t) / (0.5 + np.sqrt(1.5 * np.log(t) / t)) ** 2
    np.testing.assert_allclose(tries, [expected] * 2, atol=2)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5, FILES, FILES + 1, 22, 23, HORIZON])
def test_any_horizon_is_a_prefix_of_a_longer_one(horizon):
    whole, part = (
        record(small(), UCB),
        jc.simulate(small(), UCB, horizon, EXPERIMENTS, checkpoints=1),
    )
    assert part.checkpoints.tolist() == [horizon]
    for name in ("reward", "cost", "traffic", "regret", "hits", "total_requests"):
        np.testing.assert_allclose(
            getattr(part, name)[:, 0], getattr(whole, name)[:, horizon - 1], 1e-5, 1e-3
        )


def test_the_switching_periods_are_the_schedule():
    assert changes(record(small(), UCB).cached) == {
        *range(2, FILES + 1),
        *range(FILES + 1, HORIZON + 1, 10),
    }


def test_epsilon_is_the_chance_of_a_random_set():
    # Once it has seen the one file that is ever requested, the policy leaves it only to explore.
    scenario = small([1] * FILES, [1] + [0] * (FILES - 1), capacity=1, max_users=1000)
    held = np.concatenate(
        [record(scenario, jc.EpsilonGreedy(0.3), seed).cached[..., 0] for seed in range(4)]
    )
    later = held[held[:, :30].any(axis=1), 30:]
    assert stats.binomtest(int((~later).sum()), later.size, 0.3 * (1 - 1 / FILES)).pvalue > 1e-4


@pytest.mark.parametrize(
    "change",
    [
        {"capacity": 9},
        {"max_users": 7},
        {"cost_weight": 3},
        {"layout": "shuffled"},
        {"popularity": POPULARITY[::-1]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_no_scenario_setting_is_ignored(change):
    assert (record(small(**change), UCB).efficiency != record(small(), UCB).efficiency).all()


def test_seeds_and_experiments_differ():
    requests = np.concatenate([record(small(), UCB, seed).requests for seed in (0, 1, 2**32 - 1)])
    assert len(np.unique(requests, axis=0)) == 3 * EXPERIMENTS


@pytest.mark.slow
def test_x64_changes_no_draw(request):
    narrow = record(small(layout="shuffled"), jc.Myopic(jc.Every(3)))
    request.getfixturevalue("x64")
    wide = record(small(layout="shuffled"), jc.Myopic(jc.Every(3)))
    np.testing.assert_array_equal(narrow.requests, wide.requests)
    np.testing.assert_array_equal(narrow.cached, wide.cached)
    np.testing.assert_allclose(narrow.efficiency, wide.efficiency, atol=1e-6)


def test_long_sums_do_not_drift():
    result = jc.simulate(
        small(max_users=2),
        jc.Informed(solver=jc.Greedy()),
        500_000,
        1,
        checkpoints=20_000,
        baseline=jc.Greedy(),
    )
    np.testing.assert_allclose(
        result.traffic[0], result.checkpoints * (POPULARITY @ SIZES), rtol=5e-7
    )
    assert not result.sampling_regret.any()


def test_past_the_exact_limit_the_baseline_is_the_lp_bound():
    sizes = np.array(SIZES) * 1e5 + np.arange(FILES)
    result = record(small(sizes, capacity=1e6), UCB)
    share = np.clip(
        (1e6 - np.cumsum(sizes) + sizes) / sizes, 0, 1
    )  # The files are in order of popularity.
    assert result.baseline == "LP bound"
    np.testing.assert_allclose(
        (result.sampling_regret + result.reward)[:, 0], 10 * share * POPULARITY @ sizes, 1e-5
    )


def test_zipf_layouts():
    cyclic = jc.Scenario.zipf(files=FILES, capacity="10%", layout="cyclic", skew=0.8)
    assert cyclic.sizes.tolist() == [2 ** (k % 8) for k in range(FILES)]
    assert cyclic.capacity == 27
    np.testing.assert_allclose(cyclic.popularity, POPULARITY, rtol=1e-6)
    assert (record(small(), UCB).sizes == SIZES).all()
    assert len(np.unique(record(small(layout="shuffled"), UCB).sizes, axis=0)) == EXPERIMENTS


@settings(max_examples=300)
@given(st.lists(st.integers(1, 2**45) | st.integers(1, 9), min_size=1, max_size=8), st.data())
def test_units_never_overfill(sizes, data):
    chosen = np.array(data.draw(st.lists(st.booleans(), min_size=len(sizes), max_size=len(sizes))))
    capacity = max(0, int(np.dot(chosen, sizes)) + data.draw(st.integers(-1, 1)))
    units = to_units(np.array(sizes, float), float(capacity))
    if np.dot(chosen, sizes) > capacity:
        assert np.dot(chosen, units.sizes.astype(np.int64)) > units.capacity
    np.testing.assert_array_equal(units.sizes <= units.capacity, np.less_equal(sizes, capacity))


@settings(max_examples=50)
@given(
    st.lists(st.floats(-1e6, 1e6, width=32, allow_subnormal=False), min_size=20, max_size=20),
    st.permutations(range(20)),
)
def test_stable_sum_is_accurate_in_any_order(values, order):
    values, total = np.array(values, np.float32), jax.jit(sums.stable_sum)
    assert total(values) == total(values[order])
    assert (
        abs(float(total(values)) - values.sum(dtype=float))
        <= 2e-7 * np.abs(values).sum(dtype=float) + 1e-37
    )
