"""Sweeps: their three descriptions, their results, and growing a stored one."""

import codecs
import csv
import inspect
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import ROOT

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.engine import devices
from jaxcache.store import formats
from jaxcache.sweeps.api import described

pytestmark = pytest.mark.usefixtures("drawn")

POLICY = "EpsilonGreedy([0.1, 0.4], Every(5))"
SETTINGS = {
    "files": 12,
    "horizon": 200,
    "experiments": 4,
    "skew": [0.2, 1.0],
    "capacity": [40, "30%"],
    "policy": POLICY,
}
FLAGS = [
    "--files",
    "12",
    "--horizon",
    "200",
    "--experiments",
    "4",
    "--skew",
    "0.2",
    "1",
    "--capacity",
    "40",
    "30%",
]
TOML = f"""format = 4
title = "Café"  # A comment.
files = 12
horizon = 200
experiments = 4
skew = [0.2, 1.0]
capacity = [40, "30%"]
policy = "{POLICY}"
"""


def sweep(**changes):
    return jc.sweep(**SETTINGS | changes, progress=False)


def same_numbers(first, second):
    xr.testing.assert_allclose(first, second, rtol=1e-6)
    xr.testing.assert_equal(first.hits, second.hits)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_cell_is_a_simulation(runs):
    results = sweep()
    assert sum(runs) == 32
    assert results.regret.dims == ("skew", "capacity", "policy", "experiment", "checkpoint")
    cell = results.sel(skew=1.0, capacity="30%", policy="EpsilonGreedy(0.4, Every(5))")
    alone = jc.simulate(
        jc.Scenario.zipf(12, "30%", skew=1), jc.EpsilonGreedy(0.4, jc.Every(5)), 200, 4
    )
    np.testing.assert_allclose(cell.regret, alone.regret, rtol=1e-6)
    assert (cell["policy.epsilon"], cell.cache_size) == (0.4, 81)


def test_flags_a_file_and_python_agree(tmp_path, capsys):
    (tmp_path / "sweep.toml").write_text(TOML, "utf-8")
    main(["sweep", *FLAGS, "--policy", POLICY, "--out", str(tmp_path / "flags")])
    main(["sweep", str(tmp_path / "sweep.toml"), "--out", str(tmp_path / "file")])
    assert "EpsilonGreedy(0.4, Every(5))" in capsys.readouterr().out
    for place in ("flags", "file", "file/results.nc"):
        same_numbers(jc.load(tmp_path / place), sweep())
    config = json.loads(jc.load(tmp_path / "file").attrs["config"])
    assert (config["seed"], config["versions"][0]["jaxcache"]) == (0, jc.__version__)


def test_summary(tmp_path):
    results = sweep(out=tmp_path)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert " ".join(table.columns[:13]) == (
        "policy files capacity max_users skew cost_weight layout horizon experiments seed "
        "efficiency efficiency_ci95 regret"
    )
    assert len(table) == 8
    for row in table.itertuples():
        cell = results.efficiency.sel(skew=row.skew, capacity=row.capacity_given)
        own, other = cell.sel(policy=row.policy).values, cell.sel(policy=row.against).values
        low, high = stats.ttest_1samp(own, 0).confidence_interval()
        assert (
            row.efficiency - row.efficiency_ci95,
            row.efficiency + row.efficiency_ci95,
        ) == pytest.approx((low, high))
        assert (row.baseline, row.capacity) == (
            "Exact()",
            {"40": 40, "30%": 81}[row.capacity_given],
        )
        if row.policy != row.against:
            assert row.difference < 0
            assert row.difference + row.difference_ci95 == pytest.approx(
                stats.ttest_rel(own, other).confidence_interval().high
            )


@pytest.mark.parametrize(
    "axis",
    [
        {"mean_users": [1, 4]},
        {"cost_weight": [0, 2]},
        {"layout": ["cyclic", "shuffled"]},
        {"horizon": [100, 200]},
        {"sizes": [[1], [1, 5]]},
        {"feedback": ["hits", "full"]},
        {"drift": "Reshuffle([20, 70])"},
    ],
    ids=lambda axis: next(iter(axis)),
)
@pytest.mark.slow
def test_any_setting_is_an_axis(axis):
    results = sweep(**{"skew": 1, "capacity": 8, "experiments": 8} | axis)
    first, second = results.efficiency.transpose(*axis, ...).values
    assert (first != second).any()
    assert len(jc.summarize(results)) == 4


