"""Replaying a log, against plain loops."""

from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest
import reference
from support import FILES, SIZES, TRACES

import jaxcache as jc
from jaxcache.cli import main

pytestmark = pytest.mark.usefixtures("quick_compile")
pytest.importorskip("pyarrow")

BYTES = np.array(SIZES) * 2**30 + np.arange(FILES)  # Past 32 bits, and with no common unit.
CAPACITY = 14.5 * 2**30


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    seconds = np.sort(random.choice(np.r_[0:2000, 2600:6000], 900))  # Some periods are empty.
    files = random.zipf(1.5, len(seconds)) % FILES
    ids = [f"{file:03}" for file in files]
    return pd.DataFrame({"time": 1_700_000_000 + seconds, "id": ids, "size": BYTES[files]})


def dense(rows):
    return pd.crosstab((rows.time - rows.time[0]) // 60, rows.id).reindex(range(100), fill_value=0).to_numpy()


@pytest.mark.usefixtures("x64")
def test_against_the_plain_loop(rows):
    scenario, requests = jc.read_log(rows).scenario("1min", CAPACITY, cost_weight=0.5), dense(rows)
    result = jc.simulate(scenario, jc.CUCBSC(jc.Every(3)), experiments=3, checkpoints=100, record=True)
    system = reference.System(BYTES, None, CAPACITY, requests.sum(axis=1).max(), 0.5, None)
    for run in range(3):
        np.testing.assert_array_equal(result.requests[run], requests)
        sets, clear = reference.decisions(system, reference.cucbsc, reference.every(3), requests, result.cached[run])
        np.testing.assert_array_equal(result.cached[run], sets)
        assert clear > 5
        for name, expected in reference.totals(system, sets, requests, real_bytes=True).items():
            np.testing.assert_allclose(getattr(result, name)[run], expected, rtol=1e-12)


def test_the_best_fixed_set_is_the_best(rows):
    sizes = np.array(SIZES)
    log = jc.read_log(rows.assign(size=sizes[rows.id.astype(int)]))
    results = jc.replay(log, "1min", [9, 14, 50], cost_weight=[1, 30], policy="Myopic()", experiments=1, eviction=False)
    counts = dense(rows).sum(axis=0)
    for row in jc.summarize(results.sel(policy=["BestFixed()"])).itertuples():
        system = reference.System(sizes, None, row.capacity, None, None, None)
        best = reference.best_worth(system, sizes * (counts - row.cost_weight))
        assert row.efficiency == pytest.approx(best / (sizes @ counts), rel=1e-6)


def test_command_line_with_eviction_rules(rows, tmp_path, capsys):
    pytest.importorskip("libcachesim")
    rows = rows.assign(size=np.array(SIZES)[rows.id.astype(int)])
    rows.to_csv(tmp_path / "log.csv", index=False)
    flags = ["--period", "1min", "--capacity", "8", "--policy", "Myopic()", "--experiments", "6"]
    main(["replay", str(tmp_path / "log.csv"), *flags, "--out", str(tmp_path / "out")])
    assert "900 requests for 12 objects" in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "out" / "summary.csv", index_col="policy")
    assert list(table.index[2:]) == [f"{name} (sees every request)" for name in ("LRU", "LFU", "ARC", "S3-FIFO")]

    cache, served, hits, loaded = OrderedDict(), 0, 0, 0
    for name, size in zip(rows.id, rows["size"], strict=True):
        if name in cache:
            cache.move_to_end(name)
            served, hits = served + size, hits + 1
        elif size <= 8:
            cache[name], loaded = size, loaded + size
            while sum(cache.values()) > 8:
                cache.popitem(last=False)
    found = table.loc["LRU (sees every request)", ["efficiency", "byte_hit_ratio", "object_hit_ratio", "bytes_loaded"]]
    traffic = rows["size"].sum()
    assert found.tolist() == pytest.approx([(served - loaded) / traffic, served / traffic, hits / len(rows), loaded])


def test_another_log_is_refused(rows, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcache.sweeps.report.save_overview", lambda *arguments: None)
    options = {"policy": "Myopic()", "experiments": 6, "eviction": False, "out": tmp_path}
    jc.replay(rows, "1min", CAPACITY, **options)
    with pytest.raises(jc.InputError, match="the log has changed"):
        jc.replay(rows[:-1], "1min", CAPACITY, **options)


@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
@pytest.mark.parametrize(
    ("name", "period", "rough"),
    [  # The best fixed set, MCUCBSC, (Δ, ε)-greedy and Myopic in an independent replay with three seeds.
        ("nasa_19950801.tsv.gz", "1min", [38.2, -14.7, -11.1, -44.3]),
        pytest.param("movietweetings_100k_ratings.dat.gz", "1h", [59.6, -16.6, -32.7, -161.7], marks=pytest.mark.slow),
    ],
)
def test_real_logs(name, period, rough):
    policies = ["MCUCBSC(skew=1)", "EpsilonGreedy(0.1, Every(10))", "Myopic()"]
    results = jc.replay(TRACES / name, period, policy=policies, experiments=12, eviction=False, progress=False)
    percent = 100 * results.efficiency.values
    print(percent.mean(axis=1).round(1), percent.std(axis=1, ddof=1).round(1))
    error = percent.std(axis=1, ddof=1) * np.sqrt(1 / 3 + 1 / 12)
    assert (np.abs(percent.mean(axis=1) - rough) <= 4 * error + 0.1).all()
