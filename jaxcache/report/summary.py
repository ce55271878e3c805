"""A row for each scenario and policy, with 95% intervals and paired differences."""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from jaxcache.bounds import eviction
from jaxcache.report import escape, estimates, labels, measures
from jaxcache.report.dataset import TOTALS, Results, as_dataset, scenario_axes

_FIRST_COLUMNS = (
    "policy files capacity max_users skew cost_weight layout horizon experiments seed "
    "efficiency efficiency_ci95 regret regret_ci95 baseline against difference difference_ci95"
)
_EFFICIENCY_NOTE = (
    "Efficiency is the share of the requested bytes that the cache served, less the cost of what\n"
    "it loaded. It is negative where a policy's loads cost more than its hits earn."
)
_INFORMED_NOTE = (
    "Informed knows the popularity. It still has regret, since it pays for its loads, and its\n"
    "solver may pack less than the optimum."
)
_RULES_NOTE = (
    "Eviction rules act on every request, and policies between periods. A policy pays w for each\n"
    "byte that it loads. A rule admits what a miss has fetched anyway, and pays max(w − 1, 0)."
)


def summarize(results: Results, against: str | None = None) -> pd.DataFrame:
    """The table of `summary.csv`: each measure's mean, and its 95% interval as `NAME_ci95`.

    Measures are taken at period `t`, the last checkpoint that is selected. Intervals are over the
    experiments. On a log, that of `difference` is also over ten blocks of its time.

    Args:
        results: a sweep's Dataset or a selection from it, a `Result`, or a dict of those by label.
        against: the spec or label of the policy from which `difference`, the paired difference
            in efficiency, is taken. By default it is each scenario's best learner, and the
            interval is widened to allow for that choice.

    Returns:
        A row for each scenario and policy. Shares are fractions, not percentages.

    Raises:
        InputError: if `results` is none of these, or `against` names no policy in it.

    Example:
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario.from_counts([[3, 1]] * 10, capacity=1)
        >>> table = jc.summarize(jc.simulate(scenario, jc.BestFixed(), experiments=1))
        >>> table[["byte_hit_ratio", "write_ratio", "efficiency"]].round(3)
           byte_hit_ratio  write_ratio  efficiency
        0            0.75        0.025       0.725
    """
    results = as_dataset(results)
    reference = estimates.best(results) if against is None else estimates.named(results, against)
    runs = measures.final(results, "efficiency").count("experiment")
    columns = {
        "experiments": runs,
        "against": xr.DataArray(results.policy.variable.to_base_variable()[reference.policy]),
    }
    ours = [name for name, formula in measures.MEASURES.items() if formula.in_summary]
    for name in dict.fromkeys([*ours, "difference", *_added(results)]):
        less = reference if name == "difference" else None
        columns[name], columns[f"{name}_ci95"] = estimates.estimate(results, name, less)
    if estimates.is_replayed(results).any():
        columns["blocks"] = estimates.count_blocks(results)
    for key, values in results.data_vars.items():
        if set(values.dims) <= set(runs.dims):
            columns[str(key)] = values

    frame = estimates.as_rows(results, columns)
    frame = frame.rename(columns={"capacity": "capacity_given", "cache_size": "capacity"})
    if measures.bound(results) is None:
        frame = frame.drop(columns="offline_bound", errors="ignore")
    if "config" in results.attrs and "seed" not in frame:
        frame["seed"] = json.loads(results.attrs["config"])["seed"]
    if "capacity" in frame and (frame.capacity % 1 == 0).all():
        frame["capacity"] = frame.capacity.astype(np.int64)
    order = dict.fromkeys([*_FIRST_COLUMNS.split(), *columns, *frame.columns.drop("t"), "t"])
    frame = frame[[name for name in order if name in frame]]
    frame.attrs["axes"] = scenario_axes(results)
    return frame


def _added(results: xr.Dataset) -> list[str]:
    """The further variables that have one number for each run, at the period of the others."""
    dims = {*results.efficiency.dims, "checkpoint"}
    early = measures.early_end(results)
    return [
        str(name)
        for name, values in results.data_vars.items()
        if name not in (*TOTALS, "cost_on_miss")
        and values.dtype.kind in "biuf"
        and {"experiment"} <= set(values.dims) <= dims
        and (not early or measures.changes_with_time(results, str(name)))
    ]


def as_csv(table: pd.DataFrame) -> str:
    safe = table.map(escape.csv).rename(columns=escape.csv)
    return safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")


