"""The system: files, a cache, and users."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend.numerics import stable_sum
from jaxcache.demand import zipf
from jaxcache.demand.source import Demand, Replay
from jaxcache.errors import InputError, unknown
from jaxcache.solvers.units import to_units

PAPER_SIZES = (1, 2, 4, 8, 16, 32, 64, 128)
LAYOUTS = ("given", "cyclic", "shuffled")


class Scenario(eqx.Module):
    """Files with their sizes and popularity, and the cache that serves them.

    Args:
        sizes: [files] each file's size S_f, in any unit.
        popularity: [files] request probabilities, or weights in proportion to them.
        capacity: M, as a number, as bytes ("2GB") or as a share of all content ("4%").
        max_users: U. Each period has 0 to U users, uniformly.
        cost_weight: w, the price of loading a byte over the reward for serving one.
        skew: the ρ that MCUCBSC is told. By default it is fitted to `popularity`.
        layout: "given", or "shuffled" to deal the sizes out afresh in each experiment.
        drift: `Reshuffle`, `Crossfade` or `RiseAndFade`, to make popularity change.
        feedback: "hits", or "full" to show the policy misses too.

    `sizes`, `capacity`, `max_users`, `cost_weight`, `skew` and `feedback` are attributes too. So is `unit`, the size
    of one of the whole units that solvers work in.
    """

    sizes: Any
    capacity: Any
    max_users: Any
    cost_weight: Any
    skew: Any
    unit: Any
    feedback: str = eqx.field(static=True)
    _layout: Any  # An index, so that the layouts share a compiled program.
    _weights: Any  # None for Zipf, where `skew` decides.
    _demand: Demand
    _units: Any
    _known_room: Any  # A capacity, and what it is in units: float32 cannot tell 6 GB from one byte less.

    def __init__(
        self,
        sizes: Any,
        popularity: Any,
        capacity: Any,
        max_users: Any = 50,
        cost_weight: Any = 1.0,
        *,
        skew: Any = None,
        layout: str = "given",
        drift: Demand | None = None,
        feedback: str = "hits",
    ) -> None:
        self.sizes = _per_file("sizes", sizes, above=True)
        if checks.traced(self.sizes):
            raise InputError("sizes is traced. Build each Scenario outside jit, and stack them with jax.tree.map.")
        self.capacity = checks.capacity(capacity, float(self.sizes.sum()))
        if not checks.traced(max_users):
            most = checks.MAX_REQUESTS if isinstance(drift, Replay) else checks.MAX_USERS
            max_users = checks.whole("max_users", max_users, 1, most)
        self.max_users = checks.number("max_users", max_users)
        self.cost_weight = checks.number("cost_weight", cost_weight, 0, 1e12)
        self._weights = None if popularity is None and skew is not None else _shares(popularity, len(self.sizes))
        if skew is None and not checks.traced(popularity):
            skew = zipf.fit_skew(np.asarray(self._weights))
        self.skew = None if skew is None else checks.number("skew", skew, 0, 100)
        self._layout = np.int32(LAYOUTS.index(_choice("layout", layout, LAYOUTS)))
        self.feedback = _choice("feedback", feedback, ("hits", "full"))
        if not isinstance(drift, Demand | None):
            raise InputError(f"drift is {drift!r}. Give Reshuffle(...), Crossfade(...) or RiseAndFade(...).")
        self._demand = drift or Demand()

        known = not checks.traced(self.capacity)
        self.unit, self._units, room = to_units(self.sizes, self.capacity if known else self.sizes.sum())
        self._known_room = (self.capacity if known else -1.0, np.int32(room))

    @classmethod
    def zipf(
        cls,
        files: int = 400,
        capacity: Any = 512,
        max_users: Any = 50,
        skew: Any = 0.56,
        cost_weight: Any = 1.0,
        layout: str = "shuffled",
        *,
        sizes: Sequence[float] = PAPER_SIZES,
        drift: Demand | None = None,
        feedback: str = "hits",
    ) -> "Scenario":
        """The paper's scenario: the file of rank k has popularity ∝ k^−skew.

        `sizes` repeats down the ranks ("cyclic"), and may then be permuted in each experiment ("shuffled").
        """
        repeated = np.resize(_per_file("sizes", sizes, above=True), checks.whole("files", files, 1, checks.MAX_FILES))
        layout, skew = _choice("layout", layout, ("shuffled", "cyclic")), checks.number("skew", skew)
        return cls(
            repeated, None, capacity, max_users, cost_weight, skew=skew, layout=layout, drift=drift, feedback=feedback
        )

    @property
    def files(self) -> int:
        return self.sizes.shape[-1]

    @property
    def layout(self) -> str:
        return "varied" if checks.traced(self._layout) or np.ptp(self._layout) else LAYOUTS[np.max(self._layout)]

    @property
    def popularity(self) -> Array:
        """[files] request probabilities, before any drift."""
        weights = zipf.weights(self.files, self.skew) if self._weights is None else jnp.asarray(self._weights)
        return weights / stable_sum(weights)

    @property
    def _room(self) -> Any:
        """The capacity in solver units."""
        capacity, room = self._known_room
        xp: Any = jnp if checks.traced(self.capacity, self.unit, self._known_room) else np
        nearest = xp.round(xp.minimum(self.capacity / self.unit, 2**31 - 128))
        slack = xp.where(self.unit % 1 == 0, 0, 4 * xp.finfo(nearest.dtype).eps)  # In floats, 9 × 0.1 is not 0.9.
        over = nearest * self.unit > self.capacity * (1 + slack)
        rounded_down = nearest.astype(np.int32) - over.astype(np.int32)
        return xp.where(self.capacity == capacity, room, rounded_down)

    def __repr__(self) -> str:
        names = ("files", "capacity", "max_users", "skew", "cost_weight", "layout", "feedback")
        drift = "" if type(self._demand) is Demand else f", {self._demand!r}"
        return f"<Scenario {', '.join(f'{name}={getattr(self, name)}' for name in names)}{drift}>"


def _per_file(name: str, values: Any, *, above: bool = False) -> Any:
    array = checks.numbers(name, values, 0, 1e18, above=above)
    if array.ndim != 1 or not 1 <= array.size <= checks.MAX_FILES:
        raise InputError(f"{name} has shape {array.shape}. Give a list of 1 to {checks.MAX_FILES:,} numbers.")
    return array


def _shares(popularity: Any, files: int) -> Any:
    weights = _per_file("popularity", popularity)
    if len(weights) != files:
        raise InputError(f"There are {files} sizes but {len(weights)} popularities. Give one of each for every file.")
    if not checks.traced(weights) and not weights.any():
        raise InputError("popularity is 0 for every file. Give at least one file a popularity above 0.")
    return weights / weights.max()


def _choice(name: str, value: str, options: tuple[str, ...]) -> str:
    if value not in options:
        raise unknown(name, value, options)
    return value
