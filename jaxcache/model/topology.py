"""Where the caches are, and which of them serves a request. One cache is the simplest topology.

What the caches hold is [*caches, files]: booleans, or fractions. Requests are [*regions, files].
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxcache.backend.arrays import Numbers
from jaxcache.backend.sums import sum_rows
from jaxcache.model.coverage import Coverage

Holdings = Shaped[Array, "*caches files"]


class OneCache(eqx.Module):
    """It has no axis of caches, regions or places."""

    caches = regions = places = ()  # Shapes.
    rows = 1  # How many times larger than [files] a run's arrays are.
    own_capacities = gains = None

    def serving(self, cached: Holdings) -> Holdings:
        return cached

    def covered(self, cached: Holdings) -> Holdings:
        return cached

    def gained(self, served: Array) -> Array:
        return served

    def by_region(self, served: Array) -> Array:
        return served

    def by_cache(self, served: Array) -> None:
        return None


class SeveralCaches(eqx.Module):
    """A request takes what each cache in its region's list has, in order, until it has the file."""

    coverage: Coverage = eqx.field(static=True)
    regional: bool = eqx.field(static=True)  # Whether the regions differ in popularity.
    shares: Float[Array, " regions"]
    gains: Float[Array, "places regions"] | None
    own_capacities: tuple[Numbers, Numbers] | None  # [caches] in true sizes and in units.

    @property
    def caches(self) -> tuple[int]:
        return (self.coverage.caches,)

    @property
    def regions(self) -> tuple[int]:
        return (self.coverage.regions,)

    @property
    def places(self) -> tuple[int]:
        return (len(self.coverage.near.named),)

    @property
    def rows(self) -> int:
        return max(self.coverage.regions, self.coverage.caches, self.coverage.rows // 2)

    def serving(self, cached: Holdings) -> Shaped[Array, "places regions files"]:
        """The share of a request that each link serves."""
        return in_order(self.coverage.near.take(cached))

    def covered(self, cached: Holdings) -> Shaped[Array, "regions files"]:
        """The share of a request that is a hit."""
        held = self.coverage.near.take(cached)
        return held.any(0) if held.dtype == bool else jnp.minimum(sum_rows(held), 1)

    def gained(self, served: Float[Array, "places regions files"]) -> Array:
        """What is served over each link, times the share of its value that it earns."""
        return served if self.gains is None else self.gains[..., None] * served

    def by_region(self, served: Float[Array, "places regions files"]) -> Array:
        return sum_rows(served)

    def by_cache(self, served: Float[Array, "places regions"]) -> Float[Array, " caches"]:
        return self.coverage.over_links(served)


Topology = OneCache | SeveralCaches


def in_order(held: Shaped[Array, "places ..."]) -> Shaped[Array, "places ..."]:
    """What a request takes from each place, if it goes down them until it has one whole file."""
    earlier = jnp.concatenate([jnp.zeros_like(held[:1]), held[:-1]])
    reach = 1
    while reach < len(held) - 1:  # A running sum, by doubling.
        earlier = jnp.concatenate([earlier[:reach], earlier[reach:] + earlier[:-reach]])
        reach *= 2
    return held & ~earlier if held.dtype == bool else jnp.clip(1 - earlier, 0, held)
