"""A row for each scenario and policy setting, with 95% intervals and paired differences."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcache.errors import unknown
from jaxcache.intervals import mean_and_ci95

_FIRST = ("policy", "files", "capacity", "max_users", "skew", "cost_weight", "layout", "horizon", "experiments", "seed")


def with_interval(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over experiments, and its interval's half-width."""
    return xr.apply_ufunc(mean_and_ci95, values, input_core_dims=[["experiment"]], output_core_dims=[[], []])


def summarize(results: xr.Dataset, against: str | None = None) -> pd.DataFrame:
    """The table of summary.csv, for all of a sweep's results or a selection.

    `difference` is the paired difference in efficiency from the policy `against` (a spelling or a label).
    By default that is each scenario's best policy that is not told the demand.
    """
    results = results if "policy" in results.dims else results.expand_dims("policy")
    final = results.isel(checkpoint=-1).drop_vars("t")
    reference = _reference(final, against)
    measures = {
        "efficiency": final.efficiency,
        "regret": final.regret,
        "difference": final.efficiency - final.efficiency.isel(policy=reference, drop=True).reset_coords(drop=True),
        "sampling_regret": final.sampling_regret,
        "switching_regret": final.switching_regret,
        "byte_hit_ratio": final.reward / final.traffic,
        "object_hit_ratio": final.hits / final.total_requests.where(final.total_requests > 0),
        "bytes_loaded": final.cost,
    }
    table = final.drop_dims("experiment")
    table["experiments"] = final.efficiency.count("experiment")
    for name, values in measures.items():
        table[name], table[f"{name}_ci95"] = (part.variable for part in with_interval(values))
    table["against"] = (reference.dims, final.policy.values[reference.values])
    frame = table.to_dataframe([dim for dim in final.efficiency.dims if dim != "experiment"]).reset_index()  # type: ignore[arg-type]

    frame = frame.rename(columns={"capacity": "capacity_given", "cache_size": "capacity"})
    frame["seed"] = json.loads(results.attrs["config"])["seed"]
    if (frame.capacity % 1 == 0).all():
        frame["capacity"] = frame.capacity.astype(np.int64)
    order = [*_FIRST, "efficiency", "efficiency_ci95", "regret", "regret_ci95", "baseline", "against"]
    order += [column for name in measures for column in (name, f"{name}_ci95")]
    return frame[list(dict.fromkeys([*order, *frame.columns]))]


def _reference(final: xr.Dataset, against: str | None) -> xr.DataArray:
    """The index of the policy that differences are taken from, in each scenario."""
    names = [str(name) for name in final.policy.values]
    if against is None:
        mean = with_interval(final.efficiency)[0].fillna(-np.inf).clip(min=-1e9)
        return xr.DataArray((mean + 1e10 * final.learner).variable).argmax("policy")  # type: ignore[return-value]
    known = {str(label): index for index, label in enumerate(np.atleast_1d(final.label))}
    known |= {name: index for index, name in enumerate(names)}
    if str(against) not in known:
        raise unknown("policy", against, known)
    return xr.DataArray(known[str(against)])


def as_csv(summary: pd.DataFrame) -> str:
    def text_only(cell: Any) -> Any:
        """Spreadsheets would run a cell that starts like a formula."""
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    return summary.map(text_only).to_csv(index=False, float_format="%.10g", lineterminator="\n")


def as_text(summary: pd.DataFrame, most: int = 60) -> str:
    """The table for a terminal, in percent."""
    axes = ["scenario", "period", *_FIRST[1:8], "sizes", "drift", "feedback"]
    if replay := "period" in summary:
        axes = [name for name in axes if name not in ("max_users", "horizon")]
    shown = summary[[name for name in axes if name in summary and summary[name].nunique() > 1]].copy()

    def percent(name: str) -> list[str]:
        pairs = zip(100 * summary[name], 100 * summary[f"{name}_ci95"], strict=True)
        return [f"{mean:7.2f}" + ("" if np.isnan(half) else f" ± {half:4.2f}") for mean, half in pairs]

    labels = [" ".join(label.split())[:70] for label in summary.label]
    width = max(map(len, [*labels, "policy"]))
    shown["policy".ljust(width)] = [label.ljust(width) for label in labels]
    shown["efficiency %"], shown["vs best learner"] = percent("efficiency"), percent("difference")
    if replay:
        shown["byte hits %"], shown["object hits %"] = (100 * summary[f"{k}_hit_ratio"] for k in ("byte", "object"))
        shown["bytes loaded"] = [f"{value:,.0f}" for value in summary.bytes_loaded]
    else:
        shown["regret"] = [f"{value:,.0f}" for value in summary.regret]
    more = f"\n... and {len(shown) - most:,} more rows" if len(shown) > most else ""
    return shown.head(most).to_string(index=False, float_format=lambda value: f"{value:.4g}") + more
