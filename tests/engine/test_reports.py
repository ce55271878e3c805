"""Which axes of a report are files, and how much room reports take."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcache as jc
from jaxcache.engine import tiles
from jaxcache.engine.batch import Job

SIZES = [1, 2, 3, 4]
FOUR = jc.Scenario(SIZES, [4, 3, 2, 1], 5)


class Reporting(jc.Myopic):
    def report(self, facts, state):
        steps = jnp.arange(4.0)
        return {"sizes": facts.sizes, "steps": steps, "both": steps[:, None] * facts.sizes}


def reports(scenario, policy):
    return jc.simulate(scenario, policy, 10, 8, checkpoints=1, baseline=jc.Greedy()).reports


def test_an_axis_that_is_as_long_as_the_catalogue_by_chance_keeps_its_order():
    found = reports(FOUR, Reporting())
    assert (found["sizes"] == SIZES).all()
    assert (found["steps"] == range(4)).all()
    assert (found["both"] == np.outer(range(4), SIZES)).all()


def test_four_caches_with_four_files():
    class Room(jc.Myopic):
        def report(self, facts, state):
            return {"left": facts.capacity - facts.sizes}

    capacities = np.array([5, 6, 7, 8])
    network = jc.Network(FOUR, [[0], [1], [2], [3]], capacities=capacities)
    assert (reports(network, jc.Independent(Room()))["left"] == capacities[:, None] - SIZES).all()


def test_a_policy_for_just_so_many_files_still_reports_them_in_order():
    class OnlyFour(jc.Myopic):
        def report(self, facts, state):
            return {"sizes": facts.sizes * jnp.ones(4)}

    assert (reports(FOUR, OnlyFour())["sizes"] == SIZES).all()


def test_reports_count_towards_the_limits():
    class Rates(jc.Myopic):
        def report(self, facts, state):
            return {"rates": facts.sizes}

    scenario = jc.Scenario.zipf(40_000, "4%")
    with pytest.raises(jc.InputError, match=r"1,000,025,000 values.*let Rates.report return less"):
        jc.simulate(scenario, Rates())
    job = Job(1000, np.arange(1, 51), 0)
    plain, reporting = (
        tiles.bytes_per_run([scenario], job, False, policy) for policy in (jc.Myopic(), Rates())
    )
    assert reporting - plain >= 4 * 50 * 40_000
