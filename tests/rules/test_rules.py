"""Rules against plain Python, libCacheSim and Che's formula."""

import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from support import ROOT, key_of, small

import jaxcache as jc
from jaxcache.bounds import requests

FILES, REQUESTS = 300, 3000
NEVER = 2**31 - 1
OWN = runpy.run_path(str(ROOT / "examples" / "eviction_rules.py"))


def trace(seed, sized):
    random = np.random.default_rng(seed)
    popularity = np.arange(1, FILES + 1) ** -random.uniform(0.5, 1.1)
    ids = random.choice(FILES, REQUESTS, p=popularity / popularity.sum())
    sizes = np.ceil(500 ** random.random(FILES)) if sized else np.ones(FILES)
    return ids, sizes, int(random.integers(300, 2000) if sized else random.integers(1, 50))


def scenario_of(ids, sizes, capacity, **options):
    counts = sparse.csr_array((np.ones(len(ids)), (range(len(ids)), ids)), (len(ids), len(sizes)))
    return jc.Scenario.from_counts(counts, sizes, capacity, feedback="full", **options)


def run(scenario, rule, experiments=1):
    return jc.simulate(scenario, rule, experiments=experiments, checkpoints=REQUESTS)


def hits_of(result):
    return np.diff(result.hits[0], prepend=0).astype(bool)


def next_times(ids):
    latest, found = {}, np.zeros(len(ids), int)
    for place in reversed(range(len(ids))):
        found[place] = latest.get(ids[place], NEVER)
        latest[ids[place]] = place + 1
    return found


def plainly(ids, sizes, capacity, name):
    """For each request whether it hit, and whether it was loaded."""
    future = next_times(ids)
    held, outcomes = {}, []
    for time, file in enumerate(ids):
        hit = file in held
        loads = not hit and sizes[file] <= capacity
        while loads and sum(sizes[each] for each in held) + sizes[file] > capacity:
            del held[min(held, key=held.get)]
        if loads or (hit and name != "FIFO"):
            held[file] = -future[time] if name == "Belady" else time
        outcomes.append((hit, loads))
    return np.array(outcomes).T


class Aged(jc.LRU):
    """LRU again, through a sample that is as large as any cache here."""

    sample = FILES

    def priority(self, facts, note, time):
        return (note - time).astype(float)


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize(
    ("rule", "name"),
    [(jc.LRU(), "LRU"), (jc.FIFO(), "FIFO"), (jc.Belady(), "Belady"), (Aged(), "LRU")],
    ids=repr,
)
def test_hit_for_hit_against_plain_python(rule, name, sized):
    for seed in range(3):
        ids, sizes, capacity = trace(seed, sized)
        hits, loads = plainly(ids, sizes, capacity, name)
        result = run(scenario_of(ids, sizes, capacity), rule)
        np.testing.assert_array_equal(hits_of(result), hits)
        np.testing.assert_array_equal(result.cost[0], np.cumsum(sizes[ids] * loads))


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize("name", ["LRU", "FIFO", "Belady"])
def test_hit_for_hit_against_libcachesim(name, sized):
    library = pytest.importorskip("libcachesim")
    ids, sizes, capacity = trace(7, sized)
    cache = getattr(library, name)(capacity, hashpower=10)
    expected = []
    for file, later in zip(ids, next_times(ids), strict=True):
        request = library.Request()
        request.obj_id, request.obj_size = int(file) + 1, int(sizes[file])
        request.next_access_vtime = int(later)
        expected.append(cache.get(request))
    result = run(scenario_of(ids, sizes, capacity), getattr(jc, name)())
    np.testing.assert_array_equal(hits_of(result), expected)


def test_sizes_are_exact_where_a_policy_rounds_them():
    """The two small files fill the cache to the byte, among files whose sum passes 32 bits."""
    sizes = np.array([400_000_001, 399_999_999] + [700_000_003] * (FILES - 2))
    scenario = scenario_of(np.resize([0, 1], REQUESTS), sizes, 800_000_000)
    assert scenario.unit > 1
    assert run(scenario, jc.LRU()).hits[0, -1] == REQUESTS - 2


@pytest.mark.parametrize("q", [1, 0.1])
def test_q_lru_agrees_with_ches_formula(q):
    scenario = jc.Scenario.zipf(1000, 100, skew=0.8, sizes=1, feedback="full")
    popularity = np.asarray(scenario.popularity, float)

    def held(time):
        asked = 1 - np.exp(-popularity * time)
        return q * asked / (1 - asked + q * asked)

    expected = popularity @ held(optimize.brentq(lambda time: held(time).sum() - 100, 1, 1e6))
    result = jc.simulate(scenario, jc.LRU(q), 20_000, 4, checkpoints=[2000, 20_000])
    found = np.diff(result.hits).sum() / np.diff(result.total_requests).sum()
    assert found == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("weight", [0, 0.5, 3])
