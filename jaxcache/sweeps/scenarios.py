"""The scenario side of a sweep: its axes, and the scenario at each point of their grid."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.logs import Log, read_log
from jaxcache.logs.inputs import columns_named
from jaxcache.logs.pace import default_period
from jaxcache.logs.periods import round_period
from jaxcache.model.arrivals import Arrivals
from jaxcache.model.drift import Drift
from jaxcache.model.network import Network
from jaxcache.model.scenario import Scenario, with_cache
from jaxcache.spec import parser
from jaxcache.spec.parameters import Component, alike, to_spec
from jaxcache.store.digests import digest, portable
from jaxcache.sweeps.config import Axes, Value, as_list
from jaxcache.sweeps.settings import RECORDED, REGIONS, RING, SCENARIO, SOURCES

MAX_POINTS = 100_000
MAX_FILES_IN_ALL = 200_000_000

_WHOLE = ("capacity", "files", "max_users", "horizon", "caches", "warm_up", "period")
_NUMBER_OR_TEXT = ("capacity", "period", "warm_up")
# Settings that take objects or their specs.
_PARTS: dict[str, type[Component]] = {
    "drift": Drift,
    "arrivals": Arrivals,
    "predictions": Component,
}
# Settings for which an array is one value, and no axis.
_PER_FILE_OR_PERIOD = ("values", "load_costs", "features", "context", "predictions", "next_times")
_DATA = (*_PER_FILE_OR_PERIOD, "coverage", "capacities", "gains")


@dataclasses.dataclass(frozen=True)
class ScenarioGrid:
    """A grid of scenarios.

    Attributes:
        axes: each setting as it is stored.
        values: for each setting, what its stored values stand for.
        build: from the settings at a point to the scenario of one cache, or of a log's regions.
        sources: digests of the data that all the points share.
        log: the log that they replay, if any.
        numbered: whether the names of ready-made scenarios stand for numbers.
    """

    axes: Axes
    values: dict[str, dict[Value, object]]
    build: Callable[..., Scenario]
    sources: dict[str, str] = dataclasses.field(default_factory=dict)
    log: Log | None = None
    numbered: bool = False

    def at(self, point: dict[str, Value]) -> Scenario:
        """The scenario at one of `points_of(axes)`."""
        settings: dict[str, Any] = {name: self.values[name][value] for name, value in point.items()}
        settings = {name: value for name, value in settings.items() if value is not None}
        settings.pop("horizon", None)
        if "mean_users" in settings:
            settings["max_users"] = _max_users(settings.pop("mean_users"))
        if "caches" not in settings:
            return self.build(**settings)
        ring = {name: settings.pop(name) for name in RING.keys() & settings.keys()}
        return Network.ring(self.build(**settings), **ring)


def describe_scenarios(settings: Mapping[str, Any]) -> ScenarioGrid:
    """Check the settings' form and number. Their values are checked as each scenario is built."""
    given = dict(settings)
    source = next((name for name in SOURCES if name in given), "zipf")
    data = given.pop(source, None)
    given = _with_defaults(source, given)
    if source == "log":
        log = data if isinstance(data, Log) else read_log(data, keep=columns_to_keep(given))
        scenarios = _of_log(log, given)
        files = log.objects
    elif source == "scenario":
        scenarios = _ready_made(data, given)
        files = 0  # Ready-made scenarios share their arrays, so the grid takes no memory.
    elif source == "popularity":
        scenarios = _of_own_files(data, given)
        files = len(data) if isinstance(data, Mapping) else np.size(data)
    else:
        scenarios = ScenarioGrid(*_axes(given), Scenario.zipf)
        counts = scenarios.values["files"]
        files = max(checks.whole("files", count, 1, checks.MAX_FILES) for count in counts)

    points = math.prod(map(len, scenarios.values.values()))
    if points > MAX_POINTS or points * files > MAX_FILES_IN_ALL:
        raise InputError(
            f"The grid has {points:,} scenarios of up to {files:,} files. The limits are "
            f"{MAX_POINTS:,} scenarios and {MAX_FILES_IN_ALL:,} files in all. Split the sweep."
        )
    return scenarios


def columns_to_keep(settings: Mapping[str, Any]) -> str | None:
    """The columns of a log that the settings name, as `read_log`'s `keep`."""
    texts = []
    for key in _PER_FILE_OR_PERIOD:
        setting = settings.get(key)
        items = setting if isinstance(setting, list | tuple) else [setting]
        texts += [item for item in items if isinstance(item, str) and not _is_spec(item)]
    return columns_named(*texts)


