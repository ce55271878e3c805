"""One learner for all the caches, which choose in turn."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxcache import checks
from jaxcache.backend.sums import sum_rows
from jaxcache.errors import InputError
from jaxcache.policies.adaptive import AdaptiveUCB, Memories, Mixture
from jaxcache.policies.counting import CountingPolicy, Counts
from jaxcache.policies.decisions import Decision, decision
from jaxcache.policies.facts import Facts, packing_of
from jaxcache.policies.joint import AtEachCache, of_network
from jaxcache.policies.network_facts import NetworkFacts, for_each_cache, for_share, key_of
from jaxcache.policies.no_regret import FTPL, Leader
from jaxcache.policies.paper import Informed
from jaxcache.policies.policy import Policy
from jaxcache.policies.turns import ROUNDS, Turn, in_turn
from jaxcache.solvers.solver import Solver

View = Callable[[Turn], tuple[Facts, Any]]  # The facts and the state with which a cache decides.


class _Additive(NamedTuple):
    """The fields of a state that add up over regions. Any other is averaged over the users."""

    requests: tuple[str, ...]
    periods: tuple[str, ...] = ()  # A region's period counts as its share of the users.


_ADDITIVE: dict[type, _Additive] = {
    Counts: _Additive(("hits",), ("periods",)),
    Leader: _Additive(("requests", "variation")),
    Memories: _Additive(("hits",), ("exposure",)),
    Mixture: _Additive(("hits", "requests"), ("periods",)),
}


class Coordinated(AtEachCache):
    """One learner sees every hit with its region, and the caches choose in turn.

    Each cache scores a file by the value that holding it adds to what the other caches hold. With
    `Informed` that is the greedy placement of femtocaching (Golrezaei et al., INFOCOM 2012). It
    places whole files, even in a fractional scenario.

    Args:
        policy: `Informed`, `BestFixed`, `AdaptiveUCB`, `FTPL` or a `CountingPolicy`.
        pooled: whether a file's estimate rests on the counts of all regions, or only on those of
            the regions in question. By default it does, unless the regions differ in popularity.

    Raises:
        InputError: for any other policy, as its state may not add up over regions.

    Example:
        >>> import jaxcache as jc
        >>> jc.Coordinated(jc.AdaptiveUCB())
        Coordinated(AdaptiveUCB(Every(10)))
    """

    pooled: bool | None = eqx.field(default=None, static=True, kw_only=True)

    def __init__(self, policy: Policy, *, pooled: bool | None = None) -> None:
        super().__init__(policy)
        if not isinstance(policy, Informed | CountingPolicy | AdaptiveUCB | FTPL):
            raise _not_counting(policy)
        self.pooled = None if pooled is None else checks.flag("Coordinated's pooled", pooled)

    def init(self, facts: Facts, key: PRNGKeyArray) -> Any:
        """A learner keeps counts for each region."""
        network = of_network(self, facts)
        if isinstance(self.policy, Informed):
            return for_each_cache(_whole_files(network), self.policy.init, key)
        state = _for_each_region(network, lambda facts: self.policy.init(facts, key))
        if type(state) not in _ADDITIVE:
            raise _not_counting(self.policy)
        return state

    def learn(self, facts: Facts, state: Any, observed: Array, hits: Array, length: Scalar) -> Any:
        if isinstance(self.policy, Informed):
            return state

        def learn(facts: Facts, state: Any, observed: Array, hits: Array) -> Any:
            return self.policy.learn(facts, state, observed, hits, length)

        return _for_each_region(of_network(self, facts), learn, state, observed, hits)

    def report(self, facts: Facts, state: Any) -> dict[str, Any]:
        if isinstance(self.policy, Informed):
            return {}
        return _for_each_region(of_network(self, facts), self.policy.report, state)

    def decisions(
        self, facts: NetworkFacts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> Decision:
        informed = isinstance(self.policy, Informed)
        pooled = not facts.regional if self.pooled is None else self.pooled
        view = _known(_whole_files(facts), state) if informed else _estimated(facts, state, pooled)

        def choose(turn: Turn) -> tuple[Array, Decision]:
            own_facts, own = view(turn)
            own_key = key_of(turn.number, key)
            found = decision(self.policy, own_facts, own, own_key, period, cached[turn.cache])
            pairs = zip(jax.tree.leaves(own), jax.tree.leaves(found.state), strict=True)
            if not informed and any(old is not new for old, new in pairs):
                raise _not_counting(self.policy)
            if found.cached.dtype != bool:
                raise InputError(
                    f"Coordinated places whole files, and {type(self.policy).__name__} returns "
                    "fractions. Use Independent, or write a JointPolicy."
                )
            return found.cached & facts.available, found

        chosen, each = in_turn(facts.topology, cached, choose, ROUNDS if informed else 1)
        return each._replace(cached=chosen, state=each.state if informed else state)


class _Weighted(Solver, public=False):
    """Multiplies the scores by `weights`, and leaves out the files whose weight is 0."""

    solver: Solver
    weights: Float[Array, " files"]

    def solve(self, scores: Array, sizes: Array, capacity: Array, key: Array) -> Array:
        scores = jnp.where(self.weights > 0, scores * self.weights, -jnp.inf)
        return self.solver.solve(scores, sizes, capacity, key)


def _weighted(facts: Facts, weights: Array) -> Facts:
    packing = packing_of(facts)
    packing = packing._replace(solver=_Weighted(packing.solver, weights))
    return dataclasses.replace(facts, packing=packing)


def _whole_files(network: NetworkFacts) -> NetworkFacts:
    return dataclasses.replace(network, fractional=False)


def _known(network: NetworkFacts, states: Any) -> View:
    def view(turn: Turn) -> tuple[Facts, Any]:
        assert network.demand is not None
        facts = network.at(turn.cache)
        demand = turn.worth(network.demand)  # The gains are in it, and so not in the values.
        own_demand = demand * (network.max_users / facts.max_users)
        facts = dataclasses.replace(facts, demand=own_demand, own_values=network.own_values)
        state = jax.tree.map(lambda rows: rows[turn.cache], states)
        return _weighted(facts, (demand > 0).astype(float)), state

    return view


def _estimated(network: NetworkFacts, states: Any, pooled: bool) -> View:
    """A cache scores a file as if for all its users, times the share of that which it would add."""
    additive = _ADDITIVE[type(states)]

    def by_share(rows: Array) -> Array:
        return jax.vmap(jnp.multiply)(network.shares, rows.astype(float))

    by_region = {
        name: rows if name in additive.requests else by_share(rows)
        for name, rows in states._asdict().items()
    }
    everywhere = jax.tree.map(sum_rows, by_region)

    def view(turn: Turn) -> tuple[Facts, Any]:
        facts = network.at(turn.cache)
        share = facts.max_users / network.max_users
        own = dict(everywhere)
        if not pooled:
            for name in additive.requests + additive.periods:
                own[name] = turn.total(by_region[name])
        for name in additive.periods:
            own[name] = own[name] / share
        weights = turn.worth(network.shares[:, None]) / share
        return _weighted(facts, weights), type(states)(**own)

    return view


def _for_each_region(network: NetworkFacts, function: Callable[..., Any], *rows: Any) -> Any:
    def own(share: Array, demand: Any, predictions: Any, *row: Any) -> Any:
        facts = for_share(
            network,
            share,
            capacity=network.capacity.max(),
            demand=None if demand is None else demand / jnp.where(share > 0, share, 1),
            foresight=network.foresight._replace(predictions=predictions),
        )
        return function(facts, *row)

    return jax.vmap(own)(network.shares, network.demand, network.foresight.predictions, *rows)


def _not_counting(policy: Policy) -> InputError:
    name = type(policy).__name__
    return InputError(
        "Coordinated takes Informed, AdaptiveUCB, FTPL or a CountingPolicy whose state is just "
        f"its Counts, and not {name}. Use Independent({name}(...)), or write a JointPolicy."
    )
