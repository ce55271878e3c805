"""A sweep in plain values: all that is needed to read its results. It is stored as sweep.json."""

import dataclasses
import itertools
import json
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from jaxcache import checks
from jaxcache.engine.validation import checkpoint_periods
from jaxcache.sweeps.settings import UNSAID

Value = int | float | str | None
Axes = dict[str, Value | list[Value]]  # A list is an axis. Any other value holds at every point.

TERMS = ("seed", "checkpoints", "baseline", "x64")  # All runs in a folder share these settings.


@dataclasses.dataclass(frozen=True)
class PolicyEntry:
    """A policy or an eviction rule."""

    policy: str  # Its name on the policy axis. For a policy, that is its spec.
    label: str
    learner: bool = False
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    solver: str = ""


@dataclasses.dataclass(frozen=True)
class ScenarioEntry:
    """What the settings come to at one point of the grid. Each field becomes a coordinate."""

    files: int
    cache_size: float
    max_users: int
    skew: float
    cost_weight: float
    layout: str
    feedback: str
    horizon: int
    unit: float
    baseline: str
    offline_bound: float | None = None
    replayed: bool = False  # Whether the requests are given, and not drawn.
    priced: bool = False  # Whether a hit or a load is worth other than the file's size.


@dataclasses.dataclass(frozen=True)
class LeftOut:
    """A policy that cannot work under one of the sweep's kinds of feedback."""

    policy: str
    feedback: str
    reason: str


_ENTRIES = {"policies": PolicyEntry, "points": ScenarioEntry, "left_out": LeftOut}
_TYPES = {"axes": dict, "experiments": int, "seed": int, "x64": bool, "versions": list}


@dataclasses.dataclass(frozen=True)
class Config:
    """The content of sweep.json."""

    title: str
    axes: Axes
    policies: list[PolicyEntry]
    experiments: int
    seed: int
    checkpoints: int | list[int]
    baseline: str | None
    x64: bool
    sources: dict[str, str]  # Digests of data that is too large to store.
    versions: list[dict[str, str]]
    points: list[ScenarioEntry]
    left_out: list[LeftOut] = dataclasses.field(default_factory=list)
    numbered: bool = False  # Whether the names of the scenarios stand for numbers.
    migrated: bool = False  # Whether an older release stored it, so that it cannot resume.

    def as_json(self) -> dict[str, Any]:
        """The fields in plain values."""
        entries = {name: [vars(each) for each in getattr(self, name)] for name in _ENTRIES}
        return vars(self) | entries

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError unless `stored` is what `as_json` gives."""
        fields = {name: value for name, value in stored.items() if name != "format"}
        for name, entry in _ENTRIES.items():
            fields[name] = [entry(**each) for each in stored.get(name, [])]
        for name, kind in _TYPES.items():
            if not isinstance(stored[name], kind):
                raise ValueError(f"{name} is {stored[name]!r:.60}")
        config = cls(**fields)
        has_all_points = len(config.points) == len(points_of(config.axes))
        if not (has_all_points and config.policies and config.experiments > 0):
            raise ValueError("its axes, points, policies and experiments make no grid")
        config.periods(0)  # This raises if the checkpoints are not valid.
        return config

    def periods(self, point: int) -> np.ndarray:
        """The periods of a point's checkpoints."""
        return checkpoint_periods(self.checkpoints, self.points[point].horizon)

    def point_names(self) -> list[str]:
        """Names that stay the same when the grid grows, even by a new axis."""

        def name(point: dict[str, Value]) -> str:
            said = _said(point)
            whole = {key: float(value) for key, value in said.items() if isinstance(value, int)}
            return json.dumps(said | whole, sort_keys=True)

        return [name(point) for point in points_of(self.axes)]

    def identity(self) -> dict[str, Any]:
        """What two sweeps share if the same command, but for its experiments, made them."""
        return {name: getattr(self, name) for name in ("title", "sources", *TERMS)} | {
            "axes": _said(self.axes),
            "policies": [(entry.policy, entry.label) for entry in self.policies],
        }

    def conflicts(self, old: "Config") -> Iterator[str]:
        """The reasons why this sweep is not `old`, or `old` grown larger."""
        was, now = old._all_axes(), self._all_axes()
        if was.keys() != now.keys():
            yield f"only one of the two sweeps sets {', '.join(sorted(was.keys() ^ now.keys()))}"
        for name in sorted(was.keys() & now.keys()):
            if missing := set(as_list(was[name])) - set(as_list(now[name])):
                yield f"it has {name} = {min(missing, key=str)!s:.200}, which this sweep lacks"
        for name in TERMS:
            if getattr(old, name) != getattr(self, name):
                yield f"it has {name} = {getattr(old, name)}, not {getattr(self, name)}"
        if old.experiments > self.experiments:
            yield f"it has {old.experiments} experiments, more than {self.experiments}"
        for name in sorted(old.sources | self.sources):
            if self.sources.get(name) != old.sources.get(name):
                yield f"the {name} has changed"

    def _all_axes(self) -> dict[str, Any]:
        return UNSAID | self.axes | {"policy": [entry.policy for entry in self.policies]}


def _said(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if (key, value) not in UNSAID.items()}


def points_of(axes: Axes) -> list[dict[str, Any]]:
    """Every combination, with the last axis changing fastest."""
    combinations = itertools.product(*map(as_list, axes.values()))
    return [dict(zip(axes, values, strict=True)) for values in combinations]


def as_list(value: Any) -> list[Any]:
    """The items of a list or an array, or else the one value."""
    return list(value) if checks.is_list(value) else [value]
