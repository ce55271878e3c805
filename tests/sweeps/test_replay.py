"""Replaying a log, against plain loops."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from bounds.test_eviction import plain_lru
from policies.test_contract import POLICIES
from support import FILES, SIZES, TRACES

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.sweeps.api import described
from jaxcache.sweeps.scenarios import describe_scenarios

pytest.importorskip("pyarrow")

BYTES = np.array(SIZES) * 2**30 + np.arange(FILES)  # Past 32 bits, and with no common unit.
CAPACITY = 14.5 * 2**30
PAPERS = {"feedback": "hits", "catalogue": "known"}


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    seconds = np.sort(random.choice(np.r_[0:2000, 2600:6000], 900))  # Some periods are empty.
    files = random.zipf(1.5, len(seconds)) % FILES
    ids = [f"{file:03}" for file in files]
    return pd.DataFrame({"time": 1_700_000_000 + seconds, "id": ids, "size": BYTES[files]})


def dense(rows):
    return (
        pd.crosstab((rows.time - rows.time[0]) // 60, rows.id)
        .reindex(range(100), fill_value=0)
        .to_numpy()
    )


@pytest.mark.usefixtures("x64")
def test_against_the_plain_loop(rows):
    # The plain loop has one U, so the busiest period comes first.
    rows = pd.concat([rows.head(30).assign(time=rows.time[0]), rows], ignore_index=True)
    scenario, requests = (
        jc.read_log(rows).scenario("1min", CAPACITY, cost_weight=0.5, **PAPERS),
        dense(rows),
    )
    result = jc.simulate(
        scenario,
        jc.CUCBSC(jc.Every(3), solver=jc.Greedy()),
        experiments=3,
        checkpoints=100,
        record=True,
    )
    system = reference.System(BYTES, None, CAPACITY, requests.sum(axis=1).max(), 0.5, None)
    for run in range(3):
        np.testing.assert_array_equal(result.requests[run], requests)
        sets, clear = reference.decisions(
            system, reference.cucbsc, reference.every(3), requests, result.cached[run]
        )
        np.testing.assert_array_equal(result.cached[run], sets)
        assert clear > 5
        for name, expected in reference.totals(system, sets, requests, real_bytes=True).items():
            np.testing.assert_allclose(getattr(result, name)[run], expected, rtol=1e-12)


def test_the_best_fixed_set_is_the_best(rows):
    sizes = np.array(SIZES)
    log = jc.read_log(rows.assign(size=sizes[rows.id.astype(int)]))
    results = jc.replay(
        log,
        "1min",
        [9, 14, 50],
        cost_weight=[1, 30],
        policy="Myopic()",
        experiments=1,
        eviction=False,
        **PAPERS,
    )
    counts = dense(rows).sum(axis=0)
    for row in jc.summarize(results.sel(policy=["BestFixed()"])).itertuples():
        system = reference.System(sizes, None, row.capacity, None, None, None)
        best = reference.best_worth(system, sizes * (counts - row.cost_weight))
        assert row.efficiency == pytest.approx(best / (sizes @ counts), rel=1e-6)


@pytest.mark.slow
def test_command_line_with_a_warm_up_and_eviction_rules(rows, tmp_path, capsys):
    pytest.importorskip("libcachesim")
    rows = rows.assign(size=np.array(SIZES)[rows.id.astype(int)])
    rows.to_csv(tmp_path / "log.csv", index=False)
    flags = ["--period", "1min", "--capacity", "8", "--policy", "Myopic()", "--experiments", "6"]
    flags += ["--catalogue", "seen", "--warm-up", "0", "30"]
    main(["replay", str(tmp_path / "log.csv"), *flags, "--out", str(tmp_path / "out")])
    printed = capsys.readouterr()
    assert "900 requests for 12 objects" in printed.err
    assert "The catalogue is seen" in printed.out
    summary = pd.read_csv(tmp_path / "out" / "summary.csv", index_col="policy")
    assert set(summary.catalogue) == {"seen"}
    assert (summary.efficiency_ci95.iloc[-4:] < 1e-9).all()  # A rule's experiments are the same.

    hit, loaded = plain_lru(rows.id.astype(int), SIZES, 8)
    for warm_up in (0, 30):
        table, scored = (
            summary[summary.warm_up == warm_up],
            (rows.time - rows.time[0]) // 60 >= warm_up,
        )
        assert list(table.index[2:]) == [
            f"{name} (sees every request)" for name in ("LRU", "LFU", "ARC", "S3-FIFO")
        ]
        served, cost, traffic = (rows["size"][scored & each].sum() for each in (hit, loaded, True))
        found = table.iloc[2][["efficiency", "byte_hit_ratio", "object_hit_ratio", "bytes_loaded"]]
        assert found.tolist() == pytest.approx(
            [served / traffic, served / traffic, hit[scored].mean(), cost]
        )

        bound = jc.offline_bound(
            jc.read_log(rows).scenario("1min", 8, catalogue="seen", warm_up=warm_up)
        )
        assert table.offline_bound.tolist() == pytest.approx([bound] * 6)
        assert f"{100 * bound:.2f}" in printed.out
        assert table.efficiency.iloc[:2].max() < bound

    results = jc.load(tmp_path / "out").sel(warm_up=30)
    assert f"offline bound: {100 * bound:.3g}" in [
        text.get_text() for text in jc.plots.bars(results).texts
    ]
    assert "offline_bound" not in jc.summarize(
        results.isel(checkpoint=40)
    )  # It holds at the horizon alone.


def test_a_share_that_ends_with_a_period_takes_no_more():
    shares = [
        jc.Scenario.from_counts([[5]] * 20, warm_up=k / 20).demand.warm_up for k in range(1, 20)
    ]
    assert shares == list(range(1, 20))


def test_a_count_of_0_leaves_a_logs_mark_as_the_first_release_had_it():
    rows = {"time": [0, 0, 60, 60, 120], "id": list("ababa"), "count": [5, 2, 3, 0, 1]}
    without = {name: column[:3] + column[4:] for name, column in rows.items()}
    marks = [
        describe_scenarios({"log": each}).sources
        for each in (rows, without, rows | {"count": [5, 2, 3, 1, 1]})
    ]
    assert marks[0] == marks[1] != marks[2]


def test_a_sweep_file_gives_the_catalogue_and_the_warm_up(rows, tmp_path):
    rows.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "sweep.toml").write_text(
        'log = "log.csv"\nperiod = "1min"\ncatalogue = "seen"\nwarm-up = 0.5'
    )
    demand = described(tmp_path / "sweep.toml", {"capacity": CAPACITY}).scenarios[0].demand
    before = np.cumsum(dense(rows).sum(axis=1))
    assert before[demand.warm_up - 2] < 450 <= before[demand.warm_up - 1]
    np.testing.assert_array_equal(demand.first_requests, (dense(rows) > 0).argmax(axis=0) + 1)


@pytest.mark.filterwarnings("always")
def test_the_command_says_once_that_nothing_fits(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxcache.sweeps.estimate._seconds", lambda batch: 0)
    (tmp_path / "log.csv").write_text("time,id\n" + "".join(f"{t},{t % 10}\n" for t in range(30)))
    main(["replay", str(tmp_path / "log.csv"), "--dry-run", "--out", str(tmp_path / "out")])
    lines = [
        line for line in capsys.readouterr().err.splitlines() if "fits" in line or "warn" in line
    ]
    assert len(lines) == 1
    assert lines[0].startswith("Warning: Nothing fits in a capacity of 0")


class Everything(jc.Solver):
    def solve(self, scores, sizes, capacity, key):
        return jnp.ones(len(sizes), bool)


class ByScore(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(1)

    def score(self, facts, state, key, period, cached):
        return jnp.full(facts.files, jnp.inf)


class ByDecision(ByScore):
    def decide(self, facts, state, key, period, cached):
        return jnp.ones(facts.files, bool), state


def slow(policy):
    return pytest.param(policy, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "policy",
    [
        ByDecision(),
        *map(slow, [ByScore(), ByScore(solver=Everything()), jc.CUCB(start="single"), *POLICIES]),
    ],
    ids=lambda policy: repr(policy)[:40],
)
def test_no_policy_holds_an_object_before_it_is_seen(policy):
    counts = np.random.default_rng(0).poisson(2, (40, FILES)) * (
        np.arange(40)[:, None] >= 2 * np.arange(FILES)
    )
    counts[:, -1] = 0
    model = {"cost_weight": 0, "catalogue": "seen", "feedback": "full"}
    predictions = counts if isinstance(policy, jc.OptimisticFTPL) else None
    scenario = jc.Scenario.from_counts(counts, SIZES, sum(SIZES), predictions=predictions, **model)
    result, seen = (
        jc.simulate(scenario, policy, experiments=2, record=True),
        np.cumsum(counts, axis=0) > counts,
    )
    assert not (result.cached & ~seen).any()
    assert (result.efficiency <= jc.offline_bound(scenario) + 1e-6).all()
    if isinstance(policy, ByScore):  # These grab all that they may.
        assert (result.cached == seen).all()
    elif not isinstance(
        policy, jc.FixedRandom
    ):  # It chooses once, when there is nothing to choose.
        assert (result.cached[:, -1] == seen[-1]).all()


def test_a_warm_up_is_run_but_not_scored(rows):
    counts, sizes, policy = dense(rows), np.array(SIZES), jc.Myopic(jc.Every(4))
    whole, warm = (
        jc.simulate(
            jc.Scenario.from_counts(counts, sizes, 14, cost_weight=0.5, warm_up=periods),
            policy,
            experiments=2,
            checkpoints=100,
            record=True,
        )
        for periods in (0, 22)  # It ends within an epoch.
    )
    np.testing.assert_array_equal(warm.cached, whole.cached)
    system = reference.System(sizes, None, 14, None, 0.5, None)
    for run in range(2):
        totals = reference.totals(system, warm.cached[run], counts, real_bytes=True)
        for name in ("reward", "cost", "traffic", "hits", "total_requests"):
            np.testing.assert_allclose(
                getattr(warm, name)[run], np.maximum(totals[name] - totals[name][21], 0)
            )
    np.testing.assert_allclose(
        warm.efficiency, (warm.reward - 0.5 * warm.cost)[:, -1] / warm.traffic[:, -1], 1e-6
    )
    best = reference.best_worth(system, sizes * counts[22:].sum(axis=0))
    np.testing.assert_allclose(
        warm.regret[:, -1], best - (warm.reward - 0.5 * warm.cost)[:, -1], 1e-6
    )


def test_the_parts_of_a_log_have_one_capacity(capsys):
    ids = [*"aab" * 10, *"cdc" * 10]
    log = jc.read_log(
        {"id": ids, "size": [{"a": 1, "b": 2, "c": 3, "d": 14}[each] for each in ids]}
    )
    options = {"policy": "BestFixed()", "experiments": 1, "eviction": False, **PAPERS}
    train, test = (jc.replay(part, 3, "15%", **options) for part in log.split(0.5))
    assert train.cache_size == test.cache_size == 3
    assert [train.efficiency.item(), test.efficiency.item()] == pytest.approx(
        [(40 - 3) / 40, (60 - 3) / 200]
    )
    assert test.catalogue == "known"
    assert capsys.readouterr().err.count("The catalogue is known") == 2


def test_another_log_is_refused(rows, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcache.sweeps.report.save_overview", lambda *arguments: None)
    options = {"policy": "Myopic()", "experiments": 6, "eviction": False, "out": tmp_path}
    jc.replay(rows, "1min", CAPACITY, **options)
    with pytest.raises(jc.InputError, match="the log has changed"):
        jc.replay(rows[:-1], "1min", CAPACITY, **options)


@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
@pytest.mark.parametrize(
    ("name", "period", "rough"),
    [  # BestFixed, MCUCBSC, (Δ, ε)-greedy and Myopic in an independent replay of three seeds.
        pytest.param(
            "nasa_19950801.tsv.gz", "1min", [38.2, -14.7, -11.1, -44.3], marks=pytest.mark.slow
        ),
        pytest.param(
            "movietweetings_100k_ratings.dat.gz",
            "1h",
            [59.6, -16.6, -32.7, -161.7],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_real_logs(name, period, rough):
    policies = ["MCUCBSC(skew=1)", "EpsilonGreedy(0.1, Every(10))", "Myopic()"]
    log = jc.read_log(TRACES / name)
    model = PAPERS | {"values": log.sizes}  # That replay gave each object one size.
    results = jc.replay(
        log, period, policy=policies, experiments=12, eviction=False, solver="Greedy()", **model
    )
    percent = 100 * results.efficiency.values
    print(percent.mean(axis=1).round(1), percent.std(axis=1, ddof=1).round(1))
    error = percent.std(axis=1, ddof=1) * np.sqrt(1 / 3 + 1 / 12)
    assert (np.abs(percent.mean(axis=1) - rough) <= 4 * error + 0.1).all()


@pytest.mark.slow
@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
def test_a_plain_replay_of_nasa_is_fair():
    pytest.importorskip("libcachesim")
    results = jc.replay(TRACES / "nasa_19950801.tsv.gz", experiments=2, progress=False)
    table = jc.summarize(results).set_index("label")
    rules = table[table.index.str.contains("eviction")]
    assert len(rules) == 3 and table.index.is_unique
    np.testing.assert_allclose(rules.efficiency, rules.byte_hit_ratio, rtol=1e-5)
    assert (rules.write_ratio > 10 * table.write_ratio[table.learner].min()).all()
    assert (table.efficiency > 0.3).all()
