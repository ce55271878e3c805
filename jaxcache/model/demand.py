"""What the engine asks of any demand.

An experiment's requests are one numbered stream. Users arrive period by period, and take the next
requests from it. So the requests do not depend on how a schedule cuts time up, and nothing is drawn
for absent users. A request names a *cell*: a file's position, plus region × files on a network.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, Scalar, Shaped

from jaxcache.backend.arrays import Number
from jaxcache.backend.periods import NEVER, whole_periods
from jaxcache.model.topology import Topology
from jaxcache.model.world import World
from jaxcache.spec.parameters import Component


class Phase(NamedTuple):
    """The periods in which one popularity holds."""

    rates: Float[Array, "*regions files"]  # Expected requests in an average period: Ū p_f = U θ_f.
    table: Shaped[Array, " entries"]  # What requests look their cells up in.
    end: Scalar  # The first period of the next phase.
    load: Number = 1.0  # The factor by which a drift changes the number of users.
    memo: PyTree = None  # What a drift keeps for the next phase.


class Demand(Component, public=False):
    """A source of requests."""

    sampled: ClassVar[bool] = True  # Whether each experiment draws its own requests.
    shares_phases: ClassVar[bool] = False  # Whether a batch does a phase's work once for all.
    steady: ClassVar[bool] = True  # Whether all periods expect equally many users.

    @property
    def step(self) -> Any:
        """The periods in a phase, if the popularity changes."""
        return None

    @property
    def drifts(self) -> bool:
        return self.step is not None

    @property
    def length(self) -> int | None:
        """The number of periods, if the demand ends."""
        return None

    @property
    def unscored(self) -> Any:
        """The number of first periods that only warm a policy up."""
        return 0

    @property
    def first_requests(self) -> Any:
        """[files] the period of each file's first request, if it may be loaded only after that."""
        return None

    def max_users_before(self, world: World, period: Scalar) -> Scalar:
        """U, as far as the requests before `period` show it."""
        return world.max_users

    def topology_before(self, world: World, period: Scalar) -> Topology:
        """The topology, with the regions' shares as far as those requests show them."""
        return world.topology

    def scored_share(self, horizon: Array) -> Any:
        """The share of the requests that come after the warm-up."""
        return 1

    def next_new_file(self, period: Scalar) -> Scalar:
        """The first later period in which more files may be loaded."""
        return jnp.int32(NEVER)

    def next_change(self, period: Scalar) -> Scalar:
        """The first later period with another popularity."""
        if not self.drifts:
            return jnp.int32(NEVER)
        step = whole_periods(self.step)
        return period - (period - 1) % step + step

    def context(self, world: World, period: Scalar) -> Float[Array, " d"] | None:
        """What a policy may know of the popularity in `period`."""
        return None

    def warning(self, horizon: int) -> str | None:
        """Why a run of this length is hardly what the user meant, if so."""
        return None

    def stream_rate(self, max_users: Any) -> Any:
        """How much of the stream a period takes, on average,"""
        return self.mean_users(max_users)

    def most_in_stream(self, max_users: Any, periods: int) -> float:
        """and how much so many periods can take at most."""
        return float("inf")

    @abc.abstractmethod
    def mean_users(self, max_users: Any) -> Any:
        """Ū."""

    @abc.abstractmethod
    def phase(self, world: World, period: Scalar, before: Phase | None) -> Phase:
        """The phase that begins at `period`."""

    @abc.abstractmethod
    def arrive(
        self, world: World, phase: Phase, period: Scalar, length: Scalar
    ) -> tuple[Scalar, Scalar]:
        """How much of the stream `length` periods take, and how many average periods they equal."""

    @abc.abstractmethod
    def requests(self, world: World, phase: Phase, first: Scalar, number: Scalar) -> Array:
        """Request counts, shaped like the rates, for a piece of the stream."""

    @abc.abstractmethod
    def cells_at(self, world: World, phase: Phase, numbers: Int[Array, " n"]) -> Int[Array, " n"]:
        """What the requests with these numbers ask for."""

    def requests_before(self, place: Scalar) -> Scalar:
        """How many requests come before a place in the stream."""
        return place

    def average_periods(self, period: Scalar, length: Scalar) -> Scalar:
        """As in `arrive`, for any number of periods."""
        return length.astype(float)

    def best_set(
        self, solve: Callable[..., Array], world: World, phase: Phase, period: Scalar
    ) -> Array:
        """`solve(scores, sizes, capacity)` for a phase. Runs may share the work, if it is equal."""
        scores = world.per_size(phase.rates / world.max_users)
        return solve(scores, world.units, world.capacity_units)
