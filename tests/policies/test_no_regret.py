"""The no-regret policies, against plain loops and on the sequences that defeat LFU."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from support import record, small

import jaxcache as jc
from jaxcache.solvers.rounding import project, project_logs, sampling_scores

FILES, HORIZON, RUNS = 20, 4000, 24
both = pytest.mark.parametrize("policy", [jc.FTPL(), jc.OnlineGradient()], ids=repr)
SEQUENCES = {
    "round robin": np.arange(HORIZON) % FILES,
    "there and back": np.resize(np.r_[:FILES, FILES - 1 : -1 : -1], HORIZON),
    "uniform": np.random.default_rng(0).integers(0, FILES, HORIZON),
    "a change": np.where(np.arange(HORIZON) < HORIZON // 3, 0, 10) + np.arange(HORIZON) % 10,
}


def run(policy, files, cost_weight, each=1, **options):
    counts = each * np.eye(FILES)[files]
    scenario = jc.Scenario.from_counts(
        counts, capacity=10, cost_weight=cost_weight, feedback="full", **options
    )
    return jc.simulate(scenario, policy, experiments=RUNS, checkpoints=4)


def plain_projection(values, sizes, capacity):
    shift = brentq(
        lambda shift: sizes @ np.clip(values - shift, 0, 1) - capacity, -1e3, 1e3, xtol=1e-14
    )
    return np.clip(values - shift, 0, 1)


@pytest.mark.parametrize("seed", range(20))
def test_the_projection(seed):
    random = np.random.default_rng(seed)
    sizes, start = random.integers(0, 9, 13).astype(float), random.normal(size=13)
    capacity = random.uniform(0.05, 0.95) * sizes.sum()
    values = plain_projection(start, sizes, capacity) + 10.0 ** random.integers(
        -5, 1
    ) * random.uniform(size=13)
    values *= random.choice([1, 0.5])
    found = np.asarray(jax.jit(project)(values, sizes, capacity))
    np.testing.assert_allclose(
        found, plain_projection(values, sizes, capacity) * (sizes > 0), atol=1e-4
    )
    assert sizes @ found == pytest.approx(capacity, rel=1e-5)


def test_rounding_keeps_the_fractions_and_seldom_moves():
    random = np.random.default_rng(0)
    sizes, draws = np.ones(FILES), random.uniform(size=(20_000, FILES))
    before = plain_projection(random.uniform(0, 1.5, FILES), sizes, 10)
    after = plain_projection(
        before + 0.02 * (np.arange(FILES) == np.abs(before - 0.5).argmin()), sizes, 10
    )
    first, second = (
        np.argsort(np.argsort(-sampling_scores(each, draws))) < 10 for each in (before, after)
    )
    np.testing.assert_allclose(first.mean(axis=0), before, atol=0.02)
    assert (second & ~first).sum(axis=1).mean() < 2 * 0.02


@both
@pytest.mark.parametrize("name", SEQUENCES)
def test_regret_is_of_the_order_of_the_root(policy, name):
    files, gradient = SEQUENCES[name], isinstance(policy, jc.OnlineGradient)
    regret = np.sort(np.bincount(files))[-10:].sum() - run(policy, files, 0).hits[:, -1]
    bound = (
        np.sqrt(5 * HORIZON) if gradient else 1.51 * np.log(FILES) ** 0.25 * np.sqrt(10 * HORIZON)
    )
    assert regret.mean() - 3 * regret.std() / np.sqrt(RUNS) < bound


def test_lfu_has_linear_regret():
    assert run(jc.LFU(jc.Every(1)), SEQUENCES["there and back"], 0).hits[:, -1].max() == 0


def test_the_rounded_policy_earns_what_the_fractions_do():
    fractions, expected, step = np.full(FILES, 0.5), 0, np.sqrt(5 / (HORIZON * 3 * (3 + 2 * 2)))
    for file in SEQUENCES["a change"]:
        expected += 3 * fractions[file]
        fractions = plain_projection(
            fractions + step * 3 * (np.arange(FILES) == file), np.ones(FILES), 10
        )
    hits = run(jc.OnlineGradient(), SEQUENCES["a change"], 2, each=3).hits[:, -1]
    assert hits.mean() == pytest.approx(expected, abs=4 * hits.std() / np.sqrt(RUNS))


@both
@pytest.mark.parametrize("name", ["round robin", "uniform"])
def test_loads_grow_as_the_root_of_the_horizon_and_fall_with_their_price(policy, name):
    def loads(periods, cost_weight):
        return run(policy, SEQUENCES[name][:periods], cost_weight).cost[:, -1].mean()

    assert loads(HORIZON, 1) < 6 * loads(
        HORIZON // 16, 1
    )  # The root gives 4, and a steady rate 16.
    assert loads(HORIZON, 15) < 0.6 * loads(HORIZON, 1)


@both
def test_steps_allow_for_many_requests_a_period(policy):
    one, many = (run(policy, SEQUENCES["uniform"], 0, each) for each in (1, 64))
    np.testing.assert_array_equal(many.hits, 64 * one.hits)


@pytest.mark.slow
@both
def test_the_accelerators_program_decides_alike(policy, monkeypatch):
    usual = record(small(feedback="full"), policy)
    monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")
    np.testing.assert_array_equal(record(small(feedback="full"), policy).cached, usual.cached)


@both
def test_they_need_full_feedback(policy):
    with pytest.raises(jc.InputError, match='Use feedback="full"'):
        jc.simulate(jc.Scenario.zipf(12, 14), policy, 10, 1)


@pytest.mark.parametrize("seed", range(20))
def test_both_projections_from_far_away(seed):
    random = np.random.default_rng(seed)
    sizes = 10 ** random.uniform(0, 3, 200)
    values = random.standard_t(2, 200) * 10 ** random.uniform(-2, 1) + random.normal(0, 5)
    capacity = 10 ** random.uniform(-2.5, 0) * sizes.sum()
    expected = plain_projection(values, sizes, capacity)
    np.testing.assert_allclose(jax.jit(project)(values, sizes, capacity), expected, atol=1e-4)
    found, _ = jax.jit(project_logs)(values, sizes, capacity)
    np.testing.assert_allclose(found, plain_entropic(values, sizes, capacity), atol=1e-4)
    assert (jax.jit(project)(values, sizes, 1.5 * sizes.sum()) == 1).all()


def plain_entropic(logs, sizes, capacity):
    def at(shift):
        return np.exp(np.minimum(logs - shift, 0))

    return at(brentq(lambda shift: sizes @ at(shift) - capacity, -1e4, 1e4, xtol=1e-14))


def test_madow_takes_each_file_as_often_as_its_fraction_and_never_too_many():
    fractions = plain_projection(np.random.default_rng(0).uniform(-1, 2, FILES), np.ones(FILES), 7)
    keys = jax.random.split(jax.random.key(0), 20_000)
    sets = np.asarray(jax.vmap(jc.madow, (None, 0))(fractions, keys))
    np.testing.assert_allclose(sets.mean(0), fractions, atol=4 * 0.5 / np.sqrt(len(keys)))
    assert (sets.sum(1) == 7).all()
    assert sets[:, fractions == 1].all() and not sets[:, fractions == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.parametrize("mirror", [False, True], ids=["gradient", "mirror"])
def test_fractions_follow_a_plain_loop_and_meet_their_bound(mirror, name):
    files, sizes = SEQUENCES[name], np.ones(FILES)
    fractions, expected = np.full(FILES, 0.5), 0
    for request in np.eye(FILES)[files]:
        expected += fractions @ request
        if mirror:
            step = np.sqrt(2 * np.log(2) / HORIZON)
            fractions = plain_entropic(np.log(fractions) + step * request, sizes, 10)
        else:
            fractions = plain_projection(fractions + np.sqrt(5 / HORIZON) * request, sizes, 10)
    policy = jc.MirrorDescent() if mirror else jc.OnlineGradient()
    result = run(policy, files, 0, fractional=True)
    np.testing.assert_allclose(result.hits[:, -1], expected, rtol=1e-4)
    bound = 10 * np.sqrt(2 * HORIZON * np.log(2)) if mirror else np.sqrt(5 * HORIZON)
    assert (result.regret[:, -1] <= bound).all()

    whole = run(jc.Rounded(policy), files, 0).hits[:, -1]
    assert whole.mean() == pytest.approx(expected, abs=4 * whole.std() / np.sqrt(RUNS) + 0.5)


@pytest.mark.parametrize("name", SEQUENCES)
def test_perfect_predictions_leave_no_regret(name):
    result = run(jc.OptimisticFTPL(), SEQUENCES[name], 0, predictions=jc.NoisyOracle(1))
    assert (result.hits[:, -1] >= np.sort(np.bincount(SEQUENCES[name]))[-10:].sum()).all()
    assert not result.reports["eta"].any()


@pytest.mark.parametrize("name", SEQUENCES)
def test_useless_predictions_leave_regret_of_the_order_of_the_root(name):
    """Each is wrong, so ‖r − p‖₁ = 2."""
    result = run(jc.OptimisticFTPL(), SEQUENCES[name], 0, predictions=jc.NoisyOracle(0))
    eta = np.sqrt(4 * (HORIZON - 1) / 10) * np.log(2 * np.e) ** -0.25
    np.testing.assert_allclose(result.reports["eta"][:, -1], eta, rtol=1e-3)
    assert result.regret[:, -1].mean() < 2 * np.sqrt(10 * HORIZON)


@pytest.mark.parametrize("level", [-5000, 5, 5000])
def test_if_all_files_fit_each_is_held_whole(level):
    values = level + np.random.default_rng(0).uniform(size=5)
    for projected in (project(values, np.ones(5), 7), project_logs(values, np.ones(5), 7)[0]):
        np.testing.assert_allclose(projected, 1, atol=1e-5)


@pytest.mark.parametrize("far", [-1e30, -1e6, 1e6, 1e30])
def test_one_far_value_does_not_disturb_the_projection(far):
    values, sizes = np.random.default_rng(0).uniform(size=30), np.ones(30)
    for capacity in (2, 10, 28):
        expected = plain_projection(np.r_[values[1:], np.sign(far) * 100], sizes, capacity)
        found = project(np.r_[values[1:], far], sizes, capacity)
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("policy", [jc.FTPL(), jc.OnlineGradient(), jc.MirrorDescent()], ids=repr)
def test_hits_do_not_depend_on_the_unit_of_size(policy):
    def hits(size):
        model = {"skew": 1.2, "values": 1, "cost_weight": 0, "feedback": "full"}
        scenario = jc.Scenario.zipf(files=12, capacity=3 * size, sizes=size, **model)
        return jc.simulate(scenario, policy, 200, 4).hits[:, -1].sum()

    assert hits(2**30) == pytest.approx(hits(1), rel=0.005)


def test_added_objects_do_not_displace_what_mirror_descent_has_learnt():
    model = {"feedback": "full", "horizon": 200, "cost_weight": 0}
    controller = jc.Controller(jc.MirrorDescent(), dict.fromkeys(range(12), 1), 3, **model)
    for _ in range(100):
        controller.report({0: 5, 1: 5, 2: 5})
    controller.add(dict.fromkeys(range(20, 24), 1))
    controller.report({0: 5, 1: 5, 2: 5})
    assert len(set(controller.cached) & {0, 1, 2}) >= 2


@pytest.mark.parametrize("policy", [jc.FTPL(), jc.OnlineGradient(), jc.MirrorDescent()], ids=repr)
def test_a_file_that_earns_nothing_is_not_loaded(policy):
    prices = {"values": np.r_[np.zeros(10), 1, 1], "load_costs": 1}
    scenario = jc.Scenario.zipf(files=12, capacity=6, sizes=1, feedback="full", **prices)
    assert jc.simulate(scenario, policy, 200, 4).cost[:, -1].tolist() == [2] * 4
