"""What a simulation can tell a policy, and the wrappers that the policy needs there."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxcache.model.demand import Phase
from jaxcache.model.scenario import Scenario
from jaxcache.model.system import Foresight
from jaxcache.model.topology import SeveralCaches
from jaxcache.model.world import World
from jaxcache.policies.facts import Facts
from jaxcache.policies.network_facts import NetworkFacts
from jaxcache.policies.policy import Policy
from jaxcache.policies.starts import Prior, by_position
from jaxcache.policies.wrappers import DecidesOnChange, with_start

Rates = Float[Array, "*regions files"]


def facts_at(
    scenario: Scenario,
    policy: Policy,
    world: World,
    phase: Phase,
    period: Scalar,
    hindsight: Rates | None = None,
) -> Facts:
    """All that a policy may be told at `period`. Its predictions are zeros, until it decides."""
    demand = scenario.demand
    max_users, topology = world.max_users, world.topology
    if not _knows_theta(policy):
        max_users = demand.max_users_before(world, period)
        topology = demand.topology_before(world, period)
    predictions = None if scenario.predictions is None else jnp.zeros(world.requests_shape)
    known = {
        "sizes": world.sizes,
        "capacity": world.capacity,
        "max_users": max_users,
        "cost_weight": jnp.asarray(scenario.cost_weight, float),
        "horizon": world.horizon.astype(float),
        "skew": None if scenario.skew is None else jnp.asarray(scenario.skew, float),
        "mean_users": jnp.asarray(demand.mean_users(world.max_users), float),
        "demand": (phase.rates if hindsight is None else hindsight) / world.max_users,
        "feedback": scenario.feedback,
        "features": world.features,
        "available": world.available(period),
        "fractional": scenario.fractional,
        "own_values": world.own_values,
        "own_load_costs": world.own_load_costs,
        "price_scale": world.price_scale,
        "foresight": Foresight(predictions, scenario.context_at(world, period)),
        # A start of one file a period could take all of a demand that ends.
        "default_start": "single" if demand.length is None else "packed",
        "free_to_load": (demand.unscored > 0) & world.available(demand.unscored),
    }
    if isinstance(topology, SeveralCaches):
        nothing = jnp.zeros(world.cached_shape, bool)
        return NetworkFacts(**known, topology=topology, cached=nothing)
    return Facts(**known)


def _knows_theta(policy: Policy) -> bool:
    """Whether it is given θ, or estimates of it. Those are shares of the whole run's U."""
    parts = jax.tree.leaves(policy, is_leaf=lambda part: isinstance(part, Prior))
    return "demand" in policy.told or any(isinstance(part, Prior) for part in parts)


def wrapped(policy: Policy, scenario: Scenario, world: World, facts: Facts) -> Policy:
    """The policy as the loop runs it. `facts` are those that it is told."""
    policy = by_position(policy, world.order)
    if "demand" in policy.told or scenario.demand.first_requests is not None:
        policy = DecidesOnChange(policy, scenario.demand)
    return with_start(policy, facts)


def hindsight_for(policy: Policy, scenario: Scenario, world: World, first: Phase) -> Rates | None:
    """Each file's expected requests a period over the whole horizon, if the policy is told that.

    Those of a warm-up do not count.
    """
    if "hindsight" not in policy.told:
        return None
    demand = scenario.demand

    def share(period: Scalar, phase: Phase) -> Rates:
        if demand.sampled:  # Given requests leave the warm-up out by their `scored_share`.
            period = jnp.maximum(period, demand.unscored + 1)
        length = jnp.maximum(jnp.minimum(phase.end, world.horizon + 1) - period, 0)
        return demand.average_periods(period, length) / world.horizon * phase.rates

    def add_next(carry: tuple[Phase, Rates]) -> tuple[Phase, Rates]:
        before, total = carry
        phase = demand.phase(world, before.end, before)
        return phase, total + share(before.end, phase)

    start = (first, share(jnp.int32(1), first))
    if not demand.drifts:
        return start[1] * demand.scored_share(world.horizon)
    return jax.lax.while_loop(lambda carry: carry[0].end <= world.horizon, add_next, start)[1]
