"""One experiment's world: its files in a random order, and the popularity of the moment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcache.backend import bits
from jaxcache.backend.bits import Stream
from jaxcache.backend.numerics import stable_sum
from jaxcache.core.policy import Facts, Policy
from jaxcache.core.scenario import LAYOUTS, Scenario
from jaxcache.core.starts import Prior


class World(NamedTuple):
    """What stays fixed through an experiment. Arrays are [files], by position."""

    key: Array
    order: Array  # The user's index of the file at each position.
    sizes: Array
    units: Array
    room: Array
    horizon: Array

    def in_user_order(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.order].set(values)

    def solver_key(self, period: Array) -> Array:
        return bits.subkey(self.key, Stream.SOLVER, period)


def make_world(scenario: Scenario, key: Array, horizon: ArrayLike) -> World:
    order = bits.permutation(bits.subkey(key, Stream.ORDER), scenario.files)
    dealt = bits.permutation(bits.subkey(key, Stream.LAYOUT), scenario.files)
    size_order = jnp.where(scenario._layout == LAYOUTS.index("shuffled"), dealt, order)
    sizes, units = jnp.asarray(scenario.sizes, float)[size_order], jnp.asarray(scenario._units)[size_order]
    return World(key, order, sizes, units, scenario._room, jnp.asarray(horizon, jnp.int32))


class Phase(NamedTuple):
    """The popularity of the moment."""

    rates: Array  # [files] expected requests a period: Ū p_f = U θ_f.
    table: Array
    end: Array  # The first period of the next phase.


def make_phase(scenario: Scenario, world: World, period: Array) -> Phase:
    demand = scenario._demand
    weights = demand.weights(scenario.popularity, bits.subkey(world.key, Stream.DRIFT), period)[world.order]
    popularity = weights / stable_sum(weights)
    rates = demand.mean_users(scenario.max_users) * popularity
    return Phase(rates, demand.table(popularity, world.order), demand.next_change(period))


def facts_for(policy: Policy, scenario: Scenario, world: World, phase: Phase) -> Facts:
    """The public facts, and only those others that the policy declares."""
    public = {name: getattr(scenario, name) for name in ("capacity", "max_users", "cost_weight")}
    public["horizon"] = world.horizon
    private = {
        "skew": scenario.skew,
        "mean_users": scenario._demand.mean_users(scenario.max_users),
        "demand": phase.rates / scenario.max_users,
    }
    told = {name: private[name] for name in policy.told if private[name] is not None}
    start = "single" if scenario._demand.sampled else "packed"
    known: dict[str, Any] = {name: jnp.asarray(fact, float) for name, fact in (public | told).items()}
    return Facts(world.sizes, **known, feedback=scenario.feedback, _usual_start=start)


def by_position(policy: Policy, order: Array) -> Policy:
    """The policy with its prior estimates in the world's order."""

    def reorder(part: object) -> object:
        if not isinstance(part, Prior):
            return part
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[order] if jnp.ndim(leaf) else leaf, part)

    return jax.tree.map(reorder, policy, is_leaf=lambda part: isinstance(part, Prior))
