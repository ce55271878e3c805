"""The eviction rules that every comparison has."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from jaxcache.rules.rule import Request, Rule, RuleFacts
from jaxcache.spec.parameters import parameter


class LRU(Rule):
    """Evicts the least recently used file, and admits a miss with probability q.

    Args:
        q: below 1, this is q-LRU, in which rarely requested files seldom enter the cache.

    Example:
        >>> import jaxcache as jc
        >>> log = jc.read_log({"id": list("abacabac")})
        >>> int(jc.simulate(log.scenario(1, 2), jc.LRU(), experiments=1).hits[0, -1])
        3
    """

    q: float = parameter(1, above=0, high=1)

    def init(self, facts: RuleFacts) -> Scalar:
        return jnp.int32(0)

    def update(self, facts: RuleFacts, note: Scalar, request: Request) -> Scalar:
        return request.time

    def priority(self, facts: RuleFacts, note: Scalar, time: Scalar) -> Scalar:
        return note

    def admit(self, facts: RuleFacts, note: Scalar, request: Request) -> Scalar:
        return jax.random.uniform(request.key, dtype=jnp.float32) < self.q


class FIFO(Rule):
    """Evicts the file that was admitted first."""

    def init(self, facts: RuleFacts) -> Scalar:
        return jnp.int32(0)

    def update(self, facts: RuleFacts, note: Scalar, request: Request) -> Scalar:
        return jnp.where(request.hit, note, request.time)

    def priority(self, facts: RuleFacts, note: Scalar, time: Scalar) -> Scalar:
        return note


class Belady(Rule):
    """Evicts the file whose next request is furthest away. It knows the future.

    It admits every miss. Among rules that do so, it has the most hits if all files have one size
    (Belady, IBM Systems Journal, 1966). With other sizes it is a strong reference, and no bound.
    """

    told: ClassVar[tuple[str, ...]] = ("future",)

    def init(self, facts: RuleFacts) -> Scalar:
        return jnp.int32(0)

    def update(self, facts: RuleFacts, note: Scalar, request: Request) -> Scalar:
        return request.next

    def priority(self, facts: RuleFacts, note: Scalar, time: Scalar) -> Scalar:
        return -note
