"""The four solvers against plain references, and their use as `solver=` and `baseline=`."""

import functools
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcache as jc
from jaxcache.backend import rng
from jaxcache.solvers import knapsack

INF = np.inf
# Two shapes, one for each way to the optimum. A file that scores −∞ is as good as absent.
FEW, FILES = knapsack.FEW_FILES, knapsack.FEW_FILES + 2
SETS = np.array(list(itertools.product([False, True], repeat=FILES)))
both_ways = pytest.mark.parametrize("files", [FEW, FILES], ids=["every set", "table"])
SOLVERS = [jc.Greedy(), jc.SkipMisfits(), jc.Exact(), jc.Approximate(1, 1)]
repeatable = settings(max_examples=100)


def per_file(values):
    return st.lists(values, min_size=FILES, max_size=FILES).map(np.array)


def padded(values, filler, files=FILES):
    return np.array([*values, *[filler] * (files - len(values))])


special = st.sampled_from([0.0, -0.0, 1.0, -1.0, INF, -INF])
eighths = st.integers(-8, 24).map(lambda n: n / 8)  # Their sums are exact, and often tie.
file_sizes, capacities, seeds = (
    per_file(st.integers(1, 12)),
    st.integers(0, 60),
    st.integers(0, 2**31 - 1),
)


@jax.jit
def solve(solver, scores, sizes, capacity, seed):
    return solver.solve(scores, sizes, capacity, jax.random.key(seed))


@jax.jit
def _solve_many(solver, scores, sizes, capacity):
    keys = jax.random.split(jax.random.key(0), 6000)
    return jax.vmap(solver.solve, (None, None, None, 0))(scores, sizes, capacity, keys)


def solve_many(solver, scores, sizes, capacity):
    """[keys, files] the sets for many keys."""
    sets = np.asarray(
        _solve_many(
            solver, padded(np.array(scores, float), -INF, FEW), padded(sizes, 1, FEW), capacity
        )
    )
    assert not sets[:, len(scores) :].any()
    return sets[:, : len(scores)]


def in_line(scores, sizes, capacity, priorities, skip):
    taken, room = np.zeros(len(sizes), bool), capacity
    for file in sorted(
        range(len(sizes)), key=lambda file: (scores[file], priorities[file]), reverse=True
    ):
        if sizes[file] > capacity or scores[file] == -INF:
            continue
        if sizes[file] <= room:
            taken[file], room = True, room - sizes[file]
        elif not skip:
            break
    return taken


def feasible_sets(scores, sizes, capacity):
    sets = SETS[: 2 ** len(sizes), -len(sizes) :]
    return sets[(sets @ sizes <= capacity) & ~(sets & (scores == -INF)).any(axis=1)]


def worth(sets, scores, sizes):
    """The size held at a score of +∞, and the worth of the rest."""
    return sets @ (sizes * (scores == INF)), sets @ (
        sizes * np.where(np.isfinite(scores), scores, 0)
    )


def milp_optimum(scores, sizes, capacity):
    fits = optimize.LinearConstraint(sizes, ub=capacity)
    allowed = optimize.Bounds(0, scores > -INF)
    values = sizes * np.where(scores > -INF, scores, 0)
    found = optimize.milp(
        -values, constraints=fits, integrality=1, bounds=allowed, options={"mip_rel_gap": 0}
    )
    return -found.fun


def near_rate(events, rate):
    return stats.binomtest(int(np.sum(events)), len(events), rate).pvalue > 1e-4


@pytest.fixture(params=["float32", "float64", "accelerator"])
def mode(request, monkeypatch):
    """The width of floats in this mode, and both greedy solvers compiled afresh for it."""
    if request.param == "accelerator":
        monkeypatch.setenv("JAXCACHE_PLATFORM", "gpu")

    def both(scores, sizes, capacity, seed):
        key = jax.random.key(seed)
        sets = [solver.solve(scores, sizes, capacity, key) for solver in SOLVERS[:2]]
        return *sets, rng.priorities(key, len(sizes))

    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield 64 if request.param == "float64" else 32, jax.jit(both)
    jax.config.update("jax_enable_x64", before)


