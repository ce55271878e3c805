"""What stays fixed through one experiment: its files, in a random order, and its caches."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxcache.backend import rng
from jaxcache.backend.arrays import Numbers
from jaxcache.backend.rng import Stream
from jaxcache.model.topology import OneCache, Topology

_BY_FILE = (
    "order",
    "positions",
    "sizes",
    "units",
    "popularity",
    "own_values",
    "own_load_costs",
    "features",
    "units_by_file",
    "first_requests",
)


class World(eqx.Module):
    """Arrays are by position, which is the order that the policy sees."""

    key: PRNGKeyArray
    order: Int[Array, " files"]  # The user's index of the file at each position,
    positions: Int[Array, " files"]  # and the position of each of the user's files.
    sizes: Float[Array, " files"]
    units: Int[Array, " files"]  # The same in whole units.
    capacity: Float[Array, "*caches"]
    capacity_units: Int[Array, "*caches"]
    horizon: Scalar
    max_users: Scalar
    popularity: Float[Array, " files"] | None  # In the user's order, before any drift.
    topology: Topology = OneCache()
    own_values: Float[Array, " files"] | None = None
    own_load_costs: Float[Array, " files"] | None = None
    features: Float[Array, "files d"] | None = None
    units_by_file: Int[Array, " files"] | None = None  # In the user's order, if a demand needs it.
    first_requests: Int[Array, " files"] | None = None  # A file may be loaded only after it.
    price_scale: Scalar | None = None  # As from `prices.scale_of`.

    @property
    def values(self) -> Float[Array, " files"]:
        return self.sizes if self.own_values is None else self.own_values

    @property
    def load_costs(self) -> Float[Array, " files"]:
        return self.sizes if self.own_load_costs is None else self.own_load_costs

    @property
    def cached_shape(self) -> tuple[int, ...]:
        return *self.topology.caches, len(self.order)

    @property
    def requests_shape(self) -> tuple[int, ...]:
        return *self.topology.regions, len(self.order)

    def per_size(self, rates: Float[Array, "*regions files"]) -> Float[Array, "*regions files"]:
        """What requests at these rates are worth, for each unit of a file's size."""
        if self.own_values is None:
            return rates
        return rates * jnp.broadcast_to(self.own_values / self.sizes, rates.shape)

    def available(self, period: Scalar) -> Bool[Array, " files"]:
        if self.first_requests is None:
            return jnp.ones(len(self.order), bool)
        return self.first_requests < period

    def in_user_order(self, by_position: Any, axis: int = -1) -> Array:
        return reordered(by_position, self.positions, axis)

    def with_one_more_file(self) -> "World":
        """A world that has the shapes of a larger catalogue, and whose numbers mean nothing."""
        by_file = {name: getattr(self, name) for name in _BY_FILE}
        longer = jax.tree.map(lambda rows: jnp.concatenate([rows, rows[:1]]), by_file)
        return dataclasses.replace(self, **longer)

    def solver_key(self, period: Scalar) -> PRNGKeyArray:
        return rng.subkey(self.key, Stream.SOLVER, period)


def reordered(values: Numbers, order: Int[Array, " files"], axis: int = -1) -> Array:
    """`values` taken in this `order` along an axis."""
    index = (*[slice(None)] * (axis % values.ndim), order)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
