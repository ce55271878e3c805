"""No default handicaps a policy, and none is told the future.

Each policy has four programs here. The kinds of demand differ only in numbers, so they share them.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from policies.test_contract import FULL, POLICIES

import jaxcache as jc

DEFAULTS = [
    jc.Rounded(jc.OnlineGradient()) if type(each) is jc.Rounded else type(each)()
    for each in POLICIES
]
LEARNERS = [policy for policy in DEFAULTS if not policy.told]
RULES = [jc.LRU(), jc.FIFO(), jc.AdaptiveEviction()]
QUICK = jc.MCUCBSC | jc.AdaptiveUCB | jc.OnlineGradient | jc.LRU

FILES, PERIODS, RUNS = 16, 120, 8
NAMES = [f"file {number}" for number in range(FILES)]
SIZES = 1.0 + 3 * np.arange(FILES) % 7
VALUES = 1.0 + np.arange(FILES) % 3
LOAD_COSTS = 1.0 + np.arange(FILES) % 2
FEATURES = np.cos(np.arange(2 * FILES)).reshape(FILES, 2)
LOGS = ("steady", "drifting", "bursty")
DRAWN = {"flat": (0.3, 10**6), "steep": (1.2, 10**6), "drifting": (1.0, 60)}  # ρ and the step.


def each_of(policies):
    slow = pytest.mark.slow
    cases = [
        pytest.param(each, id=type(each).__name__, marks=() if isinstance(each, QUICK) else slow)
        for each in policies
    ]
    return pytest.mark.parametrize("policy", cases)


def feedback_for(policy):
    return "full" if isinstance(policy, FULL | jc.Rule) else "hits"


def counts_of(kind):
    """Each period asks for five files, so that all these logs have one shape."""
    random = np.random.default_rng(LOGS.index(kind))
    popularity = 1 / np.arange(1, FILES + 1)
    counts = np.zeros((PERIODS, FILES), int)
    for period, row in enumerate(counts):
        now = np.roll(popularity, period // 20 if kind == "drifting" else 0)
        load = 12 if kind == "bursty" and period % 30 > 25 else 1
        row[random.choice(FILES, 5, False, now / now.sum())] = 1 + random.poisson(load, 5)
    return counts


def with_burst(counts):
    """Its last period has very many requests, for other files."""
    return np.vstack([counts[:-1], 500 * counts[-1, ::-1]])


def replay(policy, counts, sizes=SIZES, capacity=14, **changes):
    options = {"values": VALUES, "load_costs": LOAD_COSTS, "features": FEATURES}
    if isinstance(policy, jc.OptimisticFTPL):
        options["predictions"] = counts_of("steady")
    options |= {"context": np.sin(np.arange(PERIODS) / 7)[:, None], **changes}
    scenario = jc.Scenario.from_counts(
        counts, sizes, capacity, feedback=feedback_for(policy), **options
    )
    return run(scenario, policy, record=True)


def run(scenario, policy, horizon=None, **options):
    options |= {"baseline": jc.Greedy(), "checkpoints": 2, "progress": False}
    return jc.simulate(scenario, policy, horizon, RUNS, **options)


def drawn(policy, kind, files=1020):
    """With 1,030 files the solvers take other paths, and `BestFixed` is past `Exact`'s limit."""
    skew, step = DRAWN[kind]
    options = {"drift": jc.Reshuffle(step), "feedback": feedback_for(policy)}
    if isinstance(policy, jc.OptimisticFTPL):
        options["predictions"] = jc.NoisyOracle(0.5)
    if isinstance(policy, jc.ContextualUCB):
        options["features"] = np.cos(np.arange(2 * files)).reshape(files, 2)
    sizes = (101, 203, 407, 1609)
    return jc.Scenario.zipf(files, 16_400, 400, skew, layout="cyclic", sizes=sizes, **options)


def copy_of(policy):
    """A user's class with the same methods, which says nothing of a solver or a start."""
    if isinstance(policy, jc.Rule):
        names = [name for name in vars(jc.Rule) if not name.startswith("_")]
        own = [name for name in names if hasattr(type(policy), name) and name in vars(type(policy))]
        methods = {name: getattr(policy, name) for name in own}
        methods = {
            name: (lambda self, *given, method=each: method(*given)) if callable(each) else each
            for name, each in methods.items()
        }
        return type(jc.Rule)("CopiedRule", (jc.Rule,), methods)()

    class Copied(jc.Policy):
        schedule: jc.Schedule = policy.schedule
        told: ClassVar = policy.told

        def init(self, facts, key):
            return policy.init(facts, key)

        def learn(self, *given):
            return policy.learn(*given)

        def decide(self, *given):
            return policy.decide(*given)

    return Copied()


