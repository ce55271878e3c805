"""Demand whose popularity changes, in steps of a whole number of periods."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import bits
from jaxcache.backend.numerics import whole_periods
from jaxcache.demand.source import Demand
from jaxcache.parts.parameters import parameter


class Drift(Demand):
    """Popularity holds for `step` periods at a time."""

    step: eqx.AbstractVar[float]

    drifts: ClassVar[bool] = True

    def next_change(self, period: Array) -> Array:
        return self._elapsed(period) + whole_periods(self.step) + 1

    def _elapsed(self, period: Array) -> Array:
        """Periods before the step that `period` lies in."""
        return period - 1 - (period - 1) % whole_periods(self.step)


def _ranking(initial: Array, key: Array, number: Array) -> Array:
    """The scenario's own popularity for `number` 0, and afterwards random permutations of it."""
    shuffled = initial[bits.permutation(bits.subkey(key, 1, number), len(initial))]
    return jnp.where(number == 0, initial, shuffled)


class Reshuffle(Drift):
    """Every `step` periods, the popularities are dealt out to the files afresh."""

    step: float = parameter(10_000, low=1)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        return _ranking(initial, key, (period - 1) // whole_periods(self.step))


class Crossfade(Drift):
    """Popularity moves in a straight line to a new random ranking, which it reaches after `periods`."""

    periods: float = parameter(10_000, low=1)
    step: float = parameter(100, low=1, kw_only=True)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        number, within = jnp.divmod(self._elapsed(period), whole_periods(self.periods))
        share = within.astype(float) / whole_periods(self.periods).astype(float)
        return (1 - share) * _ranking(initial, key, number) + share * _ranking(initial, key, number + 1)


class RiseAndFade(Drift):
    """Files are born at uniform random times from −4·`peak_age` to `last_birth`.

    At age a, a file's popularity is multiplied by a·exp(−a / peak_age); before its birth, by 0.
    """

    peak_age: float = parameter(2_000, low=1)
    last_birth: float = parameter(50_000, low=0, kw_only=True)
    step: float = parameter(100, low=1, kw_only=True)

    def weights(self, initial: Array, key: Array, period: Array) -> Array:
        share = bits.unit_interval(bits.words(key, 1, jnp.arange(len(initial))))
        birth = share * (self.last_birth + 4 * self.peak_age) - 4 * self.peak_age
        # Some file must be there to request from the start.
        eldest = birth == jnp.min(jnp.where(initial > 0, birth, jnp.inf))
        age = self._elapsed(period).astype(float) + 1 - jnp.where(eldest, jnp.minimum(birth, 0), birth)
        log_weight = jnp.log(initial * jnp.maximum(age, 0)) - age / self.peak_age
        return jnp.exp(log_weight - jnp.max(log_weight))