def test_greedy_solvers_match_a_sorted_loop(mode):
    width, both = mode
    one_step_up = float(np.nextafter(np.ones((), f"float{width}"), 2, dtype=f"float{width}"))
    any_score = special | eighths | st.just(one_step_up) | st.floats(allow_nan=False, width=width)

    @repeatable
    @given(per_file(any_score), file_sizes, capacities, seeds)
    def check(scores, sizes, capacity, seed):
        stopping, skipping, priorities = map(np.asarray, both(scores, sizes, capacity, seed))
        np.testing.assert_array_equal(
            stopping, in_line(scores, sizes, capacity, priorities, skip=False)
        )
        np.testing.assert_array_equal(
            skipping, in_line(scores, sizes, capacity, priorities, skip=True)
        )

    check()

    # Hundreds of files tie, and after a large misfit more small ones fit than single picks find.
    rng = np.random.default_rng(0)
    for seed, levels in enumerate([1, 2, 3, 5, 1000] * 6):
        scores, sizes = (
            rng.integers(levels, size=600).astype(float),
            rng.choice([1, 2, 3, 400], 600),
        )
        capacity = int(rng.integers(300, 3000))
        stopping, skipping, priorities = map(np.asarray, both(scores, sizes, capacity, seed))
        np.testing.assert_array_equal(
            stopping, in_line(scores, sizes, capacity, priorities, skip=False)
        )
        np.testing.assert_array_equal(
            skipping, in_line(scores, sizes, capacity, priorities, skip=True)
        )


@both_ways
@repeatable
@given(per_file(special | eighths), file_sizes, capacities, seeds)
def test_exact_matches_brute_force(files, scores, sizes, capacity, seed):
    scores, sizes = scores[:files], sizes[:files]
    cached = np.asarray(solve(jc.Exact(), scores, sizes, capacity, seed))
    sets = feasible_sets(scores, sizes, capacity)
    assert (sets == cached).all(axis=1).any()
    assert worth(cached, scores, sizes) == max(zip(*worth(sets, scores, sizes), strict=True))


