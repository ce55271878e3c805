"""Figures for a paper, of any measure, in the user's own style."""

import io
import shutil

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from report.made_up import each_period, efficiency_of, of_a_network, swept
from support import ROOT

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.report import style
from jaxcache.report.overview import save_overview
from jaxcache.studies import paper as report

PERIODS = each_period(skew=[0.2, 1.0])
RESULTS = swept(PERIODS)
ONE = RESULTS.isel(skew=0)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture
def saved(monkeypatch):
    figures = {}
    monkeypatch.setattr(style, "save", lambda figure, path: figures.update({path.name: figure}))
    return figures


def heights(ax):
    return np.array([line.get_ydata() for line in ax.lines])


@pytest.mark.parametrize(
    ("window", "ends"), [(None, [25, 50, 75, 100]), (50, [50, 75, 100]), (26, [25, 50, 75, 100])]
)
def test_measures_over_time(window, ends):
    length = {None: 100, 50: 50, 26: 25}[window]
    spans = [PERIODS.isel(skew=0).sel(period_=slice(end - length + 1, end)) for end in ends]
    for name, of in {
        "efficiency": lambda span: 100 * efficiency_of(span),
        "object_hit_ratio": lambda span: (
            100 * span.hits.sum("period_") / span.total_requests.sum("period_")
        ),
        "regret": lambda span: span.regret.sum("period_"),
    }.items():
        ax = jc.plots.over_time(ONE, name, window=window)
        np.testing.assert_allclose(heights(ax).T, [of(span).mean("experiment") for span in spans])
        assert list(ax.lines[0].get_xdata()) == ends
        assert (f"last {length} periods" in ax.get_ylabel()) == bool(window)


def test_an_early_checkpoint_gives_early_numbers():
    early, wanted = (
        RESULTS.isel(checkpoint=slice(1)),
        efficiency_of(PERIODS.isel(period_=slice(25))).mean("experiment"),
    )
    ax = jc.plots.lines(early, "skew")
    np.testing.assert_allclose(heights(ax).T, 100 * wanted)
    assert ax.get_ylabel() == "Efficiency (%) up to period 25"
    np.testing.assert_allclose(
        [bar.get_width() for bar in jc.plots.bars(early.isel(skew=0)).patches], 100 * wanted[0]
    )
    np.testing.assert_allclose(
        jc.plots.heat_map(early, "policy", "skew").images[0].get_array(), 100 * wanted
    )


def test_any_variable_can_be_drawn():
    results = RESULTS.assign(
        rate=RESULTS.regret / RESULTS.t, spread=RESULTS.efficiency.std("experiment")
    )
    np.testing.assert_allclose(heights(jc.plots.lines(results, "skew", "spread")).T, results.spread)
    rate = results.rate.mean("experiment")
    np.testing.assert_allclose(
        heights(jc.plots.lines(results, "skew", "rate")).T, rate.isel(checkpoint=-1)
    )
    np.testing.assert_allclose(heights(jc.plots.over_time(results.isel(skew=0), "rate")), rate[0])


def test_a_variable_for_each_cache():
    results = of_a_network().isel(catalogue=1, warm_up=0, policy=1)
    served = results.served.mean("experiment")
    ax = jc.plots.lines(results, "overlap", "served")
    np.testing.assert_allclose(heights(ax).T, served)
    assert [line.get_label() for line in ax.lines] == ["CUCB(), Cache = 0", "CUCB(), Cache = 1"]
    np.testing.assert_allclose(heights(jc.plots.lines(results, "cache", "served")), served)


