"""A live cache whose objects come and go, against plain bookkeeping and a replay."""

import collections
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import TRACES

import jaxcache as jc
from jaxcache.logs.periods import split

FIXTURES = Path(__file__).parents[1] / "fixtures"
CAPACITY = 9


class Ledger(jc.Policy):
    """Caches the most requested. Its state has files on every kind of axis. A feature is an id."""

    schedule: jc.Schedule = jc.Every(2)

    def init(self, facts, key):
        counts = jnp.zeros(
            (4, facts.files), jnp.int32
        )  # It begins with four objects, so a length proves nothing.
        return {
            "rows": counts,
            "columns": counts.T,
            "pairs": jnp.zeros((facts.files, facts.files), jnp.int32),
            "id": facts.features[:, 0],
            "size": facts.sizes,
            "keys": jax.random.split(key, facts.files),
            "periods": jnp.zeros(4, jnp.int32),
        }

    def learn(self, facts, state, observed, hits, length):
        return state | {
            "rows": state["rows"] + hits,
            "columns": state["columns"] + hits[:, None],
            "pairs": state["pairs"] + hits[:, None] * hits,
            "periods": state["periods"] + length,
        }

    def score(self, facts, state, key, period, cached):
        return state["rows"][0] + jax.vmap(jax.random.uniform)(state["keys"])


def size_of(name):
    return 1 + name % 3


def described(ids):
    return {
        "sizes": {name: size_of(name) for name in ids},
        "features": {name: [name] for name in ids},
    }


def make(**options):
    return jc.Controller(
        Ledger(), capacity=CAPACITY, **described(range(4)) | {"feedback": "full"} | options
    )


def churn(controller, period):
    """A period's removals, additions and requests, from its number and the present objects."""
    rng = np.random.default_rng(period)
    gone = [
        name
        for name in range(200)
        if name in controller and rng.random() < (1 if period == 9 else 0.05)
    ]
    evict = controller.remove(gone).evict
    new = [
        name for name in rng.permutation(200)[: rng.integers(14)].tolist() if name not in controller
    ]
    controller.add(**described(new))
    return (
        gone,
        evict,
        {name: int(rng.poisson(1 + name % 4)) for name in range(200) if name in controller},
    )


def drive(controller, periods):
    return [controller.report(churn(controller, controller.period)[2]) for _ in range(periods)]


def test_what_was_learnt_stays_with_its_object():
    controller, epochs = make(), []
    held = set(controller.cached)
    for period in range(1, 41):
        if period % 2:
            epochs.append(collections.Counter())
        gone, evict, hits = churn(controller, period)
        assert set(evict) == held & set(gone)
        held -= set(evict)
        assert controller.cached == held
        for epoch in epochs:
            for name in gone:
                del epoch[name]
        epochs[-1].update(hits)
        load, evict = controller.report(hits)
        held = held - set(evict) | set(load)
        assert controller.cached == held <= hits.keys()
        assert sum(map(size_of, held)) <= CAPACITY
        if period % 2 == 0:
            state, driver = controller._progress.agent.state, controller._driver
            at = np.array([driver.position(driver.catalogue.slot_of[name]) for name in hits], int)
            counts = np.array([[epoch[name] for name in hits] for epoch in epochs])
            assert (state["id"][at].tolist(), state["size"][at].tolist()) == (
                list(hits),
                list(map(size_of, hits)),
            )
            np.testing.assert_array_equal(state["rows"][3, at], counts.sum(0))
            np.testing.assert_array_equal(state["columns"][at, 3], counts.sum(0))
            np.testing.assert_array_equal(state["pairs"][np.ix_(at, at)], counts.T @ counts)
            assert state["rows"][0].sum() == counts.sum()
            assert state["periods"].tolist() == [period] * 4
    assert len(state["id"]) == 128
    assert held


def test_a_restart_amid_changes_alters_no_decision(tmp_path):
    steady, restarted = make(cached=[3]), make(cached=[3])
    for period in range(1, 31):
        hits = churn(restarted, period)[2]
        if period % 3 == 1:
            restarted.save(tmp_path / "state.json")
            restarted = jc.Controller.restore(tmp_path / "state.json")
        assert [restarted.report(hits)] == drive(steady, 1)
    assert restarted.cached == steady.cached


def stored_in_format_2():
    controller = jc.Controller(
        jc.LFU(jc.Every(2)), capacity=CAPACITY, feedback="full", cached=[3], **described(range(4))
    )
    drive(controller, 3)
    controller.remove([1, 3])
    controller.add(**described([150]))
    return controller


def test_a_file_of_format_2_opens_and_goes_on_as_it_would_have():
    restored, steady = (
        jc.Controller.restore(FIXTURES / "controller2" / "controller.json"),
        stored_in_format_2(),
    )
    assert (restored.period, restored.cached, 150 in restored, 1 in restored) == (
        4,
        steady.cached,
        True,
        False,
    )
    assert drive(restored, 4) == drive(steady, 4)


