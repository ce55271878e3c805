"""What a release promises: its interface, its stored files, and a light import."""

import ast
import functools
import inspect
import json
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from support import ROOT

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.env.controller import Changes
from jaxcache.env.env import Observation
from jaxcache.errors import import_extra
from jaxcache.logs.fit import Fit
from jaxcache.logs.log import Skipped
from jaxcache.store.migrations import FORMAT
from jaxcache.tuning.objective import Gradient
from jaxcache.tuning.search import Visit
from jaxcache.tuning.tuned import CurvePoint, Estimate

STORED = ROOT / "tests" / "fixtures" / "format1"
RETURNED = {
    "Changes": Changes,
    "Estimate": Estimate,
    "Fit": Fit,
    "Gradient": Gradient,
    "Observation": Observation,
    "Point": CurvePoint,
    "Skipped": Skipped,
    "Visit": Visit,
}


def offered(name, capsys):
    """What a pinned name offers today: a set of flags or attributes, or a signature."""
    if name == "Scenario:":
        return set(vars(jc.Scenario.zipf()))
    if name.startswith("jaxcache "):
        with pytest.raises(SystemExit):
            main([name.split()[1], "--help"])
        return set(re.findall(r"--\w[\w-]*", capsys.readouterr().out))
    owner, *members = name.split(".")
    thing = functools.reduce(getattr, members, RETURNED.get(owner) or getattr(jc, owner))
    if not callable(thing) or thing is jc.InputError:
        return None
    kept = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    # What marks a missing default has an address.
    return entry(name + re.sub(r"<[^>]*>", "...", str(inspect.Signature(kept))))[1]


def entry(line):
    """A line's name, and what it offers: a set of flags or attributes, a signature, or nothing."""
    if listed := re.fullmatch(r"(jaxcache \w+|\w+:) (.*)", line):
        return listed[1], set(listed[2].split())
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, None
    return name, inspect.signature(eval(f"lambda {with_defaults_as_text(rest[:-1])}: None"))


def with_defaults_as_text(parameters):
    arguments = ast.parse(f"lambda {parameters}: None", mode="eval").body.args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [default and ast.Constant(ast.unparse(default)) for default in defaults]
    return ast.unparse(arguments)


def keeps(old, new):
    """Whether every call that `old` took means the same to `new`."""
    if not (isinstance(old, inspect.Signature) and isinstance(new, inspect.Signature)):
        return old <= new if isinstance(old, set) else old is new
    now = list(new.parameters.values())
    matched = []
    for place, was in enumerate(old.parameters.values()):
        if was.kind is was.POSITIONAL_ONLY:
            found = [p for p in now[place : place + 1] if p.kind <= p.POSITIONAL_OR_KEYWORD]
        elif was.kind is was.POSITIONAL_OR_KEYWORD:
            found = [p for p in now[place : place + 1] if (p.name, p.kind) == (was.name, was.kind)]
        elif was.kind is was.KEYWORD_ONLY:
            found = [
                p
                for p in now
                if p.name == was.name and p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)
            ]
        elif was.kind is was.VAR_KEYWORD:  # Its keywords may now be written out.
            continue
        else:
            found = [p for p in now if p.kind is was.kind]
        if not found or was.default not in (was.empty, found[0].default):
            return False
        matched += found
    return all(
        p in matched or p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        for p in now
    )


def test_the_interface_only_grows(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    pinned = (ROOT / "tests" / "fixtures" / "interface.txt").read_text("utf-8").splitlines()
    entries = dict(map(entry, pinned))
    now = {name: offered(name, capsys) for name in entries}
    broken = [f"{name}{now[name]}" for name, old in entries.items() if not keeps(old, now[name])]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("new", "grown"),
    [
        ("f(a, b=1, *, d=0, c=G())", True),
        ("f(a=0, b=1, d=2, *, c=G(), **more)", True),
        ("f(a, b=1, c=G())", True),
        ("f", False),
        ("f(a, b=1)", False),
        ("f(x, b=1, *, c=G())", False),
        ("f(a, d=0, b=1, *, c=G())", False),
        ("f(a, b, *, c=G())", False),
        ("f(a, b=2, *, c=G())", False),
        ("f(a, b=1, *, c=G(), d)", False),
        ("f(a, *, b=1, c=G())", False),
    ],
)
def test_growth_passes_and_a_break_does_not(new, grown):
    assert keeps(entry("f(a, b=1, *, c=G())")[1], entry(new)[1]) == grown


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
    summary = jc.summarize(results)
    # This interval now allows for the choice of the best learner.
    assert (summary.difference_ci95 >= table.pop("difference_ci95")).all()
    pd.testing.assert_frame_equal(summary[table.columns], table, check_dtype=False, rtol=1e-6)
    shutil.copytree(STORED / "finished", tmp_path / "chunks", ignore=shutil.ignore_patterns("*.nc"))
    xr.testing.assert_equal(jc.load(tmp_path / "chunks"), results)


def test_a_tuned_policy_opens(tmp_path):
    tuned, stored = (
        jc.tuning.Tuned.load(STORED / "tuned.json"),
        json.loads((STORED / "tuned.json").read_text()),
    )
    assert isinstance(tuned.policy, jc.EpsilonGreedy)
    tuned.save(tmp_path)
    # The solver was a default when the file was written.
    specs = {key: stored[key][:-1] + ", solver=Greedy())" for key in ("policy", "start")}
    assert (
        json.loads((tmp_path / "tuned.json").read_text()).items()
        >= (stored | specs | {"format": FORMAT}).items()
    )


@pytest.mark.parametrize(
    ("name", "opened", "opener"),
    [
        ("half-finished/sweep.json", "half-finished", jc.load),
        ("tuned.json", "tuned.json", jc.tuning.Tuned.load),
    ],
)
def test_a_newer_format_is_refused(tmp_path, name, opened, opener):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    (folder / name).write_text((folder / name).read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(jc.InputError, match=r"has format 99.*Upgrade jaxcache"):
        opener(folder / opened)


def test_newer_netcdf_is_refused(tmp_path):
    jc.load(STORED / "finished").assign_attrs(format=FORMAT + 1).to_netcdf(
        tmp_path / "results.nc", engine="h5netcdf"
    )
    with pytest.raises(jc.InputError, match="Upgrade jaxcache"):
        jc.load(tmp_path / "results.nc")