# BestFixed is the optimum that others are measured against, so its solver is exact.
@each_of([each for each in DEFAULTS + RULES if type(each) is not jc.BestFixed])
def test_a_copy_is_equal(policy):
    copy = copy_of(policy)
    for kind in DRAWN:
        ours, theirs = (run(drawn(policy, kind), each, PERIODS) for each in (policy, copy))
        np.testing.assert_allclose(theirs.efficiency, ours.efficiency, 0, 1e-6, err_msg=kind)


@pytest.mark.slow
def test_epsilon_greedy_written_from_its_formula_is_equal():
    class Mine(jc.CountingPolicy):
        schedule: jc.Schedule = jc.Every(10)

        def score(self, facts, state, key, period, cached):
            coin, order = jax.random.split(key)
            at_random = jax.random.uniform(order, (facts.files,))
            means = state.hits / jnp.maximum(state.periods, 1)
            return jnp.where(jax.random.uniform(coin) < 0.1, at_random, means)

    def efficiency(policy):
        scenario = jc.Scenario.zipf(layout="cyclic")
        return jc.simulate(scenario, policy, 20_000, 64, baseline=jc.Greedy()).efficiency.mean()

    mine = efficiency(Mine())
    assert efficiency(jc.EpsilonGreedy(0.1, jc.Every(10))) == pytest.approx(mine, abs=0.003)
    assert efficiency(jc.EpsilonGreedy(0.1, jc.Every(10), solver=jc.Greedy())) < mine - 0.005
    assert efficiency(jc.AdaptiveUCB()) < efficiency(jc.Informed())


@each_of([*LEARNERS, jc.MCUCBSC(skew=0.8, mean_users=10)])
def test_the_future_changes_no_past_decision(policy):
    for kind in LOGS:
        counts = counts_of(kind)
        usual, burst = replay(policy, counts), replay(policy, with_burst(counts))
        np.testing.assert_array_equal(burst.cached, usual.cached, err_msg=kind)
        assert usual.cached.any()


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [jc.Independent, jc.Coordinated])
@pytest.mark.parametrize("by_region", [True, False])
def test_the_future_changes_no_past_decision_on_a_network(wrapper, by_region):
    def decisions(counts):
        options = {"catalogue": "seen", "feedback": "full"}
        if by_region:
            regional = np.stack([counts, counts_of("bursty")], axis=1)
            network = jc.Network.from_counts(regional, SIZES, 14, coverage=[[0, 1], [1]], **options)
        else:
            network = jc.Network.ring(jc.Scenario.from_counts(counts, SIZES, 14, **options), 3)
        return run(network, wrapper(jc.AdaptiveUCB()), record=True).cached

    counts = counts_of("drifting")
    np.testing.assert_array_equal(decisions(with_burst(counts)), decisions(counts))


def test_a_policy_is_told_the_busiest_period_so_far_unless_it_is_given_u():
    class Told(jc.Myopic):
        def report(self, facts, state):
            return {"U": facts.max_users}

    def told(**options):
        counts = [[0, 0, 0], [1, 1, 0], [0, 5, 0], [1, 0, 0], [9, 9, 9]]
        scenario = jc.Scenario.from_counts(counts, capacity=1, **options)
        return jc.simulate(scenario, Told(jc.Every(1)), experiments=1).reports["U"][0].tolist()

    assert told() == [3, 3, 2, 5, 5]  # Until the first request, it is the number of files.
    assert told(max_users=30) == [30] * 5


def requests_of(kind):
    """The same log, request by request, as a table."""
    periods, files = np.nonzero(counts := counts_of(kind))
    order = np.random.default_rng(0).permutation(counts.sum())
    rows = np.repeat(np.c_[periods, files], counts[periods, files], axis=0)[order]
    files = rows[np.argsort(rows[:, 0], kind="stable"), 1]
    return pd.DataFrame({"id": np.array(NAMES)[files], "size": SIZES[files]})


def hits_of(rule, table, capacity=14, **options):
    scenario = jc.read_log(table).scenario(1, capacity, **options)
    return jc.simulate(scenario, rule, experiments=2, checkpoints=range(1, 1001)).hits


@each_of(RULES)
def test_the_future_changes_no_past_hit_of_a_rule(policy):
    for kind in LOGS:
        table = requests_of(kind)[:1200]
        other = pd.concat([table[:1000], table[:1000].tail(1).sample(200, replace=True)])
        assert set(table.id) == set(other.id)
        np.testing.assert_array_equal(hits_of(policy, other), hits_of(policy, table), err_msg=kind)


