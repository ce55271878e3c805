"""A policy that holds fractions, on whole files."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxcache.backend import rng
from jaxcache.backend.rng import Stream
from jaxcache.errors import InputError
from jaxcache.policies.decisions import decision
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Policy
from jaxcache.policies.wrappers import Wrapper
from jaxcache.solvers.rounding import madow


class Rounding(NamedTuple):
    state: PyTree  # The policy's own.
    fractions: Float[Array, "*caches files"]
    key: Array  # The data of the one key that rounds all through a run.


class Rounded(Wrapper):
    """Runs a policy that returns fractions on whole files, by `madow`.

    The policy is told that it may hold fractions, and gets its own last ones as `cached`. It
    observes the files that were really held. If the sampled files do not fit, its solver keeps
    those with the largest fractions.

    Args:
        policy: one whose `decide` returns fractions, for one cache or for a network.

    Example:
        >>> import jaxcache as jc
        >>> jc.Rounded(jc.OnlineGradient())
        Rounded(OnlineGradient(Every(1), 1))
    """

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy, Policy):
            raise InputError(
                f"Rounded's policy is {policy!r:.60}. Give one such as OnlineGradient()."
            )
        self.policy = policy

    def init(self, facts: Facts, key: PRNGKeyArray) -> Rounding:
        nothing = jnp.zeros((*facts.capacity.shape, facts.files))
        own_key = jax.random.key_data(rng.subkey(key, Stream.SOLVER))
        return Rounding(self.policy.init(_with_fractions(facts), key), nothing, own_key)

    def learn(
        self, facts: Facts, state: Rounding, observed: Array, hits: Array, length: Scalar
    ) -> Rounding:
        learnt = super().learn(_with_fractions(facts), state.state, observed, hits, length)
        return state._replace(state=learnt)

    def report(self, facts: Facts, state: Rounding) -> dict[str, Any]:
        return self.policy.report(_with_fractions(facts), state.state)

    def decide(
        self, facts: Facts, state: Rounding, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Rounding]:
        found = decision(
            self.policy, _with_fractions(facts), state.state, key, period, state.fractions
        )
        fractions = jnp.where(facts.available, found.cached.astype(float), 0)
        whole = whole_files(facts, fractions, rng.as_key(state.key))
        state = Rounding(found.state, fractions, state.key)
        return found._replace(cached=whole, state=state).passed_on()


def whole_files(facts: Facts, fractions: Array, key: PRNGKeyArray) -> Array:
    """Madow's sample, cut down to fit."""
    return facts.solve(jnp.where(madow(fractions, key), fractions, -jnp.inf), key)


def _with_fractions(facts: Facts) -> Facts:
    """A file that is larger than every cache could never be sampled, so it is not available."""
    fits = facts.sizes <= jnp.max(facts.capacity)
    return dataclasses.replace(facts, fractional=True, available=facts.available & fits)
