"""What can go wrong inside a compiled run, which cannot raise. A faulty run's results are NaN."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError


class Fault(enum.IntFlag):
    NAN = enum.auto()
    OVERFULL = enum.auto()
    FRACTION = enum.auto()
    SOLVER_LIMIT = enum.auto()
    DEMAND = enum.auto()
    RANGE = enum.auto()
    EVERY_FILE = enum.auto()
    PRIORITY = enum.auto()
    FUTURE = enum.auto()

    def where(self, condition: ArrayLike) -> Array:
        return jnp.where(jnp.any(jnp.asarray(condition)), jnp.int32(self.value), jnp.int32(0))


_NAN_ADVICE = "Look for 0/0 or log(0), for instance on files that it has not seen."
_MESSAGES = {
    Fault.DEMAND: (
        "the demand was NaN or negative, had no file to request, or made over 2,000,000,000 "
        "requests. Check the `weights` of its drift, and the `mean` and `draw` of its arrivals."
    ),
    Fault.SOLVER_LIMIT: "the capacity is past the limit of a solver. Use SkipMisfits() instead.",
    Fault.NAN: f"a score was NaN, or the set was. {_NAN_ADVICE}",
    Fault.FUTURE: (
        "a run had over four times the expected requests, and so no room for their next times. "
        "Give the arrivals a mean that allows for the drift's load."
    ),
    Fault.PRIORITY: "a priority was NaN. Look for 0/0 or log(0), as at a file's first request.",
    Fault.FRACTION: (
        "`decide` returned a set with a value that is neither 0 nor 1. Return booleans, give the "
        "scenario fractional=True, or wrap the policy in Rounded()."
    ),
    Fault.RANGE: "`decide` returned a fraction below 0 or above 1. jc.project gives valid ones.",
    Fault.EVERY_FILE: (
        "its set overfilled the cache with every file. That is how facts.solve answers if a score "
        f"was NaN. {_NAN_ADVICE}"
    ),
    Fault.OVERFULL: (
        "its set overfilled the cache. Return files whose sizes add up to at most the capacity."
    ),
}


def check(faults: int, policy: object) -> None:
    for fault, message in _MESSAGES.items():
        if faults & fault:
            raise InputError(f"{policy!r:.200} gave no finite result: {message}")
