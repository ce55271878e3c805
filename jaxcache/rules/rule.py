"""The interface of an eviction rule, and what a rule is told."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxcache.errors import InputError
from jaxcache.policies.strategy import Strategy


class Request(eqx.Module):
    """One request, as a rule sees it.

    Attributes:
        time: its number, an int32 that counts requests from 1.
        size: the size of its file.
        hit: whether the cache holds the file.
        value, load_cost: what a hit earns and what a load costs. By default, both are the size.
        admission_cost: what admitting the file takes off the net reward. The miss has fetched the
            file already, so this is max(w · load_cost − value, 0).
        key: a fresh random key.
    """

    time: Scalar
    size: Scalar
    hit: Scalar
    value: Scalar
    load_cost: Scalar
    admission_cost: Scalar
    key: PRNGKeyArray
    # The engine fills these in, if the scenario has them.
    given_features: Float[Array, " d"] | None
    given_next: Scalar | None

    @property
    def features(self) -> Float[Array, " d"]:
        """[d] the numbers that describe the file."""
        if self.given_features is None:
            raise InputError(
                "The rule reads request.features, and there are none. Give the scenario features=."
            )
        return self.given_features

    @property
    def next(self) -> Scalar:
        """The predicted time of this file's next request, an int32. It is 2³¹ − 1 for "never"."""
        if self.given_next is None:
            raise InputError(
                "The rule reads request.next, and nothing predicts it. Give the scenario "
                "predictions=NoisyOracle(0.75), or give log.scenario next_times=."
            )
        return self.given_next


class RuleFacts(eqx.Module):
    """What a rule is told about its cache.

    Attributes:
        capacity, cost_weight: M and w.
        files: the number of files in the catalogue.
        held, used: the number of files in the cache, and their total size.
        shared: the state that all files share, from `Rule.init_shared`.
    """

    capacity: Scalar
    cost_weight: Scalar
    files: Scalar
    held: Scalar
    used: Scalar
    shared: PyTree


class Rule(Strategy):
    """An eviction rule. It keeps a note for each file, and evicts the file of lowest priority.

    At each request the engine calls `update_shared`, and then `update`. On a miss it asks `admit`,
    and evicts files until the newcomer fits. Each method sees one file, and runs under `jit`.

    A file's priority is computed when it is requested, after any evictions, and holds until its
    next request. Ties fall in a random order that is fixed for the experiment. But if `priority`
    reads its argument `time`, it is computed afresh at each eviction, for a random sample of the
    cached files.

    Attributes:
        sample: the size of that sample. A cache with no more files than this compares them all.
        told: `("future",)` makes `request.next` exact, and the rule a reference in tables.

    Example:
        >>> import jax.numpy as jnp, jaxcache as jc
        >>> class MostRequested(jc.Rule):
        ...     def init(self, facts):
        ...         return jnp.int32(0)
        ...
        ...     def update(self, facts, note, request):
        ...         return note + 1
        ...
        ...     def priority(self, facts, note, time):
        ...         return note
        >>> MostRequested()
        MostRequested()
    """

    sample: ClassVar[int] = 64

    @abc.abstractmethod
    def init(self, facts: RuleFacts) -> PyTree:
        """A file's note before its first request: any small pytree of arrays."""

    @abc.abstractmethod
    def update(self, facts: RuleFacts, note: PyTree, request: Request) -> PyTree:
        """The file's new note, at each of its requests. It has the shapes and types of the old."""

    @abc.abstractmethod
    def priority(self, facts: RuleFacts, note: PyTree, time: Scalar) -> ArrayLike:
        """One number for a cached file. The file with the lowest is evicted."""

    def admit(self, facts: RuleFacts, note: PyTree, request: Request) -> ArrayLike:
        """Whether a file that has just missed may enter the cache. By default, it may."""
        return jnp.bool_(True)

    def replaces(
        self, facts: RuleFacts, note: PyTree, victim: PyTree, request: Request
    ) -> ArrayLike:
        """Whether the newcomer may evict the file whose note is `victim`. By default, it may.

        If it may not, it stays out. Files that it has already evicted do not come back.
        """
        return jnp.bool_(True)

    def init_shared(self, facts: RuleFacts) -> PyTree:
        """A small state that all files share. Every method can read it as `facts.shared`."""
        return None

    def update_shared(self, facts: RuleFacts, note: PyTree, request: Request) -> PyTree:
        """The shared state after a request. `note` is the file's note from before the request."""
        return facts.shared

    def on_eviction(self, facts: RuleFacts, note: PyTree, priority: Scalar) -> PyTree:
        """The shared state after the file with this note and this priority has been evicted."""
        return facts.shared
