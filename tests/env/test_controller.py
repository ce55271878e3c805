"""The live controller: against the simulator, across a restart, and over a long life."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcache as jc
from jaxcache import checks
from jaxcache.spec.parameters import CLASSES, alike
from jaxcache.store import storage

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1" / "controller.json"
SIZES = {"a": 1, "b": 2, "naïve/ü.mp4": 3, 7: 1, "7": 2, 2**70: 9}  # The last never fits.
IDS, CAPACITY = list(SIZES), 4
POLICY = jc.MCUCBSC(jc.Every(3), skew=0.8, mean_users=5, solver=jc.Greedy(), start="single")


def make(policy=POLICY, **options):
    return jc.Controller(policy, SIZES, CAPACITY, **{"max_users": 10} | options)


def drive(controller, periods, scale=1):
    """Each period's set, as places in `IDS`, on requests that follow from the period alone."""
    sets = []
    for _ in range(periods):
        held = [place for place, name in enumerate(IDS) if name in controller.cached]
        controller.report(
            {IDS[place]: (controller.period * (place + 2)) % 7 // 3 * scale for place in held}
        )
        sets.append(held)
    return sets


def saved_text(controller, folder):
    controller.save(folder / "state.json")
    return (folder / "state.json").read_text(encoding="utf-8")


class Witness(jc.Policy):
    """Caches the smallest files, and keeps what it is told, in a state with odd parts."""

    schedule: jc.Schedule = jc.Every(1)
    poison_at: float = jc.parameter(0, kw_only=True)

    def init(self, facts, key):
        counters = {
            "hits": jnp.zeros(facts.files, jnp.int32),
            "periods": jnp.int32(0),
            "mass": jnp.zeros(()),
        }
        return counters | {
            "told": jnp.zeros(2),
            "held": jnp.int32(0),
            "key": key,
            "floor": -jnp.inf,
            "none": None,
        }

    def score(self, facts, state, key, period, cached):
        return jnp.where(
            period == self.poison_at,
            jnp.nan,
            jax.random.uniform(state["key"], [facts.files]) - facts.sizes,
        )

    def learn(self, facts, state, observed, hits, length):
        return state | {
            "hits": state["hits"] + hits,
            "periods": state["periods"] + length,
            "mass": state["mass"] + hits.sum().astype(float),
            "told": jnp.stack([facts.max_users, facts.horizon]),
            "held": observed.sum(dtype=jnp.int32),
            "key": jax.random.split(state["key"])[0],
        }


def witnessed(controller, name):
    return controller._progress.agent.state[name]


def follow(scenario, policy, periods, **options):
    """Feed a simulation's requests to a controller, and compare the two in every period."""
    run = jc.simulate(scenario, policy, periods, 1, seed=5, checkpoints=1, record=True)
    cached, requests, full = run.cached[0], run.requests[0], scenario.feedback == "full"
    options.setdefault("max_users", scenario.max_users)
    options |= {"cost_weight": scenario.cost_weight, "feedback": scenario.feedback}
    controller = jc.Controller(
        policy, dict(enumerate(run.sizes[0])), scenario.capacity, seed=5, **options
    )
    held = set(controller.cached)
    for period in range(len(cached)):
        assert held == controller.cached == set(np.flatnonzero(cached[period])), (
            f"period {period + 1}"
        )
        load, evict = controller.report(dict(enumerate(requests[period] * (cached[period] | full))))
        assert held >= set(evict)
        assert held.isdisjoint(load)
        held = held - set(evict) | set(load)
    return np.diff(cached, axis=0).any(axis=1).sum()


def test_it_makes_a_simulations_decisions():
    scenario = jc.Scenario.zipf(6, CAPACITY, 10, skew=0.8, sizes=list(SIZES.values()))
    assert follow(scenario, POLICY, 600) > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        jc.CUCBSC(jc.Sqrt(2), start="packed", solver=jc.Approximate(0.9, 0.8)),
        jc.CUCB(start=jc.Prior(np.linspace(0, 0.05, 400), 3)),
        jc.MCUCBSC(skew=0.56, mean_users=25, start="single", discount=0.999),
        jc.EpsilonGreedy(0.1, jc.Every(10)),
        jc.Myopic(),
        jc.CostAwareUCB(),
        jc.Thompson(),
        jc.KLUCB(start="packed"),
        jc.LFU(),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_each_policy_makes_its_decisions_in_the_default_scenario(policy):
    scenario = jc.Scenario.zipf(
        cost_weight=2, feedback="full" if isinstance(policy, jc.LFU) else "hits"
    )
    assert follow(scenario, policy, 3000, horizon=3000) > 20


@pytest.mark.slow
def test_it_makes_a_replays_decisions_with_the_usual_start_and_users():
    rng = np.random.default_rng(0)
    ids = rng.zipf(1.3, 5000) % 40
    log = jc.read_log(
        {"id": ids, "time": np.sort(rng.integers(0, 30_000, 5000)), "size": 1 + ids % 5},
        time_unit="s",
    )
    scenario = log.scenario("1min", capacity=20, catalogue="known")
    assert follow(scenario, jc.CUCB(), None, max_users=None) > 20


@pytest.mark.parametrize("policy", [POLICY, Witness()], ids=repr)
def test_a_restart_changes_no_decision(policy, tmp_path):
    steady, restarted = make(policy, max_users=None, seed=3), make(policy, max_users=None, seed=3)
    for _ in range(12):  # In the start, within an epoch and at its end.
        assert drive(restarted, 4) == drive(steady, 4)
        restarted.save(str(tmp_path / "state.json"))
        restarted = jc.Controller.restore(tmp_path / "state.json")
    assert saved_text(restarted, tmp_path) == saved_text(steady, tmp_path)


def test_a_file_of_format_1_opens_and_goes_on_as_it_would_have():
    restored, steady = jc.Controller.restore(FIXTURE), make()
    drive(steady, 40)
    assert (restored.period, restored.cached) == (41, steady.cached)
    assert drive(restored, 60) == drive(steady, 60)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format": 1', '"format": 99'), "Upgrade jaxcache"),
        (lambda text: text[: len(text) // 2], "is damaged"),
        (
            lambda text: text.replace('"period": 41', '"period": 14'),
            "has changed since it was saved",
        ),
        (lambda text: '{"format": 1, "policy": "CUCB()"}', "holds no controller"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(change, message, tmp_path):
    (tmp_path / "state.json").write_text(
        change(FIXTURE.read_text(encoding="utf-8")), encoding="utf-8"
    )
    with pytest.raises(jc.InputError, match=message):
        jc.Controller.restore(tmp_path / "state.json")


def test_a_users_class_must_be_there_and_unchanged(tmp_path, monkeypatch):
    class Changed(Witness):
        def init(self, facts, key):
            return super().init(facts, key) | {"new": jnp.zeros(())}

    make(Witness()).save(tmp_path / "state.json")
    monkeypatch.setitem(CLASSES, "Witness", Changed)
    with pytest.raises(jc.InputError, match="is not of the form"):
        jc.Controller.restore(tmp_path / "state.json")
    monkeypatch.delitem(CLASSES, "Witness")
    with pytest.raises(jc.InputError, match=r"Witness\(.*Define or import"):
        jc.Controller.restore(tmp_path / "state.json")


def test_a_policys_weights_are_saved(tmp_path):
    trained = jax.tree.map(
        lambda leaf: -leaf if getattr(leaf, "ndim", 0) else leaf, jc.Neural(seed=0)
    )
    steady = make(trained)
    drive(steady, 15)
    steady.save(tmp_path / "state.json")
    restored = jc.Controller.restore(tmp_path / "state.json")
    assert alike(restored._driver.policy, trained)
    assert drive(restored, 40) == drive(steady, 40)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    controller = make()
    earlier = saved_text(controller, tmp_path)
    drive(controller, 1)
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        controller.save(tmp_path / "state.json")
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == [earlier]


def test_counts_go_past_32_bits(tmp_path):
    controller, step = make(Witness()), 900_000_001
    for _ in range(6):
        controller.report({"a": step})
        controller.save(tmp_path / "state.json")
        controller = jc.Controller.restore(tmp_path / "state.json")
    assert witnessed(controller, "hits").max() == 6 * step
    mass = witnessed(controller, "mass")
    controller.report({"a": 1})
    assert witnessed(controller, "mass") == mass + 1
    assert not jax.config.jax_enable_x64


def test_periods_go_past_32_bits():
    controller = make(Witness())
    for period in (
        checks.MAX_HORIZON,
        2**31 - 2,
    ):  # Skip ahead, as if one epoch had lasted that long.
        controller._progress = controller._progress._replace(period=period)
        drive(controller, 4)
        assert witnessed(controller, "periods") == controller.period - 1 == period + 3


def test_a_paper_policy_keeps_the_best_set_under_heavy_traffic():
    controller = make(
        jc.MCUCBSC(jc.Every(3), skew=0.8, mean_users=5e9, solver=jc.Greedy(), start="single"),
        max_users=10**10,
    )
    rates = dict(zip(IDS, [10**8, 2 * 10**9, 10**8, 10**8, 10**9, 0], strict=True))
    for _ in range(30):
        controller.report({name: rates[name] for name in controller.cached})
        assert controller.period <= 6 or controller.cached == {"b", "7"}


def test_what_the_user_does_not_know_has_a_stand_in():
    controller, told = make(Witness(), max_users=None, horizon=3), []
    for hits in ({}, {"a": 2, 7: 1}, {"a": 1}, {"a": 9}):
        controller.report(hits)
        told.append(witnessed(controller, "told").tolist())
    assert told == [[6, 3], [3, 3], [3, 50_003], [9, 50_004]]


@pytest.mark.parametrize(
    ("hits", "message"),
    [
        ({"z": 1}, "Unknown id 'z'"),
        ({8: 0}, "Unknown id 8"),
        ({7: -1}, r"hits\[7\] is -1"),
        ({7: 1.5}, r"hits\[7\] is 1.5"),
        ({7: float("nan")}, r"hits\[7\] is nan"),
        ({7: "1"}, r"hits\[7\] is '1'"),
        ({7: True}, r"hits\[7\] is True"),
        ({7: 10**30}, "Give a whole number"),
        ({2**70: 1}, "not cached in period 3.*feedback='full'"),
        (["a"], "Counter"),
        ({}, "a score was NaN"),
    ],
)
def test_a_bad_report_changes_nothing(hits, message, tmp_path):
    controller = make(Witness(poison_at=4))
    drive(controller, 2)
    before = saved_text(controller, tmp_path)
    with pytest.raises(jc.InputError, match=message):
        controller.report({"a": 1} | hits if isinstance(hits, dict) else hits)
    assert saved_text(controller, tmp_path) == before


def test_misses_count_under_full_feedback():
    controller = make(Witness(), feedback="full")
    controller.report({2**70: 5, "a": 1})
    assert witnessed(controller, "hits").sum() == 6


def test_series_and_numpy_values_serve_as_input(tmp_path):
    sizes = pd.Series(np.array([1, 1, 3, 3, 3, 9]) * 2**30, index=np.arange(6) * 10)
    controller = jc.Controller(Witness(), sizes, "2GiB")
    assert controller.cached == {0, 10}
    assert controller.report(pd.Series([2.0, 3.0, 0.0], index=[10, 10, 20])) == ([], [])
    assert witnessed(controller, "hits").max() == 5
    assert json.loads(saved_text(controller, tmp_path))["controller"]["ids"] == [
        0,
        10,
        20,
        30,
        40,
        50,
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make(jc.Informed()), "true demand"),
        (lambda: make(jc.MCUCBSC()), r"MCUCBSC\(skew=\.\.\., mean_users=\.\.\.\)"),
        (lambda: make(jc.MCUCBSC(skew=1)), r"MCUCBSC\(mean_users=\.\.\.\)"),
        (lambda: make(jc.CUCB(start=jc.Prior([0.1] * 6)), max_users=None), "Give max_users"),
        (lambda: make(jc.CUCB(start=jc.Prior([0.1]))), "1 estimates for 6"),
        (lambda: make(jc.LFU()), "full"),
        (lambda: make("CUCB()"), "Give a policy object"),
        (lambda: make(max_users=0), "max_users is 0"),
        (lambda: make(horizon=0.5), "horizon is 0.5"),
        (lambda: make(seed=-1), "seed is -1"),
        (lambda: jc.Controller(POLICY, [1, 2], 1), "size by its id"),
        (lambda: jc.Controller(POLICY, {}, 1), "size by its id"),
        (lambda: jc.Controller(POLICY, {"a": 1, "b": 0}, 1), r"sizes\['b'\] is 0"),
        (lambda: jc.Controller(POLICY, {("a", 1): 1}, 1), "text or as whole numbers"),
        (lambda: jc.Controller(POLICY, {"\udcff": 1}, 1), "not valid Unicode"),
        (lambda: jc.Controller(POLICY, pd.Series([1, 2], index=["a", "a"]), 1), "'a' twice"),
        (lambda: jc.Controller(POLICY, SIZES, "lots"), "capacity is 'lots'"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_prices_decide_what_is_held_and_are_saved(tmp_path):
    policy = jc.LFU(jc.Every(1))
    controller = jc.Controller(
        policy, {"a": 1, "b": 1}, 1, feedback="full", values={"b": 9, "a": 1}
    )
    assert controller.report({"a": 5, "b": 1}).load == ["b"]
    with pytest.raises(jc.InputError, match="Only some objects have values"):
        controller.add({"c": 1})
    controller.add({"c": 1}, values=100)
    controller.save(tmp_path / "saved.json")
    assert jc.Controller.restore(tmp_path / "saved.json").report({"c": 1}) == (["c"], ["b"])


def test_one_number_prices_new_objects_too():
    controller = jc.Controller(jc.LFU(jc.Every(1)), {"large": 2}, 2, feedback="full", values=1)
    controller.add({"small": 1})
    assert controller.report({"large": 3, "small": 2}).load == ["small"]


def test_small_objects_beside_huge_ones_stay_in_a_cache_with_room():
    random = np.random.default_rng(0)
    sizes = np.append(random.integers(1000, 2000, 100_000), random.integers(5e8, 1e9, 50_000))
    policy = jc.LFU(jc.Every(1))
    controller = jc.Controller(policy, dict(enumerate(sizes.tolist())), "1GB", feedback="full")
    assert len(controller.report(dict.fromkeys(range(100_000), 1)).load) == 100_000


def test_a_tpu_leaves_a_long_life_to_the_cpu(monkeypatch):
    monkeypatch.setenv("JAXCACHE_PLATFORM", "tpu")
    controller = jc.Controller(jc.LFU(jc.Every(1)), {"a": 1, "b": 1}, 1, feedback="full")
    assert controller.report({"a": 3 * 10**9, "b": 3 * 10**9 + 1}).load == ["b"]


@pytest.mark.parametrize("values", [0, dict.fromkeys(SIZES, 0)])
def test_values_that_are_all_zero_are_refused(values):
    with pytest.raises(jc.InputError, match="values is 0 for every"):
        make(values=values)


def test_the_unit_of_prices_does_not_matter_and_is_saved(tmp_path):
    def sets(price):
        prices = {"values": price, "load_costs": price, "feedback": "full"}
        controller = make(jc.FTPL(), **prices)
        first = drive(controller, 10)
        controller.save(tmp_path / "controller.json")
        return first + drive(jc.Controller.restore(tmp_path / "controller.json"), 20)

    assert sets(2.0**58) == sets(1) == sets(2.0**-66)
