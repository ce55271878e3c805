"""What can be measured in each run. A line in `MEASURES` adds a column to every summary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcache import checks
from jaxcache.errors import InputError, unknown
from jaxcache.model.prices import net_reward_of
from jaxcache.report.dataset import REPORT, TOTALS


class Formula(NamedTuple):
    """A measure is a running total, or the ratio of two. Tables show a ratio in percent."""

    total: Callable[[xr.Dataset], xr.DataArray]
    per: str | None = None  # The variable that the total is divided by.
    lower_is_better: bool = False
    in_summary: bool = True


def _net_reward(results: xr.Dataset) -> xr.DataArray:
    on_miss = results.cost_on_miss.fillna(0) if "cost_on_miss" in results else 0
    reward = results.reward.astype(float)
    return net_reward_of(reward, results.cost, on_miss, results.cost_weight)


def _gap(results: xr.Dataset) -> xr.DataArray:
    """The baseline's reward less the net reward. Eviction rules take the former from a policy."""
    baseline = results.sampling_regret.astype(float) + results.reward
    share = (baseline / results.traffic.where(results.traffic > 0, 1)).max("policy")
    return baseline.fillna(share * results.traffic) - _net_reward(results)


def _in_bytes(name: str) -> Callable[[xr.Dataset], xr.DataArray]:
    """A total that counts bytes, unless the scenario has prices of its own."""
    return lambda results: results[name].where(np.logical_not(results.get("priced", False)))


MEASURES = {
    "efficiency": Formula(_net_reward, per="traffic"),
    "regret": Formula(lambda results: results.regret, lower_is_better=True),
    "sampling_regret": Formula(lambda results: results.sampling_regret, lower_is_better=True),
    "switching_regret": Formula(lambda results: results.switching_regret, lower_is_better=True),
    "byte_hit_ratio": Formula(_in_bytes("reward"), per="traffic"),
    "object_hit_ratio": Formula(lambda results: results.hits, per="total_requests"),
    "write_ratio": Formula(_in_bytes("cost"), per="traffic", lower_is_better=True),
    "bytes_loaded": Formula(_in_bytes("cost"), lower_is_better=True),
    "gap": Formula(_gap, per="traffic", lower_is_better=True, in_summary=False),
}


def formula(results: xr.Dataset, name: str) -> Formula | None:
    """How a measure follows from the totals. None for a variable that the user added."""
    if name in MEASURES and (name == "efficiency" or name in TOTALS or name not in results):
        return MEASURES[name]
    if name in TOTALS or name == "bad_periods":
        return Formula(lambda results: results[name], None, name in ("cost", "bad_periods"))
    return None


def is_share(results: xr.Dataset, name: str) -> bool:
    found = formula(results, "efficiency" if name == "difference" else name)
    return found is not None and found.per is not None


def variable(results: xr.Dataset, name: str) -> str:
    """The name under which a measure is found. A policy's report needs no prefix."""
    known = [*map(str, results.data_vars), *MEASURES, "difference"]
    for candidate in (name, f"{REPORT}{name}"):
        if candidate in known:
            return candidate
    raise unknown("measure", name, [each.removeprefix(REPORT) for each in known])


def measure(results: xr.Dataset, name: str) -> xr.DataArray:
    """A measure in each run, at each checkpoint if it changes with time."""
    name = variable(results, name)
    found = formula(results, name)
    values = results[name] if found is None else found.total(results)
    if found and found.per:
        values = values / results[found.per].where(results[found.per] > 0)
    if name == "efficiency":  # The stored efficiency is more exact, but only for the horizon.
        values = values.where(results.t != results.horizon, results.efficiency)
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds values of type {values.dtype}. Give a measure that holds numbers."
        )
    values = values.astype(float).broadcast_like(results.efficiency.isel(experiment=0, drop=True))
    return values if "experiment" in values.dims else values.expand_dims("experiment")


def final(results: xr.Dataset, name: str) -> xr.DataArray:
    """A measure at the last checkpoint that is selected."""
    last = results.isel(checkpoint=slice(-1, None))
    return measure(last, name).isel(checkpoint=0, drop=True, missing_dims="ignore")


def changes_with_time(results: xr.Dataset, name: str) -> bool:
    name = variable(results, name)
    return name == "efficiency" or name not in results or "checkpoint" in results[name].dims


def early_end(results: xr.Dataset) -> list[int]:
    """The periods at which the selection ends, if that is before the horizon."""
    last = results.isel(checkpoint=-1)
    early = (last.t != last.horizon) & last.efficiency.notnull()
    return np.unique(last.t).tolist() if early.any() else []


def bound(results: xr.Dataset) -> xr.DataArray | None:
    """The offline bound on efficiency, if there is one. It holds at the horizon alone."""
    if "offline_bound" not in results.coords or early_end(results):
        return None
    return results.offline_bound


def in_windows(results: xr.Dataset, window: int) -> tuple[xr.Dataset, np.ndarray]:
    """One scenario's totals over the `window` periods up to each checkpoint, and the true lengths.

    A window starts at period 0 or at a checkpoint. It is left out if none is within a tenth of
    its length.
    """
    window = checks.whole("window", window, 1, checks.MAX_HORIZON)
    edges = np.concatenate([[0], results.t])
    starts = np.rint(np.interp(edges[1:] - window, edges, np.arange(len(edges)))).astype(int)
    lengths = edges[1:] - edges[starts]
    kept = np.flatnonzero(abs(lengths - window) <= window / 10)
    if not kept.size:
        raise InputError(
            f"window is {window:,}, but no checkpoints are that many periods apart. Give a "
            f"multiple of {np.diff(edges)[-1]:,} up to {edges[-1]:,}, or keep more checkpoints."
        )
    first = xr.Variable("checkpoint", starts[kept])
    windows = results.isel(checkpoint=kept).assign_coords(horizon=np.nan)
    for name, values in results.data_vars.items():
        if "checkpoint" in values.dims and values.dtype.kind in "biuf":
            before = values.variable.isel(checkpoint=first - 1).where(first > 0, 0)
            windows[name] = windows[name].variable.astype(float) - before
    return windows, lengths[kept]
