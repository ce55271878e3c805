"""The constants and bounds against values worked out separately, and the refusals."""

import itertools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxcache as jc
from jaxcache import theory
from jaxcache.bounds import constants as sets

EXACT = jc.Exact()
repeatable = settings(max_examples=150)
catalogues = st.lists(st.tuples(st.integers(1, 6), st.integers(0, 8)), min_size=1, max_size=6)

# The files are worth 8, 6 and 2, and the sets 0, 2, 6, 8, 8 and 10.
THREE = jc.Scenario(sizes=[2, 2, 1], popularity=[4, 3, 2], capacity=3, max_users=18, cost_weight=3)


class Listed(jc.Schedule):
    """With three files: gaps of 4, 8 and then 2, at the periods 4, 8, 16, 18, ..."""

    def gap(self, period):
        return jnp.where(period < 16, period, 2)


class Doubling(jc.Schedule):
    def gap(self, period):
        return period


class Own(jc.Exact):
    pass


def bounds(schedule, solver=EXACT, scenario=THREE, **options):
    return theory.Bounds(scenario, jc.CUCBSC(schedule, solver=solver, start="single"), **options)


def enumerated(sizes, weights, capacity, alpha):
    """The definitions, in exact arithmetic, with U = 10."""
    files = range(len(sizes))
    subsets = [
        set(chosen)
        for count in range(len(sizes) + 1)
        for chosen in itertools.combinations(files, count)
    ]
    feasible = [chosen for chosen in subsets if sum(sizes[f] for f in chosen) <= capacity]

    def reward(chosen):
        return sum(Fraction(5 * sizes[f] * weights[f], sum(weights)) for f in chosen)

    def dearest_switch(among):
        return max(sum(sizes[f] for f in new - old) for old in among for new in among)

    r_opt = max(map(reward, feasible))
    good = [chosen for chosen in feasible if reward(chosen) >= alpha * r_opt]
    gaps = [alpha * r_opt - reward(chosen) for chosen in feasible if chosen not in good]
    m_u = dearest_switch(feasible)
    return [
        float(x)
        for x in (
            r_opt,
            max(gaps),
            min(gaps),
            m_u,
            dearest_switch(good),
            6 * (10 * m_u / min(gaps)) ** 2,
        )
    ]


@repeatable
@given(catalogues, st.integers(1, 14), st.integers(1, 10))
def test_constants_match_enumeration(catalogue, capacity, tenths):
    assume(any(size <= capacity and weight for size, weight in catalogue))
    sizes, weights = zip(*catalogue, strict=True)
    found = theory.constants(jc.Scenario(sizes, weights, capacity, 10), tenths / 10)
    assert found == pytest.approx(
        enumerated(sizes, weights, capacity, Fraction(tenths, 10)), rel=1e-11
    )


@repeatable
@given(catalogues, st.integers(1, 14))
def test_the_table_for_large_catalogues_matches_enumeration(catalogue, capacity):
    assume(any(size <= capacity and weight for size, weight in catalogue))
    sizes, weights = zip(*catalogue, strict=True)
    scenario, expected = (
        jc.Scenario(sizes, weights, capacity, 10),
        enumerated(sizes, weights, capacity, 1),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sets, "MAX_ENUMERATED", 0)
        if expected[4] == 0:
            assert theory.constants(scenario) == pytest.approx(expected, rel=1e-11)
        else:
            with pytest.raises(jc.InputError, match=r"^delta_l, m_l cannot be computed"):
                theory.constants(scenario)


def test_constants_of_three_files():
    assert theory.constants(THREE) == pytest.approx((10, 10, 2, 3, 0, 4374))
    assert theory.constants(THREE, 0.7) == pytest.approx((10, 7, 1, 3, 3, 17_496))
    assert theory.constants(THREE, 0.9) == pytest.approx((10, 9, 1, 3, 0, 17_496))


def test_zipf_constants_have_float64_precision_and_true_sizes():
    scenario = jc.Scenario.zipf(files=4, capacity=0.35, max_users=10, skew=2, sizes=[0.25])
    r_opt = 0.25 * 5 * 144 / 205
    assert theory.constants(scenario)[:5] == pytest.approx(
        (r_opt, r_opt, 0.75 * r_opt, 0.25, 0), rel=1e-14
    )


