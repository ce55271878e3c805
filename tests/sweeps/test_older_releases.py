"""What releases 0.1 to 0.3 stored opens whole and keeps its meaning. It does not resume."""

import json
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.spec.parameters import CLASSES
from jaxcache.store.migrations import migrate
from jaxcache.studies import benchmark_report
from jaxcache.sweeps.api import described

pytestmark = pytest.mark.usefixtures("drawn")

FIXTURES = ROOT / "tests" / "fixtures"
FORMAT_3 = FIXTURES / "format3"
FINISHED = [
    *(f"format1/{name}" for name in ("finished", "count-table")),
    *(f"format2/{name}" for name in ("own", "array", "rates", "replay", "numbered")),
    *(f"format3/{name}" for name in ("finished", "replay")),
    "adaptive2/sweep",
]
HALF_FINISHED = {
    "format1/half-finished": "format1",
    "chunks2": "format1",
    "format3/half-finished": "format3",
}
BENCHMARKS = [
    ROOT / "tests" / "studies" / "benchmark-0.2",
    FORMAT_3 / "standard-1",
    FORMAT_3 / "standard-2",
]
OLDER = r"from an older release.*Choose another --out"


class Subclass(jc.MCUCBSC):
    """The files of format 3 name this class."""


@pytest.fixture(scope="module")
def own():
    return runpy.run_path(FIXTURES / "format2" / "own.py")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", FINISHED)
def test_results_and_chunks_open_whole_and_alike(tmp_path, own, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "old")
    whole = jc.load(folder / "results.nc")
    raw = xr.load_dataset(folder / "results.nc", engine="h5netcdf")
    xr.testing.assert_equal(whole.reset_coords(drop=True), raw.reset_coords(drop=True))
    assert whole.coords.keys() >= {*raw.coords, "solver", "priced", "replayed"}
    assert whole.replayed == ("period" in raw.coords)
    (folder / "results.nc").unlink()
    xr.testing.assert_equal(jc.load(folder), whole)


def test_results_name_the_solvers_that_they_had(own):
    solvers = jc.load(FIXTURES / "format2" / "own").solver.values.tolist()
    assert solvers == ["Greedy()", "SkipMisfits()"]
    for name in ("format1", "format3"):
        solvers = jc.load(FIXTURES / name / "finished").solver.values
        assert set(solvers) == {"Greedy()"}


@pytest.mark.parametrize(("name", "release"), HALF_FINISHED.items())
def test_a_half_finished_sweep_opens_and_does_not_resume(tmp_path, name, release):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "old")
    half, whole = jc.load(folder), jc.load(FIXTURES / release / "finished")
    assert half.efficiency.count() == {"format1": 24, "format3": 4}[release]
    assert not half.attrs["finished"]
    np.testing.assert_array_equal(half.hits.fillna(whole.hits), whole.hits)
    before = contents(folder)
    for if_changed in ("refuse", "redo", "keep"):
        with pytest.raises(jc.InputError, match=OLDER):
            jc.sweep(FIXTURES / release / "sweep.toml", out=folder, if_changed=if_changed)
    assert contents(folder) == before


def test_a_sweep_file_gives_its_old_numbers_beside_its_old_folder(tmp_path, monkeypatch):
    old = shutil.copytree(FORMAT_3 / "half-finished", tmp_path / "results" / "sweep-0")
    before = contents(old)
    monkeypatch.chdir(tmp_path)
    main(["sweep", str(FORMAT_3 / "sweep.toml")])
    (new,) = set(old.parent.iterdir()) - {old}
    np.testing.assert_array_equal(jc.load(new).hits, jc.load(FORMAT_3 / "finished").hits)
    assert contents(old) == before


def test_a_sweep_that_0_3_resumed_from_0_2_opens(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "half-finished", tmp_path / "old")
    config = json.loads((folder / "sweep.json").read_text())
    config["defaults"] = {"catalogue": "known"}
    config["policies"][0]["spec"] = "MCUCBSC(Every(10), solver=Greedy())"
    (folder / "sweep.json").write_text(json.dumps(config))
    xr.testing.assert_identical(jc.load(folder), jc.load(FORMAT_3 / "half-finished"))


@pytest.mark.parametrize(
    ("format", "expected"),
    [(1, ("known", "hits", "Greedy()")), (3, ("seen", "full", "SkipMisfits()"))],
)
def test_a_sweep_files_format_gives_its_defaults(tmp_path, own, format, expected):
    assert CLASSES["Popular"] is own["Popular"]
    shutil.copy(FIXTURES / "format2" / "log.csv", tmp_path)
    path = tmp_path / "log.toml"
    path.write_text(f"format = {format}\nlog = 'log.csv'\npolicy = 'a=Popular()'")
    config = described(path, {}).config
    entry = config.policies[1]
    assert (config.axes["catalogue"], config.axes["feedback"], entry.solver) == expected
    assert entry.label == "a"


