"""Predictions of the coming epoch's requests: from a noisy oracle, or from a matrix."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxcache import checks
from jaxcache.backend import loops, platform, rng
from jaxcache.backend.rng import Stream
from jaxcache.backend.sums import INT32_MAX, count
from jaxcache.errors import InputError
from jaxcache.model.counted import Counted, Entries, add_entries, checked_entries
from jaxcache.model.demand import Demand, Phase
from jaxcache.model.world import World
from jaxcache.spec.parameters import Component, parameter


class NoisyOracle(Component):
    """Predicts each request rightly with probability `accuracy`, and else names another file.

    The other file is drawn uniformly. All policies get the same predictions, whatever their
    schedules. This is the oracle of Mhaisen, Sinha, Paschos and Iosifidis, "Optimistic No-regret
    Algorithms for Discrete Caching" (2022).

    An eviction rule gets the time of each file's next request. That is right with probability
    `accuracy`, and otherwise the wait is that of another request, which is drawn uniformly.

    Args:
        accuracy: from 0 to 1.

    Example:
        >>> import jaxcache as jc
        >>> jc.Scenario.zipf(predictions=jc.NoisyOracle(0.75)).predictions
        NoisyOracle(0.75)
    """

    accuracy: float = parameter(0.75, low=0, high=1)

    def requests(
        self, demand: Demand, world: World, phase: Phase, first: Scalar, number: Scalar
    ) -> Int[Array, "*regions files"]:
        """As `demand.requests`, with the oracle's errors."""
        files = len(world.order)
        start = demand.requests_before(first)
        total = demand.requests_before(first + number) - start

        def add_block(offsets: Array, valid: Array, counts: Array) -> Array:
            numbers = start + offsets
            cells = demand.cells_at(world, phase, numbers)
            chance = rng.unit_interval(rng.words(world.key, Stream.PREDICTIONS, numbers))
            others = jnp.int32(max(files - 1, 1))
            shift = 1 + rng.below(rng.words(world.key, Stream.ERRORS, numbers), others)
            wrong = cells - cells % files + (cells + shift) % files  # In the same region.
            named = jnp.where(chance < self.accuracy, cells, wrong)
            return counts.at[named].add(valid.astype(jnp.int32))

        nothing = jnp.zeros(math.prod(world.requests_shape), jnp.int32)
        in_blocks = loops.over_portion if demand.sampled else loops.for_blocks
        counts = in_blocks(total, platform.current().request_block, add_block, nothing)
        return counts.reshape(world.requests_shape)

    def next_times(self, key: Array, true: Int[Array, " requests"]) -> Int[Array, " requests"]:
        """The oracle's view of each request's next time. `true` is 0 after the last request."""
        numbers = jnp.arange(len(true), dtype=jnp.int32)
        made = jnp.maximum(count(true > 0), 1)
        other = rng.below(rng.words(key, Stream.ERRORS, numbers), made)
        # The other request's wait, from this one on. "Never" stays as it is.
        wait = jnp.minimum(true[other] - other, INT32_MAX - numbers)
        wrong = jnp.where(true[other] == INT32_MAX, INT32_MAX, numbers + wait)
        chance = rng.unit_interval(rng.words(key, Stream.PREDICTIONS, numbers))
        return jnp.where(chance < self.accuracy, true, wrong)


class PredictedCounts(eqx.Module):
    """A matrix of [periods, files]. On a network it is split by the regions' shares."""

    entries: Entries

    @property
    def length(self) -> int:
        return self.entries.offsets.shape[-1] - 1

    def between(self, world: World, period: Scalar, length: Scalar) -> Float[Array, " files"]:
        """The sum of `length` rows, by position."""
        first, number = self.entries.between(period, length)
        target = platform.current()
        # Unless one block is sure to do, this loop has no fixed length.
        fixed_length = target.fixed_length and target.whole_epochs
        with platform.tracing_for(target._replace(fixed_length=fixed_length)):
            columns = self.entries.files, jnp.asarray(self.entries.counts, float)
            return add_entries(world.positions, *columns, first, number, block=target.request_block)

    def __repr__(self) -> str:
        return f"<predictions for {self.length:,} periods>"


Predictions = NoisyOracle | PredictedCounts | None


def checked_predictions(given: Any, files: int, ids: Sequence | None) -> Predictions:
    if isinstance(given, Predictions):
        return given
    if checks.traced(given):
        raise InputError("predictions is traced. Build the Scenario outside jit and vmap.")
    if isinstance(given, str | type | int | float):
        raise InputError(
            f"predictions is {given!r:.60}. Give NoisyOracle(0.75), or a matrix of "
            "[periods, files]."
        )
    labels = checks.columns(given)
    if ids is not None and labels is not None:
        places = checks.places_of("predictions", labels, ids)
        given = given.iloc[:, places] if hasattr(given, "iloc") else given[..., places]
    entries, columns = checked_entries("predictions", given, whole=False)
    if columns != files:
        raise InputError(
            f"predictions has {columns:,} columns for {files:,} files. Give one for each."
        )
    padded = (np.concatenate([column, [0]]) for column in entries[1:])  # So that none is empty.
    names, amounts = padded
    offsets = np.asarray(entries.offsets, np.int32)
    return PredictedCounts(Entries(offsets, names.astype(np.int32), amounts))


def for_predictions(demand: Demand, predictions: Predictions) -> Demand:
    """The demand, able to list its requests one by one if an oracle needs that."""
    if not (isinstance(demand, Counted) and isinstance(predictions, NoisyOracle)):
        return demand
    totals = demand.entries.totals().astype(np.int32)
    return dataclasses.replace(demand, totals=totals)
