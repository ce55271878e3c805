"""A scenario in the form that a rule runs on."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxcache import checks
from jaxcache.backend.sums import INT32_MAX
from jaxcache.bounds import baseline
from jaxcache.model.counted import Counted
from jaxcache.model.ordered import Ordered, in_order
from jaxcache.model.scenario import Scenario
from jaxcache.solvers.units import exact_units

# Small logs are padded to these, and larger ones to powers of two, so that they share programs.
_LEAST_FILES = 4096
_LEAST_PERIODS = 2**14
_LEAST_REQUESTS = 2**17


def for_a_rule(scenario: Scenario) -> Scenario:
    """Its sizes are exact wherever they can be, and any given requests come one by one."""
    changes: dict[str, Any] = {"context": None}
    if not checks.traced(scenario):
        units = scenario.units
        if not baseline.is_exact(scenario):
            units = exact_units(scenario.sizes, float(scenario.capacity)) or units
        # The scenarios of a batch must keep one form, whichever of them have become exact.
        units = dataclasses.replace(units, sizes=units.sizes.astype(np.uint32), may_overflow=True)
        changes |= {"units": units, "unit": units.unit}
    if isinstance(scenario.demand, Counted):
        changes |= {"demand": in_order(scenario.demand, scenario.files), "weights": None}
    return _changed(scenario, changes)


def padded(scenario: Scenario) -> Scenario:
    """A log with files that are never requested, and with periods past its end. No result moves."""
    demand = scenario.demand
    if not isinstance(demand, Ordered):
        return scenario
    ends, files, _counts = demand.entries
    requests = _power_of_two(len(files), _LEAST_REQUESTS)
    entries = demand.entries._replace(
        offsets=_extended(ends, _power_of_two(len(ends), _LEAST_PERIODS), ends[-1]),
        files=_extended(files, requests, 0),
    )
    predicted = None if demand.predicted is None else _extended(demand.predicted, requests, 0)
    demand = dataclasses.replace(demand, entries=entries, predicted=predicted)
    scenario = _changed(scenario, {"demand": demand})
    if scenario.layout == "shuffled":  # It would deal the padding's sizes to real files.
        return scenario
    # The baseline's table has a limit that falls as files are added, and it must not change sides.
    wider = (_with_files(scenario, _power_of_two(scenario.files, n)) for n in (_LEAST_FILES, 1))
    is_exact = baseline.is_exact(scenario)
    return next((each for each in wider if baseline.is_exact(each) == is_exact), scenario)


def _with_files(scenario: Scenario, files: int) -> Scenario:
    """The added files fit no cache. They are average in all else, so that means do not move."""

    def extended(values: Any) -> Any:
        return None if values is None else _extended(values, files, np.mean(values, axis=0))

    prices, units = scenario.prices, scenario.units
    values, load_costs = extended(prices.values), extended(prices.load_costs)
    changes = {
        "sizes": extended(scenario.sizes),
        "features": extended(scenario.features),
        "prices": dataclasses.replace(prices, values=values, load_costs=load_costs),
        "units": dataclasses.replace(units, sizes=_extended(units.sizes, files, INT32_MAX)),
    }
    return _changed(scenario, changes)


def _changed(scenario: Scenario, changes: dict[str, Any]) -> Scenario:
    changed = copy.copy(scenario)
    vars(changed).update(changes)
    return changed


def _extended(array: Any, length: int, filling: Any) -> np.ndarray:
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    longer[len(array) :] = filling
    return longer


def _power_of_two(number: int, least: int) -> int:
    return max(least, 1 << (number - 1).bit_length())