@each_of(RULES)
def test_units_do_not_matter_to_a_rule(policy):
    values = dict(zip(NAMES, VALUES, strict=True))
    for kind in LOGS:
        table = requests_of(kind)
        usual = hits_of(policy, table, values=values, load_costs=1)
        larger = table.assign(size=table["size"] * 2**32)
        found = hits_of(policy, larger, 14 * 2**32, values=values, load_costs=1)
        np.testing.assert_array_equal(found, usual, err_msg=kind)
        for factor in (2.0**56, 2.0**-66):
            scaled = {name: factor * value for name, value in reversed(values.items())}
            found = hits_of(policy, table, values=scaled, load_costs=factor)
            np.testing.assert_array_equal(found, usual, err_msg=f"{kind} {factor}")


@each_of(DEFAULTS)
def test_units_do_not_matter(policy):
    """Powers of two round alike, so that no decision may differ. They are near 10¹⁸ and 10⁻²⁰."""
    for kind in LOGS:
        counts = counts_of(kind)
        usual = replay(policy, counts)
        changed = {"sizes": replay(policy, counts, 2**32 * SIZES, 2**32 * 14)}
        for factor in (2.0**58, 2.0**-66):
            prices = {"values": factor * VALUES, "load_costs": factor * LOAD_COSTS}
            changed[factor] = replay(policy, counts, **prices)
        for name, result in changed.items():
            np.testing.assert_array_equal(result.cached, usual.cached, err_msg=f"{kind} {name}")
            np.testing.assert_allclose(result.efficiency, usual.efficiency, 0, 1e-6)


@each_of(DEFAULTS)
def test_labels_are_followed(policy):
    counts = counts_of("drifting")
    labelled = {
        "values": pd.Series(VALUES, NAMES)[::-1],
        "load_costs": dict(sorted(zip(NAMES, LOAD_COSTS, strict=True))),
        "features": pd.DataFrame(FEATURES, NAMES).sample(frac=1, random_state=0),
    }
    if isinstance(policy, jc.OptimisticFTPL):
        labelled["predictions"] = pd.DataFrame(counts_of("steady"), columns=NAMES).iloc[:, ::-1]
    sizes = pd.Series(SIZES, NAMES)
    usual = replay(policy, counts).cached
    table = pd.DataFrame(counts, columns=NAMES)
    np.testing.assert_array_equal(replay(policy, table, sizes[::-1], **labelled).cached, usual)
    np.testing.assert_array_equal(replay(policy, counts, sizes, **labelled).cached, usual)


@each_of(DEFAULTS + RULES)
def test_no_default_is_a_cliff(policy):
    for kind in DRAWN:
        usual = run(drawn(policy, kind), policy, PERIODS).efficiency
        longer = run(drawn(policy, kind), policy, PERIODS - 2).efficiency
        larger = run(drawn(policy, kind, 1030), policy, PERIODS).efficiency
        for other in (longer, larger):
            error = np.hypot(other.std(ddof=1), usual.std(ddof=1)) / np.sqrt(RUNS)
            assert abs(other.mean() - usual.mean()) < 0.02 + 3 * error, kind


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "runs", "single", "packed"),
    [
        (jc.Scenario.zipf(10_000, "4%", 500, 0.8), 8, -0.004, 0.343),
        (jc.Scenario.zipf(skew=1.2), 16, 0.393, 0.561),
    ],
    ids=["the suite's large", "the tutorial"],
)
def test_the_start_costs_little_of_a_short_run(scenario, runs, single, packed):
    def efficiency(policy):
        return jc.simulate(scenario, policy, 2000, runs, baseline=jc.Greedy()).efficiency.mean()

    assert efficiency(jc.MCUCBSC(start="single")) == pytest.approx(single, abs=0.01)
    assert efficiency(jc.MCUCBSC()) == pytest.approx(packed, abs=0.02)


@pytest.mark.slow
def test_mirror_descent_loses_little_by_rounding():
    def efficiency(policy, **options):
        scenario = jc.Scenario.zipf(2000, "4%", skew=0.8, feedback="full", **options)
        return run(scenario, policy, 1000).efficiency.mean()

    in_fractions = efficiency(jc.MirrorDescent(), fractional=True)
    assert efficiency(jc.MirrorDescent()) > in_fractions - 0.03
    assert efficiency(jc.Rounded(jc.MirrorDescent())) < 0 < in_fractions  # Madow's moves many.
