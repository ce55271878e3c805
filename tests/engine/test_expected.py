"""The default scenario against an independent per-period simulator of the same model."""

import numpy as np
import pytest

import jaxcache as jc

# That simulator's efficiency in percent, and its standard error: cyclic, then shuffled.
EXPECTED = {
    "Informed()": [(16.139, 0.000), (18.857, 0.134)],
    "CUCB()": [(-58.846, 0.003), (-54.737, 0.345)],
    "CUCBSC(Every(10))": [(-2.577, 0.000), (-2.128, 0.018)],
    "CUCBSC(Sqrt(2))": [(3.415, 0.001), (3.495, 0.003)],
    "MCUCBSC(Every(10))": [(13.819, 0.010), (16.978, 0.133)],
    "MCUCBSC(Sqrt(2))": [(13.593, 0.008), (16.850, 0.126)],
    "EpsilonGreedy(0.1, Every(1))": [(2.065, 0.045), (6.332, 0.317)],
    "EpsilonGreedy(0.1, Every(10))": [(12.470, 0.039), (15.396, 0.115)],
    "Myopic(Every(10))": [(3.195, 0.007), (8.020, 0.156)],
}
ROUNDING = 0.01


@pytest.mark.slow
def test_efficiencies():
    experiments = 32
    results = jc.sweep(layout=["cyclic", "shuffled"], experiments=experiments, progress=False)
    results = results.assign_coords(policy=results.label.values)
    assert set(results.policy.values) == set(EXPECTED)
    for policy, rows in EXPECTED.items():
        for runs, (expected, error) in zip(
            100 * results.efficiency.sel(policy=policy).values, rows, strict=True
        ):
            combined = np.hypot(error, runs.std(ddof=1) / np.sqrt(experiments))
            print(f"{policy:<32}{runs.mean():8.3f}{expected:8.3f}  ± {combined:.3f}")
            assert abs(runs.mean() - expected) <= 4 * combined + ROUNDING, policy
