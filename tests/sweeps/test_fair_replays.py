"""The defaults of a replay handicap nobody, and no setting is silently lost."""

import itertools

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from support import TRACES

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.logs.pace import default_period
from jaxcache.report.summary import as_text
from jaxcache.sweeps.api import described

pytest.importorskip("pyarrow")

DAY = 86_400
QUIET = {"eviction": False, "progress": False}


def bursty(days, objects=100, requests=100, life=1800):
    """Each object has one burst. The log lasts just so many days."""
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(objects), requests)
    times = random.uniform(0, 7 * DAY, objects)[ids] + random.exponential(life, len(ids))
    times = (times - times.min()) / np.ptp(times) * days * DAY
    return jc.read_log({"time": 1_700_000_000 + times.astype(int), "id": ids})


def week():
    rows = [(1_700_000_000 + day * DAY, k, 600 // (k + 1)) for day in range(7) for k in range(100)]
    return jc.read_log(pd.DataFrame(rows, columns=["time", "id", "count"]))


def steady():
    ids = np.random.default_rng(0).zipf(1.3, 3000) % 100
    return jc.read_log({"id": ids, "time": range(3000)})


def names(**settings):
    return [entry.policy for entry in described(None, settings).config.policies]


def efficiency(log, period, policy):
    return jc.simulate(log.scenario(period), policy, experiments=1).efficiency.item()


def test_the_default_period_has_no_cliff():
    assert default_period(bursty(6.9)) == default_period(bursty(7)) == 1


@pytest.mark.slow
def test_a_step_in_the_default_period_is_no_step_in_the_result():
    log = bursty(7, objects=30, requests=4000)
    periods = [default_period(log.head(count)) for count in range(20_000, 120_001, 5000)]
    shorter, longer = sorted(max(itertools.pairwise(periods), key=np.ptp))
    assert shorter < longer
    found = [efficiency(log, period, jc.AdaptiveUCB()) for period in (shorter, longer)]
    assert found[0] == pytest.approx(found[1], abs=0.02)
    assert found[1] >= efficiency(log, 10, jc.AdaptiveUCB(jc.Every(1))) - 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("requests", "life"), [(100, 1800), (20, 600), (1000, 7200)])
def test_a_default_replay_of_bursts_is_near_a_careful_one(requests, life):
    log = bursty(7, requests=requests, life=life)
    specs = [name for name in names(log=log, eviction=False) if name.startswith("AdaptiveUCB")]
    default = jc.replay(log, policy=specs, experiments=1, **QUIET).efficiency[1:].max()
    careful = [efficiency(log, period, jc.AdaptiveUCB(jc.Every(1))) for period in (1, "1min")]
    assert default >= max(careful) - 0.02


def test_a_week_of_daily_counts_is_learnt_with_the_usual_schedule():
    log = week()
    assert default_period(log) == "8640s"
    daily = efficiency(log, "1d", jc.LFU(jc.Every(1)))
    top = sum(600 // k for k in range(1, 5))
    assert daily == pytest.approx((6 * top - 4) / log.requests)
    assert efficiency(log, default_period(log), jc.LFU()) == pytest.approx(daily)


@pytest.mark.slow
def test_adaptive_ucb_learns_a_week_of_daily_counts():
    daily = efficiency(week(), "1d", jc.LFU(jc.Every(1)))
    assert efficiency(week(), default_period(week()), jc.AdaptiveUCB()) >= daily - 0.02


@pytest.mark.slow
@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
@pytest.mark.parametrize("name", ["nasa_19950801.tsv.gz", "cache2k_web12_ids.txt.gz"])
def test_a_default_replay_of_a_real_log_is_near_a_careful_one(name):
    log = jc.read_log(TRACES / name)
    careful = efficiency(log, 30, jc.AdaptiveUCB(jc.Every(1)))
    assert efficiency(log, default_period(log), jc.AdaptiveUCB()) >= careful - 0.02


def test_a_replay_shows_what_suits_its_feedback():
    def kinds(log, **settings):
        return [name.partition("(")[0] for name in names(log=log, eviction=False, **settings)][1:]

    assert kinds(steady()) == ["AdaptiveUCB", "LFU", "AdaptiveEviction", "LRU"]
    assert kinds(steady(), feedback="hits") == ["AdaptiveUCB", "CostAwareUCB"]
    assert kinds(steady(), fractional=[False, True]) == ["AdaptiveUCB", "LFU"]
    assert kinds(week()) == ["AdaptiveUCB", "LFU"]
    assert "AdaptiveUCB(Every(10))" in names(log=bursty(7, requests=20))  # For like with like.


def test_lru_is_there_once():
    pytest.importorskip("libcachesim")
    assert [name for name in names(log=steady()) if "LRU" in name] == ["LRU(1)"]
    assert "LRU (sees every request)" in names(log=steady(), policy="LFU()")


@pytest.mark.slow
def test_a_replay_says_who_did_best_in_each_scenario():
    results = jc.replay(steady(), capacity=[4, 8], feedback=["hits", "full"], **QUIET)
    assert results.efficiency.sel(policy="LRU(1)", feedback="hits").isnull().all()
    assert "Of the 4 scenarios, " in as_text(jc.summarize(results))
    one = results.sel(capacity=4, feedback="full")
    means = one.efficiency.mean("experiment").where(one.learner)
    best = one.label[means.argmax("policy")].item()
    assert f"{best} did best, with an efficiency of {means.max().item():.2%}" in as_text(
        jc.summarize(one)
    )


def test_a_logs_efficiency_has_an_interval_over_experiments_alone():
    results = jc.replay(steady(), 30, 4, policy=["LFU()", "LRU()"], experiments=2, **QUIET)
    lru = jc.summarize(results, against="LFU()").iloc[-1]
    assert lru.efficiency_ci95 == 0
    assert lru.difference_ci95 > 0.001


def test_a_period_from_a_flag_is_the_period_from_python():
    flag, keyword = (described(None, {"log": steady(), "period": each}) for each in ("10", 10))
    assert flag.config.identity() == keyword.config.identity()
    assert not list(flag.config.conflicts(keyword.config))


def test_an_old_sweep_file_keeps_the_defaults_that_it_had(tmp_path):
    (tmp_path / "log.csv").write_text("time,id\n" + "".join(f"{t},{t % 50}\n" for t in range(300)))
    (tmp_path / "old.toml").write_text("format = 3\nlog = 'log.csv'\neviction = false")
    config = described(tmp_path / "old.toml", {}).config
    assert (config.axes["period"], config.experiments) == ("1s", 20)
    kinds = [entry.policy.partition("(")[0] for entry in config.policies[1:]]
    assert kinds == ["AdaptiveUCB", "CostAwareUCB", "MCUCBSC", "LFU", "OnlineGradient"]


@pytest.mark.parametrize(
    ("period", "warm_up", "periods"),
    [("1min", "10min", 10), ("1min", "61s", 2), (100, "10min", 6), (7, pd.Timedelta("1min"), 9)],
)
def test_a_warm_up_may_be_a_duration(period, warm_up, periods):
    settings = {"log": steady(), "period": period, "warm_up": warm_up, "eviction": False}
    assert described(None, settings).scenarios[0].demand.warm_up == periods


@pytest.mark.parametrize(("warm_up", "message"), [("1h", "leaves none"), ("soon", "a duration")])
def test_a_bad_warm_up_is_refused(warm_up, message):
    with pytest.raises(jc.InputError, match=message):
        steady().scenario(10, warm_up=warm_up)


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_a_sweep_follows_the_labels_of_its_files(kind):
    data = {
        "sizes": {"a": 1, "b": 2, "c": 4},
        "popularity": {"c": 1, "a": 7, "b": 2},
        "values": {"b": 5, "c": 6, "a": 3},
    }
    settings = {name: kind(each) for name, each in data.items()}
    (scenario,) = described(None, settings | {"capacity": 3}).scenarios
    assert scenario.sizes.tolist() == [1, 2, 4]
    assert scenario.values.tolist() == [3, 5, 6]
    np.testing.assert_allclose(scenario.popularity, [0.7, 0.2, 0.1], rtol=1e-6)


def test_a_logs_predictions_follow_their_labels():
    log = jc.read_log({"id": list("aabb" * 5)})
    right = pd.DataFrame({"a": [2, 0] * 5, "b": [0, 2] * 5})
    given, swapped = (
        log.scenario(2, 1, predictions=each).predictions for each in (right, right[["b", "a"]])
    )
    assert eqx.tree_equal(given, swapped)
    with pytest.raises(jc.InputError, match="'b'"):
        log.scenario(2, 1, predictions=right.rename(columns={"b": "z"}))


@pytest.mark.parametrize("capacity", [[10, 20], 10])
def test_capacity_beside_capacities_is_refused(capacity):
    with pytest.raises(jc.InputError, match="Both capacity and capacities"):
        described(None, {"caches": 2, "capacities": [8, 16], "capacity": capacity})


@pytest.mark.slow
def test_a_network_with_fractions_replays_and_sweeps():
    log = jc.read_log({"id": list("aaab" * 20), "cell": list("xy" * 40)}, region_column="cell")
    replayed = jc.replay(log, 2, 1.5, fractional=True, experiments=1, **QUIET)
    assert replayed.efficiency[0] > 0.8  # Each cache holds a, and that of y half of b too.
    small = {"files": 8, "capacity": 30, "horizon": 30, "experiments": 1}
    swept = jc.sweep(caches=2, fractional=True, **small, **QUIET)
    assert swept.efficiency.notnull().all() and replayed.efficiency.notnull().all()


@pytest.mark.parametrize(
    ("command", "words"), [("replay", "AdaptiveEviction"), ("compare", "default: SkipMisfits()")]
)
def test_the_help_names_the_defaults(command, words, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    with pytest.raises(SystemExit):
        main([command, "--help"])
    printed = capsys.readouterr().out
    assert words in printed
    assert command == "replay" or "each policy's own" not in printed


@pytest.mark.usefixtures("drawn")
def test_a_sweep_explains_its_table_and_takes_a_warm_up(tmp_path, capsys):
    flags = ["--files", "12", "--horizon", "60", "--experiments", "2", "--warm-up", "20"]
    main(["sweep", *flags, "--policy", "Informed()", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "It is negative where" in printed and "It still has regret" in printed
    assert not jc.load(tmp_path).traffic.isel(checkpoint=0).any()
