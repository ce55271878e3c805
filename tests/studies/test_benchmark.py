"""`jaxcache benchmark`."""

import re

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.studies.benchmark_report import as_markdown
from jaxcache.studies.suites import SUITES, Case, Suite


@pytest.mark.slow
def test_a_scenario_and_a_log_and_resuming(tmp_path, capsys):
    pytest.importorskip("pyarrow")
    (tmp_path / "site.csv").write_text(
        "id\n" + "".join(f"page-{k * k % 61 if k % 2 else 0}\n" for k in range(600))
    )
    flags = [
        "benchmark",
        "--only",
        "--policy",
        "mine=LFU()",
        "--scenario",
        "adversarial",
        "--experiments",
        "2",
    ]
    flags += ["--log", str(tmp_path / "site.csv"), "--period", "10", "--out", str(tmp_path / "out")]
    main(flags)
    report = capsys.readouterr().out
    assert "With full feedback" in report
    assert "From hits alone" not in report  # LFU cannot run there.

    # Against the adversary any 10 files serve half, and the log's best file serves 305 of 600.
    table = pd.read_csv(tmp_path / "out" / "benchmark.csv", index_col="scenario")
    np.testing.assert_allclose(table.gap + 100 * table.efficiency, [50, 100 * 305 / 600], rtol=1e-5)
    assert (tmp_path / "out" / "benchmark.pdf").exists()

    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    main(flags)
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    assert capsys.readouterr().out == report
    (tmp_path / "out" / "benchmark.png").unlink()
    main(["plot", str(tmp_path / "out")])
    assert (tmp_path / "out" / "benchmark.png").exists()


@pytest.mark.slow
def test_a_suite_with_eviction_rules_and_a_rival_in_hindsight(tmp_path, monkeypatch):
    pytest.importorskip("libcachesim")
    counts = np.random.default_rng(0).poisson(1, (60, 12))
    drifting = jc.Scenario.zipf(12, 3, sizes=[1], skew=1.5, drift=jc.Reshuffle(30))
    counted = jc.Scenario.from_counts(counts, capacity=3)
    cases = {"drift": Case(drifting, 120), "counts": Case(counted, 60)}
    grid = "LFU(discount=[0.999, 0.8])"
    suite = Suite(cases, {"full": (f"tuned={grid}",)}, 2, ("LRU",), ("tuned",))
    monkeypatch.setitem(SUITES, "mine", lambda: suite)
    name = "a|b\n\\input{x}"
    log = jc.read_log({"id": [k * k % 211 if k % 3 else 0 for k in range(600)], "time": range(600)})
    ours = {"greedy": jc.LFU(discount=0.9, solver=jc.Greedy())}
    options = {"suite": "mine", "period": 10, "out": tmp_path}
    results = jc.benchmark(ours, log={name: log}, **options)["full"]

    assert list(results.label.values) == ["greedy", "tuned", "LRU eviction (sees every request)"]
    assert list(results.solver.values) == ["SkipMisfits()", "SkipMisfits()", ""]
    both = jc.load(tmp_path / "full" / "drift").efficiency[1:3].mean("experiment")
    table = pd.read_csv(tmp_path / "benchmark.csv").set_index(["scenario", "label"])
    assert table.efficiency["drift", "tuned"] == pytest.approx(both.max().item())
    assert "0.8" in table.policy["drift", "tuned"]
    baseline = (table.gap + 100 * table.efficiency).groupby("scenario")
    assert baseline.count().tolist() == [3, 2, 3]  # Counts have no order for LRU.
    assert (baseline.std() < 1e-3).all()
    assert table.gap_ci95.iloc[-1] == 0  # LRU's gap on the log is a fact.

    jc.benchmark(scenario=[], log={name: log}, policy=ours, **options)
    assert r"a\|b \\input{x}" in (tmp_path / "benchmark.md").read_text()
    assert "\\input" not in (tmp_path / "benchmark-full.tex").read_text()


