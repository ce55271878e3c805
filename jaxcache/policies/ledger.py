"""What the engine learns of a decision while a policy's `decide` is being traced.

`decide` returns only a set and a state. But the solver also finds a threshold that speeds up the
next decision, and sees any NaN among the scores, even if the policy then masks its answer. So
`facts.solve` writes an entry here, and so does a wrapper for the decision that it passes on.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Scalar


class Entry(NamedTuple):
    """A set, and what is known of it."""

    cached: Array
    threshold: Array
    faults: Scalar
    fits: bool  # Whether the set needs no further check.
    log_probability: Scalar | None = None  # Only a wrapper knows it.


class Ledger(NamedTuple):
    trace: object
    entries: list[Entry]
    answers: list[Array]  # For each entry, the array that the policy was given.


# It moved after JAX 0.7.
_trace = getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state

_open: contextvars.ContextVar[Ledger | None] = contextvars.ContextVar("ledger", default=None)


@contextlib.contextmanager
def opened() -> Iterator[Ledger]:
    ledger = Ledger(_trace(None), [], [])
    token = _open.set(ledger)
    try:
        yield ledger
    finally:
        _open.reset(token)


def answer(entry: Entry) -> Array:
    """Write the entry down, and return its set.

    Arrays cannot leave a policy's own `jit`, `vmap`, `cond` or `scan`, so there nothing is written.
    A faulty set therefore has every file, which stops the run if the policy returns it.
    """
    cached = jnp.where(entry.faults != 0, True, entry.cached)
    ledger = _open.get()
    if ledger is not None and ledger.trace == _trace(None):
        ledger.entries.append(entry)
        ledger.answers.append(cached)
    return cached
