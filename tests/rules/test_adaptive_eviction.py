"""AdaptiveEviction against what is known of each pattern. All share one compiled program."""

import numpy as np
import pytest
from support import TRACES

import jaxcache as jc

REQUESTS = 60_000
POPULARITY = np.arange(1, 2001) ** -0.9 / np.sum(np.arange(1, 2001) ** -0.9)
ZIPF = np.random.default_rng(0).choice(2000, REQUESTS, p=POPULARITY)


def run(ids, capacity, rule=None, **options):
    scenario = jc.read_log(ids).scenario(1000, capacity, **options)
    return jc.simulate(scenario, rule or jc.AdaptiveEviction(), experiments=1)


def test_on_a_loop_it_keeps_a_part_where_lru_gets_nothing():
    loop = np.arange(REQUESTS) % 1000
    assert run(loop, 200, jc.LRU()).efficiency[0] == 0
    assert 0.18 < run(loop, 200).efficiency[0] <= 0.2


@pytest.mark.parametrize("capacity", [20, 200])
def test_on_a_steady_demand_it_comes_near_the_best_fixed_set(capacity):
    assert run(ZIPF, capacity).efficiency[0] > POPULARITY[:capacity].sum() - 0.03


def test_files_that_come_back_once_after_a_delay_are_kept_until_then():
    """Nothing is ever asked for a third time, so counts mislead and only the age tells."""
    first = np.arange(REQUESTS // 2)
    ids = np.argsort(np.concatenate([first, first + 100.5])) % len(first)
    assert (
        run(ids[:8000], 120).efficiency[0] > 0.9 * run(ids[:8000], 120, jc.Belady()).efficiency[0]
    )


def test_it_admits_less_as_admissions_get_dearer():
    results = [run(ZIPF, 100, cost_weight=weight) for weight in (0, 1, 2, 8)]
    free, usual, dear, dearest = (result.cost[0, -1] for result in results)
    assert free == usual > dear > dearest
    assert results[-1].efficiency[0] > 0.8 * results[1].efficiency[0]


@pytest.mark.slow
def test_the_unit_of_size_changes_nothing_and_values_count():
    sizes = 1 + ZIPF % 50
    plain, scaled = (run({"id": ZIPF, "size": sizes * unit}, 2000 * unit) for unit in (1, 2**20))
    np.testing.assert_array_equal(plain.hits, scaled.hits)
    for_hits = run({"id": ZIPF, "size": sizes}, 2000, values=1, cost_weight=0)
    best_fixed = run({"id": ZIPF, "size": sizes}, 2000, jc.BestFixed(), values=1, cost_weight=0)
    assert for_hits.hits[0, -1] > 0.95 * best_fixed.hits[0, -1] > plain.hits[0, -1]


@pytest.mark.slow
@pytest.mark.skipif(not TRACES.exists(), reason="It needs the public logs.")
def test_it_saves_more_than_s3_fifo_on_a_web_log():
    pytest.importorskip("libcachesim")
    log = jc.read_log(TRACES / "cache2k_web12_ids.txt.gz")
    settings = {"policy": "AdaptiveEviction()", "eviction": "S3-FIFO", "experiments": 1}
    *_, own, rival = jc.replay(log, 10_000, **settings).efficiency.values[:, 0]
    assert own > rival + 0.01
