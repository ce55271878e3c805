"""Given requests, one by one in their order, as a rule takes them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend.arrays import Numbers
from jaxcache.errors import InputError
from jaxcache.model.counted import Counted, Entries
from jaxcache.model.demand import Phase
from jaxcache.model.world import World


class Ordered(Counted, public=False):
    """Each entry of its matrix is one request."""

    predicted: Numbers | None = None  # [requests] when each one's file is requested next.
    objects: np.int32 | Numbers | None = None  # The files of the catalogue, without any padding.

    def cells_at(self, world: World, phase: Phase, numbers: Array) -> Array:
        return phase.table[jnp.take(self.entries.files, numbers, mode="clip")]


def check_order(demand: Counted) -> None:
    if demand.order is None:
        raise InputError(
            "An eviction rule needs the order of the requests, and counts do not record it within "
            "a period. Give a log with a row for each request, or use a policy such as "
            "AdaptiveUCB()."
        )


def in_order(demand: Counted, files: int) -> Ordered:
    check_order(demand)
    assert demand.order is not None
    xp: Any = jnp if checks.traced(demand) else np
    offsets, _, counts = demand.entries
    made = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(counts, dtype=np.int32)])
    entries = Entries(made[offsets], demand.order.files, np.ones(1, np.int32))
    return Ordered(
        entries, demand.warm_up, demand.mean, predicted=demand.order.next, objects=np.int32(files)
    )
