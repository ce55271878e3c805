"""Intervals cover what they say they cover."""

import numpy as np
import pytest
import xarray as xr
from report.made_up import WEIGHT, each_period, swept
from scipy import stats

import jaxcache as jc
from jaxcache.report.dataset import TOTALS


def equal_policies(count, trials=1500, experiments=8):
    shape = (trials, count, experiments)
    efficiency = np.random.default_rng(0).normal(size=shape)
    dims = ("trial", "policy", "experiment")
    totals = {name: ((*dims, "checkpoint"), np.ones((*shape, 1))) for name in TOTALS}
    names = [f"p{index}" for index in range(count)]
    return xr.Dataset({"efficiency": (dims, efficiency), **totals}).assign_coords(
        policy=names,
        label=("policy", names),
        learner=("policy", [True] * count),
        experiment=range(experiments),
        t=("checkpoint", [1]),
        horizon=1,
        cost_weight=1,
    )


@pytest.mark.parametrize("count", [2, 3, 9])
def test_one_of_equal_policies_seldom_seems_to_trail_the_best(count):
    table = jc.summarize(equal_policies(count))
    others = table[table.policy != table.against]
    rate = (others.difference.abs() > others.difference_ci95).mean()
    assert 0.025 < rate < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 1500)


def test_a_policy_that_is_named_beforehand_gets_the_plain_paired_interval():
    results = equal_policies(9, trials=1).isel(trial=0)
    differences = (results.efficiency[1] - results.efficiency[0]).values
    found = jc.summarize(results, against="p0").difference_ci95[1]
    assert found == pytest.approx(stats.sem(differences) * stats.t.ppf(0.975, 7))


def replay_of(periods, every=2):
    """As a replay: every experiment is the same."""
    same = periods.isel(experiment=[0, 0, 0]).assign_coords(experiment=range(3))
    return swept(same, np.arange(every, 101, every)).assign_coords(replayed=True)


@pytest.mark.parametrize("warm_up", [0, 40])
def test_on_a_log_only_differences_have_intervals_over_blocks_of_time(warm_up):
    periods = each_period().assign(traffic=lambda each: 0 * each.traffic + 100)
    periods = periods.where(periods.period_ > warm_up, 0)
    table = jc.summarize(replay_of(periods), against="CUCB()")
    blocks = periods.isel(experiment=0, period_=slice(warm_up, None))
    blocks = blocks.coarsen(period_=(100 - warm_up) // 10).sum()
    efficiency = ((blocks.reward - WEIGHT * blocks.cost) / blocks.traffic).values
    wanted = stats.sem(efficiency - efficiency[1], axis=1) * stats.t.ppf(0.975, 9)
    np.testing.assert_allclose(table.difference_ci95, wanted, atol=1e-12)
    np.testing.assert_allclose(table[["efficiency_ci95", "regret_ci95"]], 0, atol=1e-9)
    assert set(table.blocks) == {10}


def test_blocks_of_unequal_traffic_cover_the_true_difference():
    periods = each_period(experiments=1, trial=np.arange(300))
    random = np.random.default_rng(1)
    traffic = random.integers(20, 200, (300, 1, 1, 10)).repeat(10, axis=-1).repeat(4, axis=1)
    periods["traffic"].values[:] = traffic
    periods["reward"].values[:] = random.binomial(traffic, 0.3)
    periods["cost"].values[:] = 0
    table = jc.summarize(replay_of(periods, every=10), against="CUCB()")
    others = table[table.policy != table.against]
    covered = others.difference.abs() < others.difference_ci95  # All serve 30% on average.
    assert covered.mean() == pytest.approx(0.95, abs=0.02)


def test_a_log_with_one_checkpoint_has_no_interval_for_a_difference():
    results = replay_of(each_period(), every=100)
    assert jc.summarize(results).difference_ci95.isna().all()
    assert "keep more checkpoints" in jc.to_markdown(results)
