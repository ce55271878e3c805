"""Eviction rules, against plain loops, brute force, libCacheSim and Che's approximation."""

import functools
from collections import OrderedDict

import numpy as np
import pytest
from scipy.optimize import brentq
from support import FILES, HORIZON, ROOT, key_of, small

import jaxcache as jc
from jaxcache.bounds import eviction, requests
from jaxcache.bounds.eviction import OutsideRule as Rule
from jaxcache.sweeps.description import describe
from jaxcache.sweeps.references import eviction_chunks, with_bounds

libcachesim = pytest.importorskip("libcachesim")
LRU = "LRU (sees every request)"
ZIPF = np.random.default_rng(0).zipf(1.2, 4000) % 300


def listed(files, sizes, capacity, **options):
    """The requests of a scenario with one in each period."""
    counts = np.eye(len(sizes), dtype=int)[files]
    scenario = jc.Scenario.from_counts(counts, sizes, capacity, **options)
    return requests.given(scenario, np.array([len(files)]), None)


def hits(name, stream):
    return eviction.run_rule(Rule(name), stream, 1)["hits"][-1]


def plain_lru(files, sizes, capacity):
    """Whether each request was a hit, and whether it was a load."""
    cache, outcomes = OrderedDict(), []
    for file in files:
        outcomes.append((file in cache, file not in cache and sizes[file] <= capacity))
        if sizes[file] <= capacity:
            cache[file] = cache.pop(file, sizes[file])
        while sum(cache.values()) > capacity:
            cache.popitem(last=False)
    return np.array(outcomes).T


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"drift": jc.Reshuffle(30), "arrivals": jc.Daily(3000, 0.9, 40)}, marks=pytest.mark.slow
        ),
    ],
)
def test_they_face_the_requests_of_the_policies(options):
    scenario, periods = small(layout="shuffled", **options), np.arange(1, HORIZON + 1)
    run = jc.rollout(scenario, jc.Informed(), key_of(3, seed=7), HORIZON, record=True)
    stream = requests.drawn(scenario, periods, 7, 3)
    by_period = np.split(stream.files, stream.ends[:-1])
    counts = [np.bincount(each, minlength=FILES) for each in by_period]
    np.testing.assert_array_equal(counts, run.requests)
    np.testing.assert_array_equal(stream.sizes, run.sizes)
    np.testing.assert_array_equal(requests.drawn(scenario, periods[-1:], 7, 3).files, stream.files)


