"""Popularity that changes, in steps of a whole number of periods."""

import abc
import copy
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend import loops, platform, rng
from jaxcache.backend.arrays import Numbers
from jaxcache.backend.periods import whole_periods
from jaxcache.errors import InputError
from jaxcache.spec.parameters import Component, parameter

_STATE_STREAM = 4  # Of a drift's key. The lower ones are for `weights`.
_USUAL_HORIZON = 50_000


class Changing(Component, public=False):
    """What a demand asks of a popularity that changes. Users see only `Drift`."""

    step: eqx.AbstractVar[float]

    sets_load: ClassVar[bool] = False

    @property
    def length(self) -> int | None:
        return None

    @abc.abstractmethod
    def follow(self, initial: Array, key: Array, period: Array, memo: Any) -> tuple[Array, Any]:
        """[files] the weights, and what to keep for the next step. At first `memo` is None."""

    def context_at(self, key: Array, period: Array) -> Array | None:
        """What a policy may know of the popularity in `period`."""
        return None

    def warning(self, horizon: int) -> str | None:
        """Why a run of this length is hardly what the user meant, if so."""
        return None


class Rates(Changing, public=False):
    """Row i of `shares` holds in step i: each file's expected requests a period, over Ū."""

    shares: Numbers
    step: int = eqx.field(static=True)

    sets_load: ClassVar[bool] = True

    @property
    def length(self) -> int:
        return self.shares.shape[-2] * self.step

    def follow(self, initial: Array, key: Array, period: Array, memo: Any) -> tuple[Array, Any]:
        return jnp.take(self.shares, (period - 1) // self.step, axis=0, mode="clip"), None

    def __repr__(self) -> str:
        return f"<rates for {self.length:,} periods>"


class Drift(Changing):
    """Popularity that holds for `step` periods at a time. A subclass defines `weights`.

    `step` is 100, unless a subclass makes it a parameter. Only the weights' proportions count,
    unless the class has `sets_load = True`. Their sum then multiplies the mean number of users,
    who are Poisson unless the scenario has other arrivals.

    A drift that depends on its own past, such as a Markov chain, also defines `next_state`, and
    perhaps `init_state`. `weights` then gets the state in place of the scenario's popularity.
    """

    step = 100.0

    @abc.abstractmethod
    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        """The popularity in one step.

        Args:
            initial: the state. By default it is always the scenario's popularity: [files], in
                your order of files.
            key: the same all through an experiment.
            period: the first period of the step, an int32 from 1.

        Returns:
            [files] weights from 0 up, in the same order.
        """

    def init_state(self, initial: Array, key: Array) -> Any:
        """The state in the first step: any pytree of arrays. By default, `initial` itself."""
        return initial

    def next_state(self, state: Any, key: Array, period: Array) -> Any:
        """The state in the step that begins at `period`, with the shapes and types of the last.

        Args:
            key: fresh at each step.
        """
        return state

    def follow(self, initial: Array, key: Array, period: Array, memo: Any) -> tuple[Array, Any]:
        state = self._state(initial, key, period, memo)
        weights = self.weights(state, key, period)
        weights = checks.shaped(f"{type(self).__name__}.weights returned", weights, initial.shape)
        return weights.astype(float), (state,) if self._has_state() else None

    def _has_state(self) -> bool:
        return type(self).next_state is not Drift.next_state

    def _state(self, initial: Array, key: Array, period: Array, memo: Any) -> Any:
        if memo is None:
            return self.init_state(initial, rng.subkey(key, _STATE_STREAM))
        state = self.next_state(memo[0], rng.subkey(key, _STATE_STREAM, period), period)
        before, after = checks.form(memo[0]), checks.form(state)
        if before != after:
            raise InputError(
                f"{type(self).__name__}'s first state is {before}, but next_state returned "
                f"{after}. Make them the same."
            )
        return state


def _ranking(initial: Array, key: Array, number: Array) -> Array:
    """The scenario's own popularity for `number` 0, and afterwards random permutations of it."""
    shuffled = initial[rng.permutation(rng.subkey(key, 1, number), len(initial))]
    return jnp.where(number == 0, initial, shuffled)


class Reshuffle(Drift):
    """The popularities are dealt out to the files afresh at each step.

    Args:
        step: the periods for which a ranking holds.
    """

    step: float = parameter(10_000, low=1)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        return _ranking(initial, key, (period - 1) // whole_periods(self.step))


class Contexts(Drift):
    """At each step one of a few rankings holds, and `facts.context` says which.

    Each step draws its ranking uniformly, and the context is its one-hot vector. The first ranking
    is the scenario's, and the others are random permutations of it.

    Args:
        number: how many rankings there are, from 1 to 1,024.
        step: the periods for which one holds.
    """

    number: int = eqx.field(default=4, static=True)
    step: float = parameter(100, low=1)

    def __post_init__(self) -> None:
        self.number = checks.whole("Contexts's number", self.number, 1, 1024)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        return _ranking(initial, key, self._which(key, period))

    def context_at(self, key: Array, period: Array) -> Array:
        return (jnp.arange(self.number) == self._which(key, period)).astype(float)

    def _which(self, key: Array, period: Array) -> Array:
        step = (period - 1) // whole_periods(self.step)
        return rng.below(rng.words(key, 2, step), jnp.int32(self.number))


class Crossfade(Drift):
    """Popularity moves in a straight line to a new random ranking, and so on.

    Args:
        periods: how long it takes to reach each ranking.
        step: the periods for which one popularity holds.
    """

    periods: float = parameter(10_000, low=1)
    step: float = parameter(100, low=1, kw_only=True)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        return self._blend(self._ends(initial, key, period), period)

    def follow(self, initial: Array, key: Array, period: Array, memo: Any) -> tuple[Array, Any]:
        """The two rankings take a sort each, so a CPU keeps them while they last."""
        is_plain = type(self).weights is Crossfade.weights and not self._has_state()
        if not is_plain or platform.current().fixed_length:
            return super().follow(initial, key, period, memo)
        if memo is None:
            ends = self._ends(initial, key, period)
        else:
            stale = memo[0] != (period - 1) // whole_periods(self.periods)
            ends = loops.branch(stale, lambda _: self._ends(initial, key, period), memo)
        return self._blend(ends, period), ends

    def _ends(self, initial: Array, key: Array, period: Array) -> tuple[Array, Array, Array]:
        number = (period - 1) // whole_periods(self.periods)
        return number, _ranking(initial, key, number), _ranking(initial, key, number + 1)

    def _blend(self, ends: tuple[Array, Array, Array], period: Array) -> Array:
        _, first, second = ends
        periods = whole_periods(self.periods)
        share = ((period - 1) % periods).astype(float) / periods.astype(float)
        return (1 - share) * first + share * second


def _uniform(key: Array, stream: int, files: int) -> Array:
    return rng.unit_interval(rng.words(key, stream, jnp.arange(files)))


def _last_birth(drift: "RiseAndFade | ShotNoise") -> float:
    """A run fills it in. It is missing only where a user's own code calls `weights`."""
    return _USUAL_HORIZON if drift.last_birth is None else drift.last_birth


def _births_warning(
    drift: Drift, last_birth: float | None, horizon: int, lifetime: float
) -> str | None:
    if last_birth is None:
        return None
    if 0.2 * (last_birth + lifetime) <= horizon + lifetime <= 2 * last_birth + 4 * lifetime:
        return None
    if horizon < last_birth:
        effect = "most files are never requested"
    else:
        effect = "no new file comes in most of the run"
    return (
        f"{drift!r} has births until period {last_birth:,.0f}, and the horizon is {horizon:,}, "
        f"so {effect}. Leave last_birth out, or give it last_birth={horizon}."
    )


class RiseAndFade(Drift):
    """At age a, a file's popularity is multiplied by a·exp(−a / peak_age), and before birth by 0.

    Args:
        peak_age: the age at which a file is most popular.
        last_birth: files are born at uniform random times from −4·`peak_age` to this period. By
            default it is the run's horizon.
        step: the periods for which one popularity holds.
    """

    peak_age: float = parameter(2_000, low=1)
    last_birth: float | None = parameter(None, low=0, kw_only=True)
    step: float = parameter(100, low=1, kw_only=True)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        earliest = 4 * self.peak_age
        birth = _uniform(key, 1, len(initial)) * (_last_birth(self) + earliest) - earliest
        # Some file must be there to request from the start.
        eldest = birth == jnp.min(jnp.where(initial > 0, birth, jnp.inf))
        age = jnp.asarray(period, float) - jnp.where(eldest, jnp.minimum(birth, 0), birth)
        log_weight = jnp.log(initial * jnp.maximum(age, 0)) - age / self.peak_age
        return jnp.exp(log_weight - jnp.max(log_weight))

    def warning(self, horizon: int) -> str | None:
        return _births_warning(self, self.last_birth, horizon, 4 * self.peak_age)


def _lifetimes(value: Any) -> tuple[float, ...]:
    if checks.traced(value):
        return tuple(value)
    array = np.atleast_1d(checks.numbers("ShotNoise's lifetimes", value, 1))
    if not array.size or array.ndim > 1:
        raise InputError(
            f"ShotNoise's lifetimes is {value!r:.60}. Give periods, such as (500, 2000, 10000)."
        )
    return tuple(array.tolist())


class ShotNoise(Drift):
    """Each file is born, draws a volume of requests over its lifetime, and dies.

    Births are a Poisson process with one birth for each file. A file's volume is its popularity
    times a Pareto draw, and is spread evenly over its life. The load follows the living files, and
    is Ū on average over experiments.

    Args:
        lifetimes: each file takes one of these at random.
        tail: the exponent of the Pareto draw.
        last_birth: births are from the longest lifetime before period 1 until this period. By
            default it is the run's horizon.
        step: the periods for which one popularity holds.
    """

    lifetimes: tuple[float, ...] = eqx.field(
        default=(500, 2_000, 10_000), converter=_lifetimes, metadata={"list": True}
    )
    tail: float = parameter(2.5, above=1)
    last_birth: float | None = parameter(None, low=0, kw_only=True)
    step: float = parameter(250, low=1, kw_only=True)

    sets_load: ClassVar[bool] = True

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        files = len(initial)
        lifetimes = jnp.array(self.lifetimes, float)
        step = whole_periods(self.step)
        span = _last_birth(self) + lifetimes.max()
        age = period - 1 - (_last_birth(self) - span * _uniform(key, 1, files))
        which = rng.below(rng.words(key, 2, jnp.arange(files)), jnp.int32(len(lifetimes)))
        lifetime = lifetimes[which]
        volume = (1 - 1 / self.tail) * (1 - _uniform(key, 3, files)) ** (-1 / self.tail)  # Mean 1.
        # The periods that it lives within this step, so that no volume is lost.
        alive = jnp.clip(age + step, 0, lifetime) - jnp.clip(age, 0, lifetime)
        return initial * span * volume * alive / (lifetime * step)

    def warning(self, horizon: int) -> str | None:
        return _births_warning(self, self.last_birth, horizon, max(self.lifetimes))


def lasting(drift: Changing, horizon: Array) -> Changing:
    """The drift, in which any births that were given no end last as long as the run."""

    def has_births(part: object) -> bool:
        return isinstance(part, RiseAndFade | ShotNoise)

    def until_horizon(part: Any) -> Any:
        if not has_births(part) or part.last_birth is not None:
            return part
        filled = copy.copy(part)
        vars(filled)["last_birth"] = horizon.astype(float)
        return filled

    return jax.tree.map(until_horizon, drift, is_leaf=has_births)