def as_text(summary: pd.DataFrame, most: int = 60) -> str:
    """What `summarize` gave, for a terminal, with notes. A dash stands for a missing number."""

    def numbers(name: str, form: str = ".2f", scale: int = 100) -> list[str]:
        return ["-" if np.isnan(value) else f"{scale * value:z{form}}" for value in summary[name]]

    def with_interval(name: str) -> list[str]:
        pairs = zip(numbers(name, "7.2f"), numbers(f"{name}_ci95", "5.2f"), strict=True)
        return [mean if half == "-" else f"{mean} ± {half}" for mean, half in pairs]

    axes = list(summary.attrs["axes"])
    if "capacity" in summary and summary.capacity.nunique() > 1:
        axes.append("capacity")  # A share of the content varies with other axes.
    columns = {escape.one_line(axis): summary[axis].map(_axis_value).tolist() for axis in axes}
    columns |= _flush_left("policy", summary.label)
    solvers = labels.solvers(summary.get("solver", []))
    if solvers:
        columns |= _flush_left("solver", [solver or "-" for solver in solvers])
    columns["efficiency %"] = with_interval("efficiency")
    if summary.learner.any():
        columns["vs best learner"] = with_interval("difference")
    rules = summary.policy.str.endswith(eviction.SUFFIX).any()
    rules |= "solver" in summary and (summary.solver == "").any() and "period" in summary
    if rules or "period" in summary:
        columns["byte hits %"] = numbers("byte_hit_ratio")
        columns["object hits %"] = numbers("object_hit_ratio")
    columns["written %"] = numbers("write_ratio")
    if "period" not in summary:
        columns["regret"] = numbers("regret", ",.0f", 1)
    if "offline_bound" in summary:
        columns["offline bound %"] = numbers("offline_bound")

    lines = [pd.DataFrame(columns).head(most).to_string(index=False)]
    if len(summary) > most:
        lines.append(f"... and {len(summary) - most:,} more rows")
    if "period" in summary:
        lines += ["", *_who_did_best(summary)]
    lines += ["", _EFFICIENCY_NOTE]
    if "period" not in summary and summary.policy.str.startswith("Informed(").any():
        lines.append(_INFORMED_NOTE)
    lines.append("Written is the size loaded into the cache, as a share of the size requested.")
    if rules and not summary.label.str.contains("priced by 0.2", regex=False).any():
        lines.append(_RULES_NOTE)
    if rules and "offline_bound" in summary:
        lines.append("The offline bound is on policies. A rule may pass it.")
    lines += [labels.CATALOGUES[each] for each in dict.fromkeys(summary.get("catalogue", []))]
    lines.append(labels.intervals(np.asarray(summary.get("blocks", []))))
    lines.append("Differences are paired, and allow for the choice of the best.")
    return "\n".join(lines)


def _who_did_best(summary: pd.DataFrame) -> list[str]:
    """A sentence on the most efficient of the policies and rules that do not know the future."""
    is_outside = summary.policy.str.endswith(eviction.SUFFIX)
    is_rival = summary.learner | (is_outside & ~summary.policy.str.startswith("Belady"))
    rivals = summary[is_rival & summary.efficiency.notna()]
    if rivals.policy.nunique() < 2:
        return []
    rivals = rivals.sort_values("efficiency", ascending=False, kind="stable")
    names = rivals.label.str.removesuffix(eviction.SUFFIX).map(escape.one_line).str[:70]
    if len(rivals) == rivals.policy.nunique():
        first, second = (f"{efficiency:z.2%}" for efficiency in rivals.efficiency.iloc[:2])
        if first == second:
            return [f"{names.iloc[0]} and {names.iloc[1]} did best, with an efficiency of {first}."]
        return [
            f"{names.iloc[0]} did best, with an efficiency of {first}. "
            f"{names.iloc[1]} came next, with {second}."
        ]
    axes = ["capacity_given" if axis == "capacity" else axis for axis in summary.attrs["axes"]]
    wins = names[~rivals.duplicated([axis for axis in axes if axis in rivals])].value_counts()
    counts = ", ".join(f"{name} did best in {count}" for name, count in wins.items())
    return [f"Of the {wins.sum()} scenarios, {counts}."]


def _axis_value(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else escape.one_line(value)


def _flush_left(heading: str, cells: Iterable[str]) -> dict[str, list[str]]:
    texts = [escape.one_line(cell)[:70] for cell in cells]
    width = max(map(len, [heading, *texts]))
    return {heading.ljust(width): [text.ljust(width) for text in texts]}
