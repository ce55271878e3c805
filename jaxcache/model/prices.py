"""What a hit earns and what a load costs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcache import checks
from jaxcache.backend.arrays import Numbers
from jaxcache.errors import InputError


def net_reward(reward: Any, cost: Any, cost_weight: Any) -> Any:
    """reward − w · cost. Over the traffic, it is the efficiency."""
    return reward - cost_weight * cost


def net_reward_of(reward: Any, cost: Any, cost_on_miss: Any, cost_weight: Any) -> Any:
    """Net reward, where the part `cost_on_miss` of the cost was admitted on misses.

    A miss has already fetched its file, so admitting the file adds no traffic. Of the w that a
    policy pays for a load, an eviction rule therefore pays only max(w − 1, 0).
    """
    if cost_on_miss is None:  # A policy loads between periods, and never on a miss.
        return net_reward(reward, cost, cost_weight)
    beyond_the_fetch = (cost_weight - 1) * (cost_weight > 1)
    after_admissions = net_reward(reward, cost_on_miss, beyond_the_fetch)
    return net_reward(after_admissions, cost - cost_on_miss, cost_weight)


def covered_by_miss(load_costs: Any, values: Any, cost_weight: Any, in_bytes: bool) -> Any:
    """The `cost_on_miss` of an admission, with which a rule pays max(w · load cost − value, 0)."""
    if in_bytes:  # The miss has fetched the file, even if its mean size is below its largest.
        return load_costs
    xp: Any = jnp if checks.traced(load_costs, cost_weight) else np
    weight = xp.where(cost_weight > 0, cost_weight, 1)
    covered = xp.minimum(weight * load_costs, values) / xp.minimum(weight, 1)
    return xp.where(cost_weight > 0, covered, load_costs)


def scale_of(values: Any, sizes: Any) -> Any:
    """A power of two that brings the largest value per unit of size near 1.

    Prices times this are exact, and their squares stay within float32 whatever their unit.
    """
    exponent = jnp.frexp(jnp.max(jnp.asarray(values, float) / jnp.asarray(sizes, float)))[1]
    return jnp.ldexp(jnp.ones(()), jnp.clip(-exponent, -80, 80))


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
