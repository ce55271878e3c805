"""The shape of the source: no import circles, and no reaching into another module."""

import ast
import graphlib
import subprocess
import sys

from support import ROOT

import jaxcache as jc

PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "jaxcache").rglob("*.py")
}
TREES = {
    name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for name, path in PATHS.items()
}
LAYERS = [
    "__init__ __main__",
    "cli",
    "core",
    "studies",
    "sweeps tuning",
    "plots theory",
    "report",
    "env",
    "engine",
    "bounds",
    "logs",
    "store",
    "rules",
    "policies",
    "model",
    "solvers",
    "backend spec faults",
    "checks intervals interrupts",
    "errors version",
]
PYTHONS_OWN = {"_replace", "_asdict", "_fields", "_make", "_exit"}  # Public, despite their looks.


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcache"):
            yield from ((node.module, alias.name) for alias in node.names)


def imports_that_run(tree):
    """Not those that serve only annotations."""
    for node in tree.body:
        if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imports(node)


def test_no_import_circles():
    graph = {
        name: {
            f"{module}.{member}" if f"{module}.{member}" in TREES else module
            for module, member in imports_that_run(tree)
        }
        for name, tree in TREES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_module_reads_the_underscore_names_of_another():
    for name, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", getattr(node, "id", "")) for node in stored}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} | {
            each for _, each in imports(tree)
        }
        private = {
            each
            for each in used - own - PYTHONS_OWN
            if each.startswith("_") and not each.endswith("__")
        }
        assert not private, name


def test_each_folder_imports_only_from_those_below_it():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for name, tree in TREES.items():
        own = [*name.split("."), "__init__"][1]
        for module, member in imports(tree):
            other = [*module.split("."), member][1]
            assert other == own or depth[other] > depth[own], f"{name} imports {other}"


def test_help_and_version_do_not_import_jax():
    code = """
import sys
from jaxcache.cli import main
main(["--help"])
main(["--version"])
assert not {"jax", "numpy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_the_package_gives_each_public_name():
    assert all(getattr(jc, name) is not None for name in jc.__all__)
