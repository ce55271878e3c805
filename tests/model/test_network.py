"""A network against a plain reference, closed forms and brute force."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import network_reference as reference
import numpy as np
import pytest
from support import FILES, POPULARITY, SIZES, key_of, small

import jaxcache as jc
from jaxcache.bounds.baseline import Measure
from jaxcache.engine import loop
from jaxcache.engine.validation import check_traces
from jaxcache.spec.parameters import as_leaves
from jaxcache.spec.parser import parse

COVERAGE, SHARES, CAPACITIES = (
    [[0], [1, 0], [2, 0, 1], [], [2]],
    [0.2, 0.3, 0.25, 0.1, 0.15],
    [14, 9, 6],
)
HORIZON, GAP = 60, 3
INFORMED = jc.Coordinated(jc.Informed(solver=jc.SkipMisfits()))
TIE_BREAKS = np.random.default_rng(0).random((FILES, 1))


def network(scenario=None, shares=SHARES, **options):
    scenario = small(features=TIE_BREAKS) if scenario is None else scenario
    return jc.Network(scenario, COVERAGE, shares, **{"capacities": CAPACITIES} | options)


def record(network, policy, **options):
    return jc.simulate(network, policy, HORIZON, 4, checkpoints=HORIZON, record=True, **options)


def optimism(hits, periods, users, breaks=TIE_BREAKS[:, 0]):
    return (hits + 1 + breaks) / (users * periods + 3)


class Optimist(jc.CountingPolicy):
    """It has no ties, so a reference can follow it."""

    schedule = jc.Every(GAP)
    solver: jc.Solver = eqx.field(default=jc.SkipMisfits(), kw_only=True)

    def score(self, facts, state, key, period, cached):
        return optimism(state.hits, state.periods, facts.max_users, facts.features[:, 0])


@functools.cache
def recorded(policy):
    return record(network(), policy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "feedback"),
    [
        (jc.Independent(Optimist()), "hits"),
        (jc.Coordinated(Optimist()), "hits"),
        pytest.param(jc.Coordinated(Optimist(), pooled=False), "hits", marks=pytest.mark.slow),
        pytest.param(jc.Independent(Optimist()), "full", marks=pytest.mark.slow),
        pytest.param(jc.Coordinated(Optimist()), "full", marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_sets_and_accounts_match_the_reference(policy, feedback):
    system = network(small(features=TIE_BREAKS, feedback=feedback))
    result, rates = record(system, policy), 10 * np.outer(SHARES, POPULARITY)
    coordinated, pooled = (
        isinstance(policy, jc.Coordinated),
        getattr(policy, "pooled", None) is None,
    )
    for run, (cached, requests) in enumerate(zip(result.cached, result.requests, strict=True)):
        np.testing.assert_array_equal(
            cached, reference.run(system, requests, optimism, GAP, coordinated, pooled)
        )
        served, loaded = reference.serve(COVERAGE, system.sizes, cached, requests)
        np.testing.assert_array_equal(result.hits[run], served.sum((1, 2)).cumsum())
        np.testing.assert_array_equal(result.cache_cost[run], loaded.cumsum(0))
        alone = [
            np.broadcast_to(row[:, None], requests.shape)
            for row in np.eye(len(COVERAGE), dtype=int)
        ]
        first = [reference.serve(COVERAGE, system.sizes, cached, asked)[0] for asked in alone]
        expected = sum(own @ (system.sizes * rate) for own, rate in zip(first, rates, strict=True))
        np.testing.assert_allclose(result.cache_reward[run], expected.cumsum(0), rtol=1e-5)
    np.testing.assert_allclose(result.reward, result.cache_reward.sum(2), rtol=1e-5)
    np.testing.assert_array_equal(result.cost, result.cache_cost.sum(2))
    np.testing.assert_array_equal(result.switching_regret, result.cost - sum(CAPACITIES))
    np.testing.assert_allclose(result.traffic[:, -1], HORIZON * rates.sum(0) @ SIZES, rtol=1e-5)


def test_requests_follow_the_shares_whatever_the_policy():
    requests = recorded(jc.Independent(Optimist())).requests
    np.testing.assert_array_equal(requests, recorded(jc.Coordinated(Optimist())).requests)
    expected = requests.sum() * np.outer(SHARES, POPULARITY)
    assert (
        (requests.sum((0, 1)) - expected) ** 2 / expected
    ).sum() < 100  # χ² with 59 degrees of freedom.


@pytest.mark.slow
def test_the_accelerators_program_decides_the_same(monkeypatch):
    policy = jc.Coordinated(Optimist())
    usual = recorded(policy)
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    straight = jc.rollout(network(), policy, key_of(2), HORIZON, checkpoints=HORIZON)
    np.testing.assert_array_equal(straight.cache_cost, usual.cache_cost[2])
    np.testing.assert_array_equal(straight.hits, usual.hits[2])
    np.testing.assert_allclose(straight.regret, usual.regret[2], rtol=1e-4, atol=1e-2)


def steps_with(system, policy, false_requests):
    state, sets = jc.reset(system, policy, key_of(0), HORIZON), []
    for _ in range(HORIZON):
        state, period = jc.step(system, policy, state)
        sets.append(period.cached)
        false = false_requests(np.asarray(state.state.agent.cached))
        agent = state.state.agent._replace(requests=state.state.agent.requests + false)
        state = state._replace(state=state.state._replace(agent=agent))
    return np.array(sets)


@pytest.mark.parametrize(
    ("wrapper", "feedback", "influenced"),
    [
        (jc.Independent, "hits", False),
        pytest.param(jc.Independent, "full", True, marks=pytest.mark.slow),
        pytest.param(jc.Coordinated, "hits", True, marks=pytest.mark.slow),
    ],
)
def test_only_what_a_cache_serves_influences_it(wrapper, feedback, influenced):
    """Cache 2 is first in its lists, so no other cache's set decides what it serves."""
    system, policy = network(small(features=TIE_BREAKS, feedback=feedback)), wrapper(Optimist())
    random = np.random.default_rng(0)

    def not_served_by_it(cached):
        served = np.outer([2 in near for near in COVERAGE], cached[2])
        return random.integers(0, 99, served.shape, np.int32) * ~served

    true, false = (
        steps_with(system, policy, lambda _: 0),
        steps_with(system, policy, not_served_by_it),
    )
    assert (true[:, 0] != false[:, 0]).any()
    assert (true[:, 2] != false[:, 2]).any() == influenced