def test_what_cannot_be_computed_is_taken_from_the_user():
    scenario = jc.Scenario.zipf(files=30, capacity=2, max_users=60, skew=0, sizes=[1])
    with pytest.raises(jc.InputError, match=r"Give delta_l=\.\.\., m_l=\.\.\."):
        theory.constants(scenario)
    assert bounds(jc.Every(1), scenario=scenario, delta_l=1, m_l=2).constants == pytest.approx(
        (2, 2, 1, 2, 2, 86_400)
    )
    for wrong, message in [
        ({"delta_l": 3}, "delta_l is 3"),
        ({"r_opt": 2}, "is computed"),
        ({"mu": 1}, "'m_u'"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            theory.constants(scenario, **{"delta_l": 1, "m_l": 2} | wrong)
    with pytest.raises(jc.InputError, match=r"^r_opt, delta_l, m_u, m_l cannot be computed"):
        theory.constants(jc.Scenario(np.arange(30) + 100_000, np.ones(30), 500_000))


def test_k_1_matches_known_series():
    assert bounds(jc.Every(1)).k_1 == pytest.approx(
        2 * (math.pi**2 / 6 - 1 - 1 / 4 - 1 / 9), rel=1e-13
    )
    assert bounds(jc.Every(4)).k_1 == pytest.approx(math.pi**2 / 12, rel=1e-13)
    assert bounds(jc.Every(8)).k_1 == pytest.approx(math.pi**2 / 8, rel=1e-13)
    assert bounds(Doubling()).k_1 == pytest.approx(1, rel=1e-6)
    period, total = 4, 0.0
    while period < 10**11:
        gap = math.isqrt(9 * period - 1) + 1
        period, total = period + gap, total + 2 * gap / period**2
    assert bounds(jc.Sqrt(3)).k_1 == pytest.approx(total, rel=1e-9)


def test_the_three_bounds_by_hand():
    """Sqrt(3) switches at 4, 10, 20 and 34, with gaps of 6, 10, 14 and 18."""
    found = bounds(jc.Sqrt(3), jc.Approximate(0.9, 0.75))

    def per_file(t, gap):
        return found.k_1 + 17_496 * math.log(t) + gap

    def bad(t, gap):
        return 0.25 * (t - 3) + 3 * per_file(t, gap)

    assert found.switches([4, 9, 10, 33, 34]).tolist() == [1, 1, 2, 3, 4]
    assert found.bad_periods([4, 19, 20]) == pytest.approx(
        [bad(4, 6), bad(19, 10), bad(20, 14)], rel=1e-12
    )
    assert found.sampling_regret(25) == pytest.approx(per_file(25, 14) * 27, rel=1e-12)
    w_1 = bad(9, 6) / 6 - 3 / 6
    w_3 = bad(33, 14) / 14 - 3 / 6 + bad(9, 6) * (1 / 6 - 1 / 10) + bad(19, 10) * (1 / 10 - 1 / 14)
    assert found.switching_regret([4, 25]) == pytest.approx([6 * w_1 + 9, 6 * w_3 + 9], rel=1e-12)
    assert found.regret(25) == pytest.approx(per_file(25, 14) * 27 + 3 * (6 * w_3 + 9), rel=1e-12)


def test_switches_between_good_sets_cost_m_l_each():
    assert bounds(jc.Sqrt(3), jc.Approximate(0.7, 1)).switching_regret([4, 25]).tolist() == [9, 15]


def test_a_shrinking_gap_takes_nothing_off_the_bounds():
    found = bounds(Listed())

    def bad(t, gap):
        return 3 * (found.k_1 + 4374 * math.log(t) + gap)

    assert found.k_1 == pytest.approx(
        3 / 4 + math.pi**2 / 6 - sum(1 / j**2 for j in range(1, 8)), rel=1e-12
    )
    assert found.bad_periods(16) == pytest.approx(bad(16, 8), rel=1e-12)
    w = bad(17, 8) / 2 - 3 / 4 + bad(7, 4) * (1 / 4 - 1 / 8)
    assert found.switching_regret(16) == pytest.approx(6 * w + 9, rel=1e-12)


def test_theorem_1_by_hand():
    # The files are worth 8, 3 and 2.
    # At α = 0.75: Δ_u = 8.25, Δ_l = 0.25, M_u = 3, M_l = 1 and ℓ = 279,936.
    scenario = jc.Scenario([2, 1, 1], [4, 3, 2], 3, 18, 3)
    ell, pi2 = 279_936, math.pi**2
    c = 12 * (ell * math.log(4) / 6 + 1 + pi2 / 6 + 3 + (pi2 / 3 + 12.36 - 1) / 6) + 9 - 1
    logarithmic = 12 * (ell * (3 + 8.25 / 4) + 4.5)
    root = 9 + 6 * (1 - 1.6) + 74.25
    expected = [
        logarithmic * math.log(t) + root * t**0.5 + (pi2 / 3 + 13.36) * 24.75 + 3 * c
        for t in (4, 10**12)
    ]
    found = bounds(jc.Sqrt(3), jc.Approximate(0.75, 0.8), scenario)
    assert found.theorem_1([4, 10**12]) == pytest.approx(expected, rel=1e-12)


def test_theorem_1_where_m_l_equals_m_u():
    expected = 21 * 17_496 * math.log(100) + (9 + 63) * 10 + (math.pi**2 / 3 + 13.36) * 21 + 3 * 6
    assert bounds(jc.Sqrt(3), jc.Approximate(0.7, 1)).theorem_1(100) == pytest.approx(
        expected, rel=1e-12
    )


def test_theorem_2_by_hand():
    k_1, ell_log = math.pi**2 / 12, 4374 * math.log(1000)
    expected = (k_1 + ell_log + 4) * 30 + 13.5 * (k_1 + ell_log + 4374 * math.log(7 / 4) + 3) + 27
    assert bounds(jc.Every(4)).theorem_2(1000) == pytest.approx(expected, rel=1e-12)
    assert theory.Bounds(THREE, jc.CUCB(solver=EXACT, start="single")).theorem_2(9) == bounds(
        jc.Every(1)
    ).theorem_2(9)


def test_the_theorems_are_no_tighter_than_the_bounds_that_they_come_from():
    t = np.arange(4, 20_000)
    for gamma, solver in itertools.product(
        theory.gamma_range(3), [EXACT, jc.Approximate(0.7, 0.5)]
    ):
        found = bounds(jc.Sqrt(gamma), solver)
        assert (found.theorem_1(t) >= found.regret(t)).all()
    for gap in (1, 7, 500):
        found = bounds(jc.Every(gap))
        assert (found.theorem_2(t) >= found.regret(t) * (1 - 1e-12)).all()


def test_the_range_of_gamma():
    assert theory.gamma_range(3) == (2.5, 5.5)
    assert theory.gamma_range(400)[0] > 2  # The paper's own γ lies outside.


def test_a_users_solver_brings_its_guarantee():
    own, known = (
        bounds(jc.Every(4), Own(), guarantee=(0.9, 0.5)),
        bounds(jc.Every(4), jc.Approximate(0.9, 0.5)),
    )
    assert own.regret(50) == known.regret(50)


@pytest.mark.parametrize(
    ("call", "condition"),
    [
        (lambda: bounds(jc.Every(4), jc.Greedy()), "for every score vector, and Greedy"),
        (lambda: bounds(jc.Every(4), jc.SkipMisfits(), guarantee=(1, 1)), "for every score vector"),
        (lambda: bounds(jc.Every(4), Own()), "Give guarantee="),
        (lambda: bounds(jc.Every(4), Own(), guarantee=(1, 2)), "beta is 2"),
        (lambda: bounds(jc.Every(4), guarantee=(0.5, 1)), "is known"),
        (lambda: theory.Bounds(THREE, jc.MCUCBSC(solver=EXACT)), "CUCBSC and CUCB only"),
        (lambda: theory.Bounds(THREE, jc.CUCB(solver=EXACT)), "start 'single'"),
        (
            lambda: theory.Bounds(THREE, jc.CUCB(solver=EXACT, start=jc.Prior([0.1] * 3))),
            "start 'single'",
        ),
        (
            lambda: theory.Bounds(THREE, jc.CUCB(solver=EXACT, start="single", discount=0.9)),
            "discount",
        ),
        (lambda: theory.constants(jc.Scenario([1, 2], [2, 1], 2, values=1)), "Leave values"),
        (lambda: theory.constants(jc.Scenario([1, 2], [2, 1], 2, load_costs=1)), "load_costs out"),
        (lambda: theory.constants(jc.Scenario([1, 2], [2, 1], 2, fractional=True)), "whole files"),
        (lambda: theory.constants(jc.Network.ring(THREE)), "one cache"),
        (lambda: theory.constants("default"), "Give a Scenario"),
        (lambda: theory.constants(jc.Scenario.zipf()), "fixed sizes"),
        (
            lambda: theory.constants(jc.Scenario.zipf(layout="cyclic", feedback="full")),
            "feedback='hits'",
        ),
        (
            lambda: theory.constants(jc.Scenario.zipf(layout="cyclic", drift=jc.Reshuffle(100))),
            "fixed popularity",
        ),
        (lambda: theory.constants(jc.Scenario([5, 1], [1, 0], 2)), "no set is bad"),
        (lambda: theory.constants(THREE, 0), "alpha is 0"),
        (lambda: bounds(jc.Every(4)).regret([3, 10]), r"t is 3\..*F \+ 1 = 4"),
        (lambda: bounds(jc.Every(4)).theorem_2(4.5), "t is 4.5"),
        (lambda: bounds(jc.Every(4)).regret(10**9), "to 16,000,000"),
        (lambda: bounds(jc.Every(4)).theorem_1(10), "needs the schedule Sqrt"),
        (lambda: bounds(jc.Sqrt(2.49)).theorem_1(10), "here 2.5 to 5.5, and γ is 2.49"),
        (lambda: bounds(jc.Sqrt(5.51)).theorem_1(10), "here 2.5 to 5.5, and γ is 5.51"),
        (lambda: bounds(jc.Sqrt(3)).theorem_2(10), "needs the schedule Every"),
        (lambda: bounds(jc.Every(4), jc.Approximate(1, 0.9)).theorem_2(10), "α = β = 1"),
        (lambda: bounds(jc.Every(4), jc.Approximate(0.9, 1)).theorem_2(10), "α = β = 1"),
        (
            lambda: bounds(jc.Every(4), scenario=jc.Scenario([1, 1], [1, 1], 1)).theorem_2(10),
            "unique optimum",
        ),
    ],
)
def test_a_refusal_names_the_condition(call, condition):
    with pytest.raises(jc.InputError, match=condition):
        call()
