"""What a release promises: its interface, its stored files, and a light import."""

import ast
import json
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.errors import import_extra

STORED = ROOT / "tests" / "fixtures" / "format1"
API = runpy.run_path(ROOT / "docs" / "write_api.py")
LAYERS = [
    "__main__ __init__",
    "cli",
    "paper",
    "sweeps tuning",
    "plots",
    "analysis",
    "logs theory live",
    "running",
    "policies store",
    "core",
    "demand solvers",
    "backend parts",
    "checks",
    "errors version",
]


def interface(capsys):
    lines = [name + API["signature"](thing) for name, thing in (*API["public"](), *API["returned"]())]
    lines.append("Scenario: " + " ".join(name for name in vars(jc.Scenario.zipf()) if not name.startswith("_")))
    for command in ("sweep", "paper", "plot", "tune", "inspect", "replay"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        entries = re.findall(r"^\W*?(--?\w[\w-]*(?:, -[\w-]+)*)", capsys.readouterr().out, re.MULTILINE)
        flags = set(", ".join(entries).split(", ")) - {"-h"}
        lines.append(f"jaxcache {command} {' '.join(sorted(flags))}")
    return lines


def test_the_interface_is_pinned(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    assert interface(capsys) == (ROOT / "tests" / "fixtures" / "interface.txt").read_text("utf-8").splitlines()


def test_the_reference_is_current():
    assert API["PAGE"].read_text("utf-8") == API["page"](), "Run: python docs/write_api.py"


def test_imports_run_one_way():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "jaxcache").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxcache").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcache"):
                for other in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert other == own or depth[other] > depth[own], f"{path} imports {other}"


def test_importing_is_light_and_sets_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxcache
assert dict(jax.config.values) == before
jax.config.update("jax_num_cpu_devices", 3)  # This fails once JAX has started.
assert not {"matplotlib", "xarray", "pandas", "pyarrow", "dask", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jc.InputError, match=r"pip install '\.\[cluster\]'"):
        import_extra("distributed", "cluster")


def test_version(capsys):
    main(["--version"])
    assert capsys.readouterr().out == f"jaxcache {jc.__version__}\n"


def test_a_finished_sweep_opens(tmp_path):
    results, table = jc.load(STORED / "finished"), pd.read_csv(STORED / "finished" / "summary.csv")
    pd.testing.assert_frame_equal(jc.summarize(results)[table.columns], table, check_dtype=False, rtol=1e-6)
    shutil.copytree(STORED / "finished", tmp_path / "chunks", ignore=shutil.ignore_patterns("*.nc"))
    xr.testing.assert_equal(jc.load(tmp_path / "chunks"), results)


@pytest.mark.usefixtures("quick_compile")
def test_a_half_finished_sweep_goes_on_from_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcache.sweeps.run.save_overview", lambda *arguments: None)
    folder = shutil.copytree(STORED / "half-finished", tmp_path / "sweep")
    assert jc.load(folder).efficiency.count() == 24
    resumed, finished = jc.sweep(STORED / "sweep.toml", out=folder, progress=False), jc.load(STORED / "finished")
    np.testing.assert_array_equal(resumed.hits, finished.hits)
    np.testing.assert_allclose(resumed.efficiency, finished.efficiency, rtol=1e-5)


def test_a_tuned_policy_opens(tmp_path):
    tuned, stored = jc.tuning.Tuned.load(STORED / "tuned.json"), json.loads((STORED / "tuned.json").read_text())
    assert isinstance(tuned.policy, jc.EpsilonGreedy)
    tuned.save(tmp_path)
    assert json.loads((tmp_path / "tuned.json").read_text()).items() >= (stored | {"format": 1}).items()


@pytest.mark.parametrize(
    ("name", "opened", "opener"),
    [
        ("half-finished/sweep.json", "half-finished", jc.load),
        ("tuned.json", "tuned.json", jc.tuning.Tuned.load),
    ],
)
def test_a_newer_format_is_refused(tmp_path, name, opened, opener):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    (folder / name).write_text((folder / name).read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(jc.InputError, match=r"has format 2.*Upgrade jaxcache"):
        opener(folder / opened)


def test_newer_netcdf_is_refused(tmp_path):
    jc.load(STORED / "finished").assign_attrs(format=2).to_netcdf(tmp_path / "results.nc", engine="h5netcdf")
    with pytest.raises(jc.InputError, match="Upgrade jaxcache"):
        jc.load(tmp_path / "results.nc")
