"""Whatever takes arrays follows their labels, or refuses them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import key_of, small

import jaxcache as jc

SIZES = pd.Series({"a": 1.0, "b": 2.0, "c": 4.0})
VALUES = pd.Series({"c": 30.0, "a": 10.0, "b": 20.0})
COUNTS = np.array([[3, 0, 1], [2, 5, 0]])
BUILDERS = {
    "Scenario": lambda sizes, **options: jc.Scenario(sizes, [3, 2, 1], 4, **options),
    "zipf": lambda sizes, **options: jc.Scenario.zipf(3, 4, sizes=sizes, **options),
    "counts": lambda sizes, **options: jc.Scenario.from_counts(COUNTS, sizes, 4, **options),
    "rates": lambda sizes, **options: jc.Scenario.from_rates(COUNTS, sizes, 4, **options),
    "regions": lambda sizes, **options: jc.Network.from_counts(
        COUNTS[:, None], sizes, 4, **options
    ),
}
every_builder = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


@every_builder
@pytest.mark.parametrize("form", [pd.Series, dict, xr.DataArray])
def test_prices_and_predictions_follow_the_labels_of_the_sizes(build, form):
    predictions = pd.DataFrame({"b": [2, 2], "c": [3, 3], "a": [1, 1]})
    if form is xr.DataArray:
        predictions = xr.DataArray(predictions)
    prices = {"values": form(VALUES), "load_costs": form(VALUES[::-1])}
    scenario = build(form(SIZES), predictions=predictions, **prices)
    assert scenario.sizes.tolist() == [1, 2, 4]
    assert scenario.values.tolist() == scenario.load_costs.tolist() == [10, 20, 30]
    assert scenario.predictions.entries.counts[:3].tolist() == [1, 2, 3]


@every_builder
def test_labels_that_disagree_beside_bare_sizes_are_refused(build):
    with pytest.raises(jc.InputError, match="values and load_costs list the files in different"):
        build([1, 2, 4], values=VALUES, load_costs=SIZES)
    assert build([1, 2, 4], values=VALUES, load_costs=VALUES).values.tolist() == [30, 10, 20]


def test_the_columns_of_a_data_array_name_the_files():
    counts = xr.DataArray(COUNTS, {"file": ["c", "b", "a"]}, ("period", "file"))
    assert jc.Scenario.from_counts(counts, SIZES, 4).sizes.tolist() == [4, 2, 1]


def test_labels_that_may_number_the_columns_are_refused():
    with pytest.raises(jc.InputError, match="their numbers or their names"):
        jc.Scenario.from_counts(COUNTS, {2: 4, 0: 1, 1: 2}, 4)


def test_a_radius_follows_the_labels_of_the_caches():
    caches = pd.DataFrame({"x": [0, 5], "y": [0, 0]}, ["west", "east"])
    network = jc.Network.from_positions(small(), caches, pd.Series({"east": 2, "west": 1}))
    assert network.discs[:, 2].tolist() == [1, 2]


def step_with(action):
    env = jc.Env(jc.Scenario([1, 1], [1, 1], 1), 10)
    return env.step(env.reset(key_of(0))[1], action)


@pytest.mark.parametrize(
    "use",
    [
        jc.Prior,
        lambda given: jc.Network(small(), [[0], [1]], given),
        lambda given: jc.Network(small(), [[0], [1]], capacities=given),
        step_with,
    ],
    ids=["Prior", "shares", "capacities", "action"],
)
def test_labels_with_nothing_to_match_are_refused(use):
    with pytest.raises(jc.InputError, match=r"has the labels \[1, 0\]"):
        use(pd.Series([0.25, 0.75], [1, 0]))
    use(pd.Series([0.25, 0.75]))
