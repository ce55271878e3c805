"""The words that tables and plots use for policies, axes and measures."""

import re
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
import xarray as xr

from jaxcache.report import escape, measures
from jaxcache.report.dataset import REPORT
from jaxcache.spec.parameters import CLASSES

_NAMES = {
    "skew": "Skew ρ",
    "files": "Files F",
    "capacity": "Capacity M",
    "max_users": "Most users U",
    "mean_users": "Mean users Ū",
    "cost_weight": "Cost weight w",
    "caches": "Caches C",
    "horizon": "Horizon N",
    "policy.epsilon": "ε",
    "policy.schedule.gamma": "γ",
    "policy.schedule.periods": "Δ",
}
# A keyword whose value holds no number, such as solver=Greedy() or start='single'.
_SETTING = re.compile(r"(?<=[( ])\w+=(?:\w+\(\)|'[\w -]*'|True|False)(?=[,)])")
CATALOGUES = {
    "known": "The catalogue is known: a policy may load an object before anyone has asked for it.",
    "seen": "The catalogue is seen: a policy may load an object only after the period of its "
    "first request.",
}


def policies(results: xr.Dataset) -> list[str]:
    """Each policy's label, with its solver if the policies differ in that."""
    labels = [escape.one_line(label) for label in results.label.values]
    names = solvers(np.ravel(results.get("solver", [])))
    if not names:
        return labels
    return [
        label if not solver or f"solver={solver}" in label else f"{label} with {solver}"
        for label, solver in zip(labels, names, strict=True)
    ]


def solvers(specs: Iterable[str]) -> list[str]:
    """Each row's solver, or none at all if they agree.

    A rule has no solver, and `BestFixed`'s, in angle brackets, is not one that a user can choose.
    """
    names = [escape.one_line(spec).removesuffix("()") for spec in specs]
    names = ["" if each.startswith("<") else each for each in names]
    return names if len(set(names) - {""}) > 1 else []


def shared_settings(specs: Collection[str]) -> set[str]:
    """The settings, such as "start='single'", that all policies with such a choice have made.

    The solver and the start are terms of the whole comparison. Any other setting that only one
    policy has is part of what that policy is, so it is not shared.
    """
    written = {spec: set(_SETTING.findall(spec)) for spec in specs}
    uses = Counter(setting for settings in written.values() for setting in settings)
    return {
        setting
        for setting, count in uses.items()
        if (count > 1 or setting.startswith(("solver=", "start=")))
        and all(setting in written[spec] or not _may_take(spec, setting) for spec in specs)
    }


def without(label: str, settings: Iterable[str]) -> str:
    """A label without these settings of its spec."""
    for setting in map(re.escape, settings):
        label = re.sub(rf", {setting}(?=[,)])|(?<=\(){setting}(, |(?=\)))", "", label)
    return label


def _may_take(spec: str, setting: str) -> bool:
    """Whether a class in a spec has the setting's keyword. One that is not loaded may have it."""
    keyword = setting.partition("=")[0]
    return any(
        called not in CLASSES or keyword in CLASSES[called].__dataclass_fields__
        for called in re.findall(r"(\w+)\(", spec)
    )


def name(key: str) -> str:
    """An axis or a measure in words."""
    words = escape.one_line(key).removeprefix("policy.").removeprefix(REPORT).replace("_", " ")
    return _NAMES.get(key) or words[:1].upper() + words[1:]


def with_unit(results: xr.Dataset, key: str) -> str:
    return f"{name(key)} (%)" if measures.is_share(results, key) else name(key)


def final_name(results: xr.Dataset, key: str) -> str:
    """A measure's name, which says so if it is taken before the horizon."""
    ends = measures.early_end(results)
    if ends and measures.changes_with_time(results, key):
        return f"{with_unit(results, key)} up to period {span(ends[0], ends[-1])}"
    return with_unit(results, key)


def span(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,}–{high:,}"


def intervals(blocks: np.ndarray) -> str:
    """What the intervals rest on, given each cell's number of blocks of time."""
    used = blocks[blocks > 0]
    if not used.size:
        return "Intervals are 95%, over the experiments."
    if used.max() == 1:
        return "On given requests, a difference needs blocks of time: keep more checkpoints."
    count = span(used.min(), used.max())
    return f"Intervals are 95%, over the experiments. Differences cover {count} blocks of time."