def test_an_admission_pays_only_what_the_miss_has_not(weight):
    ids, sizes, capacity = trace(1, sized=True)
    values, costs = np.random.default_rng(0).uniform(1, 9, (2, FILES))
    hits, loads = (each[500:] for each in plainly(ids, sizes, capacity, "LRU"))
    scored = ids[500:]
    paid = np.maximum(weight * costs - values, 0)[scored] @ loads
    prices = {"values": values, "load_costs": costs, "cost_weight": weight}
    result = run(scenario_of(ids, sizes, capacity, warm_up=500, **prices), jc.LRU())
    expected = (values[scored] @ hits - paid) / values[scored].sum()
    assert result.efficiency[0] == pytest.approx(expected, abs=1e-6)
    assert result.total_requests[0, -1] == len(scored)
    best = result.sampling_regret[0, -1] + result.reward[0, -1]
    assert result.regret[0, -1] == pytest.approx(best - expected * values[scored].sum(), abs=0.1)


def test_a_rule_faces_the_requests_that_a_policy_does():
    scenario = small(feedback="full", drift=jc.Reshuffle(7), layout="shuffled")
    options = {"checkpoints": 60, "record": True, "baseline": jc.Greedy()}
    rule, policy = (jc.simulate(scenario, each, 60, 2, **options) for each in (jc.LRU(), jc.LFU()))
    np.testing.assert_array_equal(rule.requests, policy.requests)
    listed = requests.drawn(scenario, np.arange(1, 61), seed=0, experiment=1)
    hits, _ = plainly(listed.files, listed.sizes, 14, "LRU")
    np.testing.assert_array_equal(rule.hits[1], np.cumsum([0, *hits])[listed.ends])
    assert 0 < (rule.cached[1] @ rule.sizes[1]).max() <= 14


@pytest.mark.slow
def test_rollout_under_vmap_gives_what_simulate_does():
    """`simulate` pads a log, which must not move the ties."""

    class Counting(jc.LRU):
        def update(self, facts, note, request):
            return note + 1

    scenario = scenario_of(*trace(2, sized=True))
    rules = jax.tree.map(lambda *qs: jnp.array(qs), Counting(0.3), Counting(1))
    found = jax.vmap(lambda rule: jc.rollout(scenario, rule, key_of(1)))(rules)
    for row, q in enumerate((0.3, 1)):
        expected = jc.simulate(scenario, Counting(q), experiments=2)
        np.testing.assert_array_equal(found.hits[row], expected.hits[1])
        np.testing.assert_allclose(found.regret[row], expected.regret[1], rtol=1e-4, atol=0.1)


def test_small_logs_share_their_programs(monkeypatch):
    compiled, real = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda self: compiled.append(1) or real(self)
    )
    random = np.random.default_rng(0)
    for files in range(60, 2000, 97):
        ids = random.integers(0, files, 7 * files)
        jc.simulate(scenario_of(ids, np.ones(files), "10%"), jc.FIFO(), experiments=1)
    assert len(compiled) <= 2


def test_a_perfect_oracle_is_belady_and_a_worse_one_gets_less():
    def hits(accuracy, rule):
        scenario = scenario_of(*trace(3, sized=False), predictions=jc.NoisyOracle(accuracy))
        return run(scenario, rule).hits[0, -1]

    following = [hits(accuracy, OWN["BlindOracle"]()) for accuracy in (1, 0.7, 0)]
    assert following[0] == plainly(*trace(3, sized=False), "Belady")[0].sum()
    assert following[0] > following[1] > following[2]


@pytest.mark.slow
def test_belady_looks_ahead_in_drawn_requests():
    scenario = small(sizes=[1] * 12, capacity=4, feedback="full")
    listed = requests.drawn(scenario, np.array([500]), seed=0, experiment=0)
    hits, _ = plainly(listed.files, listed.sizes, 4, "Belady")
    assert jc.simulate(scenario, jc.Belady(), 500, 1).hits[0, -1] == hits.sum()


def test_gdsf_with_its_shared_clock():
    ids, sizes, capacity = trace(4, sized=True)
    values = np.random.default_rng(0).uniform(1, 2, FILES).astype(np.float32)
    worth = values / sizes.astype(np.float32)
    clock, held, expected = np.float32(0), {}, []
    for file in ids:
        expected.append(file in held)
        if sizes[file] <= capacity:
            while file not in held and sum(sizes[each] for each in held) + sizes[file] > capacity:
                clock, _ = held.pop(min(held, key=held.get))
            earned = (held[file][1] if file in held else 0) + worth[file]
            held[file] = clock + earned, earned
    result = run(scenario_of(ids, sizes, capacity, values=values, cost_weight=0), OWN["GDSF"]())
    np.testing.assert_array_equal(hits_of(result), expected)


