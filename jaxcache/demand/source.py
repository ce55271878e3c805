"""Demand sources: where a period's requests come from."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcache.backend import bits, shapes
from jaxcache.backend.bits import Stream
from jaxcache.backend.kernels import add_at, kernel
from jaxcache.backend.numerics import NEVER, count, for_blocks
from jaxcache.demand import alias
from jaxcache.parts.parameters import Part


class Demand(Part, spellable=False):
    """The paper's demand: 0 to U users a period, each of whom requests one file by a fixed popularity."""

    drifts: ClassVar[bool] = False
    sampled: ClassVar[bool] = True  # If so, reward and traffic are expectations. If not, real bytes.

    def mean_users(self, max_users: Array) -> Array:
        return max_users / 2

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        """[files] the popularity at `period`, up to a factor, in the user's order."""
        return initial

    def next_change(self, period: Array) -> Array:
        """The first later period with another popularity."""
        return jnp.int32(NEVER)

    def table(self, popularity: Array, order: Array) -> Array:
        """What `requests` looks files up in. `order[position]` is the user's index of a file."""
        return alias.build(popularity)

    def requests(
        self, table: Array, key: Array, max_users: Array, period: Array, length: Array, drawn: Array, files: int
    ) -> tuple[Array, Array]:
        """[files] request counts over `length` periods from `period`, and their total.

        An experiment's requests are one numbered stream, of which earlier periods took the first `drawn`.
        So they do not depend on how a schedule cuts time up, and nothing is drawn for absent users.
        """
        total = _count_users(key, max_users, period, length)
        return _draw_requests(table, key, drawn, total)[:files], total


@kernel
def _count_users(key: Array, max_users: Array, period: Array, length: Array) -> Array:
    def add_block(offsets: Array, valid: Array, total: Array) -> Array:
        users = bits.below(bits.words(key, Stream.USERS, period + offsets), max_users + 1)
        return total + count(jnp.where(valid, users, 0))

    return for_blocks(length, shapes.current().period_block, add_block, jnp.int32(0))


@kernel
def _draw_requests(table: Array, key: Array, drawn: Array, total: Array) -> Array:
    def add_block(offsets: Array, valid: Array, counts: Array) -> Array:
        words = bits.words(key, Stream.REQUESTS, drawn + offsets)
        return add_at(counts, partial(alias.draw, table), words, valid.astype(jnp.int32))

    return for_blocks(total, shapes.current().request_block, add_block, jnp.zeros(len(table), jnp.int32))


class Replay(Demand, spellable=False):
    """A log, kept sparse: period t has `counts[i]` requests for `files[i]`, for i in offsets[t−1]:offsets[t]."""

    offsets: Any
    files: Any
    counts: Any

    sampled: ClassVar[bool] = False

    @property
    def periods(self) -> int:
        return len(self.offsets) - 1

    def mean_users(self, max_users: Array) -> Array:
        return count(self.counts).astype(float) / self.periods

    def table(self, popularity: Array, order: Array) -> Array:
        return jnp.argsort(order).astype(jnp.int32)

    def requests(
        self, table: Array, key: Array, max_users: Array, period: Array, length: Array, drawn: Array, files: int
    ) -> tuple[Array, Array]:
        first, last = (jnp.take(self.offsets, t - 1, mode="clip") for t in (period, period + length))
        counts = _add_entries(table, self.files, self.counts, first, last)
        return counts, count(counts)

    def __repr__(self) -> str:
        return f"<a log of {self.periods:,} periods>"


@kernel
def _add_entries(positions: Array, files: Array, amounts: Array, first: Array, last: Array) -> Array:
    def add_block(offsets: Array, valid: Array, counts: Array) -> Array:
        file, amount = (jnp.take(column, first + offsets, mode="clip") for column in (files, amounts))
        return add_at(counts, lambda file: positions[file], file, jnp.where(valid, amount, 0))

    return for_blocks(last - first, shapes.current().request_block, add_block, jnp.zeros_like(positions))
