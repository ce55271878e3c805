"""The environment: against the simulator, what it hides, and what it makes of odd actions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EXPERIMENTS, FILES, HORIZON, POPULARITY, SIZES, key_of, record, small

import jaxcache as jc

HOLD, STEPS = 10, 11  # The last step has three periods.
COUNTS = np.random.default_rng(0).poisson(4 * POPULARITY, (HORIZON, FILES))
COUNTS[:45, 3] = 0
FEATURES = np.arange(2 * FILES).reshape(FILES, 2)
KEY = key_of(0)


def replayed(counts=COUNTS, **options):
    return jc.Scenario.from_counts(
        counts, SIZES, 14, **{"features": FEATURES, "catalogue": "seen"} | options
    )


def play(env, actions, key=KEY):
    """Each step's observation, reward, done and info. Actions are in the episode's order."""
    state, steps = env.reset(key)[1], []
    for action in actions:
        observation, state, *rest = env.step(state, action)
        steps.append((observation, *rest))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *steps)


def only(*files):
    return np.isin(np.arange(FILES), files)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


SCENARIOS = {
    "paper": lambda: small(cost_weight=2.5, layout="shuffled"),
    "log": lambda: replayed(warm_up=25, feedback="full"),
    "drift": lambda: small(drift=jc.Reshuffle(7), arrivals=jc.Daily(60, periods=20)),
    "rates": lambda: jc.Scenario.from_rates(COUNTS[:26] + 0.5, SIZES, 14, step=4),
    "shots": lambda: small(drift=jc.ShotNoise((40, 100), last_birth=HORIZON, step=15)),
    "heavy": lambda: small(max_users=5000),
}
CASES = [("paper", "cpu"), ("log", "cpu"), ("paper", "gpu")]
CASES += [
    slow(name, kind) for name in SCENARIOS for kind in ("cpu", "gpu") if (name, kind) not in CASES
]


@pytest.mark.parametrize(("name", "platform"), CASES)
def test_a_policys_sets_give_its_hits_and_costs(name, platform, monkeypatch):
    scenario = SCENARIOS[name]()
    run = record(scenario, jc.Myopic(jc.Every(HOLD)))
    monkeypatch.setenv("JAXCACHE_PLATFORM", platform)
    env, first = jc.Env(scenario, HORIZON, HOLD, shuffle=False), int(scenario.demand.unscored)
    for experiment in (0, 1):
        cached, requests, sizes = (
            run.cached[experiment],
            run.requests[experiment],
            run.sizes[experiment],
        )
        observation, reward, done, info = play(env, cached[::HOLD], key_of(experiment))
        ends = np.minimum(np.arange(1, STEPS + 1) * HOLD, HORIZON) - 1
        np.testing.assert_array_equal(observation.cached, cached[::HOLD])
        np.testing.assert_array_equal(observation.sizes[0], sizes)
        for ours, theirs in (
            ("hits", run.hits),
            ("requests", run.total_requests),
            ("loaded", run.cost),
        ):
            np.testing.assert_array_equal(info[ours].cumsum(), theirs[experiment, ends])
        served = (cached * requests)[first:].sum(0) @ sizes
        assert (info["served"].sum(), info["traffic"].sum()) == (
            served,
            requests[first:].sum(0) @ sizes,
        )
        assert reward.sum() == served - scenario.cost_weight * run.cost[experiment, -1]
        seen = requests * (cached | (scenario.feedback == "full"))
        np.testing.assert_array_equal(
            observation.hits, np.add.reduceat(seen, np.arange(0, HORIZON, HOLD))
        )
        np.testing.assert_array_equal(observation.total_hits[-1], seen.sum(0))
        assert done.tolist() == [False] * (env.steps - 1) + [True]
        assert not (info["overfull"] | info["invalid"]).any()


@pytest.mark.slow
def test_a_networks_sets_give_its_hits_and_costs():
    network = jc.Network(small(), [[0], [1, 0], []], [0.3, 0.6, 0.1], capacities=[14, 6])
    run = jc.rollout(
        network, jc.Independent(jc.Myopic(jc.Every(HOLD))), KEY, HORIZON, checkpoints=1, record=True
    )
    env = jc.Env(network, HORIZON, HOLD, shuffle=False)
    observation, _, _, info = play(env, run.cached[::HOLD])
    assert (info["hits"].sum(), info["loaded"].sum()) == (run.hits[-1], run.cost[-1])
    assert observation.hits.shape == (STEPS, 3, FILES)
    observation, _, _, info = play(env, np.ones((1, 2, FILES), bool))
    assert info["overfull"].all()
    assert (observation.cached[0] @ SIZES <= [14, 6]).all()


@pytest.mark.parametrize(("options", "waits"), [({}, False), ({"max_users": 5000}, True)])
def test_an_accelerator_waits_in_a_step_only_if_its_requests_may_overflow_a_block(
    options, waits, monkeypatch
):
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    env = jc.Env(small(**options), HORIZON)
    program = jax.make_jaxpr(env.step)(jax.eval_shape(env.reset, KEY)[1], np.ones(FILES))
    assert ("while[" in str(program)) == waits


class Eager(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(HOLD)

    def score(self, facts, state, key, period, cached):
        return (state.hits + 5.0) / (state.periods + 1.0)


def test_scores_give_a_policys_decisions_under_jit_vmap_and_scan():
    scenario = SCENARIOS["paper"]()
    env, run = jc.Env(scenario, HORIZON, HOLD), record(scenario, Eager())

    def episode(key):
        def step(carry, _):
            observation, state = carry
            carry = env.step(state, (observation.total_hits + 5.0) / (observation.periods + 1.0))[
                :2
            ]
            return carry, carry[0].cached

        (_, state), cached = jax.lax.scan(step, env.reset(key), length=env.steps)
        return cached[:, jnp.argsort(state.order)], state.order

    cached, orders = jax.jit(jax.vmap(episode))(jax.vmap(key_of)(np.arange(EXPERIMENTS)))
    np.testing.assert_array_equal(cached, run.cached[:, ::HOLD])
    assert len(np.unique(orders, axis=0)) == EXPERIMENTS


def test_misses_and_popularity_reach_neither_observation_nor_reward():
    held, other = only(0, 2, 5), COUNTS.copy()
    other[:, ~held] = 7 * COUNTS[::-1, ~held] + 1
    first, second = (
        play(jc.Env(replayed(counts, catalogue="known"), shuffle=False), [held] * STEPS)
        for counts in (COUNTS, other)
    )
    jax.tree.map(np.testing.assert_array_equal, first[:3], second[:3])
    assert first[1].any()
    assert (first[3]["traffic"] < second[3]["traffic"]).all()
    envs = (
        jc.Env(small(popularity=each), HORIZON, shuffle=False)
        for each in (POPULARITY, POPULARITY[::-1])
    )
    jax.tree.map(np.testing.assert_array_equal, *(play(env, [only()] * 3)[:3] for env in envs))


def test_a_shuffled_episode_is_the_same_one_in_another_order():
    plain, shuffled = (jc.Env(SCENARIOS["log"](), shuffle=each) for each in (False, True))
    order = np.asarray(shuffled.reset(KEY)[1].order)
    (ours, reward, *_), (theirs, expected, *_) = (
        play(shuffled, [only(0, 3)[order]] * STEPS),
        play(plain, [only(0, 3)] * STEPS),
    )
    np.testing.assert_array_equal(reward, expected)
    np.testing.assert_array_equal(theirs.features[0], FEATURES)
    for name in ("cached", "hits", "total_hits", "periods", "available", "sizes", "features"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name)[:, order])
    assert (
        theirs.cached[:, 3].argmax() == np.flatnonzero(COUNTS[:, 3])[0] // HOLD + 1
    )  # Only once it has been seen.


@pytest.fixture
def env():
    return jc.Env(SCENARIOS["paper"](), HORIZON, HOLD, shuffle=False)


def test_an_overfull_set_is_cut_down_and_earns_what_is_left_of_it(env):
    asked = np.random.default_rng(1).random((STEPS, FILES)) < 0.4
    observation, reward, _, info = play(env, asked)
    cached, sizes = observation.cached, observation.sizes[0]
    np.testing.assert_array_equal(info["overfull"], asked @ sizes > 14)
    assert 0 < info["overfull"].sum() < STEPS
    assert (cached @ sizes <= 14).all()
    assert (cached <= asked).all()
    assert (cached[1:] >= cached[:-1] & asked[1:]).all()
    assert (np.where(asked & ~cached, sizes, np.inf).min(1) > 14 - cached @ sizes).all()
    np.testing.assert_array_equal(reward, play(env, cached)[1])


def test_a_step_after_the_last_does_nothing(env):
    observation, reward, done, info = play(env, [only(0)] * STEPS + [~only(), only(1)])
    assert done[-3:].all()
    assert not np.any([reward[-2:], *(each[-2:] for each in info.values())])
    assert observation.periods[-1].tolist() == (HORIZON * only(0)).tolist()
    assert (observation.cached[-1] == only(0)).all()
    assert (observation.period[-1], observation.periods_left[-1]) == (HORIZON + 1, 0)


def test_a_traced_nan_keeps_the_set_and_gives_a_nan_reward(env):
    state = env.step(env.reset(KEY)[1], only(0))[1]
    observation, _, reward, _, info = jax.jit(env.step)(state, np.where(only(4), np.nan, 1.0))
    assert np.isnan(reward)
    assert info["invalid"]
    assert (observation.cached == only(0)).all()


@pytest.mark.slow
def test_a_faulty_demand_or_solver_is_visible():
    class Broken(jc.Drift):
        step = 3

        def weights(self, initial, key, period):
            return initial * jnp.where(period == 13, jnp.nan, 1)

    class Everything(jc.Greedy):
        def solve(self, scores, sizes, capacity, key):
            return sizes > 0

    observation, reward, _, info = play(
        jc.Env(small(drift=Broken()), 30, solver=Everything()), np.ones((3, FILES))
    )
    assert np.isnan(reward).tolist() == info["invalid"].tolist() == [False, True, True]
    assert info["overfull"].all()
    assert (observation.cached @ observation.sizes[0] <= 14).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env, state: env.step(state, np.ones(3, bool)), r"action has shape \(3,\).*\(12,\)"),
        (
            lambda env, state: jax.jit(env.step)(state, np.ones((1, FILES))),
            r"action has shape \(1, 12\)",
        ),
        (lambda env, state: env.step(state, np.where(only(4), np.nan, 1)), r"action\[4\] is nan"),
        (lambda env, state: env.step(state, np.arange(FILES)), r"action\[2\] is 2"),
        (lambda env, state: env.step(state, None), "action is None"),
        (lambda env, state: env.step(state, [[1], [1, 0]]), "action is"),
        (lambda env, state: env.step(only(), state), r"step\(state, action\)"),
        (
            lambda env, state: jc.Env(jc.Scenario.zipf()).step(state, only()),
            "one state of this Env",
        ),
        (lambda env, state: env.reset(0), "key is 0"),
        (lambda env, state: jc.Env("zipf"), "Give a Scenario"),
        (lambda env, state: jc.Env(small(), hold=0), "hold is 0"),
        (lambda env, state: jc.Env(small(), shuffle="no"), "shuffle is 'no'"),
        (lambda env, state: jc.Env(small(), solver="greedy"), "solver is 'greedy'"),
        (lambda env, state: jc.Env(jc.Scenario.zipf(capacity=10**6), solver=jc.Exact()), "at most"),
        (lambda env, state: jc.Env(replayed(), 1000), "the log has 103"),
    ],
)
def test_bad_input_is_refused(env, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(env, env.reset(KEY)[1])


@pytest.mark.parametrize(
    ("solver", "scores"),
    [
        (jc.SkipMisfits(), 1.7e9 + np.arange(6)),
        (jc.Greedy(), 1e-60 * np.arange(6)),
        (jc.Exact(), 1e60 * np.arange(6)),
    ],
    ids=repr,
)
def test_float64_scores_keep_their_order(solver, scores):
    env = jc.Env(jc.Scenario([1] * 6, [1] * 6, 2), 10, shuffle=False, solver=solver)
    for seed in range(5):
        observation, *_ = env.step(env.reset(jax.random.key(seed))[1], scores)
        assert np.flatnonzero(observation.cached).tolist() == [4, 5]


def test_only_an_equal_environment_takes_a_state():
    _, state = jc.Env(small(), 20).reset(jax.random.key(0))
    assert jc.Env(small(), 20).step(state, np.ones(FILES))[0].period == 11
    for other in (jc.Env(small(capacity=9), 20), jc.Env(small(), 30), jc.Env(small(), 20, hold=5)):
        with pytest.raises(jc.InputError, match="another Env"):
            other.step(state, np.ones(FILES))


def test_the_default_solver_skips_misfits():
    env = jc.Env(jc.Scenario([2, 2, 1], [1] * 3, 3), 10, shuffle=False)
    observation, *_ = env.step(env.reset(jax.random.key(0))[1], np.array([3.0, 2, 1]))
    assert observation.cached.tolist() == [True, False, True]


def test_info_has_each_caches_reward_and_loads():
    gains = [[1, 0.5], [1]]
    network = jc.Network(small(cost_weight=2), [[0, 1], [1]], gains=gains)
    policy = jc.Independent(jc.Myopic(jc.Every(HOLD)))
    run = jc.rollout(network, policy, KEY, HORIZON, checkpoints=1, record=True)
    _, reward, _, info = play(jc.Env(network, HORIZON, HOLD, shuffle=False), run.cached[::HOLD])
    cached, requests = np.asarray(run.cached), np.asarray(run.requests)
    first = cached[:, 0] * requests[:, 0]
    second = cached[:, 1] * (requests[:, 1] + 0.5 * (requests[:, 0] - first))
    served = [first.sum(0) @ network.sizes, second.sum(0) @ network.sizes]
    np.testing.assert_allclose(info["cache_served"].sum(0), served)
    np.testing.assert_allclose(info["cache_loaded"].sum(0), run.cache_cost[-1])
    np.testing.assert_allclose(
        info["cache_reward"], info["cache_served"] - 2 * info["cache_loaded"]
    )
    np.testing.assert_allclose(info["cache_reward"].sum(1), reward)