def _with_defaults(source: str, given: dict[str, Any]) -> dict[str, Any]:
    keywords = SOURCES[source]
    for key in given:
        if key not in keywords:
            demand = "Zipf demand" if source == "zipf" else f"a given {source}"
            raise InputError(f"{key} has no effect with {demand}. Leave it out.")
    if {"mean_users", "max_users"} <= given.keys():
        raise InputError(
            "Both max_users and mean_users are set. Give one: max_users is twice mean_users."
        )
    if {"mean_users", "arrivals"} <= given.keys():
        raise InputError(
            "Both arrivals and mean_users are set. Give the mean in the arrivals: Poisson(25)."
        )
    # `replay` always passes a capacity, so the default counts as none.
    has_capacity = "capacity" in given and as_list(given["capacity"]) != [keywords["capacity"]]
    if has_capacity and "capacities" in given:
        raise InputError(
            "Both capacity and capacities are set, and capacities takes the place of capacity. "
            "Give one of them."
        )
    names = RECORDED[source]
    if source != "log" and given.keys() & RING.keys():
        names += RECORDED["ring"]
    if "mean_users" in given:
        names = tuple("mean_users" if name == "max_users" else name for name in names)
    defaults = {name: keywords[name] for name in names}
    if "max_users" in defaults:  # Where arrivals are given, max_users follows from them.
        defaults["max_users"] = None if "arrivals" in given else int(Scenario.zipf().max_users)
    return defaults | given


def _of_log(log: Log, given: dict[str, Any]) -> ScenarioGrid:
    if given["period"] is None:
        given = given | {"period": default_period(log)}
    elif isinstance(given["period"], str) and given["period"] == "round":
        given = given | {"period": round_period(log)}
    if not log.regions and (unused := given.keys() & REGIONS.keys()):
        raise InputError(f"{min(unused)} has no effect on a log without regions. Leave it out.")
    columns = [log.files, log.counts, log.times]
    if log.regions:
        columns.append(log.origins)
    asked = slice(None) if log.counts.all() else log.counts > 0
    rows = [None if column is None else column[asked] for column in columns]
    build = log.network if log.regions else log.scenario
    return ScenarioGrid(*_axes(given), build, {"log": _digest_of(log.sizes, *rows)}, log)


def _of_own_files(popularity: Any, given: dict[str, Any]) -> ScenarioGrid:
    if "sizes" not in given:
        raise InputError("popularity is set without sizes. Give a size for each file.")
    sizes = given.pop("sizes")
    ids = checks.labels(sizes) or checks.labels(popularity)
    sizes = checks.numbers("sizes", checks.by_id(sizes, ids, "sizes"))
    popularity = checks.numbers("popularity", checks.by_id(popularity, ids, "popularity"))
    catalogue = _digest_of(sizes, popularity)
    if ids:
        catalogue = digest(catalogue, *map(str, ids))
    build = functools.partial(Scenario, sizes, popularity, _ids=ids)
    return ScenarioGrid(*_axes(given), build, {"catalogue": catalogue})


def _ready_made(scenarios: Any, given: dict[str, Any]) -> ScenarioGrid:
    by_key = scenarios if isinstance(scenarios, Mapping) else dict(enumerate(as_list(scenarios)))
    if not by_key or not all(isinstance(each, Scenario) for each in by_key.values()):
        raise InputError(
            f"scenario is {scenarios!r:.60}. Give a Scenario, or a list or dict of them."
        )
    axes, values = _axes(given)
    values["scenario"] = {checks.text("A scenario's name", key): by_key[key] for key in by_key}
    names = list(values["scenario"])
    axes["scenario"] = names[0] if isinstance(scenarios, Scenario) else names
    are_numbers = all(isinstance(key, Real) and not isinstance(key, bool) for key in by_key)
    numbered = isinstance(scenarios, Mapping) and are_numbers
    return ScenarioGrid(axes, values, with_cache, numbered=numbered)