def test_logs_of_one_length_stay_apart():
    logs = [
        jc.read_log({"id": ids * 20}) for ids in (["a", "a", "b", "c"], ["c", "c", "c", "b", "a"])
    ]
    scenarios = [log.scenario(log.requests // 10, 1, catalogue="known") for log in logs]
    policy = jc.BestFixed()
    swept = jc.sweep(scenario=scenarios, policy=policy, experiments=1, progress=False)
    np.testing.assert_allclose(swept.efficiency.squeeze(), [39 / 80, 59 / 100], rtol=1e-6)


def test_a_folder_keeps_every_version_that_ran_in_it(tmp_path, monkeypatch):
    first = formats.versions()
    sweep(out=tmp_path, experiments=2)
    monkeypatch.setattr(formats, "versions", lambda: first | {"jax": "99"})
    for _ in range(2):
        sweep(out=tmp_path, if_changed="keep")
    assert json.loads(jc.load(tmp_path).attrs["config"])["versions"] == [
        first,
        first | {"jax": "99"},
    ]


def test_a_sweep_grows(tmp_path, runs):
    sweep(out=tmp_path, skew=1.0, experiments=2, policy="EpsilonGreedy(0.4, Every(5))")
    grown = sweep(out=tmp_path)
    assert sum(runs) == 32
    sweep(out=tmp_path)
    assert sum(runs) == 32
    same_numbers(grown, sweep())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "seed = 0, not 1"),
        ({"horizon": 300}, "horizon = 200"),
        ({"skew": 0.2}, "skew = 1.0"),
        ({"experiments": 2}, "4 experiments"),
        ({"policy": "CUCB()"}, "policy = EpsilonGreedy"),
        ({"baseline": "Greedy()"}, "baseline"),
        ({"checkpoints": 7}, "checkpoints"),
    ],
)
def test_another_configuration_is_refused(tmp_path, change, reason):
    sweep(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jc.InputError, match=reason):
        sweep(out=tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_strangers_files_are_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jc.InputError, match="holds other results"):
        sweep(out=tmp_path)
    assert contents(tmp_path) == {tmp_path / "summary.csv": b"mine"}


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_chunk_is_redone(tmp_path, damage, runs):
    whole = sweep(out=tmp_path)
    chunk = min((tmp_path / "chunks").iterdir())
    lost = np.load(chunk)["efficiency"].size
    data, middle = chunk.read_bytes(), chunk.stat().st_size // 2
    flipped = (
        data[:middle]
        + bytes(byte ^ 1 for byte in data[middle : middle + 200])
        + data[middle + 200 :]
    )
    chunk.write_bytes({"empty": b"", "cut": data[:middle], "flipped": flipped}[damage])
    (tmp_path / "results.nc").write_bytes(b"damaged too")
    with pytest.warns(UserWarning, match="1 damaged"):
        assert not jc.load(tmp_path).attrs["finished"]
    xr.testing.assert_identical(sweep(out=tmp_path), whole)
    assert sum(runs) == 32 + lost


def test_one_policy_keeps_both_its_labels():
    def labels(policy):
        return [
            entry.label
            for entry in described(None, {"policy": policy, "files": 12}).config.policies
        ]

    assert labels({"before": jc.Myopic(), "after": jc.Myopic()}) == ["before", "after"]
    assert labels(["Myopic()", "mine=Myopic()", "mine=Myopic()"]) == ["mine"]


def test_dry_run_stores_nothing(tmp_path, capsys):
    main(["sweep", *FLAGS, "--policy", POLICY, "--dry-run", "--out", str(tmp_path / "out")])
    printed = capsys.readouterr().out
    assert all(
        part in printed for part in ("40, 30%", "= 32 runs", "Time: about", "Memory: at most")
    )
    assert not list(tmp_path.iterdir())


def test_an_unused_gpu_is_mentioned(monkeypatch):
    monkeypatch.setattr(devices, "_advice_for_a_gpu", lambda: "install JAX for it")
    assert "a GPU that JAX cannot use" in devices.describe()


