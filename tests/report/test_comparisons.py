"""Plots that compare: differences from one policy, curves along an axis, and the suite's figure."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from report.made_up import of_a_suite, of_policies, with_gaps
from scipy import stats

import jaxcache as jc
from jaxcache.report import style
from jaxcache.studies import benchmark_report

SPECS = ["Informed()", "CUCB()", "LFU()"]
RESULTS = of_policies(SPECS, skew=[0.2, 0.6, 1.0])
# LFU is best at the first skew, and CUCB at the others and on average.
CROSSING = RESULTS.assign(
    efficiency=RESULTS.efficiency + 0.2 * ((RESULTS.policy == "LFU()") & (RESULTS.skew == 0.2))
)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def heights(ax):
    return np.array([line.get_ydata() for line in ax.lines])


def less(values, policy):
    return values - values.sel(policy=policy, drop=True)


@pytest.mark.parametrize(("against", "reference"), [(None, "CUCB()"), ("LFU()", "LFU()")])
def test_a_difference_has_one_reference_along_the_axis(against, reference):
    assert list(jc.summarize(CROSSING).against[::3]) == ["LFU()", "CUCB()", "CUCB()"]
    ax = jc.plots.lines(CROSSING, "skew", "difference", against=against)
    paired = 100 * less(CROSSING.efficiency, reference)
    np.testing.assert_allclose(heights(ax).T, paired.mean("experiment"))
    assert ax.get_ylabel() == f"Efficiency (points)\nminus {reference}"
    first = paired.isel(policy=0)
    top = first.mean("experiment") + stats.t.ppf(0.975, 5) * stats.sem(first, axis=1)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())


def test_the_default_reference_has_run_everywhere():
    holed = RESULTS.where((RESULTS.policy != "CUCB()") | (RESULTS.skew > 0.2))
    assert jc.plots.lines(holed, "skew", "difference").get_ylabel().endswith("minus LFU()")


def test_every_plot_of_a_measure_takes_against():
    regret = less(RESULTS.regret, "LFU()").mean("experiment")
    one, options = RESULTS.isel(skew=0), {"against": "LFU()"}
    np.testing.assert_allclose(heights(jc.plots.over_time(one, **options)), regret[0])
    widths = [bar.get_width() for bar in jc.plots.bars(one, "regret", **options).patches]
    np.testing.assert_allclose(widths, regret[0, :, -1])
    pair = of_policies(SPECS[1:], skew=[0.2, 1.0], files=[10, 20, 30])
    np.testing.assert_allclose(
        jc.plots.heat_map(pair, "files", "skew", **options).images[0].get_array(),
        100 * less(pair.efficiency, "LFU()").isel(policy=0).mean("experiment"),
    )
    with pytest.raises(jc.InputError, match="LFV"):
        jc.plots.lines(RESULTS, "skew", against="LFV()")


@pytest.mark.parametrize("window", [None, 5])
def test_a_curve_over_time_for_each_value_of_an_axis(window):
    ax = jc.plots.over_time(RESULTS.isel(policy=1), window=window)
    wanted = RESULTS.regret.isel(policy=1).mean("experiment")
    if window:
        wanted = wanted.diff("checkpoint").pad(checkpoint=(1, 0)).fillna(wanted)
    np.testing.assert_allclose(heights(ax), wanted)
    names = [text.get_text() for text in ax.get_legend().texts]
    assert names == [f"CUCB(), Skew ρ = {skew}" for skew in ("0.2", "0.6", "1")]
    assert len({line.get_color() for line in ax.lines}) == 3


def test_with_several_policies_colours_are_policies_and_dashes_are_values():
    ax = jc.plots.over_time(RESULTS)
    np.testing.assert_allclose(heights(ax), RESULTS.regret.mean("experiment").values.reshape(9, -1))
    colours = np.reshape([line.get_color() for line in ax.lines], (3, 3))
    dashes = np.reshape([str(line._unscaled_dash_pattern) for line in ax.lines], (3, 3))
    assert (colours == colours[0]).all() and len(set(colours[0])) == 3
    assert (dashes.T[0] == dashes.T).all() and len(set(dashes.T[0])) == 3
    names = [text.get_text() for text in ax.get_legend().texts]
    assert names == [*SPECS, "Skew ρ = 0.2", "Skew ρ = 0.6", "Skew ρ = 1"]


def test_each_horizon_has_its_own_periods():
    results = RESULTS.isel(policy=1).drop_vars("horizon").rename(skew="horizon")
    results = results.assign_coords(horizon=[100, 200, 300])
    results = results.assign_coords(t=xr.DataArray([1, 2, 3], dims="horizon") * RESULTS.t.variable)
    assert [line.get_xdata()[-1] for line in jc.plots.over_time(results).lines] == [100, 200, 300]
    with pytest.raises(jc.InputError, match="the horizon varies"):
        jc.plots.over_time(results, window=50)


@pytest.fixture
def suite_figure(monkeypatch, tmp_path):
    def draw(results):
        figures = []
        monkeypatch.setattr(style, "save", lambda figure, path: figures.append(figure))
        benchmark_report.draw({"full": results}, tmp_path)
        return figures[0]

    return draw


def test_the_suites_figure_colours_the_number_that_it_prints(suite_figure):
    ax = suite_figure(of_a_suite([*SPECS, "LRU()"])).axes[0]
    (image,) = ax.images
    printed = [
        text.get_text().strip("†").replace("−", "-").replace("–", "nan") for text in ax.texts
    ]
    gaps = np.array(printed, float)
    np.testing.assert_array_equal(image.get_array().filled(np.nan).ravel(), gaps)
    assert np.isnan(gaps).sum() == 7
    lightness = image.to_rgba(np.sort(gaps[gaps >= 0]))[:, :3].sum(axis=1)
    assert (np.diff(lightness) <= 0).all() and lightness[0] > 2 * lightness[-1]


def test_the_suites_winner_is_bold_only_where_the_test_can_tell(suite_figure):
    noise, missing = np.array([1, -1, 1, -1, 1, -1]), np.full(6, np.nan)
    first_only = np.where(np.arange(6) == 0, 0, np.nan)
    gaps = {
        "paired": [5 + 3 * noise, 5.5 + 3.1 * noise, missing],
        "unclear": [5 + noise, 5.5 - noise, 20 + noise],
        "one run": [first_only + 5, first_only + 9, missing],
        "alone": [5 + noise, missing, missing],
    }
    ax = suite_figure(with_gaps(list(gaps.values()), ["A()", "B()", "C()"], list(gaps))).axes[0]
    cells = [text.get_text() + "*" * (text.get_weight() == "bold") for text in ax.texts]
    assert np.reshape(cells, (3, 4)).T.tolist() == [
        ["5.0*", "5.5", "–"],
        ["5.0†", "5.5†", "20.0"],
        ["5.0†", "9.0†", "–"],
        ["5.0", "–", "–"],
    ]


@pytest.mark.parametrize("scenarios", [1, 11])
def test_the_suites_figure_fits_a_column(suite_figure, scenarios):
    results = of_a_suite(["CostAwareUCB, best discount", "LRU"]).isel(scenario=slice(scenarios))
    with jc.plots.paper_style():
        figure = suite_figure(results)
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert 0 <= drawn.x0 < drawn.x1 <= 3.5 and 0 <= drawn.y0 < drawn.y1 <= figure.get_figheight()


def test_a_suites_cases_may_differ_in_their_experiments_and_policies(suite_figure):
    sweep = of_policies(["CUCB()", "LRU()"]).assign_coords(solver=("policy", ["Greedy()", ""]))
    cases = {"few": sweep.isel(experiment=slice(3), policy=[0]), "many": sweep}
    index = benchmark_report.Index("mine", "own", list(cases), ["full"], [], [])
    joined = benchmark_report.joined({("full", name): cases[name] for name in cases}, index)
    drawn = suite_figure(joined["full"]).axes[0].images[0].get_array().filled(np.nan)
    for column, case in zip(drawn.T, cases.values(), strict=True):
        wanted = 100 * (1 - case.efficiency).mean("experiment").reindex_like(sweep.policy)
        np.testing.assert_allclose(column, wanted, atol=0.05)
