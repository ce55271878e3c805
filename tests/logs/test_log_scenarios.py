"""Traffic, declared catalogues, parts of a log, and the inputs of a scenario from its columns."""

import numpy as np
import pytest
import scipy.io

import jaxcache as jc
from jaxcache.errors import InputError
from jaxcache.logs import inputs, read_log


def test_traffic_is_the_bytes_that_were_logged():
    rows = {"url": ["/a", "/a", "/a", "/b"], "status": [200] * 4}
    log = read_log(rows | {"bytes": [2000, 5_000_000, 2000, 70]})
    assert log.sizes.tolist() == [5_000_000, 70]
    assert log.frequencies @ log.mean_sizes == 5_004_070


def test_a_range_earns_its_own_bytes(tmp_path):
    (tmp_path / "log").write_text("1 REST.GET.OBJECT a 900 0 99\n2 REST.GET.OBJECT a 900 0 299\n")
    stated = read_log({"id": ["a", "a"], "objectSize": [900, 900], "responseSize": [100, 300]})
    for log in (read_log(tmp_path / "log"), stated):
        assert (log.sizes.tolist(), log.mean_sizes.tolist()) == ([900], [200])


def test_whole_numbers_keep_their_order_in_a_declared_catalogue(tmp_path):
    ids = np.array([10, 2, 10, 0])
    np.save(tmp_path / "ids.npy", ids)
    scipy.io.savemat(tmp_path / "ids.mat", {"trace": ids + 1.0, "users": 7})
    assert read_log(ids).ids.tolist() == ["0", "2", "10"]
    for source in (ids, ids.tolist(), tmp_path / "ids.npy"):
        assert read_log(source, objects=12).files.tolist() == ids.tolist()
    assert read_log(tmp_path / "ids.mat", objects=11).files.tolist() == ids.tolist()  # from 1
    with pytest.raises(InputError, match="id '10', which objects lacks"):
        read_log(ids, objects=5)


def test_a_catalogue_of_ids_and_sizes():
    rows = {"id": ["a", "c", "d"], "size": [10, 20, 90]}
    assert read_log(rows, objects=["d", "c", "b", "a"]).sizes.tolist() == [90, 20, 20, 10]
    log = read_log(rows, objects={"a": 15, "b": 7, "c": 20, "d": 90})
    assert (log.sizes.tolist(), log.mean_sizes.tolist()) == ([15, 7, 20, 90], [10, 7, 20, 90])


def test_head_counts_requests_and_keeps_the_catalogue():
    log = read_log({"id": ["a", "b", "c"], "count": [2, 5, 1]})
    heads = [log.head(requests).frequencies.tolist() for requests in (1, 2, 4, 99)]
    assert heads == [[1, 0, 0], [2, 0, 0], [2, 2, 0], [2, 5, 1]]
    with pytest.raises(InputError, match="whole number"):
        log.head(0)


ROWS = {
    "time": [130, 0, 10, 20],
    "id": ["a", "a", "b", "a"],
    "price": [6, 1, 4, 2],
    "genre": ["news", "news", "film", "news"],
    "guess": ["a", "b", "b", "z"],
}


def test_columns_follow_their_rows_into_objects_and_periods():
    log = read_log(ROWS, keep=["price", "genre", "guess"])
    assert inputs.prices(log, "price").tolist() == [3, 4]
    assert inputs.features(log, "price,genre").tolist() == [[1, 0, 1], [4, 1, 0]]
    assert inputs.context(log, "price", "1min").tolist() == [[1], [2], [6]]
    predicted = inputs.predictions(log, "guess", "1min", is_table=False)
    assert predicted.toarray().tolist() == [[0, 2], [0, 0], [1, 0]]
    assert inputs.prices(log.head(2), "price").tolist() == [1, 4]
    with pytest.raises(InputError, match="keep='cost'"):
        log.scenario(1, 1, values="cost")
    with pytest.raises(InputError, match="holds 'news'"):
        log.scenario(1, 1, values="genre")


@pytest.mark.parametrize("capacity", ["1MB", "2 kib", "1e3B"])
def test_a_capacity_in_bytes_needs_sizes(capacity):
    rows = {"id": ["a", "b"], "pop": [1, 2]}
    log = read_log(rows, region_column="pop")
    for build in (log.scenario, log.network, lambda at, x: log.network(at, capacities=[1, x])):
        with pytest.raises(InputError, match="the log has no sizes"):
            build(1, capacity)
    assert [log.scenario(1, each).capacity for each in (1, "1", "1e0", "50%")] == [1] * 4
    assert read_log(rows, objects={"a": 600, "b": 900}).scenario(1, "1kB").capacity == 1000


def test_a_hit_earns_the_mean_size_and_a_load_costs_the_largest():
    log = read_log({"id": ["a", "a", "b", "a"], "size": [10, 70, 80, 10]})
    scenario = log.scenario(1, capacity=80, catalogue="known")
    result = jc.simulate(scenario, jc.BestFixed(), experiments=1)
    assert (result.reward[0, -1], result.cost[0, -1], result.traffic[0, -1]) == (90, 70, 170)


def test_scenarios_and_networks_take_columns():
    log = read_log(ROWS | {"pop": [1, 2, 1, 1]}, keep="price,genre,guess", region_column="pop")
    columns = {"features": "genre", "context": ["price"], "predictions": "guess", "values": "price"}
    for build in (log.scenario, log.network):
        scenario = build("1min", 1, load_costs={"b": 5, "a": 2}, **columns)
        assert (scenario.values.tolist(), scenario.load_costs.tolist()) == ([3, 4], [2, 5])
        assert scenario.features.tolist() == [[0, 1], [1, 0]]


def test_a_log_shows_every_request_and_no_object_before_its_first():
    scenario = read_log([0, 1, 1]).scenario(1, 1)
    result = jc.simulate(scenario, jc.BestFixed(), experiments=1)
    assert (scenario.feedback, result.reward[0, -1]) == ("full", 1)
