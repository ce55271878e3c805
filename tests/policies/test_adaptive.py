"""What AdaptiveUCB forgets and keeps, and the prior that it shares with CostAwareUCB."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, TRACES

import jaxcache as jc
from jaxcache.policies import adaptive, cost_aware

ADAPTIVE = jc.AdaptiveUCB()
both = pytest.mark.parametrize(
    "policy", [jc.CostAwareUCB(), ADAPTIVE], ids=lambda policy: type(policy).__name__
)
RATES = np.array([4.0, 2, 1, 0.5, 0.25, 0.25, 0.1, 0.1])
EPOCHS = 1000
RELEASED = ROOT / "tests" / "fixtures" / "adaptive2"


def facts_of(sizes, capacity=3, max_users=20, horizon=1e5, **options):
    return jc.Facts(
        jnp.array(sizes, float), *jnp.array([capacity, max_users, 1, horizon], float), **options
    )


@jax.jit
def state_after(policy, facts, counts, observed):
    """After epochs of ten periods. `counts` and `observed` are [epochs, files]."""

    def learn(state, epoch):
        return policy.learn(facts, state, epoch[1], epoch[0] * epoch[1], jnp.int32(10)), None

    return jax.lax.scan(learn, policy.init(facts, None), (counts, observed))[0]


def scores_after(policy, facts, counts, observed, cached):
    state = state_after(policy, facts, counts, observed)
    return jax.jit(type(policy).score)(policy, facts, state, None, 1.0 + 10 * len(counts), cached)


def span_after(rates, feedback):
    """One over the mean fading in the second half of a run."""
    counts = np.random.default_rng(0).poisson(10 * np.broadcast_to(rates, (EPOCHS, 8)))
    facts = facts_of([1] * 8, feedback=feedback)

    def learn(state, hits):
        state = ADAPTIVE.learn(facts, state, np.ones(8, bool), hits, jnp.int32(10))
        return state, ADAPTIVE.report(facts, state)["span"]

    spans = jax.lax.scan(learn, ADAPTIVE.init(facts, None), counts)[1]
    return 1 / np.mean(1 / spans[EPOCHS // 2 :])


def full_scores(rates, cached=(), first_seen=0):
    counts = np.random.default_rng(0).poisson(10 * np.broadcast_to(rates, (EPOCHS, 8)))
    observed = np.broadcast_to(np.arange(EPOCHS)[:, None] >= first_seen, counts.shape)
    facts = facts_of([1] * 8, feedback="full")
    return np.asarray(
        scores_after(ADAPTIVE, facts, counts, observed, np.isin(np.arange(8), cached))
    ), counts


@pytest.mark.parametrize("feedback", ["hits", "full"])
def test_it_forgets_far_faster_when_popularity_changes_than_when_the_load_does(feedback):
    epoch = np.arange(EPOCHS)[:, None]
    steady = span_after(RATES, feedback)
    swinging = span_after((1 + 0.8 * np.sin(epoch / 23)) * RATES, feedback)
    changing = span_after(np.where(epoch % 100 < 90, RATES, RATES[::-1]), feedback)
    assert steady * RATES.mean() > 300  # A typical count then has an error of under 6%.
    assert changing < min(steady, swinging) / 3


def test_the_mixture_follows_a_plain_loop_of_online_em():
    rates = np.where(np.arange(EPOCHS)[:, None] % 300 < 200, RATES, RATES[::-1])
    counts = np.random.default_rng(0).poisson(10 * rates)
    spans = np.array([1e6, 2000, 400, 80, 16])
    kept = np.exp(-10 / spans)[:, None]
    hits, periods = np.zeros((5, 8)) + counts[0], np.full((5, 1), 10.0)
    weights = 0.5 ** np.arange(5) / 1.9375

    def forecasts():
        load = weights @ ((1 + hits.sum(1, keepdims=True)) / (1 + periods))
        return load * hits / (1 + hits.sum(1, keepdims=True))

    for new in counts[1:]:
        parts = weights[:, None] * (forecasts() + 0.1 * 20 / 8)
        credit = parts / parts.sum(0) @ new
        weights = (credit + 30 * weights) / (new.sum() + 30) + 1e-4
        weights /= weights.sum()
        hits = kept * hits + new
        periods = kept * periods + 10
    scores = scores_after(
        ADAPTIVE, facts_of([1] * 8, feedback="full"), counts, counts >= 0, np.zeros(8, bool)
    )
    say = weights * spans / (spans + 0.3 * 8 / 20)
    load_cost = (weights / spans).sum() / 8
    np.testing.assert_allclose(scores, say @ forecasts() / say.sum() - load_cost, rtol=1e-3)


def test_a_swinging_load_does_not_shorten_the_mixture():
    """The shares stay as they are, so the longest memory forecasts them best."""
    swing = 1 + 0.8 * np.sin(np.arange(EPOCHS)[:, None] / 23)
    assert span_after(swing * RATES, "full") > span_after(RATES, "full") / 2


@pytest.mark.parametrize("files", [3, 400, 70_000])
def test_bounded_sums_are_exact_to_their_rounding(files):
    rows = np.stack([np.random.default_rng(0).random(files) ** 9, np.ones(files)]).astype("f4")
    found = jax.jit(adaptive._bounded_sums)(*rows)
    np.testing.assert_allclose(found, rows.sum(1, dtype=float), rtol=1e-6, atol=files * 2.0**-31)


@pytest.mark.parametrize("seen", [0, 2, 400])
def test_its_prior_is_that_of_cost_aware_ucb(seen):
    rng = np.random.default_rng(seen)
    facts = facts_of(rng.lognormal(3, 2, 400), capacity=2000, available=rng.random(400) < 0.9)
    periods = np.where(np.arange(400) < seen, rng.uniform(1, 1000, 400), 0)
    hits = rng.poisson(0.1 * periods).astype(float)
    ours = jax.jit(adaptive._posterior)(facts, hits, periods)
    exact = jax.jit(cost_aware.posterior)(facts, hits, periods)
    np.testing.assert_allclose(*(np.array(b)[:, facts.available] for b in (ours, exact)), rtol=1e-4)


@pytest.mark.parametrize("feedback", ["hits", "full"])
def test_a_controller_of_release_2_goes_on_with_what_it_had_learnt(feedback):
    """Its objects had 1, 6, 0, 4 and 2 requests a period. A new one would try others first."""
    path = RELEASED / f"{feedback}.json"
    assert "state.loss" in json.loads(path.read_text())["controller"]["agent"]
    controller = jc.Controller.restore(path)
    for _ in range(25):
        assert sorted(controller.cached) == ["b", "d"]
        controller.report({"b": 6, "d": 4})
    rates = {"a": 0, "b": 6, "c": 0, "d": 0, "e": 2}
    for _ in range(600):
        seen = rates if feedback == "full" else controller.cached
        controller.report({name: rates[name] for name in seen})
    assert sorted(controller.cached) == ["b", "e"]


def test_it_follows_a_change_that_the_totals_still_hide():
    scores, counts = full_scores(
        np.where(np.arange(EPOCHS)[:, None] < 900, RATES, RATES[::-1]), cached=[0]
    )
    assert counts.sum(0).argmax() == 0
    np.testing.assert_allclose(scores[-1], 4, rtol=0.1)
    assert scores[0] < 0.4


def test_full_feedback_loads_nothing_on_hope_or_on_one_request():
    counts = np.zeros((EPOCHS, 8), int)
    counts[990, :3] = 1, 4, 30
    observed = np.arange(EPOCHS)[:, None] >= np.array([990] * 4 + [0] * 4)
    scores = scores_after(
        ADAPTIVE, facts_of([1] * 8, feedback="full"), counts, observed, np.zeros(8, bool)
    )
    assert np.flatnonzero(np.isfinite(scores)).tolist() == [1, 2]


def test_a_late_file_is_not_held_to_all_the_time_before_it():
    first_seen = np.array([0] * 7 + [700])
    scores, counts = full_scores(np.array([1.0] * 7 + [2.8]), first_seen=first_seen)
    assert counts[700:, -1].sum() < counts[:, :-1].sum(0).min()
    assert scores.argmax() == 7


@both
@pytest.mark.parametrize("epochs", [0, 30])
def test_files_that_are_not_available_change_no_score(policy, epochs):
    counts = np.random.default_rng(1).poisson(10 * RATES, (epochs, 8))
    observed, sizes = np.broadcast_to(np.arange(8) < 3, counts.shape), [4, 9, 2, 30, 7]
    alone = scores_after(policy, facts_of(sizes), counts[:, :5], observed[:, :5], np.arange(5) < 3)
    facts = dataclasses.replace(facts_of([*sizes, 0.001, 1, 1e9]), available=np.arange(8) < 5)
    np.testing.assert_allclose(
        scores_after(policy, facts, counts, observed, np.arange(8) < 3)[:5], alone, rtol=1e-6
    )


@both
@pytest.mark.parametrize("tiny", [1, 6])
def test_tiny_objects_do_not_stall_it(policy, tiny):
    """The last object is requested in each period but the first, and the tiny ones only then."""
    counts = np.zeros((40, 11), int)
    counts[0, 0] = 1
    counts[1:, -1] = 1
    scenario = jc.Scenario.from_counts(counts, [1] * tiny + [4000] * (11 - tiny), capacity=20_010)
    assert (
        jc.simulate(scenario, policy, experiments=16, baseline=jc.Greedy()).cost[:, -1] > 20_000
    ).all()


@pytest.mark.slow
def test_it_keeps_up_with_the_best_discount():
    policies = ["AdaptiveUCB()", "CostAwareUCB(discount=[1, 0.9997, 0.999, 0.997])"]
    drifts = ["Reshuffle(3000)", "Reshuffle(100000)"]
    shared = {
        "skew": 0.8,
        "horizon": 15_000,
        "experiments": 4,
        "baseline": "Greedy()",
        "progress": False,
    }
    mean = jc.sweep(policy=policies, drift=drifts, **shared).efficiency.mean("experiment")
    assert (mean.isel(policy=0) > mean.max("policy") - 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rival", "settings", "allowed"),
    [
        ("LFU", {"feedback": "full", "drift": "Reshuffle(100)"}, 0.005),
        ("CostAwareUCB", {"drift": "Crossfade(5000)", "cost_weight": 10}, 0.015),
        ("CostAwareUCB", {"drift": "Crossfade(5000)", "max_users": 8, "sizes": 1}, 0.015),
    ],
    ids=["fast drift", "dear loads", "scarce requests"],
)
def test_it_keeps_up_away_from_the_papers_scenario(rival, settings, allowed):
    policies = ["AdaptiveUCB()", f"{rival}(discount=[0.9999, 0.9997, 0.999, 0.97, 0.9])"]
    shared = {"skew": 0.8, "capacity": "4%", "horizon": 20_000, "experiments": 8}
    results = jc.sweep(policy=policies, **settings, **shared, baseline="Greedy()", progress=False)
    mean = results.efficiency.mean("experiment")
    assert mean.isel(policy=0) > mean.max("policy") - allowed


@pytest.mark.slow
@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
def test_it_writes_a_tenth_of_what_eviction_rules_do_on_a_real_log():
    pytest.importorskip("libcachesim")
    options = {
        "feedback": "full",
        "catalogue": "seen",
        "eviction": True,
        "experiments": 1,
        "progress": False,
    }
    results = jc.replay(TRACES / "nasa_19950801.tsv.gz", "1min", policy=ADAPTIVE, **options)
    found = (results.cost / results.traffic).isel(checkpoint=-1)
    rules = [name for name in found.policy.values if "sees every request" in name]
    assert found.sel(policy=repr(ADAPTIVE)).max() < found.sel(policy=rules).min() / 10