@pytest.mark.parametrize(
    ("stored", "written_out"),
    [
        ("MCUCBSC(Every(10))", "MCUCBSC(Every(10), solver=Greedy(), start=None)"),
        ("Subclass(start='packed')", "Subclass(start='packed', solver=Greedy())"),
        ("a=Independent(Myopic())", "a=Independent(Myopic(solver=Greedy()))"),
        ("EpsilonGreedy(solver=Exact())", "EpsilonGreedy(solver=Exact())"),
        ("AdaptiveUCB()", "AdaptiveUCB()"),
    ],
)
def test_the_defaults_of_the_papers_policies_are_written_out(stored, written_out):
    assert migrate("policy", {"format": 3, "policy": stored}, "")["policy"] == written_out


@pytest.mark.parametrize("name", ["ucb", "epsilon", "own"])
def test_a_saved_policy_decides_as_it_did_on_drawn_demand_and_on_a_log(name):
    expected = json.loads((FORMAT_3 / "expected.json").read_text())[name]["hits"]
    policy = jc.load_policy(FORMAT_3 / f"{name}.json")
    drawn = jc.simulate(jc.Scenario.zipf(12, 40), policy, 100, 4)
    replayed = jc.simulate(jc.read_log(FORMAT_3 / "log.csv").scenario(10, 12), policy, None, 4)
    assert [run.hits[:, -1].tolist() for run in (drawn, replayed)] == expected


@pytest.mark.parametrize("name", ["ucb", "epsilon", "own"])
def test_a_controller_decides_as_it_would_have(name):
    controller = jc.Controller.restore(FORMAT_3 / f"controller-{name}.json")
    for held in json.loads((FORMAT_3 / "expected.json").read_text())[name]["held"]:
        controller.report(dict.fromkeys(controller.cached, 1))
        assert "".join(sorted(controller.cached)) == held


def test_a_tuned_policy_opens_with_its_evidence():
    stored = json.loads((FORMAT_3 / "tuned" / "tuned.json").read_text())
    tuned = jc.tuning.Tuned.load(FORMAT_3 / "tuned")
    assert tuned.start == jc.EpsilonGreedy(0.1, jc.Every(5), solver=jc.Greedy())
    assert tuned.policy.solver == jc.Greedy()
    assert tuned.policy == jc.load_policy(FORMAT_3 / "tuned")
    assert (tuned.setup, tuned.after._asdict()) == (stored["setup"], stored["after"])
    assert [visit._asdict() for visit in tuned.history] == stored["history"]


@pytest.mark.parametrize("stored", BENCHMARKS, ids=lambda path: path.name)
def test_a_benchmark_opens_and_plots_and_does_not_resume(tmp_path, stored):
    out = shutil.copytree(stored, tmp_path / "old")
    before = contents(out)
    with pytest.raises(jc.InputError, match=OLDER):
        jc.benchmark("Myopic()", only=True, scenario="adversarial", out=out)
    assert contents(out) == before
    main(["plot", str(out)])
    assert (out / "benchmark.png").exists()
    benchmark_report.write(benchmark_report.stored(out), out)
    was, now = (pd.read_csv(place / "benchmark.csv") for place in (stored, out))
    # On a log, an interval was once over blocks of time.
    on_a_log = was.scenario.isin(benchmark_report.read_index(out).logs)
    intervals = was.columns[was.columns.str.endswith("_ci95")]
    now[intervals] = now[intervals].astype(float).mask(on_a_log, was[intervals], axis=0)
    pd.testing.assert_frame_equal(now[was.columns], was, rtol=1e-4, check_dtype=False)


def test_results_without_a_checksum_yield_to_their_chunks(tmp_path):
    folder = shutil.copytree(FIXTURES / "format1" / "finished", tmp_path / "sweep")
    sound = (folder / "results.nc").read_bytes()
    whole = jc.load(folder / "results.nc")
    damaged = sound.replace(np.float64(0.2).tobytes(), np.float64(0.3).tobytes())
    (folder / "results.nc").write_bytes(damaged)
    xr.testing.assert_equal(jc.load(folder), whole)
    (folder / "results.nc").write_bytes(sound)
    shutil.rmtree(folder / "chunks")
    xr.testing.assert_equal(jc.load(folder), whole)


def test_the_digests_of_data_stay_as_they_are():
    """Were one to change, every stored sweep that has it would be refused."""
    log = jc.read_log({"id": ["a", "b", "a"], "time": [0, 30, 90], "size": [10, 90, 10]})
    stored = json.loads((FIXTURES / "format1" / "marks.json").read_text())
    sources = {
        "log": {"log": log, "catalogue": "known"},
        "catalogue": {"sizes": [1, 2], "popularity": [3, 1]},
    }
    for name, settings in sources.items():
        config = described(None, settings | {"policy": "Myopic()", "capacity": 90}).config
        assert config.sources == {name: stored[name]}
