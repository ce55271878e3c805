"""A sweep's results in memory: filled chunk by chunk, and labelled as an xarray Dataset."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxcache.store import storage
from jaxcache.sweeps.description import periods_of
from jaxcache.sweeps.scenarios import points_of

CURVES = ("reward", "cost", "traffic", "regret", "sampling_regret", "switching_regret", "hits", "total_requests")


class Chunk(NamedTuple):
    """Results that name their own cells, so that they stay valid when the grid grows."""

    points: list[str]  # [lanes]
    experiments: list[int]  # [lanes]
    policies: list[str]  # [settings]
    values: dict[str, np.ndarray]  # [lanes, settings, ...]


def point_names(config: dict[str, Any]) -> list[str]:
    def name(point: dict[str, Any]) -> str:
        return json.dumps({key: float(v) if isinstance(v, int) else v for key, v in point.items()}, sort_keys=True)

    return [name(point) for point in points_of(config["axes"])]


class Table:
    """Arrays of [points, policies, experiments, ...], with NaN for the runs that are not done."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self.points = {name: index for index, name in enumerate(point_names(config))}
        self.policies = {entry["policy"]: index for index, entry in enumerate(config["policies"])}
        self.periods = np.array([periods_of(config, point["horizon"]) for point in config["points"]])
        shape = (len(self.points), len(self.policies), config["experiments"])
        self.done = np.zeros(shape, bool)
        self.values = {"efficiency": np.full(shape, np.nan)}
        for name in CURVES:
            exact = config["x64"] or name in ("hits", "total_requests")
            self.values[name] = np.full((*shape, self.periods.shape[1]), np.nan, np.float64 if exact else np.float32)

    def add(self, chunk: Chunk) -> None:
        points = np.array([self.points[name] for name in chunk.points])[:, None]
        cells = (points, [self.policies[name] for name in chunk.policies], np.array(chunk.experiments)[:, None])
        for name, values in self.values.items():
            values[cells] = chunk.values[name]
        self.done[cells] = True

    def dataset(self) -> xr.Dataset:
        config = self.config
        axes = {name: values for name, values in config["axes"].items() if isinstance(values, list)}
        grid = tuple(map(len, axes.values()))

        def by_point(values: Any, *more: str) -> tuple[tuple[str, ...], np.ndarray]:
            """Values for each point, without the axes along which they do not change."""
            array = np.reshape(values, grid + np.shape(values)[1:])
            flat = [axis for axis in range(len(grid)) if (array == array.take([0], axis)).all()]
            kept = array[tuple(0 if axis in flat else slice(None) for axis in range(len(grid)))]
            return (*(name for axis, name in enumerate(axes) if axis not in flat), *more), kept

        coords: dict[str, Any] = {name: by_point([p[name] for p in config["points"]]) for name in config["points"][0]}
        coords |= {name: _labels(values) for name, values in config["axes"].items() if values is not None}
        coords["policy"] = list(self.policies)
        coords |= {name: ("policy", [entry[name] for entry in config["policies"]]) for name in ("label", "learner")}
        for name in dict.fromkeys(name for entry in config["policies"] for name in entry["parameters"]):
            values = [entry["parameters"].get(name, np.nan) for entry in config["policies"]]
            coords[f"policy.{name}"] = ("policy", values)
        coords |= {"experiment": np.arange(config["experiments"]), "t": by_point(self.periods, "checkpoint")}

        dims = (*axes, "policy", "experiment", "checkpoint")
        variables = {
            name: (dims[: len(grid) + values.ndim - 1], values.reshape(grid + values.shape[1:]))
            for name, values in self.values.items()
        }
        attrs = {"format": storage.FORMAT, "config": json.dumps(config), "finished": int(self.done.all())}
        return xr.Dataset(variables, coords, attrs)


def _labels(values: Any) -> Any:
    """An axis that mixes numbers and text, such as 512 and "10%", becomes all text."""
    mixed = isinstance(values, list) and any(isinstance(value, str) for value in values)
    return [str(value) for value in values] if mixed else values
