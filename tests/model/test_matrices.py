"""Matrices as people have them: with labels, masks or few entries, and of sizes far apart."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxcache as jc
from jaxcache.solvers.units import to_units

FRAME = pd.DataFrame([[3, 0, 1], [2, 5, 0]], columns=["a", "b", "c"])
BY_LABEL = {"c": 4, "a": 1, "b": 2}


@pytest.mark.parametrize("build", [jc.Scenario.from_counts, jc.Scenario.from_rates])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_labels_decide_the_order(build, kind):
    given = kind(BY_LABEL)
    scenario = build(
        FRAME,
        given,
        3,
        features=pd.DataFrame({"x": BY_LABEL, "y": {"a": True, "b": False, "c": True}}),
        values=given,
        load_costs=given,
        predictions=FRAME.iloc[::-1, ::-1],
        context=pd.DataFrame({"hour": [8.0, 7.0]}, index=[1, 0]),
    )
    for name in ("sizes", "values", "load_costs"):
        assert getattr(scenario, name).tolist() == [1, 2, 4]
    assert scenario.features.tolist() == [[1, 1], [2, 0], [4, 1]]
    assert scenario.context.tolist() == [[7], [8]]
    assert scenario.predictions.entries.counts[:4].tolist() == [3, 1, 2, 5]


def test_a_popularity_follows_the_labels_of_the_sizes():
    scenario = jc.Scenario(pd.Series(BY_LABEL), pd.Series({"a": 1, "b": 1, "c": 2}), 4)
    assert scenario.sizes.tolist() == [4, 1, 2]
    assert scenario.popularity.tolist() == [0.5, 0.25, 0.25]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Scenario.from_counts(FRAME, pd.Series([1, 2, 4])), "no row for the id 'a'"),
        (lambda: jc.Scenario.from_counts(FRAME, pd.Series(1, [*"abca"])), "the id 'a' twice"),
        (lambda: jc.Scenario.from_counts(np.ma.masked_equal(FRAME, 5)), "1 masked entries"),
        (lambda: jc.Scenario.from_rates(np.ma.masked_equal(FRAME, 5)), "1 masked entries"),
        (lambda: jc.Scenario(np.ma.masked_equal([1, 2], 2), [1, 1], 1), "sizes has 1 masked"),
        (lambda: jc.Scenario.from_counts(sparse.csr_array([[0, -1]])), r"counts\[0, 1\] is -1"),
        (lambda: jc.Scenario.from_rates(sparse.csr_array((43_200, 10**6))), "must be dense"),
        (
            lambda: jc.Scenario.from_rates(FRAME, catalogue="seen"),
            "catalogue is for given requests",
        ),
        (lambda: jc.Scenario.from_counts(FRAME, wram_up=1), "Unknown keyword 'wram_up'"),
        (lambda: jc.Network.from_counts([[[1]]], shares=[1]), "leave shares out"),
        (lambda: jc.Scenario.zipf(arrivals=jc.Poisson(np.ones(2))), "Give one number"),
        (lambda: jc.Scenario.zipf(drift=jc.Reshuffle(np.ones(2))), "Give one number"),
        (lambda: jc.Neural(hidden=0, weights=np.ones((1, 9), complex)), "Give a finite number"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_a_sparse_matrix_stays_sparse():
    places = ([5, 5, 43_199], [7, 7, 999_999])
    counts = sparse.coo_array((np.uint8([200, 100, 1]), places), (43_200, 10**6))
    scenario = jc.Scenario.from_counts(counts, skew=1)
    assert (scenario.files, scenario.max_users, scenario.capacity) == (10**6, 300, 40_000)


def test_every_matrix_has_the_default_capacity_of_a_log():
    counts = np.ones((2, 200), int)
    built = [jc.Scenario.from_counts(counts), jc.Scenario.from_rates(counts)]
    built.append(jc.Network.from_counts(counts[:, None]))
    assert [scenario.capacity for scenario in built] == [8] * 3
    assert jc.Scenario.zipf(sizes=1).sizes.tolist() == [1] * 400


def test_a_shorter_horizon_is_judged_by_its_own_requests():
    counts = np.repeat([[2, 0, 1], [0, 9, 0]], 5, axis=0)
    result = jc.simulate(jc.Scenario.from_counts(counts, capacity=1), jc.BestFixed(), 5, 1)
    assert (result.hits[0, -1], result.total_requests[0, -1], result.regret[0, -1]) == (10, 15, 0)


def test_a_policy_that_chooses_once_takes_files_as_they_are_seen():
    scenario = jc.Scenario.from_counts(np.eye(5)[[3, 1, 0, 3, 1, 0]], capacity=2, catalogue="seen")
    result = jc.simulate(scenario, jc.FixedRandom(), experiments=4)
    assert result.hits[:, -1].tolist() == result.cost[:, -1].tolist() == [2] * 4


@pytest.fixture(scope="module")
def thumbnails_and_videos():
    random = np.random.default_rng(0)
    return np.append(random.integers(1000, 2000, 100_000), random.integers(5e8, 1e9, 50_000))


def test_small_objects_beside_huge_ones_are_charged_their_size(thumbnails_and_videos):
    counts = np.tile(thumbnails_and_videos < 1e6, (4, 1)).astype(int)
    scenario = jc.Scenario.from_counts(counts, thumbnails_and_videos, "1GB", cost_weight=0)
    result = jc.simulate(scenario, jc.BestFixed(), experiments=1, checkpoints=1)
    assert scenario.unit == 1
    assert result.efficiency[0] == pytest.approx(1)
    assert abs(result.sampling_regret[0, -1]) < 1e-5 * result.traffic[0, -1]


def test_a_traced_capacity_charges_them_their_size_too(thumbnails_and_videos):
    sizes = thumbnails_and_videos.astype(float)
    units = jax.jit(lambda capacity: to_units(sizes, capacity))(1e9)
    np.testing.assert_allclose(units.unit * units.sizes, sizes, 1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_rounding_wastes_a_negligible_share_of_the_cache(seed):
    random = np.random.default_rng(seed)
    sizes = np.sort(10 ** random.uniform(0, random.uniform(3, 14), 5000))
    sizes = np.ceil(sizes) if seed % 2 else sizes
    capacity = random.uniform(1, 3) * sizes[random.integers(2500, 5000)]
    units = to_units(sizes, capacity)
    taken = np.cumsum(units.sizes, dtype=float) <= units.capacity
    assert sizes[taken].sum() <= capacity
    assert sizes[: taken.sum() + 1].sum() > (1 - 2e-4) * capacity


@pytest.mark.parametrize(("catalogue", "expected"), [("known", [1, 2]), ("seen", [1])])
def test_the_best_fixed_set_loads_for_nothing_in_a_warm_up(catalogue, expected):
    """File 2 first appears after it, and its 2 requests do not repay a load at w = 3."""
    counts = np.array([[50, 1, 0], [0, 0, 0], [0, 1, 1], [0, 1, 1]])
    model = {"capacity": 3, "warm_up": 2, "cost_weight": 3, "catalogue": catalogue}
    result = jc.simulate(jc.Scenario.from_counts(counts, **model), jc.BestFixed(), experiments=1)
    assert (result.hits[0, -1], result.cost[0, -1]) == (2 * len(expected), 0)