def test_a_newcomer_that_loses_to_its_victim_stays_out():
    class Frequent(jc.Rule):
        def init(self, facts):
            return 0

        def update(self, facts, note, request):
            return note + 1

        def priority(self, facts, note, time):
            return note

        def replaces(self, facts, note, victim, request):
            return note > victim

    ids = np.resize([0, 0, 1, 1, 1, 1, 0], REQUESTS)
    result = run(scenario_of(ids, np.ones(FILES), 1), Frequent())
    assert hits_of(result)[:7].tolist() == [False, True, False, False, False, True, False]


@pytest.mark.slow
def test_a_marking_rule_never_misses_twice_on_a_file_in_one_phase():
    ids, sizes, _ = trace(5, sized=False)
    hits = hits_of(run(scenario_of(ids, sizes, 20), OWN["Marker"]()))
    marked = set()
    for file, hit in zip(ids, hits, strict=True):
        assert hit or file not in marked
        marked = marked | {file} if len(marked | {file}) <= 20 else {file}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Hyperbolic", "Scorer"])
def test_native_loops_change_no_result(name, monkeypatch):
    scenario = scenario_of(*trace(6, sized=True))
    native = run(scenario, OWN[name]())
    monkeypatch.setenv("JAXCACHE_KERNELS", "0")
    np.testing.assert_array_equal(native.hits, run(scenario, OWN[name]()).hits)
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    np.testing.assert_array_equal(native.hits, run(scenario, OWN[name]()).hits)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (lambda: small(), 'Give it feedback="full"'),
        (lambda: small(feedback="full", fractional=True), "holds whole files"),
        (lambda: jc.Network.ring(small(feedback="full")), "this is a network"),
        (lambda: jc.Scenario.from_counts([[2, 1]], capacity=1, feedback="full"), "needs the order"),
    ],
    ids=range(4),
)
def test_a_scenario_that_suits_no_rule_is_refused(scenario, message):
    with pytest.raises(jc.InputError, match=message):
        jc.rollout(scenario(), jc.LRU(), key_of(0), 1)


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("update", lambda request: request.size, "init made the state int32[], but update"),
        ("update", lambda request: request.next, "nothing predicts it"),
        ("update", lambda request: request.features, "Give the scenario features="),
        ("admit", lambda request: 0.5, "Return True or False"),
        ("priority", lambda time: jnp.zeros(3), "Return shape ()"),
    ],
    ids=range(5),
)
def test_a_faulty_method_is_named(method, body, message):
    faulty = type("Faulty", (jc.FIFO,), {method: lambda self, facts, note, last: body(last)})
    with pytest.raises(jc.InputError, match=re.escape(message)):
        jc.rollout(small(feedback="full"), faulty(), key_of(0), 5)


def test_a_nan_priority_stops_the_run():
    class Undefined(jc.LRU):
        def priority(self, facts, note, time):
            return jnp.where(note == 1, jnp.nan, time * 1.0)

    with pytest.raises(jc.InputError, match="a priority was NaN"):
        run(scenario_of(np.resize(range(FILES), REQUESTS), np.ones(FILES), 5), Undefined())


def test_ties_fall_alike_whether_or_not_the_priority_reads_the_time():
    class Fixed(jc.LRU):
        def priority(self, facts, note, time):
            return 1

    class Timed(jc.LRU):
        def priority(self, facts, note, time):
            return time - note < 10**6

    scenario = scenario_of(*trace(0, sized=False)[:2], 20)
    fixed, timed = (run(scenario, rule, experiments=2).hits for rule in (Fixed(), Timed()))
    np.testing.assert_array_equal(fixed, timed)
    assert fixed[0, -1] != fixed[1, -1]


def test_methods_have_their_own_keys_and_may_change_a_dictionary_in_place():
    class Drawing(jc.Rule):
        def init_shared(self, facts):
            return {"evictions": 0}

        def on_eviction(self, facts, note, priority):
            facts.shared["evictions"] += 1
            return facts.shared

        def init(self, facts):
            return {"lot": 0.0}

        def update(self, facts, note, request):
            note["lot"] = jax.random.uniform(request.key)
            return note

        def priority(self, facts, note, time):
            return note["lot"]

        def admit(self, facts, note, request):
            return jax.random.uniform(request.key) != note["lot"]

        def replaces(self, facts, note, victim, request):
            return (facts.shared["evictions"] < 7) & (request.time % 2 == 0)

    assert run(scenario_of(*trace(0, sized=False)[:2], 20), Drawing()).cost[0, -1] == 20 + 7


@pytest.mark.slow
def test_a_sweep_over_capacities_on_both_sides_of_the_knapsacks_limit():
    ids, sizes, _ = trace(0, sized=True)
    sizes = 100 * sizes + 1
    scenario = scenario_of(ids, sizes, 1)
    results = jc.sweep(policy=jc.LRU(), scenario=scenario, capacity=[20_000, 10**6], experiments=1)
    expected = [plainly(ids, sizes, capacity, "LRU")[0].sum() for capacity in (20_000, 10**6)]
    assert results.hits.isel(checkpoint=-1).values.ravel().tolist() == expected
