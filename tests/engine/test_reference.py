"""The engine against the plain reference, on the same requests."""

import numpy as np
import pytest
import reference
from reference import every, sqrt
from support import EXPERIMENTS, FILES, POPULARITY, SIZES, record, small

import jaxcache as jc

pytestmark = pytest.mark.usefixtures("x64")

PRIOR = np.linspace(0.01, 0.2, FILES)
GREEDY = {"solver": jc.Greedy()}  # The reference has the paper's solver.
PAPER = GREEDY | {"start": "single"}
CASES = [
    (jc.Informed(**GREEDY), reference.informed, every(10**9), {}),
    (jc.CUCB(**PAPER), reference.cucbsc, every(1), {"start": FILES}),
    (jc.CUCBSC(jc.Every(7), **GREEDY), reference.cucbsc, every(7), {}),
    (jc.MCUCBSC(jc.Sqrt(0.7), **PAPER), reference.mcucbsc, sqrt(0.7), {"start": FILES}),
    (
        jc.MCUCBSC(jc.Every(3), start=jc.Prior(PRIOR, 4), **GREEDY),
        reference.mcucbsc,
        every(3),
        {"prior": (PRIOR, 4)},
    ),
    (jc.EpsilonGreedy(0, jc.Every(2), **GREEDY), reference.exploit, every(2), {}),
    (jc.Myopic(jc.Every(1), **GREEDY), reference.myopic, every(1), {}),
]
SCENARIOS = [
    {},
    {"layout": "shuffled", "cost_weight": 2.5, "capacity": 8},  # One file is too large.
    {"max_users": 1, "capacity": 20},
]


def system_of(scenario, sizes):
    facts = (scenario.capacity, scenario.max_users, scenario.cost_weight, scenario.skew)
    return reference.System(sizes, POPULARITY, *facts, sees_misses=scenario.feedback == "full")


def compare(scenario, policy, score, gap, options):
    """Returns the number of decisions that hung on no tie."""
    result, clear = record(scenario, policy), 0
    for run in range(EXPERIMENTS):
        assert sorted(result.sizes[run]) == sorted(SIZES)
        system = system_of(scenario, result.sizes[run])
        sets, untied = reference.decisions(
            system, score, gap, result.requests[run], result.cached[run], **options
        )
        np.testing.assert_array_equal(result.cached[run], sets)
        for name, expected in reference.totals(system, sets, result.requests[run]).items():
            np.testing.assert_allclose(
                getattr(result, name)[run], expected, rtol=1e-11, atol=1e-9, err_msg=name
            )
        clear += untied
    return clear


@pytest.mark.parametrize(
    ("policy", "score", "gap", "options"), CASES, ids=lambda case: repr(case)[:12]
)
def test_same_sets_and_totals(policy, score, gap, options):
    clear = sum(compare(small(**changes), policy, score, gap, options) for changes in SCENARIOS)
    # These two fill the cache from among the files that score 0, so every decision has a tie.
    assert clear >= 3 * EXPERIMENTS or score in (reference.exploit, reference.myopic)


def test_full_feedback():
    assert (
        compare(
            small(feedback="full"),
            jc.EpsilonGreedy(0, jc.Every(2), **GREEDY),
            reference.exploit,
            every(2),
            {},
        )
        > 100
    )


@pytest.mark.parametrize(
    ("policy", "score", "gap", "options"),
    [
        (jc.MCUCBSC(jc.Sqrt(0.7), **PAPER), reference.cucbsc, sqrt(0.7), {"start": FILES}),
        (jc.EpsilonGreedy(0.1, jc.Every(2), **GREEDY), reference.exploit, every(2), {}),
        (jc.Myopic(jc.Every(1), **GREEDY), reference.exploit, every(1), {}),
        (jc.EpsilonGreedy(0.1, jc.Every(1), **GREEDY), reference.myopic, every(1), {}),
    ],
    ids=range(4),
)
def test_the_reference_notices_another_rule(policy, score, gap, options):
    with pytest.raises(AssertionError):
        compare(small(), policy, score, gap, options)