def test_a_file_of_format_1_takes_new_objects_and_does_not_start_again():
    controller = jc.Controller.restore(
        FIXTURES / "format1" / "controller.json"
    )  # In period 41, after a "single" start.
    controller.add({"new": 1})
    for _ in range(30):
        controller.report({"new": 9} if "new" in controller.cached else {})
        assert len(controller.cached) > 1
    assert "new" in controller.cached


def test_additions_compile_only_when_the_slots_double():
    traced = []

    class Counted(jc.Myopic):
        def score(self, facts, state, key, period, cached):
            traced.append(facts.files)
            return super().score(facts, state, key, period, cached)

    controller = jc.Controller(Counted(jc.Every(1)), {0: 1}, CAPACITY)
    for name in range(1, 100):
        controller.add({name: 0.5 + name})
        controller.report({})
    assert traced == [1, 3, 64, 128]  # 3 is only traced, to find the axes of files.
    for name in range(100, 300):
        controller.remove([name - 100])
        controller.add({name: 1})
        controller.report({})
    assert len(traced) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "platform"),
    [("FTPL", "cpu"), ("OnlineGradient", "cpu"), ("Thompson", "gpu")],
    ids=str,
)
def test_a_policy_finds_a_new_favourite_and_keeps_an_old_one(policy, platform, monkeypatch):
    monkeypatch.setenv("JAXCACHE_PLATFORM", platform)
    controller = jc.Controller(
        getattr(jc, policy)(), dict.fromkeys("abcd", 1), 2, feedback="full", horizon=200
    )
    for _ in range(50):
        controller.report({"a": 9, "b": 9, "c": 1})
    controller.remove(["b"])
    controller.add(dict.fromkeys("xyz", 1))
    for _ in range(150):
        controller.report({"a": 9, "y": 9, "c": 1})
    assert controller.cached == {"a", "y"}


def test_a_given_set_is_held_for_the_first_epoch_and_learnt_from():
    policy = jc.CUCBSC(jc.Every(3), start="single")
    controller = jc.Controller(policy, dict.fromkeys("abcde", 0.1), 0.3, cached=iter("bcd"))
    for _ in range(2):
        assert controller.cached == set("bcd")
        assert controller.report({"c": 5}) == ([], [])
    assert controller.report({"c": 5}) == (
        ["a", "e"],
        ["b", "d"],
    )  # The unseen, and the best of the seen.


def test_a_set_that_fits_may_stay_when_the_unit_grows():
    class Stays(jc.Myopic):
        def decide(self, facts, state, key, period, cached):
            return cached, state

    controller = jc.Controller(
        Stays(jc.Every(1)), {"a": 2**30 + 1, "b": 3}, 2**30 + 4, cached=["a", "b"]
    )
    controller.add(dict.fromkeys(range(9), 2**30))
    assert controller.report({}) == ([], [])


def test_a_new_object_has_a_priors_mean():
    controller = jc.Controller(
        jc.CUCBSC(start=jc.Prior([0.1, 0.2, 0.6], 5)), dict.fromkeys("abc", 1), 1, max_users=10
    )
    controller.remove(["a"])
    controller.add({"d": 1, "e": 1})
    controller.report({})
    hits, driver = controller._progress.agent.state.hits, controller._driver
    np.testing.assert_allclose(
        [hits[driver.position(driver.catalogue.slot_of[n])] for n in "bcde"], [10, 30, 15, 15], 1e-6
    )


def test_counts_past_32_bits_survive_growth():
    controller = jc.Controller(jc.LFU(jc.Every(1)), {"a": 1, "b": 1}, 1, feedback="full")
    controller.report({"a": 2**32 + 1})
    controller.add({"c": 1})
    assert controller.report({"c": 2**32}) == ([], [])
    assert controller.report({"c": 2}) == (["c"], ["a"])


@pytest.mark.parametrize(
    "features",
    [{"7": [1], 7: [0]}, {7: False, "7": True}, [[0], [1]], np.array([[False], [True]])],
    ids=str,
)
def test_features_reach_the_policy_by_id(features):
    for seed in range(4):
        controller = jc.Controller(ByFeature(), {7: 1, "7": 1}, 1, features=features, seed=seed)
        assert controller.cached == {"7"}
    controller.add(
        {"x": 1, "y": 1}, features=pd.DataFrame({"worth": [5, 0, 9]}, index=["y", "x", "unused"])
    )
    assert controller.report({}) == (["y"], ["7"])


class ByFeature(jc.CountingPolicy):
    schedule: jc.Schedule = jc.Every(1)

    def score(self, facts, state, key, period, cached):
        return facts.features[:, 0]


