"""A sweep's folder gives the right numbers or none, and loses nothing, whatever happens to it."""

import dataclasses
import errno
import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from support import ROOT, environment

import jaxcache as jc
from jaxcache.engine import tiles
from jaxcache.store import formats
from jaxcache.sweeps import api, estimate, folder, settings
from jaxcache.sweeps.folder import read_config

pytestmark = pytest.mark.usefixtures("drawn")

FIXTURES = ROOT / "tests" / "fixtures"
SETTINGS = {
    "files": 12,
    "horizon": 200,
    "experiments": 4,
    "skew": [0.3, 1.0],
    "policy": "EpsilonGreedy(0.1, Every(5))",
}


def sweep(out=None, **changes):
    return jc.sweep(**SETTINGS | changes, out=out, progress=False)


def contents(out, pattern="*"):
    return {path.name: path.read_bytes() for path in out.rglob(pattern) if path.is_file()}


def test_chunks_of_another_seed_are_set_aside(tmp_path):
    own = sweep(tmp_path / "0")
    sweep(tmp_path / "1", seed=1)
    shutil.copytree(tmp_path / "1" / "chunks", tmp_path / "0" / "chunks", dirs_exist_ok=True)
    (tmp_path / "0" / "results.nc").unlink()
    with pytest.warns(UserWarning, match="1 from another sweep"):
        assert jc.load(tmp_path / "0").efficiency.count() == 0
    xr.testing.assert_identical(sweep(tmp_path / "0"), own)
    assert contents(tmp_path / "0" / "set-aside", "*.npz") == contents(tmp_path / "1", "*.npz")


def test_an_older_description_costs_no_chunk(tmp_path, runs):
    small = sweep(tmp_path)
    older = (tmp_path / "sweep.json").read_bytes()
    large = sweep(tmp_path, experiments=8)
    (tmp_path / "sweep.json").write_bytes(older)
    xr.testing.assert_identical(sweep(tmp_path), small)
    xr.testing.assert_identical(sweep(tmp_path, experiments=8), large)
    assert sum(runs) == 16


def test_any_flipped_bit_in_the_results_is_caught(tmp_path):
    whole = sweep(tmp_path)
    sound = (tmp_path / "results.nc").read_bytes()
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc", engine="h5netcdf"), whole)
    label = sound.index(np.float64(0.3).tobytes()) + 6
    for place in [
        label,
        len(sound) - 1,
        *np.random.default_rng(0).integers(len(sound) - 100, size=30),
    ]:
        (tmp_path / "results.nc").write_bytes(
            sound[:place] + bytes([sound[place] ^ 4]) + sound[place + 1 :]
        )
        xr.testing.assert_identical(jc.load(tmp_path), whole)
        with pytest.raises(jc.InputError, match="is damaged"):
            jc.load(tmp_path / "results.nc")


@pytest.mark.parametrize("library", ["jaxcache", "jaxlib"])
def test_after_an_upgrade_runs_are_refused_kept_or_redone(tmp_path, monkeypatch, runs, library):
    def upgrade(version, installed=formats.versions()):  # noqa: B008
        monkeypatch.setattr(formats, "versions", lambda: installed | {library: version})

    whole = sweep(tmp_path)
    before = contents(tmp_path)
    upgrade("98")
    with pytest.raises(jc.InputError, match=r"EpsilonGreedy.*a library's version.*--if-changed"):
        sweep(tmp_path, experiments=8)
    assert contents(tmp_path) == before

    xr.testing.assert_equal(sweep(tmp_path, if_changed="keep"), whole)
    xr.testing.assert_equal(sweep(tmp_path), whole)  # The folder remembers the answer.
    assert sum(runs) == 8
    assert contents(tmp_path, "*.npz").items() <= before.items()

    upgrade("99")
    with pytest.raises(jc.InputError, match="--if-changed"):
        sweep(tmp_path)
    xr.testing.assert_equal(sweep(tmp_path, if_changed="redo"), whole)
    assert sum(runs) == 16
    assert contents(tmp_path / "set-aside").keys() >= {"results.nc", "summary.csv"}


def test_a_grown_sweep_in_other_batches_runs_only_what_is_new(tmp_path, monkeypatch, runs):
    sweep(tmp_path)
    limits = tiles.local_limits()
    monkeypatch.setattr(tiles, "local_limits", lambda: limits._replace(cells=4 * 400))
    policies = ["EpsilonGreedy(0.3, Every(5))", SETTINGS["policy"]]
    grown = {"experiments": 6, "skew": [0.1, 0.3, 1.0], "policy": policies}
    results = sweep(tmp_path, **grown)
    assert max(runs[1:]) <= 4
    assert sum(runs) == 2 * 3 * 6
    np.testing.assert_array_equal(results.hits, sweep(**grown).hits)