def served_and_bound(system, policy=INFORMED):
    """In one period."""
    result = jc.simulate(system, policy, 1, 1)
    return result.reward.item(), (result.reward + result.sampling_regret).item()


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", [jc.MCUCBSC(jc.Every(2), skew=0.5), jc.EpsilonGreedy(0.3)], ids=repr
)
def test_a_network_of_one_is_one_cache(policy):
    scenario = jc.Scenario.from_counts(
        np.random.default_rng(0).poisson(10 * POPULARITY, (HORIZON, FILES)), SIZES, 14
    )
    one, alone = (
        record(scenario, policy),
        record(jc.Network(scenario, [[0]]), jc.Independent(policy)),
    )
    np.testing.assert_array_equal(alone.cached[:, :, 0], one.cached)
    for name in ("efficiency", "reward", "cost", "hits", "log_probability"):
        np.testing.assert_allclose(getattr(alone, name), getattr(one, name), rtol=1e-6)


def test_disjoint_coverage_is_single_caches():
    counts = np.random.default_rng(1).poisson(
        10 * np.outer([0.5, 0.3, 0.2], POPULARITY), (HORIZON, 3, FILES)
    )
    system = jc.Network.from_counts(
        counts, SIZES, capacities=CAPACITIES, features=TIE_BREAKS, max_users=20
    )
    result = jc.rollout(system, jc.Independent(Optimist()), key_of(0))
    for cache, (capacity, share) in enumerate(zip(CAPACITIES, system.shares, strict=True)):
        held, hits, periods, reward, cost = np.zeros(FILES, bool), 0, 0, 0, 0
        for epoch in counts[:, cache].reshape(-1, GAP, FILES).sum(1):
            before, held = (
                held,
                reference.pack(optimism(hits, periods, 20 * share), system.sizes, capacity),
            )
            hits, periods = hits + held * epoch, periods + GAP * held
            reward, cost = reward + (held * epoch) @ SIZES, cost + (held & ~before) @ SIZES
        assert (result.cache_reward[-1, cache], result.cache_cost[-1, cache]) == (reward, cost)


def two_caches(overlap, popularity, capacity):
    shares = [(1 - overlap) / 2, overlap, (1 - overlap) / 2]
    return jc.Network(jc.Scenario([1] * 6, popularity, capacity, 2), [[0], [0, 1], [1]], shares)


@pytest.mark.parametrize("capacity", [1, 2, 3])
def test_full_overlap_with_unit_sizes_is_one_large_cache(capacity):
    popularity = np.array([0.05, 0.3, 0.1, 0.25, 0.22, 0.08])
    best = np.sort(popularity)[-2 * capacity :].sum()
    np.testing.assert_allclose(
        served_and_bound(two_caches(1, popularity, capacity)), best, rtol=1e-4
    )