def test_the_default_suite_never_changes():
    suite = SUITES["standard-3"]()

    def zipf(**settings):
        return jc.Scenario.zipf(400, 512, skew=0.8, **settings)

    turns = np.eye(20, dtype=int)[[*range(20), *range(19, -1, -1)] * 250]
    single = {"sizes": 1, "cost_weight": 0, "arrivals": jc.Exactly(1)}
    wanted = [
        jc.Scenario.zipf(),
        jc.Scenario.zipf(),
        jc.Scenario.zipf(10_000, "4%", 500, 0.8),
        zipf(drift=jc.Crossfade(2_500, step=2_500), arrivals=jc.Daily(25, 0, 1440)),
        zipf(drift=jc.Crossfade(5_000), arrivals=jc.Daily(25, 0, 1440)),
        zipf(drift=jc.Crossfade(5_000), arrivals=jc.Daily(25, 0.8, 1440)),
        zipf(drift=jc.RiseAndFade(1_000, last_birth=10_000)),
        zipf(drift=jc.ShotNoise((500, 2_000, 10_000), 2.5, last_birth=10_000)),
        jc.Scenario.from_counts(turns, capacity=10),
        jc.Scenario.zipf(2_000, 100, predictions=jc.NoisyOracle(0.75), **single),
        zipf(drift=jc.Contexts(4, step=100)),
    ]
    assert eqx.tree_equal([case.scenario for case in suite.cases.values()], wanted)
    assert [case.horizon // 1000 for case in suite.cases.values()] == [20, 2, 2, *[10] * 6, 4, 10]


@pytest.mark.parametrize("epoch", [1, 10])
def test_the_adversary_denies_the_leader_every_hit(epoch):
    """By a plain loop that holds the ten files with the most requests, and keeps them on a tie."""
    entries = SUITES["standard-3"]().cases["adversarial"].scenario.demand.entries
    counts, held, hits = np.zeros(20), np.zeros(20, bool), 0
    for period, file in enumerate(np.repeat(*entries[1:])):
        if period % epoch == 0:
            leaders = np.argsort(-counts - held / 2, kind="stable")[:10]
            held = np.isin(np.arange(20), leaders) & (counts > 0)
        hits += held[file]
        counts[file] += 1
    assert counts.tolist() == [500] * 20  # So any fixed set serves half.
    assert hits == 0


@pytest.mark.slow
def test_rules_are_learners_wherever_they_can_run(monkeypatch):
    drawn = jc.Scenario.zipf(12, 3, sizes=[1], skew=1.5)
    counted = jc.Scenario.from_counts(np.full((20, 12), 2), capacity=3)
    cases = {"drawn": Case(drawn, 60, experiments=3), "counts": Case(counted, 20)}
    suite = Suite(cases, {"hits": (), "full": ("LFU()",)}, 2, rules=("LRU()",))
    monkeypatch.setitem(SUITES, "mine", lambda: suite)
    (results,) = jc.benchmark(jc.FIFO(), suite="mine").values()
    assert results.learner.all()
    runs = results.efficiency.count("experiment").sel(policy=["FIFO()", "LFU(Every(10))", "LRU(1)"])
    assert runs.transpose("scenario", ...).values.tolist() == [[3, 3, 3], [0, 2, 0]]
    assert "nan" not in as_markdown({"full": results})


class Trusting(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(1)

    def score(self, facts, state, key, period, cached):
        return facts.predictions


@pytest.mark.slow
def test_policies_run_where_they_can_and_losses_are_named(tmp_path, monkeypatch, capsys):
    settings = {"files": 12, "capacity": 3, "sizes": 1, "cost_weight": 0, "max_users": 4}
    plain = jc.Scenario.zipf(**settings, skew=1.5)
    told = jc.Scenario.zipf(**settings, predictions=jc.NoisyOracle(1))
    cases = {"plain": Case(plain, 300), "told": Case(told, 300, ("Myopic()",))}
    policies = ("AdaptiveUCB()", "tuned=LFU(discount=[0.999, 0.8])")
    suite = Suite(cases, {"full": policies}, 4, in_hindsight=("tuned",))
    monkeypatch.setitem(SUITES, "mine", lambda: suite)
    given = [{"trusting": Trusting()}, "LFU(discount=0.999)"]
    results = jc.benchmark(given, suite="mine", out=tmp_path)["full"]
    assert "left out of plain: The policy reads facts.predictions" in capsys.readouterr().err

    mean = 100 * results.efficiency.mean("experiment").swap_dims(policy="label").to_pandas()
    assert mean.isna().sum(axis=1).tolist() == [2, 0]
    # The user's own copy of a member takes nothing from the grid.
    assert mean.tuned["plain"] == mean.filter(like="0.999").loc["plain"].item()
    lead = mean.filter(like="AdaptiveUCB").loc["told"].item() - mean.trusting["told"]
    (row,) = re.findall(r"\| told \| trusting .*", (tmp_path / "benchmark.md").read_text())
    assert f"| −{-lead:.2f} ± " in row
    assert row.endswith("| **loss** |")

    with pytest.raises(jc.InputError, match=r"reads facts\.predictions"):
        jc.benchmark(given, suite="mine", scenario="plain")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--suite", "standard3"], "Did you mean 'standard-3'"),
        (["--suite", "standard-2"], "standard-3"),
        (["--scenario", "dayly"], "Did you mean 'daily'"),
        (["--scenario", "none"], "no scenario to run"),
        (["--only"], "leaves no policy"),
    ],
)
def test_bad_flags(flags, message, capsys):
    with pytest.raises(SystemExit):
        main(["benchmark", *flags])
    assert message in capsys.readouterr().err
