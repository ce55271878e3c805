"""Results with known numbers, made without running anything."""

import json

import numpy as np
import xarray as xr

import jaxcache as jc

POLICIES = ["Informed()", "CUCB()", "Myopic(Every(10))", "LFU(Every(10))"]
PERIODS = np.array([25, 50, 75, 100])
WEIGHT = 2.0


def each_period(seed=0, experiments=6, **axes):
    """What happened in each of 100 periods. Later policies are worse, and all improve."""
    rng = np.random.default_rng(seed)
    coords = axes | {
        "policy": POLICIES,
        "experiment": np.arange(experiments),
        "period_": np.arange(1, 101),
    }
    shape = tuple(map(len, coords.values()))
    skill = np.array([0.9, 0.6, 0.595, 0.3])[:, None, None] * np.linspace(0.2, 1, 100)
    traffic, requests = rng.integers(80, 120, shape), rng.integers(10, 20, shape)
    values = {
        "traffic": traffic,
        "reward": rng.binomial(traffic, skill),
        "cost": rng.integers(0, 4, shape),
    }
    values |= {"total_requests": requests, "hits": rng.binomial(requests, skill)}
    values |= {"sampling_regret": traffic - values["reward"], "switching_regret": values["cost"]}
    values["regret"] = values["sampling_regret"] + WEIGHT * values["cost"]
    return xr.Dataset(
        {name: (list(coords), array.astype(float)) for name, array in values.items()}, coords
    )


def efficiency_of(periods):
    total = periods.sum("period_")
    return (total.reward - WEIGHT * total.cost) / total.traffic


def swept(periods, checkpoints=PERIODS):
    """What a sweep would return."""
    totals = (
        periods.cumsum("period_")
        .isel(period_=checkpoints - 1)
        .drop_vars("period_", errors="ignore")
    )
    results = totals.rename(period_="checkpoint").assign(efficiency=efficiency_of(periods))
    return results.assign_coords(
        t=("checkpoint", checkpoints),
        horizon=100,
        cost_weight=WEIGHT,
        baseline="Exact()",
        label=("policy", periods.policy.values),
        learner=("policy", ["Informed" not in spec for spec in periods.policy.values]),
    ).assign_attrs(config=json.dumps({"seed": 0, "title": "Efficiency against overlap"}))


def simulated(results):
    """What `simulate` would return for one policy in one scenario, but for its spelling."""
    values = {name: results[name].values for name in results.data_vars}
    return jc.Result(
        checkpoints=results.t.values,
        bad_periods=None,
        log_probability=0,
        cost_weight=WEIGHT,
        **values,
    )


def of_a_network():
    """New axes of each type, a variable for each cache, and left-out cells, the first too."""
    results = swept(
        each_period(overlap=[0, 0.5, 1], catalogue=["known", "seen"], warm_up=[False, True])
    )
    results["served"] = results.efficiency * xr.DataArray([0.25, 0.75], dims="cache")
    left_out = (results.overlap == 0) & (results.catalogue == "known") | (
        results.policy == "LFU(Every(10))"
    )
    return results.where(~left_out).assign_attrs(results.attrs)


def of_policies(specs, seed=0, **axes):
    """A sweep of any policies, of which the later ones are worse, with 20 checkpoints."""
    periods = each_period(seed, **axes).isel(policy=[0] * len(specs)).assign_coords(policy=specs)
    rng = np.random.default_rng(seed)
    skill = xr.DataArray(np.linspace(1, 0.3, len(specs)), dims="policy")
    for name, values in axes.items():
        skill = skill * xr.DataArray(np.linspace(0.6, 1, len(values)), dims=name)
    reward = (periods.reward * skill).transpose(*periods.reward.dims)
    periods["reward"] = reward * rng.uniform(0.8, 1.2, reward.shape)
    periods["sampling_regret"] = periods.traffic - periods.reward
    periods["regret"] = periods.sampling_regret + WEIGHT * periods.cost
    return swept(periods, np.arange(5, 101, 5))


def with_gaps(gaps, specs, scenarios):
    """A suite's results, in which [scenarios, policies, experiments] have these gaps in points."""
    results = of_policies(specs, scenario=scenarios).isel(checkpoint=[-1])
    gaps = xr.DataArray(gaps, dims=results.efficiency.dims)
    baseline = 0.9 * results.traffic
    results["reward"] = baseline - gaps / 100 * results.traffic
    results["cost"] = 0 * results.reward
    results["sampling_regret"] = baseline - results.reward
    results["efficiency"] = 0.9 - gaps / 100
    return results


def of_a_suite(specs):
    """Eleven scenarios. The last policy runs in four, and the first scenario has 3 experiments."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(1.8, 1.1, (11, len(specs), 1)).clip(max=80) - 1.5
    gaps = means + rng.normal(0, 0.8, (11, len(specs), 6))
    gaps[:7, -1] = gaps[0, :, 3:] = np.nan
    names = "paper short large reshuffle crossfade daily rise-and-fade shot-noise adversarial"
    return with_gaps(gaps, specs, [*names.split(), "predictions", "context"])
