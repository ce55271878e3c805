"""Whatever a user hands to a table or a plot, as one kind of Dataset."""

import os
from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxcache.bounds import eviction
from jaxcache.engine.results import Result
from jaxcache.errors import InputError
from jaxcache.model.prices import net_reward_of

Results = xr.Dataset | Result | Mapping[str, Result]

REGRETS = ("regret", "sampling_regret", "switching_regret")
TOTALS = ("reward", "cost", "traffic", *REGRETS, "hits", "total_requests")
REPORT = "report."  # This comes before the name of each of a policy's own reports.
# Each variable's dimensions within one run. A policy's reports follow these.
VARIABLES: dict[str, tuple[str, ...]] = {
    "efficiency": (),
    **dict.fromkeys((*TOTALS, "bad_periods", "cost_on_miss"), ("checkpoint",)),
    **dict.fromkeys(("cache_reward", "cache_cost"), ("checkpoint", "cache")),
}

_COORDINATES = ("experiment", "policy", "label", "learner", "t", "horizon", "cost_weight")


def as_dataset(results: Results) -> xr.Dataset:
    """`results` with axes of policies, experiments and rising checkpoints, even of length 1."""
    if isinstance(results, xr.Dataset):
        return _with_rules_labelled(_with_all_axes(results))
    if isinstance(results, Result):
        return _from_runs({results.policy or "Result": results})
    if isinstance(results, Mapping):
        runs = {str(label): run for label, run in results.items() if isinstance(run, Result)}
        if 0 < len(runs) == len(results):
            return _from_runs(runs)
    if isinstance(results, str | os.PathLike):
        raise InputError(f"results is a path. Open it first: jc.load({os.fspath(results)!r}).")
    raise InputError(
        f"results is a {type(results).__name__}. "
        "Give a sweep's Dataset, a Result, or a dict from labels to Results."
    )


def values_of(result: Result) -> dict[str, np.ndarray]:
    """The arrays of a `Result` that a Dataset has, by their names there."""
    values = {name: getattr(result, name, None) for name in VARIABLES}
    values |= {REPORT + name: report for name, report in result.reports.items()}
    return {name: array for name, array in values.items() if array is not None}


def unlabelled(values: Mapping[str, np.ndarray], *of_runs: str) -> xr.Dataset:
    """Such arrays as a Dataset with no coordinates. They begin with the dimensions `of_runs`."""
    variables = {}
    for name, array in values.items():
        of_report = [f"{name}.{axis}" for axis in range(array.ndim - len(of_runs) - 1)]
        variables[name] = (*of_runs, *VARIABLES.get(name, ("checkpoint", *of_report))), array
    return xr.Dataset(variables)


def other_axes(values: xr.DataArray) -> list[str]:
    """The axes of `values` but those of policies and experiments."""
    return [str(dim) for dim in values.dims if dim not in ("policy", "experiment")]


def scenario_axes(results: xr.Dataset) -> list[str]:
    """The axes along which the scenario varies."""
    return [axis for axis in other_axes(results.efficiency) if results.sizes[axis] > 1]


def _with_all_axes(results: xr.Dataset) -> xr.Dataset:
    for name in ("efficiency", *TOTALS, *_COORDINATES):
        if name not in results.variables:
            raise InputError(
                f"The results have no {name!r}. "
                "Give them whole, or a selection made with sel or isel, not a mean."
            )
    for dim in results.reward.dims:
        if not results.sizes[dim]:
            raise InputError(f"The selection has no {dim} left. Select at least one.")
    if "label" in results.dims:
        results = results.swap_dims(label="policy")
    if "checkpoint" not in results.dims:
        for name in {*TOTALS, "t", "cost_on_miss"} & results.variables.keys():
            values = results[name].variable
            results = results.assign({name: values.set_dims((*values.dims, "checkpoint"))})
    missing = [dim for dim in ("policy", "experiment") if dim not in results.dims]
    results = results.expand_dims(missing)

    periods = results.t.sum([dim for dim in results.t.dims if dim != "checkpoint"]).values
    if (np.diff(periods) > 0).all():
        return results
    return results.isel(checkpoint=np.unique(periods, return_index=True)[1])


def _with_rules_labelled(results: xr.Dataset) -> xr.Dataset:
    """Add "eviction" to each rule's label, since LFU is also a policy. Mark the prices of 0.2."""
    labels = np.atleast_1d(results.label).tolist()
    for index, label in enumerate(labels):
        if label == results.policy.values[index] and str(label).endswith(eviction.SUFFIX):
            row = results.isel(policy=index)
            split = "cost_on_miss" in row and row.cost_on_miss.count() == row.cost.count()
            old_price = row.cost.count() and not split
            suffix = (
                " (priced by 0.2, which charged a miss twice)" if old_price else eviction.SUFFIX
            )
            labels[index] = f"{label.removesuffix(eviction.SUFFIX)} eviction{suffix}"
    return results.assign_coords(label=("policy", labels))


def _from_runs(runs: Mapping[str, Result]) -> xr.Dataset:
    parts = [_from_run(label, run) for label, run in runs.items()]
    if any(not np.array_equal(part.t, parts[0].t) for part in parts):
        raise InputError(
            "The results have different checkpoints. "
            "Run them with the same horizon and checkpoints."
        )
    uses = Counter(run.policy for run in runs.values())
    names = [
        run.policy if run.policy and uses[run.policy] == 1 else f"{run.policy} {label}".strip()
        for label, run in runs.items()
    ]
    of_each = [name for name, values in parts[0].coords.items() if not values.dims]
    joined = xr.concat(
        parts, "policy", data_vars="all", coords=of_each, compat="equals", join="outer"
    )
    return joined.assign_coords(policy=names)


def _from_run(label: str, run: Result) -> xr.Dataset:
    count = np.shape(run.checkpoints)[-1]
    periods = np.unique(np.reshape(run.checkpoints, (-1, count)), axis=0)
    weights = np.unique(np.asarray(run.cost_weight))
    if np.ndim(run.efficiency) > 1 or len(periods) > 1 or len(weights) > 1:
        raise InputError(
            f"{label} is a batch of several settings. Give one Result for each, in a dict."
        )
    values = {name: np.asarray(array, float) for name, array in values_of(run).items()}
    if not np.ndim(run.efficiency):  # A result of `rollout` has no axis of experiments.
        values = {name: array[None] for name, array in values.items()}
    results = unlabelled(values, "experiment")
    indices = {dim: np.arange(size) for dim, size in results.sizes.items() if dim != "checkpoint"}

    # A Result does not say its horizon. It ends there if its last totals give its efficiency.
    last = results.isel(checkpoint=-1)
    net = net_reward_of(last.reward, last.cost, last.get("cost_on_miss"), weights[0])
    complete = np.allclose(net, last.efficiency * last.traffic, rtol=1e-5)
    return results.assign_coords(indices).assign_coords(
        t=("checkpoint", periods[0]),
        label=label,
        learner=run.learner,
        solver=run.solver,
        priced=run.priced,
        replayed=run.replayed,
        baseline=run.baseline,
        cost_weight=float(weights[0]),
        horizon=periods[0, -1] if complete else np.nan,
    )