@pytest.mark.parametrize("overlap", [0, 0.2, 0.5, 0.9])
@pytest.mark.parametrize(("first", "second"), [(0.5, 0.3), (0.7, 0.1), (0.35, 0.34)])
def test_two_caches_of_one_file(overlap, first, second):
    popularity = [first, second, *[(1 - first - second) / 4] * 4]
    best = max(first, (first + second) * (1 + overlap) / 2)
    np.testing.assert_allclose(
        served_and_bound(two_caches(overlap, popularity, 1)), best, rtol=2e-3
    )


@eqx.filter_jit
def placed(system, key):
    """The rates and the sizes, the bound, and what coordinated Informed serves."""
    setup = loop.set_up(system, key, 1, Measure())
    result = jc.rollout(system, INFORMED, key, 1)
    return (
        setup.phase.rates,
        setup.world.sizes,
        result.reward + result.sampling_regret,
        result.reward,
    )


@pytest.mark.parametrize("unit", [True, False])
def test_brute_force(unit):
    random = np.random.default_rng(0)
    for trial in range(25):
        sizes = np.ones(5) if unit else random.integers(1, 6, 5)
        capacities = random.integers(1, 3 if unit else 8, 3)
        scenario = jc.Scenario(sizes, random.random(5) ** 3, 4)
        system = network(
            scenario, random.random(5) ** 3, capacities=capacities, locality=random.random()
        )
        rates, sizes, bound, served = jax.tree.map(
            np.asarray, placed(as_leaves(system), key_of(trial))
        )
        best = reference.optimum(COVERAGE, sizes, capacities, rates)
        fractional = reference.linear_program(COVERAGE, sizes, capacities, rates)
        assert fractional * (1 - 1e-5) <= bound <= fractional * 1.005
        assert served * (1 - 1e-5) <= best <= bound * (1 + 1e-5)
        assert served >= best / 2 or not unit


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, jc.Reshuffle(100)], ids=repr)
def test_the_bounds_at_full_size(drift):
    scenario = jc.Scenario.zipf(drift=drift)
    for trial, (overlap, locality) in enumerate(
        [(0.1, 0.9), (0.5, 1e-9), (0.5, 0.5), (1, 1e-9), (1, 0.3)]
    ):
        system = jc.Network.ring(scenario, 4, overlap, locality=locality)
        rates, sizes, bound, _ = jax.tree.map(np.asarray, placed(as_leaves(system), key_of(trial)))
        ratio = bound / reference.linear_program(system.coverage, sizes, system.capacities, rates)
        assert 1 - 1e-5 <= ratio <= (1.001 if drift is None else 2)


@pytest.mark.slow
def test_coordination_pays_on_a_ring():
    policies = [INFORMED, jc.Coordinated(jc.CostAwareUCB()), jc.Independent(jc.CostAwareUCB())]
    ring = {
        "caches": 4,
        "overlap": [0, 0.5, 1],
        "max_users": 200,
        "layout": "cyclic",
        "horizon": 20_000,
    }
    informed, coordinated, independent = (
        jc.sweep(policy=policies, experiments=8, **ring).efficiency.mean("experiment").T
    )
    np.testing.assert_allclose(informed, [0.162, 0.189, 0.253], atol=1e-3)
    assert (informed - coordinated < 0.01).all()
    assert coordinated[-1] - independent[-1] > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "demand",
    [
        {"drift": jc.Crossfade(20, step=5), "arrivals": jc.Daily(10, 0.8, 30)},
        {"drift": jc.ShotNoise((20, 40), last_birth=HORIZON, step=10)},
    ],
    ids=repr,
)
def test_changing_demand(demand):
    system = network(small(**demand), locality=0.5)
    result = jc.simulate(system, INFORMED, HORIZON, 100, record=True)
    assert result.baseline == "quick bound"
    assert (result.sampling_regret > -1e-5 * result.traffic).all()
    assert (result.cached @ SIZES <= CAPACITIES).all()
    assert (result.cached[:, 0] != result.cached[:, -1]).any((1, 2)).mean() > 0.9
    covered = np.stack([result.cached[:, :, near].any(2) for near in COVERAGE], 2)
    assert ((covered * result.requests) @ SIZES).sum() == pytest.approx(
        result.reward[:, -1].sum(), rel=0.03
    )
    np.testing.assert_allclose(
        result.requests.sum((0, 1, 3)) / result.requests.sum(), SHARES, atol=0.01
    )


@pytest.mark.slow
def test_a_solver_as_baseline_is_the_placement_in_turn():
    result = jc.simulate(network(), INFORMED, HORIZON, 4, baseline=jc.SkipMisfits())
    assert result.baseline == "SkipMisfits() in turn"
    assert not result.sampling_regret.any()