@pytest.mark.slow
def test_a_sweep_runs_them_if_asked_and_grows(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcache.sweeps.report.save_overview", lambda *arguments: None)
    scenario = small(np.array([1, 2, 4, 8, 3, 5] * 2) / 4, capacity=3.5, cost_weight=1.5)
    options = {
        "scenario": scenario,
        "horizon": HORIZON,
        "policy": "Informed()",
        "experiments": 2,
        "out": tmp_path,
    }
    first = jc.sweep(**options)
    assert first.policy.size == 1
    assert "offline_bound" not in first.coords
    results = jc.sweep(**options, eviction=True)
    assert (results.total_requests == results.total_requests[0]).all()
    for experiment in range(2):
        stream = requests.drawn(scenario, np.array([HORIZON]), 0, experiment)
        (hit, loaded), sizes = (
            plain_lru(stream.files, stream.values, 3.5),
            stream.values[stream.files],
        )
        found = results.efficiency.sel(policy=LRU, experiment=experiment).item()
        assert found == pytest.approx(sizes @ (hit - 0.5 * loaded) / sizes.sum())


def test_lru_follows_ches_approximation():
    scenario = jc.Scenario.zipf(100, 40, skew=0.8, sizes=[1])
    shares = np.asarray(scenario.popularity, float)
    lifetime = brentq(lambda time: -np.expm1(-shares * time).sum() - 40, 1, 1e4)
    che = -shares @ np.expm1(-shares * lifetime)
    assert che == pytest.approx(0.645, abs=0.001)
    totals = eviction.run_rule(
        Rule("LRU"), requests.drawn(scenario, np.array([100, 4000]), 0, 0), 1
    )
    hits, made = np.diff([totals["hits"], totals["total_requests"]]).ravel()
    assert hits / made == pytest.approx(che, abs=4 * 0.5 / np.sqrt(made))


def test_they_can_pass_the_offline_bound_within_a_period():
    log = jc.read_log({"id": [*"aaaaabbbbb"]})
    long, short = (log.scenario(period, 1, catalogue="known") for period in (10, 1))
    lru = eviction.run_rule(Rule("LRU"), requests.given(long, np.array([1]), log), 1)["efficiency"]
    assert [jc.offline_bound(long), lru, jc.offline_bound(short)] == pytest.approx(
        [0.4, 0.8, 0.8], rel=0.01
    )


def test_counts_have_an_order_only_if_no_period_has_two_requests():
    files = np.random.default_rng(0).integers(0, 5, 50)
    stream = requests.given(
        jc.Scenario.from_counts(np.eye(5)[files], capacity=2, warm_up=10), np.array([5, 50]), None
    )
    assert eviction.run_rule(Rule("LRU"), stream, 1)["hits"].tolist() == [
        0,
        plain_lru(files, [1] * 5, 2)[0, 10:].sum(),
    ]
    with pytest.raises(jc.InputError, match="need the order of requests"):
        describe({"scenario": jc.Scenario.from_counts([[1, 1]], capacity=1), "eviction": True})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"eviction": "LRUU"}, "Did you mean"),
        ({"eviction": [3]}, "true or false"),
        ({"eviction": [lambda size: 1, lambda size: 2]}, "Give them labels"),
        ({"eviction": True, "horizon": 10**7}, "limit is 100,000,000"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(jc.InputError, match=message):
        describe(settings)


def test_a_count_table_of_the_first_release_opens_with_its_rules():
    before = jc.load(ROOT / "tests" / "fixtures" / "format1" / "count-table")
    assert set(jc.summarize(before).catalogue) == {"known"}
    assert "LRU eviction (priced by 0.2" in jc.to_markdown(before)


def test_they_leave_out_the_warm_up_of_drawn_demand():
    settings = {"files": 12, "capacity": 40, "horizon": 60, "warm_up": 20, "experiments": 1}
    results = jc.sweep(policy="LRU()", eviction="LRU", feedback="full", **settings)
    assert results.total_requests[0, 0, 0] == 0
    np.testing.assert_array_equal(results.hits[0], results.hits[1])
    np.testing.assert_array_equal(results.total_requests[0], results.total_requests[1])


@pytest.mark.parametrize(("cost_weight", "price"), [(0, 0), (0.5, 0), (1, 0), (2.5, 1.5)])
def test_a_miss_has_already_paid_for_its_fetch(cost_weight, price):
    sizes = 1 + np.arange(300) % 7
    hit, loaded = plain_lru(ZIPF, sizes, 50)
    totals = eviction.run_rule(Rule("LRU"), listed(ZIPF, sizes, 50), cost_weight)
    assert totals["cost"] == sizes[ZIPF] @ loaded
    wanted = sizes[ZIPF] @ (hit - price * loaded) / sizes[ZIPF].sum()
    assert totals["efficiency"] == pytest.approx(wanted)


@pytest.mark.parametrize("name", ["LRU", "LFU", "ARC", "S3-FIFO", "TwoQ"])
@pytest.mark.parametrize("sizes", [np.ones(300), 1 + np.arange(300) % 7])
def test_no_rule_depends_on_the_unit_of_size(name, sizes):
    found = {hits(name, listed(ZIPF, unit * sizes, unit * 60)) for unit in (1, 1000, 0.25, 2**33)}
    assert len(found) == 1


@pytest.mark.parametrize("name", ["LRU", "LFU", "ARC", "S3-FIFO", "TwoQ"])
def test_no_rule_fails_in_a_small_cache(name):
    stream = listed(ZIPF[:1000], np.ones(300), 1)
    for room in range(1, 22):
        small_cache = stream._replace(capacities=np.array([room]))
        assert hits(name, small_cache) > 0.5 * hits("FIFO", small_cache)


@pytest.mark.parametrize("room", [1, 2, 7, 60])
def test_arc_is_libcachesims_at_unit_sizes(room):
    cache = libcachesim.ARC(room, hashpower=12)
    wanted = sum(cache.get(libcachesim.Request(obj_id=file)) for file in ZIPF)
    assert hits("ARC", listed(ZIPF, np.ones(300), room)) == wanted


def test_arc_still_adapts_when_sizes_share_no_unit():
    nearly_equal = listed(ZIPF, 100_000 + np.arange(300) % 2, 6_000_060)
    assert hits("ARC", nearly_equal) == pytest.approx(
        hits("ARC", listed(ZIPF, np.ones(300), 60)), rel=0.005
    )


def test_belady_is_the_best_that_admits_every_miss():
    files = np.random.default_rng(1).integers(0, 6, 60).tolist()

    @functools.cache
    def most_hits(now, held):
        if now == len(files):
            return 0
        if files[now] in held:
            return 1 + most_hits(now + 1, held)
        kept = [held - {victim} for victim in held] if len(held) == 3 else [held]
        return max(most_hits(now + 1, each | {files[now]}) for each in kept)

    assert hits("Belady", listed(files, np.ones(6), 3)) == most_hits(0, frozenset())


class OwnLRU(OrderedDict):
    def __init__(self, capacity):
        self.capacity = capacity

    def request(self, file, size):
        self[file] = self.pop(file, size)
        while sum(self.values()) > self.capacity:
            self.popitem(last=False)


@pytest.mark.parametrize("function", [OwnLRU, lambda size: libcachesim.LRU(size, hashpower=12)])
def test_a_users_own_cache(function):
    stream = listed(ZIPF, 10 * (1 + np.arange(300) % 7), 500)
    (rule,) = eviction.rules([function]).values()
    found = eviction.run_rule(rule, stream, 2)
    np.testing.assert_equal(found, eviction.run_rule(Rule("LRU"), stream, 2))


def test_a_users_cache_gets_nothing_for_free():
    stream = listed([0, 1, 0, 2], [1, 1, 1], 1)

    def preloaded(capacity):
        cache = OwnLRU(capacity)
        cache.request(0, 1)
        return cache

    # Its one hit is on a file that it fetched by itself, at the full price.
    assert eviction.run_rule(Rule("mine", preloaded), stream, 1)["efficiency"] == 0
    with pytest.raises(jc.InputError, match="size 3 in a cache of 1"):
        eviction.run_rule(Rule("mine", lambda capacity: OwnLRU(99)), stream, 1)
    with pytest.raises(jc.InputError, match="Return one of"):
        eviction.run_rule(Rule("mine", float), stream, 1)


@pytest.mark.slow
def test_on_a_network_against_a_plain_loop():
    coverage = [[0], [1, 0], [0, 1], []]
    gains = [[1], [1, 0.5], [0.75, 0.25], []]
    network = jc.Network(small(), coverage, capacities=[8, 14], gains=gains)
    stream = requests.drawn(network, np.array([HORIZON]), 7, 3)
    run = jc.rollout(network, jc.Independent(jc.Myopic()), key_of(3, 7), HORIZON, record=True)
    counts = np.bincount(stream.regions * FILES + stream.files, minlength=4 * FILES)
    np.testing.assert_array_equal(counts, run.requests.sum(0).ravel())

    caches = [OwnLRU(8), OwnLRU(14)]
    reward, cost = np.zeros((2, 2))
    for region, file in zip(stream.regions, stream.files, strict=True):
        size = network.sizes[file]
        holders = [cache for cache in coverage[region] if file in caches[cache]]
        for cache in (holders or coverage[region])[:1]:
            if size <= caches[cache].capacity:
                gain = gains[region][coverage[region].index(cache)]
                reward[cache] += gain * size if holders else 0
                cost[cache] += 0 if holders else size
                caches[cache].request(file, size)
    totals = eviction.run_rule(Rule("LRU"), stream, 1)
    np.testing.assert_array_equal(
        [totals["cache_reward"][0], totals["cache_cost"][0]], [reward, cost]
    )
    assert totals["efficiency"] == reward.sum() / network.sizes[stream.files].sum()


def test_a_rule_that_would_abort_in_a_small_cache_is_refused():
    with pytest.raises(jc.InputError, match="needs room for 8 typical files"):
        hits("WTinyLFU", listed(ZIPF[:50], np.ones(300), 1))


def test_a_short_horizon_scores_only_its_own_requests():
    scenario = jc.Scenario.from_counts(np.eye(3)[[0, 0, 1, 2, 1, 2]], capacity=1)
    stream = requests.given(scenario, np.array([2]), None)
    assert eviction.run_rule(Rule("LRU"), stream, 1)["efficiency"] == 0.5
    sweep = with_bounds(describe({"scenario": scenario, "horizon": [2, 6], "policy": "Myopic()"}))
    assert [point.offline_bound is None for point in sweep.config.points] == [True, False]


@pytest.mark.parametrize("fractional", [False, True])
def test_rules_respect_prices(fractional):
    sizes, values, load_costs = np.random.default_rng(0).integers(1, 9, (3, 300))
    prices = {"values": values, "load_costs": load_costs, "fractional": fractional}
    totals = eviction.run_rule(Rule("LRU"), listed(ZIPF, sizes, 50, **prices), 3)
    hit, loaded = plain_lru(ZIPF, sizes, 50)
    net = values[ZIPF] @ hit - np.maximum(3 * load_costs - values, 0)[ZIPF] @ loaded
    assert totals["efficiency"] == pytest.approx(net / values[ZIPF].sum())


@pytest.mark.parametrize("weight", [0.5, 5])
def test_a_rule_pays_the_same_however_a_price_is_stated(weight):
    def efficiency(cost_weight, **prices):
        stream = listed(ZIPF, np.ones(300, int), 50, **prices)
        return eviction.run_rule(Rule("LRU"), stream, cost_weight)["efficiency"]

    assert efficiency(1, load_costs=weight) == pytest.approx(efficiency(weight))
    assert efficiency(1, values=1 / weight) == pytest.approx(efficiency(weight))
    assert efficiency(0.1, load_costs=10 * weight) == pytest.approx(efficiency(weight))


def test_an_admission_is_free_though_an_objects_size_varies():
    log = jc.read_log({"id": ["a", "a", "b", "a"], "size": [10, 70, 80, 10]})
    stream = requests.given(log.scenario(1, capacity=150), np.array([4]), log)
    assert eviction.run_rule(Rule("LRU"), stream, 1)["efficiency"] == pytest.approx(60 / 170)


def test_prices_stay_with_their_files_when_sizes_are_shuffled():
    scenario = small(layout="shuffled", values=np.arange(1.0, FILES + 1))
    stream = requests.drawn(scenario, np.array([HORIZON]), 7, 3)
    np.testing.assert_array_equal(stream.values, np.arange(1, FILES + 1))
    np.testing.assert_array_equal(stream.load_costs, stream.sizes)
    assert (stream.sizes != scenario.sizes).any()


@pytest.mark.slow
def test_a_log_with_regions_and_rules_by_name_and_function():
    rows = {"id": [*"aabab"], "cell": [*"xyyxx"], "time": range(5)}
    log = jc.read_log(rows, region_column="cell")
    rules = {"theirs": "Belady", "mine": OwnLRU}
    policy = "Independent(Myopic())"
    results = jc.replay(log, 1, 1, policy=policy, experiments=2, eviction=rules, progress=False)
    table = jc.summarize(results).set_index("label")
    for label in rules:  # Only x's second request for a is a hit.
        assert table.efficiency[f"{label} eviction (sees every request)"] == pytest.approx(0.2)


NAMED = sorted({kind.__name__ for kind in libcachesim.CacheBase.__subclasses__()} - {"PluginCache"})
RANDOM = ["Random", "LHD", "LeCaR", "Cacheus", "BeladySize", "LRUProb", "FlashProb", "Hyperbolic"]


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("sized", [False, True])
def test_each_named_rule_is_near_lru_or_is_refused(name, sized):
    sizes = 2 ** (np.arange(300) % 6) if sized else np.ones(300)
    stream = listed(ZIPF, sizes, sizes.sum() // 5)
    if name in ("ClockPro", "GLCache") or (sized and name in ("LIRS", "WTinyLFU")):
        with pytest.raises(jc.InputError, match=r"is broken|needs room"):
            eviction.run_rule(*eviction.rules(name).values(), stream, 1)
        return
    (rule,) = eviction.rules(name).values()
    found, again, lru = (eviction.run_rule(each, stream, 1) for each in (rule, rule, Rule("LRU")))
    assert found["hits"] == again["hits"]
    # No hit is charged as a load ahead, and Size and LHD give up bytes for hits by design.
    assert found["efficiency"] == pytest.approx(found["reward"][-1] / found["traffic"][-1])
    measure = "hits" if name in ("Size", "LHD") else "reward"
    assert found[measure] > 0.8 * lru[measure]


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_rule_follows_the_seed_and_the_experiment(name):
    log = jc.read_log({"id": np.random.default_rng(0).integers(0, 300, 3000)})

    def by_experiment(seed):
        settings = {"log": log, "capacity": 100, "policy": "LFU()", "eviction": name, "seed": seed}
        chunks = eviction_chunks(describe(settings), np.zeros((1, 3, 3), bool))
        return [chunk.values["hits"].ravel().tolist() for chunk in chunks]

    first = by_experiment(0)
    assert first == by_experiment(0) != by_experiment(1)
    assert first[0] != first[1]
