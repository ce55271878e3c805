"""What sets CostAwareUCB and the baselines apart. The contract suite covers the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import FILES, SIZES, TRACES, record, small

import jaxcache as jc

OURS = jc.CostAwareUCB()


def scores(policy, hits, periods, period=100.0, key=0):
    facts = jc.Facts(jnp.ones(len(hits)), *jnp.array([3.0, 20, 1, 1000]))
    counts = jc.Counts(jnp.array(hits), jnp.array(periods))
    return policy.score(
        facts, counts, jax.random.key(key), jnp.asarray(period), jnp.zeros(len(hits), bool)
    )


def test_cost_aware_loads_nothing_that_cannot_repay():
    assert not record(
        small(cost_weight=200), OURS
    ).cached.any()  # It hopes for 20/12 requests in each of 103 periods.
    assert record(small(cost_weight=150), OURS).cached[:, 0].any()


def test_cost_aware_stops_exploring_near_the_end():
    loads = np.diff(record(small(cost_weight=10, max_users=5), OURS).cost).sum(axis=0)
    assert loads[:50].any()
    assert not loads[-5:].any()


def test_cost_aware_tries_small_files_first():
    first = record(small(capacity=8), OURS).cached[:, 0]
    assert (first == np.less_equal(SIZES, 2)).all()


def test_cost_aware_learns_its_prior():
    rich, poor = (scores(OURS, [hits] * 9 + [0], [10] * 9 + [0])[-1] for hits in (50, 1))
    assert rich > 5 * poor > 0


def test_cost_aware_follows_its_documented_formula():
    sizes, hits, periods = (
        np.array([1.0, 16, 16, 256]),
        np.array([9, 2, 0, 0]),
        np.array([30, 10, 20, 0]),
    )
    cached, w, left, hope = np.array([True, False, True, False]), 2, 901, 20 / 4
    weights, trend = sizes / 16 / (0.2 / hope + periods), (sizes / 16) ** -0.25
    a, b = (
        0.2 + hits,
        0.2 * (weights @ (periods * trend) + 1) / (weights @ hits + hope) / trend + periods,
    )
    z = np.log(1 + left / b)
    expected = (a + np.sqrt(a * z / 2) + z / 6) / b + np.where(
        cached, 2 * np.sqrt(w * np.sqrt(a)) / b, -w / left
    )
    facts = jc.Facts(jnp.array(sizes), *jnp.array([300.0, 20, w, 1000]))
    found = OURS.score(facts, jc.Counts(hits, periods), jax.random.key(0), jnp.array(100.0), cached)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_cost_aware_is_blind_to_the_unit_of_size():
    scaled = small(1024 * np.array(SIZES), capacity=1024 * 14)
    np.testing.assert_array_equal(record(scaled, OURS).cached, record(small(), OURS).cached)


@pytest.mark.slow
def test_cost_aware_mostly_beats_the_papers_policies_and_never_clearly_loses():
    rivals = ["MCUCBSC(Every(10))", "EpsilonGreedy(0.1, Every(10))"]
    grid = {"skew": [0.56, 1.5], "mean_users": [2, 25], "cost_weight": [0, 3]}
    shared = {
        "files": 96,
        "capacity": "8%",
        "horizon": 3000,
        "experiments": 6,
        "baseline": "Greedy()",
    }
    results = jc.sweep(policy=[OURS, *rivals], **grid, **shared, progress=False)
    assert (results.efficiency.isel(policy=0).mean("experiment") > 0).all()
    table = jc.summarize(results, against=results.policy.values[0])
    for rival in rivals:
        rows = table[table.label == rival]
        assert (rows.difference < rows.difference_ci95).all()
        assert (rows.difference < -rows.difference_ci95).mean() > 0.5


@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
@pytest.mark.parametrize(
    ("name", "period"),
    [
        ("nasa_19950801.tsv.gz", "1min"),
        pytest.param("movietweetings_100k_ratings.dat.gz", "1h", marks=pytest.mark.slow),
    ],
)
def test_cost_aware_gains_on_real_logs(name, period):
    scenario = jc.read_log(TRACES / name).scenario(period)
    assert (jc.simulate(scenario, OURS, experiments=2, baseline=jc.Greedy()).efficiency > 0).all()


@pytest.mark.parametrize("hits", [0, 3, 500])
def test_thompson_draws_from_its_posterior(hits):
    files = 20_000
    rates = 20 * np.asarray(scores(jc.Thompson(), [hits] * files, [7] * files))
    distance = stats.kstest(rates, stats.gamma(1 + hits, scale=1 / (files / 20 + 7)).cdf).statistic
    assert (
        distance < 0.013 / (1 + hits) + 1.95 / files**0.5
    )  # The approximation, and chance at p = 0.001.


@pytest.mark.parametrize("period", [2.0, 100.0, 1e7])
def test_kl_ucb_solves_its_equation(period):
    hits, periods = [0, 1, 2, 30, 5000, 4], [1, 1, 500, 10, 4000, 10**6]

    def bound(hits, periods):
        def excess(mean):
            return mean - hits + (hits * np.log(hits / mean) if hits else 0) - np.log(period)

        return optimize.brentq(excess, hits + 1e-9, 2 * hits + 100) / (20 * periods)

    np.testing.assert_allclose(
        scores(jc.KLUCB(), hits, periods, period), list(map(bound, hits, periods)), rtol=1e-4
    )


def test_lfu_holds_the_most_requested():
    result = record(small([1] * FILES, capacity=3, feedback="full"), jc.LFU(jc.Every(5)))
    counts, held = result.requests[:, :100].sum(axis=1), result.cached[:, 100]
    np.testing.assert_array_equal((counts * held).sum(axis=1), np.sort(counts)[:, -3:].sum(axis=1))


def test_the_discount_is_per_period():
    before, observed = (
        jc.Counts(jnp.array([8.0, 8.0]), jnp.array([16.0, 16.0])),
        jnp.array([True, False]),
    )
    after = jc.CUCB(discount=0.5).learn(None, before, observed, jnp.array([5, 0]), jnp.int32(3))
    np.testing.assert_array_equal(after, [[6, 1], [5, 2]])


@pytest.mark.slow
def test_forgetting_wins_under_drift_and_costs_without():
    policy, drift = "CostAwareUCB(discount=[1, 0.995])", ["Reshuffle(500)", "Reshuffle(10000)"]
    shared = {
        "files": 40,
        "sizes": [1],
        "capacity": 4,
        "skew": 1,
        "horizon": 4000,
        "baseline": "Greedy()",
    }
    results = jc.sweep(policy=policy, drift=drift, experiments=8, **shared, progress=False)
    drifting, still = results.efficiency.diff("policy").values[:, 0]
    assert stats.ttest_1samp(drifting, 0, alternative="greater").pvalue < 0.01
    assert stats.ttest_1samp(still, 0, alternative="less").pvalue < 0.01
