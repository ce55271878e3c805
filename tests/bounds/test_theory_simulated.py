"""The bounds against simulation. All runs have one shape, so that little is compiled."""

import numpy as np
import pytest
from scipy import optimize

import jaxcache as jc
from jaxcache import theory
from jaxcache.studies.paper import bounds_figure

PERIODS = np.unique(np.geomspace(5, 3000, 60).round()).astype(int)  # Those of the figure.


def four_files(cost_weight=1.0):
    return jc.Scenario([1] * 4, 1 / np.arange(1, 5) ** 2, 1, 10, cost_weight)


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    return jc.Scenario(
        rng.integers(1, 4, 4), rng.dirichlet([0.5] * 4), rng.integers(3, 6), 10, rng.uniform(0, 5)
    )


def simulate(scenario, policy, periods, alpha=1.0, beta=1.0):
    return jc.simulate(
        scenario,
        policy,
        periods[-1],
        64,
        checkpoints=periods,
        baseline=alpha * beta,
        bad_below=alpha,
    )


def ending_with(*last):
    """As many periods as `PERIODS`: 1, 2, 3, ... and then these."""
    return np.array([*range(1, len(PERIODS) - len(last) + 1), *last], int)


@pytest.mark.parametrize(
    ("policy", "theorem"),
    [
        (jc.CUCBSC(jc.Every(10), solver=jc.Exact(), start="single"), "theorem_2"),
        (jc.CUCBSC(jc.Sqrt(2.5), solver=jc.Exact(), start="single"), "theorem_1"),
        (jc.CUCBSC(jc.Sqrt(2.5), solver=jc.Approximate(0.7, 0.8), start="single"), "theorem_1"),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_simulated_means_stay_under_each_bound(policy, theorem):
    for scenario in [four_files(), *map(random_scenario, range(5))]:
        bounds = theory.Bounds(scenario, policy)
        result = simulate(scenario, policy, PERIODS, bounds.alpha, bounds.beta)
        baseline = (result.reward + result.sampling_regret)[:, -1] / PERIODS[-1]
        np.testing.assert_allclose(
            baseline, bounds.alpha * bounds.beta * bounds.constants.r_opt, rtol=1e-5
        )
        for quantity in ("bad_periods", "sampling_regret", "switching_regret", "regret"):
            assert (
                getattr(result, quantity).mean(axis=0) <= getattr(bounds, quantity)(PERIODS)
            ).all()
        assert (result.regret.mean(axis=0) <= getattr(bounds, theorem)(PERIODS)).all()


@pytest.mark.slow
def test_regret_under_every_grows_like_log_t():
    policy, t = jc.CUCBSC(jc.Every(10), solver=jc.Exact(), start="single"), [1000, 10_000, 100_000]
    earlier, later = np.diff(
        simulate(four_files(), policy, ending_with(*t)).regret.mean(axis=0)[-3:]
    )
    assert later / earlier == pytest.approx(1, abs=0.25)  # √t would give 3.2.

    demand = np.asarray(four_files().popularity, float) / 2

    def predicted(t):
        """Each file was cached so long that all four scores θ + √(3 log t / (2 T)) are level."""

        def periods(level):
            return 3 * np.log(t) / (2 * (level - demand) ** 2)

        level = optimize.brentq(lambda level: periods(level).sum() - t, demand[0] + 1e-6, 2)
        loss_per_period = (
            10 * (demand[0] - demand) + 2 / 10
        )  # A visit of 10 periods takes two loads.
        return (periods(level) * loss_per_period)[1:].sum()

    assert later == pytest.approx(predicted(t[2]) - predicted(t[1]), rel=0.1)


def test_switching_periods_under_sqrt_grow_like_root_t():
    policy = jc.CUCBSC(
        jc.Sqrt(2.5), solver=jc.Approximate(1, 0), start="single"
    )  # A random file at each switching period.
    t = ending_with(2000, 8000, 32_000)[4:]
    loads = simulate(four_files(), policy, ending_with(*t[-3:])).cost[:, 4:].mean(axis=0) - 4
    switches = theory.Bounds(four_files(), policy).switches(t)
    np.testing.assert_array_equal(np.diff(loads, prepend=0) > 0, np.diff(switches, prepend=0) > 0)
    assert loads[-3:] == pytest.approx(0.75 * switches[-3:], rel=0.04)
    assert switches[-3:] == pytest.approx(2 * np.sqrt(t[-3:]) / 2.5, rel=0.05)


def test_theorem_2_as_printed_fails_where_the_start_is_dear():
    scenario, policy = (
        four_files(cost_weight=1e4),
        jc.CUCBSC(jc.Every(1000), solver=jc.Exact(), start="single"),
    )
    printed = 33_217  # The statement in the paper's body, at t = 5.
    regret = simulate(scenario, policy, ending_with()).regret[:, 4]
    # A run loads a fifth file unless the start happened to end on its choice.
    assert set(regret.round(-2)) == {30_000, 40_000}
    assert np.median(regret) == pytest.approx(40_009, abs=0.5)
    assert printed < regret.mean() < theory.Bounds(scenario, policy).theorem_2(5)


def test_the_figure_shows_each_bound_above_its_mean(capsys):
    figure = bounds_figure(experiments=500, horizon=3000, seed=0)
    assert capsys.readouterr() == ("", "")
    assert len(figure.axes) == 4
    for axes in figure.axes:
        means = {
            line.get_color(): line.get_ydata() for line in axes.lines if line.get_linestyle() == "-"
        }
        bounds = [line for line in axes.lines if line.get_linestyle() != "-"]
        assert len(bounds) >= len(means) == 2
        assert all((line.get_ydata() > means[line.get_color()]).all() for line in bounds)
