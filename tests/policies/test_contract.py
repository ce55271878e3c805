"""What every policy must do."""

import math

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FILES, HORIZON, POPULARITY, SIZES, changes, key_of, record, small

import jaxcache as jc
from jaxcache.spec.parameters import parameters_of
from jaxcache.spec.parser import parse

pytestmark = [
    pytest.mark.filterwarnings("ignore:Nothing fits"),
]

POLICIES = [
    jc.Informed(),
    jc.BestFixed(),
    jc.CUCB(start="packed"),
    jc.CUCBSC(jc.Every(5), start=jc.Prior(np.full(FILES, 0.1), 2)),
    jc.MCUCBSC(jc.Sqrt(0.5), skew=0.5, mean_users=10, solver=jc.Greedy(), start="single"),
    jc.EpsilonGreedy(0.3, jc.Every(4), discount=0.9),
    jc.Myopic(jc.Every(3)),
    jc.CostAwareUCB(),
    jc.AdaptiveUCB(),
    jc.ContextualUCB(jc.Every(5), clusters=3),
    jc.Thompson(jc.Every(5)),
    jc.KLUCB(jc.Every(5), start="single"),
    jc.FixedRandom(),
    jc.Neural(seed=1, hidden=2),
    jc.LFU(jc.Every(5)),
    jc.FTPL(jc.Every(5)),
    jc.OnlineGradient(jc.Every(5)),
    jc.OptimisticFTPL(jc.Every(5)),
    jc.MirrorDescent(jc.Every(5)),
    jc.Rounded(jc.OnlineGradient(jc.Every(5))),
]
FULL = jc.LFU | jc.FTPL | jc.OnlineGradient | jc.OptimisticFTPL | jc.MirrorDescent | jc.Rounded
every_policy = pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: type(policy).__name__)


def scenario_for(policy, *arguments, **options):
    if isinstance(policy, jc.OptimisticFTPL):
        options["predictions"] = jc.NoisyOracle(0.5)
    if isinstance(policy, jc.ContextualUCB):
        options["features"] = np.cos(np.arange(2 * FILES)).reshape(FILES, 2)
        options["context"] = np.sin(np.arange(HORIZON) / 7)[:, None]
    return small(*arguments, **options, feedback="full" if isinstance(policy, FULL) else "hits")


def switching_periods(policy):
    first = FILES + 1 if isinstance(policy, jc.MCUCBSC | jc.KLUCB) else 1
    periods, schedule = list(range(1, first + 1)), policy.schedule
    while periods[-1] < HORIZON:
        gap = (
            schedule.periods
            if isinstance(schedule, jc.Every)
            else schedule.gamma * math.sqrt(periods[-1])
        )
        periods.append(periods[-1] + math.ceil(gap))
    return set(periods)


def test_every_policy_is_here():
    classes = [getattr(jc, name) for name in jc.__all__ if name[0].isupper()]
    public = {cls for cls in classes if issubclass(cls, jc.Policy)} - {jc.Policy, jc.CountingPolicy}
    public = {
        cls for cls in public if not issubclass(cls, jc.JointPolicy)
    }  # test_network.py has those.
    assert public == set(map(type, POLICIES))


@pytest.mark.slow
@every_policy
@settings(max_examples=12)
@given(
    sizes=st.lists(
        st.integers(1, 40) | st.sampled_from([0.25, 2.5, 600]), min_size=FILES, max_size=FILES
    ),
    popularity=st.lists(
        st.sampled_from([0, 0, 1e-6, 1, 1, 3, 50]), min_size=FILES, max_size=FILES
    ).filter(any),
    capacity=st.integers(0, 150),
    max_users=st.integers(1, 100),
    cost_weight=st.sampled_from([0, 1, 10]),
    seed=st.integers(0, 2**32 - 1),
)
def test_properties(policy, sizes, popularity, capacity, max_users, cost_weight, seed):
    scenario = scenario_for(policy, sizes, popularity, capacity, max_users, cost_weight=cost_weight)
    result = record(scenario, policy, seed)
    assert (result.cached @ sizes <= capacity).all()
    assert changes(result.cached) <= switching_periods(policy)
    if scenario.predictions is None:  # Real hits can be luckier than the baseline's.
        assert (result.sampling_regret >= -1e-6 * result.traffic).all()
    assert not result.requests[..., np.equal(popularity, 0)].any()
    assert (result.hits[:, -1] == (result.cached * result.requests).sum(axis=(1, 2))).all()


