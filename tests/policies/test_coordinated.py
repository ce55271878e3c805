"""Coordinated with the learners that keep more than counts."""

import numpy as np
import pytest

import jaxcache as jc

LEARNERS = [(jc.FTPL(jc.Every(5)), "full"), (jc.AdaptiveUCB(), "full"), (jc.AdaptiveUCB(), "hits")]
learners = pytest.mark.parametrize(("policy", "feedback"), LEARNERS, ids=repr)
POPULARITY = 1 / np.arange(1, 13)


def scenario(feedback):
    return jc.Scenario(np.ones(12), popularity=POPULARITY, capacity=2, feedback=feedback)


def run(system, policy):
    return jc.simulate(system, policy, 600, 4, baseline=jc.Greedy(), record=True, progress=False)


@pytest.mark.slow
@learners
def test_one_cache_in_one_region_decides_as_the_plain_policy(policy, feedback):
    alone = run(scenario(feedback), policy)
    network = run(jc.Network(scenario(feedback), [[0]]), jc.Coordinated(policy))
    np.testing.assert_array_equal(network.cached[:, :, 0], alone.cached)


@pytest.mark.slow
@learners
@pytest.mark.parametrize("pooled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_two_caches_that_all_users_reach_act_as_one_of_twice_the_size(policy, feedback, pooled):
    """Caches that learnt apart from every request would both hold the two best files."""
    network = jc.Network(scenario(feedback), [[0, 1], [1, 0]])
    last = run(network, jc.Coordinated(policy, pooled=pooled)).cached[:, -1]
    assert last.sum(1).max() == 1
    assert (last.any(1) @ POPULARITY > 0.97 * POPULARITY[:4].sum()).all()


@pytest.mark.slow
@pytest.mark.parametrize("policy", [jc.Informed(), jc.BestFixed()], ids=repr)
def test_the_references_place_whole_files_in_a_fractional_network(policy):
    def cached(fractional):
        network = jc.Network.ring(jc.Scenario.zipf(12, 100, fractional=fractional), 2)
        return jc.simulate(network, jc.Coordinated(policy), 50, 2, record=True).cached

    assert cached(False).any()
    assert (cached(True) == cached(False)).all()
