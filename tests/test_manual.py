"""The manual and the notebooks run as written. `mkdocs build --strict` checks its links."""

import importlib
import re
import runpy
import shlex

import pytest
import tyro
from matplotlib import pyplot
from support import ROOT, environment

import jaxcache as jc
from jaxcache import cli

PAGES = {path.name: path for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]}
NOTEBOOKS = sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))
EXTRAS = {"replay.md": "libcachesim", "env.md": "gymnasium"}


def text_of(page):
    return PAGES[page].read_text("utf-8")


def code_of(page, language="python"):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)
    return "\n".join(blocks)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(plateau|no better|at its bound)")
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)))
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    if page in EXTRAS:
        pytest.importorskip(EXTRAS[page])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "blocks.py").write_text(code_of(page), "utf-8")
    runpy.run_path("blocks.py")
    pyplot.close("all")
    assert not re.search(r"\bnan\b", capsys.readouterr().out.lower())


def documented_commands():
    for page in PAGES:
        lines = code_of(page, "sh").replace("\\\n", " ")
        yield from re.findall(r"(?:^|\| )jaxcache (.*)", lines, re.MULTILINE)


@pytest.mark.parametrize("line", list(documented_commands()))
def test_commands_parse(line):
    command, *arguments = shlex.split(line, comments=True)
    module = importlib.import_module(f"jaxcache.cli.{command}")
    flags = getattr(module, cli._COMMANDS[command][0])
    tyro.cli(flags, args=arguments, config=(tyro.conf.OmitArgPrefixes,))


def test_the_reference_lists_the_public_names_and_no_others():
    first_cells = re.findall(r"^\| (`.*?) \|", text_of("api.md"), re.MULTILINE)
    listed = set(re.findall(r"`(\w+)`", "".join(first_cells)))
    public = {*jc.__all__, *jc.plots.__all__, *jc.theory.__all__, *jc.tuning.__all__}
    assert listed == public - {"__version__"}


def test_the_reference_has_todays_docstrings():
    pytest.importorskip("gymnasium")
    written = runpy.run_path(str(ROOT / "docs" / "reference.py"))["page"]()
    assert text_of("api.md") == written, "Run python docs/reference.py."


@pytest.mark.parametrize("page", ["README.md", "CHANGELOG.md"])
def test_links_of_the_pages_outside_the_site(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = ROOT / (target or page)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in anchors


@pytest.mark.parametrize("page", PAGES)
def test_tables_render(page):
    for table in re.findall(r"(?:^\|.*\n)+", text_of(page), re.MULTILINE):
        header, rule, *rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in table.splitlines())
        assert {cell.strip(" :") for cell in rule} == {"---"}
        assert {len(row) for row in [rule, *rows]} == {len(header)}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebooks_run(name, tmp_path):
    nbclient = pytest.importorskip("nbclient")
    nbformat = pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    variables = environment() | {"JAXCACHE_SMALL": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    nbclient.NotebookClient(notebook).execute(cwd=tmp_path, env=variables)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