@pytest.mark.parametrize(
    "capacity", [128, 129, 1024, 1025, 8192, 8193, 65_536]
)  # Where the table changes width.
def test_exact_matches_milp(capacity):
    rng = np.random.default_rng(capacity)
    sizes = rng.integers(1, capacity // 8, 70)
    scores = np.where(
        rng.random(70) < 0.5, rng.choice([0, -1, 0.5, 1, -INF], 70), rng.normal(size=70)
    )
    rooms = np.array([capacity // 9, capacity])  # A batch shares the table of its largest member.
    solve_both = jax.vmap(solve, (None, None, None, 0, None))
    for room, cached in zip(
        rooms, np.asarray(solve_both(jc.Exact(), scores, sizes, rooms, 0)), strict=True
    ):
        assert sizes @ cached <= room
        assert np.sum((sizes * scores)[cached]) == pytest.approx(
            milp_optimum(scores, sizes, room), rel=1e-6
        )

    scores[:12] = INF  # To milp, a score that outweighs all the others together.
    cached = np.asarray(solve_both(jc.Exact(), scores, sizes, rooms, 0))[1]
    infinite, finite = worth(cached, scores, sizes)
    assert infinite == pytest.approx(milp_optimum(1.0 * (scores == INF), sizes, capacity))
    rest = np.where(scores == INF, -INF, scores)
    assert finite == pytest.approx(milp_optimum(rest, sizes, capacity - infinite), rel=1e-6)


@pytest.mark.parametrize(
    ("solver", "limit"), [(jc.Exact(), 41_943), (jc.Approximate(0.5, 1), 5242)], ids=repr
)
def test_a_table_past_the_limit_is_refused_at_once(solver, limit):
    assert solver.capacity_limit(400) == limit
    scenario, message = (
        jc.Scenario.zipf(capacity=limit + 1),
        rf"at most {limit:,} units.*SkipMisfits\(\)",
    )
    with pytest.raises(jc.InputError, match=message):
        solver.solve(np.ones(400), np.ones(400, int), limit + 1, jax.random.key(0))
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(scenario, jc.Informed(solver=solver))
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(scenario, jc.Informed(), baseline=solver)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
class TestEverySolver:
    @pytest.mark.parametrize("score", [0.0, 1.0, INF])
    def test_every_choice_among_tied_files_is_as_likely(self, solver, score):
        sets = solve_many(solver, [score] * 6, [2] * 6, 5)
        assert (sets.sum(axis=1) == 2).all()
        choices, counts = np.unique(sets, axis=0, return_counts=True)
        assert len(choices) == 15
        assert stats.chisquare(counts).pvalue > 1e-4

    def test_only_equal_scores_swap(self, solver):
        sets = solve_many(solver, [1, 0.999, 1, 1.001, 1], [1] * 5, 2)
        assert sets[:, 3].all()
        assert not sets[:, 1].any()
        assert all(near_rate(sets[:, file], 1 / 3) for file in (0, 2, 4))

    def test_a_file_larger_than_the_cache_blocks_nothing(self, solver):
        sets = solve_many(solver, [INF, 9, 2, 1], [2**31 - 1, 6, 3, 2], 5)
        assert (sets == [False, False, True, True]).all()

    @pytest.mark.parametrize("capacity", [0, 1])
    def test_nothing_fits(self, solver, capacity):
        assert not solve_many(solver, [3, INF, 0], [2, 3, 4], capacity).any()

    @pytest.mark.parametrize("capacity", [9, 5000])
    def test_everything_fits(self, solver, capacity):
        assert solve_many(solver, [3, 1, 0], [2, 3, 4], capacity).all()


@both_ways
@repeatable
@given(
    per_file(eighths | st.sampled_from([0.0, -INF])),
    file_sizes,
    capacities,
    st.integers(1, 16).map(lambda n: n / 16),
)
@example(
    padded([1.0, 1.0, 0.875], -INF), padded([1] * 3, 1), 1, 0.75
)  # The next best lies behind a tie.
@example(
    padded([1.0, -0.125], -INF), padded([1] * 2, 1), 2, 0.75
)  # Only a negative score leads below.
def test_approximate_is_good_and_below_the_optimum_where_it_can_be(
    files, scores, sizes, capacity, alpha
):
    scores, sizes = scores[:files], sizes[:files]
    cached = np.asarray(solve(jc.Approximate(alpha, 1), scores, sizes, capacity, 0))
    sets = feasible_sets(scores, sizes, capacity)
    assert (sets == cached).all(axis=1).any()
    values, value = worth(sets, scores, sizes)[1], worth(cached, scores, sizes)[1]
    optimum = values.max()
    assert value >= alpha * optimum
    assert (value < optimum) == ((alpha * optimum <= values) & (values < optimum)).any()
    assert all(value - loss < alpha * optimum for loss in (sizes * scores)[cached & (scores > 0)])


@both_ways
def test_approximate_is_not_fooled_by_rounding(files):
    """Many sets fill the cache at one score, and their float sums differ in the last bit."""
    scores, sizes = np.full(files, 0.1), np.arange(1, files + 1)
    for seed in range(100):
        assert np.asarray(solve(jc.Approximate(0.95, 1), scores, sizes, 25, seed)) @ sizes == 24


def test_approximate_is_exact_when_the_optimum_is_infinite():
    assert (
        solve_many(jc.Approximate(0.5, 1), [INF, 1, 3, INF], [2, 1, 1, 2], 5)
        == [True, False, True, True]
    ).all()


@pytest.mark.parametrize("beta", [0, 0.3, 0.9, 1])
def test_approximate_succeeds_at_rate_beta_and_else_picks_at_random(beta):
    scores = np.array([10, 9, 1, 1, 1, 1, 1, -1])
    sets = solve_many(jc.Approximate(0.8, beta), scores, [1] * 8, 1)
    assert (sets.sum(axis=1) == 1).all()
    for file in range(8):
        assert near_rate(sets[:, file], beta * (file == 1) + (1 - beta) / 8)


@pytest.mark.parametrize(
    ("alpha", "beta", "name"), [(0, 1, "alpha"), (1.1, 1, "alpha"), (1, -0.1, "beta")]
)
def test_approximate_checks_its_rates(alpha, beta, name):
    with pytest.raises(jc.InputError, match=f"Approximate's {name} is"):
        jc.Approximate(alpha, beta)


@pytest.mark.slow
def test_skipping_misfits_cures_a_starved_cache():
    scenario = jc.Scenario.zipf(files=104, capacity=133, layout="cyclic")
    stopping, skipping = (
        jc.simulate(
            scenario, jc.MCUCBSC(jc.Every(10), solver=solver), experiments=4
        ).efficiency.mean()
        for solver in SOLVERS[:2]
    )
    assert stopping < 0.03
    assert skipping == pytest.approx(0.108, abs=0.005)


def documented_solver():
    page = (Path(__file__).parents[2] / "docs" / "theory.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    exec(
        next(
            code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "(jc.Solver)" in code
        ),
        names,
    )
    return names["GreedyOrLargest"]()


# U Σ S θ is Σ S · weight here, so the files are worth 7, 30, 20, 18 and 2.
SIZES, WEIGHTS = np.array([1, 5, 4, 6, 1]), np.array([7, 6, 5, 3, 2])
small_scenario = functools.partial(jc.Scenario, SIZES, WEIGHTS, max_users=2 * WEIGHTS.sum())


@pytest.mark.parametrize(
    ("make_solver", "rewards"),
    [
        pytest.param(jc.Greedy, [7, 37], marks=pytest.mark.slow),
        pytest.param(jc.SkipMisfits, [27, 39], marks=pytest.mark.slow),
        pytest.param(jc.Exact, [30, 50], marks=pytest.mark.slow),
        (lambda: jc.Approximate(0.95, 1), [30, 50]),
        (documented_solver, [30, 37]),
    ],
)
def test_a_solver_serves_as_policy_and_baseline_under_jit_and_vmap(make_solver, rewards):
    def run(solver, capacity):
        policy = jc.Informed(solver=solver)
        return jc.rollout(
            small_scenario(capacity), policy, jax.random.key(0), 3, checkpoints=1, baseline=solver
        )

    result = jax.jit(jax.vmap(run, (None, 0)))(make_solver(), jnp.array([5.0, 9.0]))
    np.testing.assert_allclose(result.reward[:, 0] / 3, rewards, rtol=1e-6)
    np.testing.assert_array_equal(result.sampling_regret, 0)


def test_approximate_maps_over_its_rates_and_the_capacity():
    def run(alpha, beta, capacity):
        return jc.Approximate(alpha, beta).solve(WEIGHTS, SIZES, capacity, jax.random.key(0))

    sets = jax.jit(jax.vmap(run))(jnp.array([1, 0.85, 0.95]), jnp.ones(3), jnp.array([5, 5, 2000]))
    np.testing.assert_array_equal(np.asarray(sets) @ (SIZES * WEIGHTS), [30, 27, 75])


def test_the_baseline_is_the_lp_bound_where_the_table_is_too_large():
    sizes, capacity = SIZES * 100_000 + np.arange(5), 850_000
    scenario = jc.Scenario(sizes, WEIGHTS, capacity, 2 * WEIGHTS.sum())
    result = jc.simulate(scenario, jc.Informed(), 10, 1, checkpoints=1)
    relaxed = -optimize.linprog(-sizes * WEIGHTS, [sizes], [capacity], bounds=(0, 1)).fun
    assert result.baseline == "LP bound"
    assert (result.reward + result.sampling_regret).item() / 10 == pytest.approx(relaxed, rel=1e-6)


def test_bad_periods_and_a_scaled_baseline_match_a_recorded_run():
    policy = jc.EpsilonGreedy(0.5, jc.Every(3), solver=jc.Greedy())  # It leaves more sets short.
    periods = np.array([1, 50, 200])
    for alpha in (1, 0.74, 0.5):  # A set is worth just 0.74 r_opt, and is good.
        options = {
            "checkpoints": periods,
            "baseline": alpha * 0.9,
            "bad_below": alpha,
            "record": True,
        }
        result = jc.simulate(small_scenario(9), policy, 200, 8, **options)
        rewards = result.cached @ (SIZES * WEIGHTS)
        assert (rewards == 37).any()
        bad = np.cumsum(rewards < round(alpha * 50), axis=1)[:, periods - 1]
        assert 0 < bad[:, -1].mean() < 200
        np.testing.assert_array_equal(result.bad_periods, bad)
        regret = np.cumsum(alpha * 0.9 * 50 - rewards, axis=1)[:, periods - 1]
        np.testing.assert_allclose(result.sampling_regret, regret, atol=0.01)


def test_labels_that_nothing_can_match_are_refused():
    labelled = pytest.importorskip("pandas").Series([2.0, 1.0], index=["b", "a"])
    key = jax.random.key(0)
    calls = [
        lambda: jc.Greedy().solve(labelled, [1, 1], 1, key),
        lambda: jc.Exact().solve([1, 2], labelled, 1, key),
        lambda: jc.project(labelled, [1, 1], 1),
        lambda: jc.madow(labelled / 2, key),
    ]
    for call in calls:
        with pytest.raises(jc.InputError, match="has the labels"):
            call()
