"""The interface of a policy for a whole network, and caches that know nothing of each other."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxcache.backend.sums import sum_rows
from jaxcache.errors import InputError
from jaxcache.policies.decisions import Decision, decision
from jaxcache.policies.facts import Facts
from jaxcache.policies.network_facts import NetworkFacts, for_each_cache
from jaxcache.policies.policy import Policy
from jaxcache.policies.wrappers import Wrapper


class JointPolicy(Policy):
    """A policy that chooses the sets of all the caches of a `Network`.

    It has the methods of any `Policy`. `learn` gets `observed` and `hits` as [regions, files].
    `cached`, and what `score` or `decide` returns, are [caches, files]. Its `facts` also describe
    the network.
    """


class AtEachCache(Wrapper, JointPolicy, public=False):
    """A joint policy that is made of a policy for one cache."""

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy, Policy) or is_joint(policy):
            name = type(self).__name__
            raise InputError(
                f"{name}'s policy is {policy!r:.60}. Give one for a single cache: "
                f"{name}(CostAwareUCB())."
            )
        self.policy = policy

    def start_periods(self, facts: Facts) -> int:
        return self.policy.start_periods(of_network(self, facts).at(0))

    def log_probability(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar
    ) -> Scalar:
        network = of_network(self, facts)
        return sum_rows(self.decisions(network, state, key, period, network.cached).log_probability)

    def decide(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Any]:
        each = self.decisions(of_network(self, facts), state, key, period, cached)
        whole = each._replace(
            log_probability=sum_rows(each.log_probability),
            faults=jnp.bitwise_or.reduce(each.faults),
        )
        return whole.passed_on()

    def decisions(
        self, facts: NetworkFacts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> Decision:
        """The new state, and all else of a `Decision` with an axis of caches."""
        raise NotImplementedError


class Independent(AtEachCache):
    """Each cache runs a policy alone, on the requests that it serves.

    Under full feedback a cache sees every request of the regions that reach it, whoever serves it.

    Args:
        policy: any policy for one cache. What it reports gets an axis of caches.

    Example:
        >>> import jaxcache as jc
        >>> jc.Independent(jc.MCUCBSC()).solver
        SkipMisfits()
    """

    def init(self, facts: Facts, key: PRNGKeyArray) -> Any:
        return for_each_cache(of_network(self, facts), self.policy.init, key)

    def learn(self, facts: Facts, state: Any, observed: Array, hits: Array, length: Scalar) -> Any:
        network = of_network(self, facts)
        observed = network.cached > 0
        if facts.feedback == "full":
            observed |= facts.available
            hits = network.topology.coverage.over_reach(hits)
        else:
            hits = network.served(hits)

        def learn(cache: Array, state: Any, observed: Array, hits: Array) -> Any:
            return self.policy.learn(network.at(cache), state, observed, hits, length)

        return jax.vmap(learn)(jnp.arange(network.caches), state, observed, hits)

    def report(self, facts: Facts, state: Any) -> dict[str, Any]:
        network = of_network(self, facts)

        def report(cache: Array, state: Any) -> dict[str, Any]:
            return self.policy.report(network.at(cache), state)

        return jax.vmap(report)(jnp.arange(network.caches), state)

    def decisions(
        self, facts: NetworkFacts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> Decision:
        def decide(facts: Facts, key: PRNGKeyArray, state: Any, cached: Array) -> Decision:
            return decision(self.policy, facts, state, key, period, cached)

        return for_each_cache(facts, decide, key, state, cached)


def is_joint(policy: Policy) -> bool:
    """Whether it is a `JointPolicy`, or a wrapper around one."""
    return isinstance(policy, JointPolicy) or (
        isinstance(policy, Wrapper) and is_joint(policy.policy)
    )


def of_network(policy: JointPolicy, facts: Facts) -> NetworkFacts:
    if not isinstance(facts, NetworkFacts):
        raise needs_network(policy)
    return facts


def needs_network(policy: Policy) -> InputError:
    wraps = isinstance(policy, AtEachCache)
    alone = f"run {vars(policy)['policy']!r:.60} itself" if wraps else "subclass jc.Policy"
    return InputError(
        f"{type(policy).__name__} is a policy for a network, and this is one cache. Give a "
        f"network, such as jc.Network.ring(scenario) or --caches 4, or {alone}."
    )
