"""A sweep's results in memory: filled chunk by chunk, and labelled as an xarray Dataset."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.report.dataset import REPORT, TOTALS, VARIABLES, unlabelled
from jaxcache.store.migrations import FORMAT
from jaxcache.sweeps.config import Config


class Chunk(NamedTuple):
    """Results that name their own cells, so that they stay valid when the grid grows."""

    points: list[str]  # [lanes]
    experiments: list[int]  # [lanes]
    policies: list[str]  # [settings]
    values: dict[str, np.ndarray]  # [lanes, settings, ...]


class ResultTable:
    """Arrays of [points, policies, experiments, ...], with NaN for runs that are not done."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.points = {name: index for index, name in enumerate(config.point_names())}
        self.policies = {entry.policy: index for index, entry in enumerate(config.policies)}
        checkpoints = config.checkpoints
        count = len(checkpoints) if isinstance(checkpoints, list) else checkpoints
        self.periods = np.array(
            [_stretched(config.periods(point), 0, count) for point in self.points.values()]
        )
        self.stored = np.zeros((len(self.points), len(self.policies), config.experiments), bool)
        self.left_out = np.zeros_like(self.stored)
        for each in config.left_out:
            rows = [point.feedback == each.feedback for point in config.points]
            self.left_out[rows, self.policies[each.policy]] = True
        self.values: dict[str, np.ndarray] = {}
        for name in ("efficiency", *TOTALS):
            self._make_space(name, (count,) * len(VARIABLES[name]))

    @property
    def done(self) -> np.ndarray:
        """[points, policies, experiments] the runs that need no more work."""
        return self.stored | self.left_out

    def covers(self, chunk: Chunk) -> bool:
        """Whether all of a chunk's runs lie in the grid."""
        return (
            self.points.keys() >= set(chunk.points)
            and self.policies.keys() >= set(chunk.policies)
            and max(chunk.experiments) < self.config.experiments
        )

    def cells(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An index that gives [lanes, settings, ...]."""
        points = np.array([self.points[name] for name in chunk.points])
        policies = np.array([self.policies[name] for name in chunk.policies])
        return points[:, None], policies, np.array(chunk.experiments)[:, None]

    def add(self, chunk: Chunk) -> None:
        """Enter a chunk's runs."""
        cells = self.cells(chunk)
        for name, values in chunk.values.items():
            if values.ndim > 2:
                values = _stretched(values, 2, self.periods.shape[1])
            self._make_space(name, values.shape[2:])
            within: tuple = tuple(map(slice, values.shape[2:]))
            self.values[name][cells + within] = values
        self.stored[cells] = True

    def _make_space(self, name: str, shape: tuple[int, ...]) -> None:
        """Let a variable hold `shape` for each run."""
        if not name.isprintable() or "/" in name:  # netCDF cannot hold such a name.
            raise InputError(
                f"A report is called {name.removeprefix(REPORT)!r:.60}. "
                "Give a name on one line, with no /."
            )
        if name not in self.values:
            may_count = name in ("hits", "total_requests") or name not in VARIABLES
            is_wide = self.config.x64 or may_count or name == "efficiency"
            dtype = np.float64 if is_wide else np.float32
            self.values[name] = np.full(self.stored.shape + shape, np.nan, dtype)
        had = self.values[name].shape[3:]
        if len(had) != len(shape):
            raise InputError(
                f"{name} has {len(had) - 1} axes in one run, and {len(shape) - 1} in another. "
                "Give the two reports different names."
            )
        more = [(0, max(size - old, 0)) for size, old in zip(shape, had, strict=True)]
        if np.any(more):
            widths = [(0, 0)] * 3 + more
            self.values[name] = np.pad(self.values[name], widths, constant_values=np.nan)

    def dataset(self) -> xr.Dataset:
        """The arrays, with a dimension for each axis of the grid."""
        axes = self._axes()
        grid = tuple(map(len, axes.values()))
        values = {name: each.reshape(grid + each.shape[1:]) for name, each in self.values.items()}
        coords = self._scenario_coords() | self._policy_coords()
        coords["experiment"] = np.arange(self.config.experiments)
        coords["t"] = self._by_point(self.periods, "checkpoint")
        attrs = {
            "format": FORMAT,
            "config": json.dumps(self.config.as_json()),
            "finished": int(self.done.all()),
        }
        results = unlabelled(values, *axes, "policy", "experiment")
        return results.assign_coords(coords).assign_attrs(attrs)

    def _axes(self) -> dict[str, list]:
        return {name: each for name, each in self.config.axes.items() if isinstance(each, list)}

    def _by_point(self, values: Any, *more: str) -> tuple[tuple[str, ...], np.ndarray]:
        """Values for each point, without the axes along which they do not change."""
        axes = self._axes()
        array = np.reshape(values, (*map(len, axes.values()), *np.shape(values)[1:]))
        kept: list[str] = []
        for name in axes:
            if (array == array.take([0], len(kept))).all():
                array = array.take(0, len(kept))
            else:
                kept.append(name)
        return (*kept, *more), array

    def _scenario_coords(self) -> dict[str, Any]:
        config = self.config
        columns: dict[str, Any] = {
            name: [getattr(point, name) for point in config.points]
            for name in vars(config.points[0])
        }
        bounds = np.array(columns.pop("offline_bound"), float)
        if not np.isnan(bounds).all():
            columns["offline_bound"] = bounds
        coords: dict[str, Any] = {name: self._by_point(each) for name, each in columns.items()}
        coords |= {name: _labels(each) for name, each in config.axes.items() if each is not None}
        if config.numbered:
            coords["scenario"] = np.array(config.axes["scenario"], float)
        return coords

    def _policy_coords(self) -> dict[str, Any]:
        entries = self.config.policies
        columns = {
            name: [getattr(entry, name) for entry in entries]
            for name in ("policy", "label", "learner", "solver")
        }
        for name in dict.fromkeys(name for entry in entries for name in entry.parameters):
            columns[f"policy.{name}"] = [entry.parameters.get(name, np.nan) for entry in entries]
        return {name: ("policy", values) for name, values in columns.items()}


def _stretched(values: np.ndarray, axis: int, count: int) -> np.ndarray:
    """A horizon with fewer periods than there are checkpoints repeats its last."""
    return values.take(np.arange(count), axis, mode="clip")


def _labels(values: Any) -> Any:
    """An axis that mixes numbers and text, such as 512 and "10%", becomes all text."""
    mixed = isinstance(values, list) and any(isinstance(value, str) for value in values)
    return [str(value) for value in values] if mixed else values