@every_policy
def test_steps_match_a_batch_and_misses_are_hidden(policy):
    """One experiment, period by period, with false requests for all that must not be seen."""
    scenario, random = scenario_for(policy), np.random.default_rng(0)
    batch = record(scenario, policy)
    paused = jc.reset(scenario, policy, key_of(5), HORIZON)
    periods = []
    for _ in range(HORIZON):
        paused, period = jc.step(scenario, policy, paused)
        periods.append(period)
        agent = paused.state.agent
        hidden = ~np.asarray(agent.cached) & (scenario.feedback == "hits")
        false = hidden * random.integers(0, 99, FILES, np.int32)
        agent = agent._replace(requests=np.asarray(agent.requests) + false)
        paused = paused._replace(state=paused.state._replace(agent=agent))
    np.testing.assert_array_equal([period.cached for period in periods], batch.cached[5])
    np.testing.assert_array_equal([period.requests for period in periods], batch.requests[5])
    for name in ("reward", "cost", "traffic", "sampling_regret"):
        total = np.cumsum([getattr(period, name) for period in periods], dtype=float)
        np.testing.assert_allclose(total, getattr(batch, name)[5], rtol=1e-5, atol=1e-3)


@pytest.mark.slow
@every_policy
def test_all_policies_face_the_same_requests(policy):
    np.testing.assert_array_equal(
        record(scenario_for(policy), policy).requests, record(small(), jc.Informed()).requests
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "name", "value"),
    [
        (policy, name, value)
        for policy in POLICIES
        for name, value, _ in parameters_of(policy)
        if value is not None
    ],
    ids=lambda each: type(each).__name__ if isinstance(each, jc.Policy) else str(each),
)
def test_no_parameter_is_ignored(policy, name, value):
    changed = eqx.tree_at(lambda part: _get(part, name), policy, value / 3)
    assert (
        record(scenario_for(policy), changed).cached != record(scenario_for(policy), policy).cached
    ).any()


def _get(part, name):
    for attribute in name.split("."):
        part = getattr(part, attribute)
    return part


@every_policy
def test_the_spec_round_trips(policy):
    assert eqx.tree_equal(parse(repr(policy)), policy)


@every_policy
def test_a_file_larger_than_the_cache_blocks_nothing(policy):
    result = record(scenario_for(policy, [600, *SIZES[1:]], capacity=512, cost_weight=0), policy)
    assert not result.cached[..., 0].any()
    assert result.cached[:, -1, 1:].all()


@every_policy
def test_nothing_fits(policy):
    result = record(scenario_for(policy, capacity=0.5), policy)
    assert not result.cached.any()
    assert not result.efficiency.any()


@every_policy
def test_everything_fits(policy):
    result = record(scenario_for(policy, capacity=sum(SIZES), cost_weight=0), policy)
    assert result.cached[:, -1].all()
    real = isinstance(policy, jc.OptimisticFTPL)
    requests = result.requests[:, -1] if real else 10 * POPULARITY
    np.testing.assert_allclose(np.diff(result.reward)[:, -1], requests @ SIZES, rtol=1e-4)


@every_policy
def test_one_byte_too_many(policy):
    gigabytes = 3 * 2**30
    result = record(
        scenario_for(policy, [gigabytes] * FILES, capacity=2 * gigabytes - 1, cost_weight=0), policy
    )
    assert result.cached.sum(axis=2).max() == 1
    loads = np.diff(result.cached.astype(int), axis=1, prepend=0).clip(0).sum(axis=(1, 2))
    np.testing.assert_allclose(result.cost[:, -1], loads * float(gigabytes), rtol=1e-6)


@every_policy
def test_ties_favour_no_position(policy):
    scenario = scenario_for(policy, [1] * FILES, [1] * FILES, capacity=3)
    held = np.concatenate([record(scenario, policy, seed).cached[:, -1] for seed in range(20)])
    share = held.mean()
    assert share > 0.2
    assert np.abs(held.mean(axis=0) - share).max() < 4 * np.sqrt(share * (1 - share) / len(held))


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [each for each in POLICIES if not isinstance(each, jc.Myopic | jc.FixedRandom | jc.Neural)],
    ids=lambda policy: type(policy).__name__,
)
def test_a_policy_that_estimates_demand_respects_the_values(policy):
    """The least popular files are worth most, and the most popular nothing."""
    values = np.r_[0, np.ones(FILES - 3), 1000, 1000]
    options = {"capacity": 2, "max_users": 200, "cost_weight": 0, "values": values}
    result = record(scenario_for(policy, [1] * FILES, **options), policy)
    late = result.cached[:, HORIZON * 3 // 4 :].mean(axis=(0, 1))
    assert late[-2:].min() > late[:-2].max()
