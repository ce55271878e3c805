"""The policies of a figure can be told apart, and its panels share their looks and one legend."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from report.made_up import of_policies

import jaxcache as jc
from jaxcache.report import labels, style

PAPERS = "solver=Greedy(), start='single'"
OWN = ["Informed()", "CostAwareUCB()", "Mine()", "LRU()"]
FOUR = of_policies(OWN, skew=[0.2, 0.6, 1.0])
NINE = [
    "Informed()",
    "CUCB()",
    *(f"{name}({when})" for name in ("CUCBSC", "MCUCBSC") for when in ("Every(10)", "Sqrt(2)")),
    "EpsilonGreedy(0.1, Every(1))",
    "EpsilonGreedy(0.1, Every(10))",
    "Myopic(Every(10))",
]
# Viénot, Brettel and Mollon's dichromats, which are not the model that chooses the colours.
VISIONS = [
    np.eye(3),
    [[0.1124, 0.8876, 0], [0.1124, 0.8876, 0], [0.004, -0.004, 1]],
    [[0.2928, 0.7072, 0], [0.2928, 0.7072, 0], [-0.0223, 0.0223, 1]],
]


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def look(line):
    return to_rgb(line.get_color()), line.get_marker(), str(line._unscaled_dash_pattern)


def texts(legend):
    return [text.get_text() for text in legend.texts]


def least_distance(colours):
    """Between any two colours on a screen, for any of the readers. Black to white is 1.73."""
    seen = (np.array(VISIONS) @ np.transpose(colours) ** 2.2).clip(0, 1) ** (1 / 2.2)
    pairs = itertools.combinations(seen.transpose(2, 0, 1), 2)
    return min(np.linalg.norm(one - other, axis=1).min() for one, other in pairs)


@pytest.mark.parametrize(
    ("specs", "apart"),
    [
        (["Mine()", "CostAwareUCB()"], 0.5),
        (["Rounded(LeadCache())", "Independent(LFU())", "Coordinated(LFU())"], 0.25),
        (["LRU(1)", "LRU(0.1)", "FIFO()", "Belady()", "AdaptiveEviction()"], 0.2),
        (NINE, 0.1),
    ],
)
def test_policies_differ_for_every_reader_and_in_grey(specs, apart):
    ax = jc.plots.over_time(of_policies(specs))
    colours, markers, dashes = zip(*map(look, ax.lines), strict=True)
    assert least_distance(colours) > apart
    assert len(set(markers)) == len(specs)
    assert len(set(dashes)) == min(len(specs), 7)


def test_no_choice_of_policies_gives_two_lines_one_colour():
    rng = np.random.default_rng(0)
    specs = [*NINE, "Mine()", "Yours()", "LFU()", "FTPL()", "Thompson()", "LRU()", "BestFixed()"]
    for _ in range(30):
        looks = style.line_styles(rng.choice(specs, 6, replace=False))
        assert least_distance([to_rgb(each["color"]) for each in looks]) > 0.1


def test_a_policy_keeps_its_look_in_every_panel():
    results = FOUR.assign_coords(solver=("policy", ["Exact()", "Greedy()", "Greedy()", ""]))
    _, (first, second, third) = pyplot.subplots(1, 3)
    jc.plots.lines(results.isel(policy=[2, 1]), "skew", ax=first)
    jc.plots.over_time(results.isel(skew=0), ax=second)
    jc.plots.bars(results.isel(skew=0, policy=[3, 2]), ax=third)
    looks = list(map(look, second.lines))
    assert list(map(look, first.lines)) == [looks[2], looks[1]]
    assert [bar.get_facecolor()[:3] for bar in third.patches] == [looks[3][0], looks[2][0]]
    assert all(len(set(part)) == 4 for part in zip(*looks, strict=True))


@pytest.mark.parametrize(("columns", "size"), [(1, None), (2, None), (2, (7, 2))])
def test_the_users_own_panels_keep_their_labels_and_share_a_legend(columns, size):
    with jc.plots.paper_style(columns):
        figure, axes = pyplot.subplots(1, 3, figsize=size)
        axes[0].axhline(20, label="target")
        jc.plots.lines(FOUR.isel(policy=[0, 1]), "skew", ax=axes[0])
        jc.plots.lines(FOUR.isel(policy=[1, 2]), "skew", "write_ratio", ax=axes[1])
        jc.plots.over_time(FOUR.isel(skew=0, policy=[3, 1]), ax=axes[2])
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert texts(legend) == ["target", *OWN]
    boxes = [legend.get_window_extent(), *(ax.get_tightbbox() for ax in axes)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in (box.min, box.max))
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    if size:
        assert tuple(figure.get_size_inches()) == size
    else:
        assert axes[0].bbox.height > 1.7 * figure.dpi


def test_a_figure_with_another_layout_has_its_legend_inside():
    figure, ax = pyplot.subplots()
    with jc.plots.paper_style():
        jc.plots.lines(FOUR, "skew", ax=ax)
    figure.draw_without_rendering()
    assert ax.bbox.contains(*ax.get_legend().get_window_extent().min)


@pytest.mark.parametrize(
    ("specs", "wanted"),
    [
        (
            [f"CUCB({PAPERS})", f"MCUCBSC(Sqrt(2), {PAPERS})", "Myopic(solver=Greedy())", "LRU()"],
            ["CUCB()", "MCUCBSC(Sqrt(2))", "Myopic()", "LRU()"],
        ),
        (
            [f"Independent(CUCB({PAPERS}))", "CUCB(solver=Greedy(), start='packed')"],
            ["Independent(CUCB(start='single'))", "CUCB(start='packed')"],
        ),
        (["CUCB(solver=Exact())", "LFU(solver=Exact())", "Myopic()"], None),
        (["CUCB(solver=Exact())", "LFU(solver=Exact())", "NotLoaded()"], None),
        (["LFU(discount=0.9)", "CostAwareUCB(discount=0.9)"], None),
        (["Informed(solver=Greedy())", f"CUCB({PAPERS})"], ["Informed()", "CUCB()"]),
        (["Mine(eager=True)", "LRU()"], None),
    ],
)
def test_a_label_leaves_out_only_what_all_share(specs, wanted):
    shared = labels.shared_settings(specs)
    assert [labels.without(spec, shared) for spec in specs] == (wanted or specs)


def test_a_setting_comes_back_when_a_later_panel_differs_in_it():
    specs = ["CUCB(solver=Greedy())", "Myopic(solver=Greedy())", "CUCB(solver=Exact())"]
    results = of_policies(specs)
    _, (first, second) = pyplot.subplots(1, 2)
    jc.plots.over_time(results.isel(policy=[0, 1]), ax=first)
    assert texts(first.get_legend()) == ["CUCB()", "Myopic()"]
    ticks = jc.plots.bars(results.isel(policy=[0, 1])).get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["CUCB()", "Myopic()"]
    jc.plots.over_time(results.isel(policy=2), ax=second)
    assert texts(first.get_legend()) + texts(second.get_legend()) == specs


def test_cleared_axes_start_a_new_legend():
    ax = jc.plots.lines(FOUR, "skew")
    ax.clear()
    assert texts(jc.plots.lines(FOUR.isel(policy=[1]), "skew", ax=ax).get_legend()) == [OWN[1]]
