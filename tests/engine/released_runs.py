"""Runs whose requests and decisions must stay as release 0.2.0 made them.

Run with that release, this file writes what it gave.
"""

import json
import sys

import numpy as np

import jaxcache as jc

COUNTS = np.random.RandomState(0).poisson(3 * np.arange(1, 41) ** -0.9, (300, 40))
RATES = np.random.RandomState(1).gamma(0.5, 1, (100, 40))
SIZES = 1 + np.arange(40) % 7

GREEDY = {"solver": jc.Greedy()}
PAPER = GREEDY | {"start": "single"}


def zipf(**options):
    return jc.Scenario.zipf(40, 150, **options)


RUNS = {
    "the paper's": (jc.Scenario.zipf(), jc.MCUCBSC(jc.Sqrt(0.5), **PAPER), 2000),
    "ties": (zipf(), jc.EpsilonGreedy(0.2, jc.Every(3), **GREEDY), 300),
    "costs": (zipf(arrivals=jc.Daily(9, 0.8, 50)), jc.CostAwareUCB(), 300),
    "drift": (zipf(drift=jc.Crossfade(100, step=7)), jc.Informed(**GREEDY), 300),
    "rates": (jc.Scenario.from_rates(RATES, SIZES, 30, step=3), jc.Thompson(), 300),
    "counts": (
        jc.Scenario.from_counts(COUNTS, SIZES, 30, catalogue="seen", warm_up=20, feedback="full"),
        jc.FTPL(),
        300,
    ),
    "hindsight": (
        jc.Scenario.from_counts(COUNTS, SIZES, 30, catalogue="seen"),
        jc.BestFixed(),
        300,
    ),
    "network": (jc.Network.ring(zipf(), 3, locality=0.3), jc.Coordinated(jc.MCUCBSC(**PAPER)), 300),
}
TOTALS = ("hits", "total_requests", "cost", "reward", "traffic", "regret")


def totals(name):
    scenario, policy, horizon = RUNS[name]
    result = jc.simulate(scenario, policy, horizon, 4, seed=7, progress=False)
    return {total: getattr(result, total)[:, [24, -1]].tolist() for total in TOTALS}


if __name__ == "__main__":
    json.dump({name: totals(name) for name in RUNS}, sys.stdout)