class Tree(jc.FixedRandom):
    def init(self, facts, key):
        return jnp.zeros(2 * facts.files)

    def learn(self, facts, state, observed, hits, length):
        return state


class ForTwo(jc.FixedRandom):
    def score(self, facts, state, key, period, cached):
        return facts.sizes * jnp.array([1.0, 2.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.add(**described([8, 3])), "The id 3 is there already"),
        (lambda c: c.add({8: 1, 9: 0}), r"sizes\[9\] is 0"),
        (lambda c: c.add([8]), "size by its id"),
        (lambda c: c.add({None: 1}), "text or as whole numbers"),
        (lambda c: c.add({8: 1}), "0 numbers for each new object, but the others have 1"),
        (lambda c: c.add({8: 1}, features={8: [1, 2]}), "2 numbers for each new object"),
        (lambda c: c.add({8: 1}, features={9: [1]}), "no row for the id 8"),
        (lambda c: c.add({8: 1}, features={8: [np.nan]}), "is nan"),
        (lambda c: c.add({8: 1}, features=[[1], [2]]), "2 rows for 1 objects"),
        (lambda c: c.remove([0, 8]), "Unknown id 8"),
        (lambda c: c.remove("0"), "Give a list of ids"),
        (lambda c: c.remove([[0]]), "text or as whole numbers"),
        (lambda c: c.report({5: 1, 2: 1}), "Unknown id 2"),
        (lambda c: make(cached=[8]), "Unknown id 8"),
        (lambda c: make(cached=0), "Give a list of ids"),
        (
            lambda c: jc.Controller(Ledger(), {0: 2, 1: 2}, 3, cached=[0, 1]),
            "a size of 4, but the capacity is 3",
        ),
        (
            lambda c: jc.Controller(Tree(), {0: 1, 1: 1}, 1, cached=[]).add({2: 1}),
            r"shape \(4,\) for 2 files",
        ),
        (
            lambda c: jc.Controller(ForTwo(), {0: 1, 1: 1}, 1, cached=[]).add({2: 1}),
            "another number of files",
        ),
        (
            lambda c: jc.Controller(jc.Myopic(solver=jc.Exact()), {0: 10**6}, 10**6, cached=[]).add(
                {1: 1}
            ),
            "takes a capacity of at most",
        ),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, message, tmp_path):
    controller = make()
    controller.add(**described([5]))
    controller.remove([2])
    controller.save(tmp_path / "before.json")
    with pytest.raises(jc.InputError, match=message):
        call(controller)
    controller.save(tmp_path / "after.json")
    assert (tmp_path / "before.json").read_bytes() == (tmp_path / "after.json").read_bytes()


def live_efficiency(log, period, scenario, policy, seed):
    """That of a controller which is told of each object in the period of its first request."""
    offsets, files, counts = split(log, period)
    sizes, earned, full = log.sizes.tolist(), 0, scenario.feedback == "full"
    values = log.mean_sizes.tolist()
    first = int(files[0])
    controller = jc.Controller(
        policy,
        {first: sizes[first]},
        scenario.capacity,
        horizon=len(offsets) - 1,
        feedback=scenario.feedback,
        seed=seed,
        cached=[],
        values={first: values[first]},
    )
    load = []
    for start, end in itertools.pairwise(offsets):
        requests, held = (
            dict(zip(files[start:end].tolist(), counts[start:end].tolist(), strict=True)),
            controller.cached,
        )
        new = [name for name in requests if name not in controller]
        controller.add(
            {name: sizes[name] for name in new}, values={name: values[name] for name in new}
        )
        hits = {name: count for name, count in requests.items() if name in held}
        earned += sum(values[name] * count for name, count in hits.items())
        earned -= sum(sizes[name] for name in load)
        load = controller.report(requests if full else hits).load
    return earned / (log.mean_sizes @ log.frequencies)


@pytest.mark.slow
@pytest.mark.skipif(not TRACES.exists(), reason="needs the real logs")
@pytest.mark.parametrize("feedback", ["hits", "full"])
@pytest.mark.parametrize("policy", ["CostAwareUCB", "AdaptiveUCB"])
def test_adding_objects_as_they_appear_comes_within_a_point_of_the_seen_replay(policy, feedback):
    pytest.importorskip("pyarrow")
    log, policy = jc.read_log(TRACES / "nasa_19950801.tsv.gz"), getattr(jc, policy)()
    scenario = log.scenario("1min", feedback=feedback, catalogue="seen")
    replayed = jc.simulate(
        scenario, policy, experiments=4, checkpoints=1, baseline=jc.Greedy()
    ).efficiency.mean()
    live = np.mean([live_efficiency(log, "1min", scenario, policy, seed) for seed in range(4)])
    print(f"{policy!r}, {feedback}: live {live:.2%}, replayed {replayed:.2%}")
    assert live == pytest.approx(replayed, abs=0.01)
