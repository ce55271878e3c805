"""What a hit earns and what a load costs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxcache import checks
from jaxcache.backend.arrays import Numbers
from jaxcache.errors import InputError


def net_reward(reward: Any, cost: Any, cost_weight: Any) -> Any:
    """reward − w · cost. Over the traffic, it is the efficiency."""
    return reward - cost_weight * cost


class InBytes(NamedTuple):
    """Values that are the bytes of an average response, so that reward is still traffic."""

    values: Numbers | None


class Prices(eqx.Module):
    """[files] each file's value for a hit and cost for a load. None stands for the sizes."""

    values: Numbers | None
    load_costs: Numbers | None
    in_bytes: bool = eqx.field(static=True)


def checked_prices(values: Any, load_costs: Any, files: int, ids: Sequence | None) -> Prices:
    in_bytes = isinstance(values, InBytes | None) and load_costs is None
    if isinstance(values, InBytes):
        values = values.values
    values = _per_file("values", values, files, ids)
    if values is not None and not checks.traced(values) and not values.any():
        raise InputError("values is 0 for every file. Give at least one file a value above 0.")
    return Prices(values, _per_file("load_costs", load_costs, files, ids), in_bytes)


def _per_file(name: str, given: Any, files: int, ids: Sequence | None) -> Any:
    if given is None:
        return None
    prices = checks.numbers(name, checks.by_id(given, ids, name), 0, 1e18)
    if prices.shape not in ((), (files,)):
        raise InputError(
            f"{name} has shape {prices.shape} for {files:,} files. Give one number, or one for "
            "each file."
        )
    return prices * np.ones(files)
