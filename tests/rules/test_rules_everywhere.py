"""A rule goes wherever a policy goes."""

import runpy

import jax
import numpy as np
import pytest
from support import ROOT, key_of, small

import jaxcache as jc
from jaxcache.cli import main

EXAMPLE = ROOT / "examples" / "eviction_rules.py"
OWN = runpy.run_path(str(EXAMPLE))
IDS = np.random.default_rng(0).zipf(1.2, 2000) % 150
QUIET = {"progress": False, "eviction": False}


def test_a_parameter_is_an_axis_and_a_rule_is_a_learner(tmp_path):
    settings = {"scenario": small(), "feedback": ["hits", "full"], "horizon": 60, "experiments": 2}
    results = jc.sweep(policy=["LRU([0.05, 1])", "Belady()"], out=tmp_path, **settings, **QUIET)
    np.testing.assert_array_equal(results["policy.q"], [0.05, 1, np.nan])
    assert results.learner.values.tolist() == [True, True, False]
    assert results.efficiency.sel(feedback="hits").isnull().all()
    alone = jc.simulate(small(feedback="full"), jc.LRU(0.05), 60, 2)
    stored = jc.load(tmp_path).sel(feedback="full").isel(policy=0)
    np.testing.assert_array_equal(stored.efficiency, alone.efficiency)
    # Tables work the efficiency out from the totals, and must not charge a miss twice.
    before_the_end = jc.summarize(stored.isel(checkpoint=-2)).efficiency.item()
    assert before_the_end == pytest.approx(np.mean(alone.reward[:, -2] / alone.traffic[:, -2]))


def test_a_replay_gives_a_rule_what_it_gives_libcachesim():
    pytest.importorskip("libcachesim")
    log = jc.read_log({"id": IDS, "size": 1 + IDS % 7})
    settings = {"cost_weight": 2.5, "warm_up": 3, "experiments": 1, "progress": False}
    results = jc.replay(log, 100, "10%", policy="LRU()", eviction="LRU", **settings)
    own, outside = (results.isel(policy=index) for index in (1, 2))
    for name in ("efficiency", "hits", "cost", "cost_on_miss"):
        np.testing.assert_allclose(own[name], outside[name], 1e-6)


def test_next_times_from_a_column_at_the_command_line(tmp_path):
    later = [np.flatnonzero(IDS[place + 1 :] == each) for place, each in enumerate(IDS)]
    times = [place + 2 + found[0] if found.size else -1 for place, found in enumerate(later)]
    rows = [f"{each},{time}" for each, time in zip(IDS, times, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join(["id,again", *rows]))
    flags = f"--next-times again --experiments 1 --id-column id --out {tmp_path / 'out'}".split()
    policies = ["--import", str(EXAMPLE), "--policy", "BlindOracle()", "Belady()"]
    main(["replay", str(tmp_path / "log.csv"), *flags, *policies])
    hits = jc.load(tmp_path / "out").hits
    np.testing.assert_array_equal(hits.sel(policy="BlindOracle()"), hits.sel(policy="Belady()"))


def test_a_rule_is_saved_with_its_weights(tmp_path):
    for rule in (jc.LRU(0.25), runpy.run_path(str(EXAMPLE))["Scorer"](seed=3)):
        jc.save_policy(rule, tmp_path / "rule.json")
        loaded = jc.load_policy(tmp_path / "rule.json")
        jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(loaded), jax.tree.leaves(rule))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(plateau|at its bound)")
def test_tuning_finds_that_a_steady_demand_wants_a_small_q():
    scenario = jc.Scenario.zipf(200, 20, skew=0.8, sizes=1, feedback="full")
    tuned = jc.tune(jc.LRU(0.9), scenario, 1000, steps=3, final_experiments=8, progress=False)
    assert tuned.policy.q < 0.2 and tuned.change.mean > 0.03
    assert jax.grad(jc.objective)(jc.LRU(0.5), scenario, key_of(0), 1000).q < 0


@pytest.mark.slow
def test_training_improves_a_network():
    scenario = jc.Scenario.zipf(100, 10, skew=0.9, sizes=1, feedback="full")
    options = {"steps": 12, "experiments": 2, "pairs": 4, "final_experiments": 8, "progress": False}
    tuned = jc.tune(OWN["Scorer"](seed=4), scenario, 40, learning_rate=0.2, **options)
    assert tuned.change.mean > tuned.change.ci95


@pytest.mark.slow
def test_compare_tunes_a_rule():
    log = jc.read_log(IDS)
    results = jc.compare(log, 100, "10%", policy="LRU(0.5)", steps=1, experiments=2, **QUIET)
    assert results.label.values[-1].startswith("tuned LRU")
    assert (results.efficiency > 0).all()


def test_what_needs_a_policy_refuses_a_rule():
    with pytest.raises(jc.InputError, match="is an eviction rule"):
        jc.reset(small(feedback="full"), jc.LRU(), key_of(0))
    with pytest.raises(jc.InputError, match="is an eviction rule"):
        jc.Controller(jc.LRU(), {"a": 1, "b": 1}, 1)
    with pytest.raises(jc.InputError, match="Give one for a single cache"):
        jc.Independent(jc.LRU())