def test_an_overview_has_every_axis_and_titles_that_fit(saved, tmp_path):
    save_overview(of_a_network(), tmp_path)
    assert {name for name in saved if "-by-" in name} == {
        f"efficiency-by-{axis}" for axis in ("overlap", "catalogue", "warm_up")
    }
    assert sum(name.startswith("heat-map") for name in saved) == 3
    (regret,) = saved["regret"].axes
    assert (
        regret.get_title("left")
        == "Regret over time, overlap = 0.0, catalogue = seen, warm_up = False"
    )
    assert len(regret.lines) == len(saved["efficiency"].axes[0].patches) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.plots.over_time(ONE, window=10), "multiple of 25"),
        (lambda: jc.plots.over_time(ONE, window=400), "up to 100"),
        (
            lambda: jc.plots.over_time(ONE.assign(end=ONE.efficiency), "end"),
            "does not change with time",
        ),
        (lambda: jc.plots.bars(ONE.where(False)), "No run"),
        (lambda: jc.plots.bars("folder"), "jc.load"),
        (lambda: jc.plots.lines(RESULTS, "skews"), "Did you mean 'skew'"),
        (lambda: jc.plots.paper_style(3).__enter__(), "from 1 to 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.parametrize(("columns", "width"), [(1, 3.5), (2, 7.16)])
def test_the_paper_style(columns, width):
    before = dict(mpl.rcParams)
    with jc.plots.paper_style(columns):
        ax = jc.plots.over_time(
            ONE.assign_coords(label=("policy", [f"{'long ' * 16}{n}" for n in range(4)]))
        )
    assert dict(mpl.rcParams) == before
    ax.figure.draw_without_rendering()
    legend, curves = ax.figure.legends[0].get_window_extent(), ax.get_window_extent()
    assert ax.figure.get_figwidth() == width
    assert (
        0 <= legend.x0 < legend.x1 <= ax.figure.bbox.width
        and 0 <= legend.y0 < legend.y1 <= ax.get_tightbbox().y0
    )
    assert curves.width > 0.75 * ax.figure.bbox.width and curves.height > 1.7 * ax.figure.dpi
    assert (
        len({line.get_marker() for line in ax.lines})
        == len({str(line._unscaled_dash_pattern) for line in ax.lines})
        == 4
    )


def test_no_pdf_has_type_3_fonts(tmp_path):
    def pdf(figure):
        figure.savefig(content := io.BytesIO(), format="pdf")
        return content.getvalue()

    own = jc.plots.bars(ONE, ax=pyplot.subplots()[1]).figure
    assert b"/Type3" in pdf(own)  # As matplotlib would have it.
    style.save(own, tmp_path / "own")
    with jc.plots.paper_style():
        inside = pdf(own)
    for content in (inside, (tmp_path / "own.pdf").read_bytes(), pdf(jc.plots.bars(ONE).figure)):
        assert b"/Type3" not in content and b"/FontFile2" in content


def test_the_users_style_is_kept():
    own = {
        "axes.prop_cycle": mpl.cycler(color=["red", "blue"]),
        "figure.figsize": (4, 3),
        "font.size": 13,
    }
    with mpl.rc_context(own | {"legend.loc": "center"}):
        ax = jc.plots.lines(RESULTS, "skew")
        with jc.plots.paper_style():
            assert jc.plots.lines(RESULTS, "skew").xaxis.label.get_size() == 13
    assert [line.get_color() for line in ax.lines] == ["red", "blue"] * 2
    assert tuple(ax.figure.get_size_inches()) == (4, 3)
    assert ax.bbox.contains(*ax.get_legend().get_window_extent().max)


def test_the_command_draws_for_a_paper(saved, tmp_path):
    folder = str(
        shutil.copytree(ROOT / "tests" / "fixtures" / "format1" / "finished", tmp_path / "sweep")
    )
    main(["plot", "--style", "paper", folder, "--columns", "2"])
    assert {figure.get_figwidth() for figure in saved.values()} == {7.16}
    (tmp_path / "own.mplstyle").write_text("figure.figsize: 5, 4")
    main(["plot", folder, "--style", str(tmp_path / "own.mplstyle")])
    assert {figure.get_figwidth() for figure in saved.values()} == {5}
    for flags in (["--style", "papr"], ["--columns", "2"]):
        with pytest.raises(SystemExit):
            main(["plot", folder, *flags])


def test_the_papers_panels_are_stacked_in_one_column(saved, tmp_path):
    with jc.plots.paper_style():
        report.draw({layout: {"skew": RESULTS} for layout in ("shuffled", "cyclic")}, tmp_path)
    figure = saved["figure-2a"]
    assert (figure.get_figwidth(), len(figure.legends), figure.axes[0].get_gridspec().nrows) == (
        3.5,
        1,
        2,
    )


def test_a_figure_keeps_the_paper_style_after_the_block():
    with jc.plots.paper_style():
        figures = [jc.plots.bars(ONE).figure, jc.plots.heat_map(RESULTS, "skew", "policy").figure]
    for figure in figures:
        figure.draw_without_rendering()
        texts = [text for text in figure.findobj(mpl.text.Text) if text.get_text()]
        assert {text.get_family()[0] for text in texts} == {"STIXGeneral"}
        assert max(text.get_size() for text in texts) == 8
