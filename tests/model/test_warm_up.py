"""A warm-up on drawn demand is the same run, with its first periods left out of the totals."""

import numpy as np
import pytest
from support import FILES, HORIZON, SIZES, key_of, small

import jaxcache as jc

WARM_UP = 37
RATES = np.random.default_rng(0).gamma(1, 1, (HORIZON, FILES))
CASES = {
    "zipf": (lambda **given: jc.Scenario.zipf(FILES, 140, **given), jc.CostAwareUCB()),
    "drift": (lambda **given: small(drift=jc.Reshuffle(25), **given), jc.CostAwareUCB()),
    "rates": (lambda **given: jc.Scenario.from_rates(RATES, SIZES, 14, **given), jc.Myopic()),
    "network": (lambda **given: jc.Network.ring(small(**given), 2), jc.Independent(jc.Myopic())),
    "rule": (lambda **given: small(feedback="full", **given), jc.LRU()),
}


@pytest.mark.parametrize(
    "name", ["zipf", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]
)
def test_the_totals_leave_the_warm_up_out(name):
    build, policy = CASES[name]
    whole, warm = (
        jc.simulate(build(warm_up=periods), policy, HORIZON, 4, checkpoints=[WARM_UP, HORIZON])
        for periods in (0, WARM_UP)
    )
    for total in ("reward", "cost", "traffic", "hits", "total_requests", "sampling_regret"):
        before, after = getattr(whole, total).T
        assert not getattr(warm, total)[:, 0].any(), total
        np.testing.assert_allclose(getattr(warm, total)[:, 1], after - before, 1e-4, 0.1, total)
    if name != "rule":
        net = warm.reward[:, 1] - warm.cost[:, 1]
        np.testing.assert_allclose(warm.efficiency, net / warm.traffic[:, 1], 1e-5)


def test_the_best_fixed_set_is_that_of_the_scored_periods():
    rates = [[9, 0], [9, 0], [1, 2]]
    for warm_up, best in [(0, [True, False]), (20, [False, True])]:
        scenario = jc.Scenario.from_rates(rates, capacity=1, step=10, warm_up=warm_up)
        result = jc.simulate(scenario, jc.BestFixed(), experiments=1, record=True)
        assert result.cached[0, -1].tolist() == best


def test_an_environment_pays_nothing_in_the_warm_up():
    env = jc.Env(small(warm_up=10), 20)
    observation, state = env.reset(key_of(0))
    _, state, first, _, _ = env.step(state, -observation.sizes)
    assert first == 0 < env.step(state, -observation.sizes)[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(warm_up=0.5), "warm_up is 0.5. Give a whole number"),
        (lambda: jc.Scenario.from_rates([[1]], step=5, warm_up=5), "from 0 to 4"),
        (lambda: jc.simulate(small(warm_up=50), jc.Myopic(), 50), "Give a longer horizon"),
        (lambda: jc.theory.constants(small(warm_up=5)), "Leave warm_up out"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