def test_labels_stay_text(tmp_path, monkeypatch):
    monkeypatch.undo()
    labels = ['=HYPERLINK("x")', r"../../$\bad$ _x"]
    policies = dict(
        zip(labels, [jc.EpsilonGreedy(e, jc.Every(5)) for e in (0.1, 0.4)], strict=True)
    )
    sweep(out=tmp_path / "a" / "b", policy=policies, title=r"$\oops$")
    with (tmp_path / "a" / "b" / "summary.csv").open() as file:
        assert {row["label"] for row in csv.DictReader(file)} == {"'" + labels[0], labels[1]}
    assert {path.parent for path in tmp_path.rglob("*.png")} == {tmp_path / "a" / "b" / "plots"}


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TOML.encode(),
        TOML.replace("\n", "\r\n").encode(),
        TOML.replace("\n", "\r").encode("cp1252"),
        TOML.replace("\n", "\r\n").encode("utf-16"),
        TOML.encode("utf-16-be"),
        TOML.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    ],
    ids=["BOM", "CRLF", "cp1252", "UTF-16", "UTF-16 without BOM", "no-break spaces"],
)
def test_files_as_people_save_them(tmp_path, saved):
    (tmp_path / "sweep.toml").write_bytes(saved)
    assert (
        described(tmp_path / "sweep.toml", {}).config
        == described(None, SETTINGS | {"title": "Café"}).config
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("experimnts = 3", "Did you mean 'experiments'"),
        ("seed = 1\ncapacity = 4%", "not valid TOML.* in 'capacity = 4%'"),
        ("format = 5", "Upgrade jaxcache"),
        ("skew = " + "[" * 100_000 + "]" * 100_000, "nests more than"),
        ("a" + ".a" * 100_000 + " = 1", "nests more than"),
        ("", "no settings"),
    ],
    ids=range(6),
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(jc.InputError, match=message):
        described(tmp_path / "sweep.toml", {})


def test_the_example_file_is_valid():
    assert len(described(ROOT / "sweeps" / "example.toml", {}).scenarios) == 6


def test_the_signatures_show_the_real_keywords_and_defaults():
    def defaults(function):
        return {name: each.default for name, each in inspect.signature(function).parameters.items()}

    assert defaults(jc.sweep).items() >= defaults(jc.Scenario.zipf).items()
    assert defaults(jc.sweep).items() >= {"experiments": 500, "horizon": 50_000}.items()
    wanted = {"catalogue": "seen", "feedback": "full", "experiments": 3, "capacity": "4%"}
    assert defaults(jc.replay).items() >= wanted.items()
    assert not {"settings", "files"} & defaults(jc.replay).keys()


LOG = {"id": [f"o{number % 7 * (number % 3)}" for number in range(200)], "size": [2, 3] * 100}


@pytest.mark.parametrize(
    ("feedback", "others"),
    [(None, {"LFU", "AdaptiveEviction", "LRU"}), ("hits", {"CostAwareUCB"})],
)
def test_a_replays_defaults_are_like_for_like(feedback, others):
    replay = described(
        None, {"log": jc.read_log(LOG), "period": 4, "capacity": 9, "feedback": feedback}
    )
    axes = replay.config.axes
    assert (axes["catalogue"], axes["feedback"]) == ("seen", feedback or "full")
    hindsight, *learners = replay.policies
    names = {type(policy).__name__ for policy in learners}
    assert names == {"AdaptiveUCB"} | others
    policies = [each for each in learners if isinstance(each, jc.Policy)]
    assert {repr(policy.solver) for policy in policies} == {"SkipMisfits()"}
    assert isinstance(hindsight, jc.BestFixed)


def test_one_solver_for_a_whole_sweep(tmp_path):
    flags = [*FLAGS, "--policy", POLICY, "--solver", "Greedy()", "--out", str(tmp_path)]
    main(["sweep", *flags])
    results = jc.load(tmp_path)
    assert results.solver.values.tolist() == ["Greedy()"] * 2
    same_numbers(results, sweep(policy=POLICY[:-1] + ", solver=Greedy())"))
    assert (results.hits.values != sweep().hits.values).any()


def test_one_solver_reaches_into_wrappers_and_spares_hindsight():
    ring = described(None, {"caches": 2, "files": 12, "solver": jc.Greedy()})
    assert {entry.solver for entry in ring.config.policies} == {"Greedy()"}
    replay = described(
        None, {"log": jc.read_log(LOG), "period": 4, "capacity": 9, "solver": "Greedy()"}
    )
    hindsight, *others = (each.solver for each in replay.policies if isinstance(each, jc.Policy))
    assert (hindsight, set(others)) == (jc.BestFixed().solver, {jc.Greedy()})
    with pytest.raises(jc.InputError, match="Give one solver"):
        described(None, {"solver": ["Greedy()", "Exact()"]})


def test_the_first_line_says_which_runs_pass_the_card_by(monkeypatch, capsys):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    jc.sweep(policy="Myopic()", files=12, capacity=40, horizon=200, experiments=4)
    assert (
        "except for 4 runs that go to the host's cores" in capsys.readouterr().err.splitlines()[0]
    )


def test_a_report_counts_towards_the_limit_of_a_sweep():
    class Wordy(jc.Myopic):
        def report(self, facts, state):
            return {"hit": state}

    with pytest.raises(jc.InputError, match="40,000 reported numbers"):
        jc.sweep(policy=Wordy(), files=40_000, capacity="4%")