def test_locality_mixes_in_a_ranking_of_each_region():
    system = as_leaves(network(jc.Scenario([1] * 5, POPULARITY[:5], 4), locality=0.25))
    rates, popularity = np.asarray(placed(system, key_of(0))[0]), np.asarray(system.popularity)
    common = np.asarray(
        placed(
            as_leaves(network(jc.Scenario([1] * 5, POPULARITY[:5], 4), locality=1e-9)), key_of(0)
        )[0]
    )
    own = (rates - 0.75 * common) / (0.25 * 25 * np.array(SHARES)[:, None])
    np.testing.assert_allclose(np.sort(own), [np.sort(popularity)] * 5, rtol=1e-4)
    assert len({tuple(np.argsort(row)) for row in own}) > 2


def single_policies():
    classes = [getattr(jc, name) for name in jc.__all__ if name[0].isupper()]
    plain = [
        cls for cls in classes if issubclass(cls, jc.Policy) and not issubclass(cls, jc.JointPolicy)
    ]
    return [cls() for cls in plain if cls not in (jc.Policy, jc.CountingPolicy, jc.Rounded)]


@pytest.mark.slow
@pytest.mark.parametrize("policy", single_policies(), ids=lambda policy: type(policy).__name__)
def test_every_policy_can_be_wrapped(policy):
    system = network(small(feedback="full", predictions=jc.NoisyOracle()))
    check_traces(system, jc.Independent(policy))
    if isinstance(policy, jc.Informed | jc.CountingPolicy | jc.FTPL | jc.AdaptiveUCB):
        check_traces(system, jc.Coordinated(policy))
    else:
        with pytest.raises(jc.InputError, match=r"Use Independent\("):
            jc.Coordinated(policy)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [jc.Independent, jc.Coordinated])
def test_starts_are_passed_on(wrapper):
    single = record(network(), wrapper(jc.MCUCBSC(jc.Every(5), start="single"))).cached[:, :FILES]
    np.testing.assert_array_equal(single.sum(1), [np.less_equal.outer(SIZES, CAPACITIES).T] * 4)
    prior = jc.Prior(np.eye(FILES)[4], 1e6)
    assert record(network(), wrapper(jc.CUCBSC(start=prior))).cached[:, 0, 0, 4].all()


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [jc.Independent, jc.Coordinated])
def test_each_cache_explores_on_its_own(wrapper):
    steps = np.diff(
        jc.simulate(network(), wrapper(jc.EpsilonGreedy(0.3)), 50, 40).log_probability, prepend=0
    )
    explorers = (steps - 3 * np.log(0.7)) / np.log(0.3 / 0.7)
    np.testing.assert_allclose(explorers, explorers.round(), atol=1e-3)
    np.testing.assert_allclose(
        np.bincount(explorers.round().astype(int).ravel()) / 2000,
        [0.343, 0.441, 0.189, 0.027],
        atol=0.04,
    )


class Broken(Optimist):
    def score(self, facts, state, key, period, cached):
        return jnp.where((facts.capacity < 7) & (period > 5), jnp.nan, facts.sizes)


class Grasping(Optimist):
    def decide(self, facts, state, key, period, cached):
        return facts.sizes <= 2, state  # Too much for the smallest cache alone.


class BrokenJointly(jc.JointPolicy):
    schedule = jc.Every(GAP)

    def init(self, facts, key):
        return None

    def learn(self, facts, state, observed, hits, length):
        return None

    def score(self, facts, state, key, period, cached):
        return jnp.zeros(cached.shape).at[1, 3].set(jnp.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (jc.Independent(Broken()), "score was NaN"),
        (jc.Coordinated(Broken()), "score was NaN"),
        (jc.Independent(Grasping()), "overfilled"),
        (BrokenJointly(), "score was NaN"),
    ],
    ids=repr,
)
def test_one_caches_fault_is_the_runs(policy, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(network(), policy, 10, 1)


def test_a_cache_is_told_its_own_facts_and_no_more():
    told = []

    class Curious(Optimist):
        told = ("mean_users",)

        def score(self, facts, state, key, period, cached):
            told.append(facts)
            return facts.sizes

    for wrapper in (jc.Independent, jc.Coordinated):
        check_traces(network(), wrapper(Curious()))
    assert len(told) == 2
    for facts in told:
        assert (type(facts), facts.demand, facts.skew) == (jc.Facts, None, None)
        assert facts.mean_users.shape == facts.capacity.shape == ()


def test_spellings_round_trip():
    for policy in (
        jc.Independent(jc.MCUCBSC(jc.Sqrt(2), skew=0.5)),
        jc.Coordinated(jc.LFU(), pooled=False),
        INFORMED,
    ):
        assert eqx.tree_equal(parse(repr(policy)), policy)
        assert eqx.tree_equal(dataclasses.replace(policy), policy)