@pytest.mark.parametrize("code", ["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def test_a_file_system_without_locks_still_stores_and_resumes(tmp_path, monkeypatch, runs, code):
    def flock(*arguments):
        raise OSError(getattr(errno, code), "No locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    (tmp_path / ".lock").touch()  # As a killed run leaves it.
    with pytest.warns(UserWarning, match="has no locks"):
        sweep(tmp_path)
        grown = sweep(tmp_path, experiments=8)
    assert sum(runs) == 16
    xr.testing.assert_identical(jc.load(tmp_path), grown)


def test_a_folder_that_is_in_use_is_refused(tmp_path):
    with folder.locked(tmp_path), pytest.raises(jc.InputError, match="Another run is using"):
        sweep(tmp_path)


def test_a_dry_run_times_no_compilation(tmp_path, monkeypatch):
    """The clock here counts the programs that have been made, so the estimate must be 0."""
    programs = []

    def lower(self, *arguments, lower=jax.stages.Traced.lower, **options):
        programs.append(self)
        return lower(self, *arguments, **options)

    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    monkeypatch.setattr(jax.stages.Traced, "lower", lower)
    monkeypatch.setattr(estimate, "time", SimpleNamespace(perf_counter=lambda: len(programs)))
    changes = {"horizon": 4000, "checkpoints": 2, "baseline": "Greedy()"}
    told = estimate.dry_run(api.described(None, SETTINGS | changes), tmp_path)
    assert len(programs) >= 2  # Each of the two horizons has its own.
    assert "Time: about 00:00 and compiling" in told


STORED_AGAIN = """
import sys, jax, jaxcache as jc
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
jc.sweep(**{}, out=sys.argv[1])
assert not [name for name in events if "backend_compile" in name], events
assert "matplotlib" not in sys.modules
"""


@pytest.mark.slow
def test_a_stored_sweep_compiles_draws_and_writes_nothing(tmp_path):
    def times():
        files = [path for path in tmp_path.rglob("*") if path.is_file() and path.name != ".lock"]
        return {path: path.stat().st_mtime_ns for path in files}

    sweep(tmp_path)
    before = times()
    code = STORED_AGAIN.format(SETTINGS)
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    assert times() == before


def test_the_report_follows_the_results(tmp_path, drawn):
    for experiments, title, count in [(4, "", 1), (4, "", 1), (4, "new", 2), (8, "new", 3)]:
        sweep(tmp_path, experiments=experiments, title=title)
        assert len(drawn) == count
    assert ",200,8,0," in (tmp_path / "summary.csv").read_text()


EDITED_AFTER_IMPORT = """
import pathlib, jaxcache as jc
jc.Neural  # Names are imported when they are first used.
path = pathlib.Path(jc.__file__).parent / "policies" / "neural.py"
path.write_text(path.read_text() + "_OFFSET = -400.0\\n")
from jaxcache.sweeps import report
report.save_overview = lambda *arguments: None
jc.sweep(**{}, out="out")
"""


@pytest.mark.slow
def test_a_file_that_was_edited_after_the_import_is_noticed(tmp_path):
    shutil.copytree(ROOT / "jaxcache", tmp_path / "jaxcache")
    code = EDITED_AFTER_IMPORT.format(SETTINGS | {"policy": "Neural(hidden=0)"})
    options = {"cwd": tmp_path, "env": environment(), "capture_output": True, "text": True}
    subprocess.run([sys.executable, "-c", code], check=True, **options)
    assert "have changed" in subprocess.run([sys.executable, "-c", code], **options).stderr


def test_a_changed_scenario_is_refused(tmp_path):
    def sweep_of(**options):
        scenario = jc.Scenario.zipf(12, skew=0.3, **options)
        return sweep(tmp_path, scenario=scenario, files=None, skew=None)

    sweep_of()
    for change in ({"capacity": 40}, {"feedback": "full"}, {"layout": "cyclic"}):
        with pytest.raises(jc.InputError, match="or its scenario have changed"):
            sweep_of(**change)


def test_a_later_setting_can_become_an_axis(monkeypatch):
    old = read_config(FIXTURES / "chunks2")
    monkeypatch.setitem(settings.UNSAID, "later", 1)
    grown, moved = (
        dataclasses.replace(old, axes=old.axes | {"later": each}) for each in ([1, 2], 2)
    )
    assert list(grown.conflicts(old)) == []
    assert grown.point_names()[::2] == old.point_names()
    assert list(moved.conflicts(old)) == ["it has later = 1, which this sweep lacks"]


def test_a_shorter_horizon_extends_a_sweep(tmp_path):
    first = sweep(tmp_path)
    grown, short = sweep(tmp_path, horizon=[200, 20]), sweep(horizon=20)
    np.testing.assert_array_equal(grown.regret.sel(horizon=200), first.regret)
    assert grown.t.sel(horizon=20).values.tolist() == [*range(1, 21), *[20] * 30]
    np.testing.assert_array_equal(
        grown.hits.sel(horizon=20), short.hits.isel(checkpoint=[*range(20), *[19] * 30])
    )
    xr.testing.assert_identical(sweep(tmp_path, horizon=[200, 20]), grown)


def test_a_cell_that_cannot_work_is_left_out(tmp_path, capsys, monkeypatch):
    monkeypatch.undo()
    results = sweep(tmp_path, policy="LFU()", feedback=["hits", "full"], skew=1)
    assert capsys.readouterr().err.count("LFU(Every(10)) is left out") == 1
    assert results.efficiency.count(["policy", "experiment"]).values.tolist() == [0, 4]
    (tmp_path / "results.nc").unlink()
    assert results.attrs["finished"] == jc.load(tmp_path).attrs["finished"] == 1


def test_sizes_as_a_table_are_an_axis():
    sizes = (
        api.described(None, SETTINGS | {"sizes": np.array([[1, 2], [0.1, 3]])}).scenarios[1].sizes
    )
    assert sizes[:3].tolist() == [0.1, 3, 0.1]


def test_a_description_with_a_key_missing_or_mistyped(tmp_path):
    stored = json.loads((FIXTURES / "format1" / "finished" / "sweep.json").read_text())
    faulty = [{name: value for name, value in stored.items() if name != key} for key in stored]
    faulty += [stored | {key: "x"} for key in stored.keys() - {"title", "baseline"}]
    faulty += [stored | {key: [{}]} for key in ("points", "policies")]
    for content in faulty:
        (tmp_path / "sweep.json").write_text(json.dumps(content))
        with pytest.raises(jc.InputError):
            jc.load(tmp_path)