def _axes(given: dict[str, Any]) -> tuple[Axes, dict[str, dict[Value, Any]]]:
    """Each setting as it is stored, and what its stored values stand for."""
    axes: Axes = {}
    values: dict[str, dict[Value, Any]] = {}
    for key, setting in given.items():
        if key in _DATA and _is_data(setting):
            values[key] = {_name_of_data(key, setting): setting}
            is_axis = False
        elif key == "sizes":  # One pattern of sizes is a list, so an axis is a list of lists.
            is_axis = checks.is_list(setting) and all(map(checks.is_list, setting))
            values[key] = dict(map(_named_pattern, setting if is_axis else [setting]))
        else:
            values[key] = _listed_values(key, setting)
            is_axis = checks.is_list(setting) or len(values[key]) > 1
        if not values[key]:
            raise InputError(f"{key} is an empty list. Give at least one value.")
        stored = list(values[key])
        axes[key] = stored if is_axis else stored[0]
    return axes, values


def _named_pattern(sizes: object) -> tuple[Value, object]:
    """A pattern of sizes with its name. One with labels keeps them, for other data to follow."""
    if checks.labels(sizes) is not None:
        return _name_of_data("sizes", sizes), sizes
    pattern = checks.numbers("sizes", sizes)
    return to_spec(pattern), np.atleast_1d(pattern)


def _listed_values(key: str, setting: Any) -> dict[Value, Any]:
    if checks.is_list(setting) and len(setting) > MAX_POINTS:
        raise InputError(
            f"{key} has {len(setting):,} values, and the limit is {MAX_POINTS:,}. Split the sweep."
        )
    values: dict[Value, Any] = {}
    for item in as_list(setting):
        is_column = key in _DATA and isinstance(item, str) and not _is_spec(item)
        if key not in _PARTS or is_column:
            value = _scalar(key, item)
            values[value] = None if key in _DATA and value == "none" else value
            continue
        for part in _parts(item, _PARTS[key]):
            name = "none" if part is None else checks.text(key, repr(part))
            if not alike(values.setdefault(name, part), part):
                raise InputError(
                    f"Two different values of {key} have the spec {name:.200}. "
                    "Rename one of their classes."
                )
    return values


def _scalar(key: str, value: Any) -> Any:
    if hasattr(value, "dtype") and np.ndim(value) == 0:
        value = value.item()
    if isinstance(value, timedelta):
        return f"{to_spec(value.total_seconds())}s"
    if isinstance(value, str) and key in (*_NUMBER_OR_TEXT, *_DATA):
        # A flag gives these numbers as text.
        is_number = re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value.strip())
        value = float(value) if is_number else value
    is_stray_bool = isinstance(value, bool) and not isinstance(SCENARIO[key], bool)
    if is_stray_bool or not isinstance(value, int | float | str | None):
        raise InputError(
            f"{key} has the value {value!r:.60}. Give a number or text, or a flat list of them."
        )
    if key in _WHOLE and isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _parts(value: Any, kind: type[Component]) -> list[Component | None]:
    if isinstance(value, kind) or value is None:
        return [value]
    return [None] if str(value).lower() == "none" else parser.expand(str(value), kind)


def _max_users(mean_users: Any) -> float:
    mean = checks.number("mean_users", mean_users, 0.5, checks.MAX_USERS / 2)
    if mean % 0.5:
        raise InputError(
            f"mean_users is {mean:g}. Give a multiple of 0.5, since max_users is twice as large."
        )
    return 2 * mean


def _is_data(setting: Any) -> bool:
    """Whether it is an array or a mapping. A list that holds "none" or a spec is an axis."""
    if isinstance(setting, list | tuple):
        return not any(isinstance(item, Component) or _is_spec(item) for item in setting)
    return checks.is_list(setting) or isinstance(setting, Mapping)


def _is_spec(item: Any) -> bool:
    return isinstance(item, str) and (item == "none" or item.endswith(")"))


def _name_of_data(key: str, data: Any) -> str:
    """A name that follows the values and labels, whether they come as lists or as arrays."""

    def digest_of(part: Any) -> str:
        if hasattr(part, "tocoo"):
            sparse = part.tocoo()
            return _digest_of(sparse.shape, sparse.row, sparse.col, sparse.data)
        if isinstance(part, Mapping):
            return digest(*map(str, part), digest_of(list(part.values())))
        labels = [str(list(axis)) for axis in getattr(part, "axes", [])]
        try:
            array = np.asarray(part, float)
        except (ValueError, TypeError):  # The data has ragged lists, or sizes such as "2GB".
            return digest(repr(part))
        return digest(*labels, _digest_of(array.shape, array))

    return f"<{key} {digest_of(data)[:12]}>"


def _digest_of(*arrays: Any) -> str:
    """A digest of numbers, whatever their dtype."""
    floats = [portable(() if array is None else array).astype("<f8") for array in arrays]
    return digest(*(digest(array.tobytes()) for array in floats))
