"""Each source of demand against its closed forms, and what users can add to them."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import FILES, POPULARITY, SIZES, changes, record, small

import jaxcache as jc
from jaxcache.engine import batch
from jaxcache.model import poisson

PERIODS, RUNS = 60, 600
T = np.arange(1, PERIODS + 1)


class Weekly(jc.Arrivals):
    def mean(self, period):
        return jnp.where(period % 7 < 5, 30.0, 2.0)


class Rotate(jc.Drift):
    step: float = jc.parameter(20, low=1)

    def weights(self, initial, key, period):
        return jnp.roll(initial, period // 20)


def run(scenario, policy=None):
    return jc.simulate(
        scenario,
        policy or jc.Informed(),
        PERIODS,
        RUNS,
        checkpoints=PERIODS,
        baseline=jc.Greedy(),
        record=True,
    )


def assert_mean(samples, expected):
    assert (np.abs(samples.mean(0) - expected) <= 4.5 * stats.sem(samples) + 1e-9).all()


def test_poisson_draws_have_the_distribution_function():
    means = np.float32([0, 1e-4, 0.3, 1, 5, 12, 19.99, 20, 25, 100.5, 3000, 1e6])[:, None]
    shares = (
        np.append(np.random.default_rng(0).integers(0, 2**24, 20_000), [0, 2**24 - 1])[None] / 2**24
    )
    counts = np.asarray(
        jax.jit(poisson.quantile)(*np.broadcast_arrays(shares.astype(np.float32), means))
    )
    assert (stats.poisson.cdf(counts, means) > shares - 2e-6).all()
    assert (stats.poisson.cdf(counts - 1, means) <= shares + 2e-6).all()
    assert (counts[:, -1:] <= stats.poisson.isf(1e-10, np.maximum(means, 1e-9))).all()


@pytest.mark.parametrize(
    ("arrivals", "mean", "variance"),
    [
        (jc.Poisson(25), 25 + 0 * T, None),
        (jc.Poisson(0.4), 0.4 + 0 * T, None),
        (jc.Exactly(3), 3 + 0 * T, 0),
        (jc.Daily(20, 0.8, 24), 20 * (1 + 0.8 * np.sin(2 * np.pi * (T - 1) / 24)), None),
        (Weekly(), np.where(T % 7 < 5, 30, 2), None),
    ],
    ids=lambda each: repr(each)[:20] if isinstance(each, jc.Arrivals) else "",
)
def test_arrivals(arrivals, mean, variance):
    result = run(jc.Scenario(SIZES, POPULARITY, 14, arrivals=arrivals))
    users = result.requests.sum(2)
    assert_mean(users, mean)
    assert_mean(((users - mean) ** 2).mean(1), np.mean(mean if variance is None else variance))
    assert_mean(result.requests.sum(1), mean.sum() * POPULARITY)
    np.testing.assert_allclose(result.traffic[0], np.cumsum(mean) * (POPULARITY @ SIZES), 1e-5)
    np.testing.assert_allclose(
        result.reward[0], np.cumsum(mean) * (POPULARITY * SIZES @ result.cached[0, 0]), 1e-5
    )


def test_u_is_only_a_scale_under_arrivals():
    assert [
        jc.Scenario.zipf(arrivals=each).max_users
        for each in (jc.Poisson(200), jc.Exactly(1), Weekly())
    ] == [
        400,
        2,
        44,
    ]
    scenario = jc.Scenario(SIZES, POPULARITY, 14, 50, arrivals=jc.Poisson(200))
    assert scenario.max_users == 50
    assert_mean(run(scenario).requests.sum(2).ravel(), 200)


def test_the_plateau():
    weights = (np.arange(1, 31) + 5.0) ** -0.9
    np.testing.assert_allclose(
        jc.Scenario.zipf(30, skew=0.9, plateau=5).popularity, weights / weights.sum(), 1e-5
    )


@pytest.mark.slow
def test_a_users_drift():
    requests = run(small(drift=Rotate())).requests
    for step in range(3):
        assert_mean(requests[:, 20 * step : 20 * step + 20].mean(1), 10 * np.roll(POPULARITY, step))


def test_shot_noise_weights():
    """One file is born at a uniform time, so its mean weight is the same at all times."""
    drift, keys = (
        jc.ShotNoise((20, 100), 4.5, last_birth=300, step=1),
        jax.random.split(jax.random.key(0), 20_000),
    )
    periods = np.arange(1, 402, dtype=np.int32)
    over_time = jax.vmap(lambda key, t: drift.weights(jnp.ones(1), key, t)[0], (None, 0))
    weights = np.asarray(jax.jit(jax.vmap(over_time, (0, None)))(keys, periods), float)
    assert_mean(weights[:, :300:25], 1)
    # Campbell's theorem, for shots that cover whole periods but for their two ends.
    assert_mean(
        weights[:, 150] ** 2,
        400 * (3.5**2 / 4.5 / 2.5) * np.mean([(life - 1 / 3) / life**2 for life in (20, 100)]),
    )
    whole = weights[(weights[:, 0] == 0) & (weights.sum(1) > 0)]
    assert set((whole > 0).sum(1)) <= {20, 21, 100, 101}
    assert stats.kstest(whole.sum(1) / 400, stats.pareto(4.5, scale=3.5 / 4.5).cdf).pvalue > 1e-4
    assert stats.kstest((whole > 0).argmax(1) - 0.5, stats.uniform(0, 300).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_the_load_follows_shot_noise():
    result = run(
        small(
            drift=jc.ShotNoise((20, 40), last_birth=PERIODS, step=5), sizes=[1] * FILES, capacity=3
        )
    )
    users, expected = result.requests.sum(2), np.diff(result.traffic, prepend=0)
    assert_mean(users.mean(1), 10)
    assert_mean(((users - expected) / np.sqrt(expected + 1)).mean(1), 0)
    assert np.corrcoef(users.ravel(), expected.ravel())[0, 1] > 0.8


def test_counts_are_kept_exactly():
    counts = np.random.default_rng(0).poisson(0.5, (PERIODS, FILES))
    counts[:3] = counts[-5:] = counts[:, 4] = 0
    result = jc.simulate(
        jc.Scenario.from_counts(counts, SIZES, 14), jc.Myopic(), experiments=2, record=True
    )
    np.testing.assert_array_equal(result.requests, [counts] * 2)
    np.testing.assert_allclose(result.reward[:, -1], (result.cached * counts).sum(1) @ SIZES)


def test_rates_are_drawn_afresh():
    rates = np.random.default_rng(0).choice([0, 0.2, 3], (PERIODS // 4, FILES))
    rates[2] = 0
    result, each = (
        run(jc.Scenario.from_rates(rates, SIZES, 14, step=4)),
        np.repeat(rates, 4, axis=0),
    )
    assert_mean(result.requests, each)
    assert_mean(((result.requests - each) ** 2).mean(1), each.mean(0))
    np.testing.assert_allclose(result.traffic[0], np.cumsum(each @ SIZES), 1e-5)


def test_runs_that_share_rates_each_have_their_own_optimum():
    """Some lanes of the batch share their capacity, and no shuffled one shares its sizes."""
    rates = np.random.default_rng(0).uniform(0, 3, (3, FILES))
    sets = np.array(list(itertools.product([0, 1], repeat=FILES)))
    cases = [
        (14, "given"),
        (14, "given"),
        (9, "given"),
        (9, "shuffled"),
        (9, "shuffled"),
        (14, "given"),
    ]
    scenarios = [
        jc.Scenario.from_rates(rates, SIZES, capacity, layout=layout) for capacity, layout in cases
    ]
    job = batch.Job(3, np.arange(1, 4, dtype=np.int32), 0, record=True)
    result = batch.run_batch(batch.Batch(job, scenarios, range(6), [jc.Myopic()], (6, 1)))
    for (capacity, _), sizes, found in zip(
        cases, result.sizes[:, 0], result.reward + result.sampling_regret, strict=True
    ):
        best = (sets[sets @ sizes <= capacity] @ (rates * sizes).T).max(0)
        np.testing.assert_allclose(found[0], np.cumsum(best), 1e-5)


def test_best_fixed_is_one_set_under_drift():
    result = record(
        small([1] * FILES, capacity=3, drift=Rotate()), jc.BestFixed(), baseline=jc.Greedy()
    )
    overall = sum(
        np.roll(POPULARITY, period // 20 - (period % 20 == 0)) for period in range(1, 104)
    )
    assert not changes(result.cached)
    assert set(np.flatnonzero(result.cached[0, 0])) == set(np.argsort(-overall)[:3])


class ByFeature(jc.FixedRandom):
    def score(self, facts, state, key, period, cached):
        return facts.features[:, 1]


@pytest.mark.slow
def test_features_follow_their_files():
    features = np.stack([np.zeros(FILES), np.arange(FILES) * 5 % FILES], axis=1)
    best = features[:, 1] >= FILES - 3
    assert (
        record(small([1] * FILES, capacity=3, features=features), ByFeature()).cached == best
    ).all()
    log = jc.read_log({"id": [f"{file:02}" for file in range(FILES)]})
    by_id = {f"{file:02}": features[file] for file in reversed(range(FILES))}
    scenario = log.scenario(4, 3, catalogue="known", features=by_id)
    assert (jc.simulate(scenario, ByFeature(), None, 4, record=True).cached == best).all()


@pytest.mark.slow
def test_new_axes(tmp_path):
    settings = {
        "policy": "Informed()",
        "horizon": 50,
        "experiments": 2,
        "baseline": "Greedy()",
        "progress": False,
    }
    results = jc.sweep(files=FILES, arrivals="Poisson([5, 40])", plateau=[0, 9], **settings)
    assert results.max_users.values.tolist() == [10, 80]
    assert len(np.unique(results.efficiency.mean("experiment").isel(arrivals=0))) == 2
    named = {0.5: small(), 2: small(popularity=POPULARITY[::-1])}
    results = jc.sweep(scenario=named, capacity=[5, "50%"], cost_weight=[0, 3], **settings)
    assert results.scenario.values.tolist() == [0.5, 2]
    alone = jc.sweep(
        scenario=small(popularity=POPULARITY[::-1], capacity="50%", cost_weight=3), **settings
    )
    np.testing.assert_allclose(
        results.efficiency.sel(scenario=2, capacity="50%", cost_weight=3), alone.efficiency, 1e-6
    )


class Negative(jc.Drift):
    def weights(self, initial, key, period):
        return initial - 0.1 * (period > 1)


class Unsound(jc.Arrivals):
    def mean(self, period):
        return 10.0 - period


CALLS = {
    "rates[1, 0] is -1": lambda: jc.Scenario.from_rates([[1, 2], [-1, 2]]),
    "counts has rows of 1 to 2 numbers": lambda: jc.Scenario.from_counts([[1, 2], [1]]),
    "counts[0, 1] is 2.5": lambda: jc.Scenario.from_counts([[1, 2.5]]),
    "counts has shape (3,)": lambda: jc.Scenario.from_counts([1, 2, 3]),
    "There is no request": lambda: jc.Scenario.from_counts([[0, 0]]),
    "2 columns, but there are 3 sizes": lambda: jc.Scenario.from_counts([[1, 2]], [1, 2, 3]),
    "drift and arrivals have no effect": lambda: jc.Scenario.from_counts(
        [[1]], arrivals=jc.Poisson()
    ),
    "features has 3 rows for 12 files": lambda: small(features=np.ones((3, 2))),
    "features[0, 0] is nan": lambda: small(features=np.full((FILES, 1), np.nan)),
    "users is -1": lambda: jc.Poisson(-1),
    "Give a whole number, or use Poisson(1.5)": lambda: jc.Exactly(1.5),
    "arrivals is 25": lambda: small(arrivals=25),
    "Unsound.mean is -1 in period 11": lambda: small(arrivals=Unsound()),
    "the rates have 1 periods": lambda: jc.simulate(
        jc.Scenario.from_rates([[1]]), jc.Informed(), 2
    ),
    "the demand was NaN or negative": lambda: jc.simulate(
        small(drift=Negative()), jc.Informed(), 103, 1, baseline=jc.Greedy()
    ),
}


@pytest.mark.parametrize("message", CALLS)
def test_bad_input(message):
    with pytest.raises(jc.InputError, match=re.escape(message)):
        CALLS[message]()


class PerFile(jc.Myopic):
    bonus: np.ndarray = None


@pytest.mark.parametrize(
    ("scenario", "policy", "message"),
    [
        (
            small(drift=jc.RiseAndFade(100, last_birth=50_000)),
            jc.Myopic(),
            "most files are never requested.*last_birth=1000",
        ),
        (small(drift=jc.ShotNoise(50, last_birth=100)), jc.Myopic(), "no new file comes"),
        (jc.Scenario([1] * 10, [1] * 10, "4%"), jc.Myopic(), "Nothing fits in a capacity of 0"),
        (small(), PerFile(bonus=np.ones(FILES)), r"PerFile.bonus has an entry for each.*features"),
        (
            jc.Scenario.from_counts(np.ones((1000, 5)), capacity=2, catalogue="seen"),
            jc.Myopic(jc.Every(1000)),
            "so it caches nothing",
        ),
    ],
    ids=range(5),
)
def test_doubtful_runs_are_mentioned(scenario, policy, message):
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(
            lambda: jc.reset(scenario, policy, jax.random.key(0), 1000, baseline=jc.Greedy())
        )


@pytest.mark.slow
def test_users_demand_on_dask_and_in_the_gpus_program(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {
        "files": FILES,
        "drift": Rotate(),
        "arrivals": Weekly(),
        "policy": "Myopic()",
        "horizon": PERIODS,
    }
    settings |= {"experiments": 2, "baseline": "Greedy()", "progress": False}
    here = jc.sweep(**settings)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        np.testing.assert_array_equal(jc.sweep(**settings, client=client).hits, here.hits)
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    np.testing.assert_array_equal(jc.sweep(**settings).hits, here.hits)
