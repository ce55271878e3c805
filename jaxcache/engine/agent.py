"""The first half of the engine: the agent learns from its feedback, and picks what to hold."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, Scalar, Shaped

from jaxcache.backend import rng
from jaxcache.backend.loops import select
from jaxcache.backend.periods import whole_periods
from jaxcache.backend.rng import Stream
from jaxcache.model.system import Foresight
from jaxcache.model.world import World
from jaxcache.policies.decisions import decision, same_form
from jaxcache.policies.facts import Facts, Packing, only
from jaxcache.policies.network_facts import NetworkFacts
from jaxcache.policies.policy import Policy
from jaxcache.solvers.search import NO_THRESHOLD


class Agent(NamedTuple):
    state: PyTree  # The policy's own.
    cached: Shaped[Array, "*caches files"]  # Booleans, or fractions if the policy returns those.
    requests: Int[Array, "*regions files"]  # In this epoch so far, hits and misses alike.
    last_switch: Scalar
    next_switch: Scalar
    threshold: Int[Array, "*caches"]  # The solver's.
    log_probability: Scalar
    faults: Scalar


def make_agent(policy: Policy, facts: Facts, world: World) -> Agent:
    """The agent before period 1."""
    first = jnp.int32(1)
    agent = Agent(
        state=None,
        cached=jnp.zeros(world.cached_shape, bool),
        requests=jnp.zeros(world.requests_shape, jnp.int32),
        last_switch=first,
        next_switch=first,
        threshold=jnp.full(world.topology.caches, NO_THRESHOLD),
        log_probability=jnp.zeros(()),
        faults=jnp.int32(0),
    )
    facts, key = facts_for(policy, facts, world, agent, first)
    agent = agent._replace(state=policy.init(facts, rng.subkey(world.key, Stream.INIT)))
    if not facts.fractional:
        return agent
    return agent._replace(cached=agent.cached.astype(_type_held(policy, facts, agent, key)))


def _type_held(policy: Policy, facts: Facts, agent: Agent, key: PRNGKeyArray) -> Any:
    """Whether a policy returns fractions or a mask. It is given the same as `cached`."""

    def given(dtype: type) -> Any:
        cached = agent.cached.astype(dtype)
        decide = functools.partial(decision, policy, facts, agent.state, key, jnp.ones(()), cached)
        return jax.eval_shape(decide).cached.dtype

    try:
        return given(bool)
    except TypeError:  # Its code needs fractions.
        return given(float)


def act(
    policy: Policy,
    facts: Facts,
    world: World,
    agent: Agent,
    period: Scalar,
    foresee: Callable[[Scalar], Foresight],
) -> Agent:
    """Learn from the epoch that ends before `period`, and choose what to hold in the next one.

    `foresee(length)` gives what is known of that epoch.
    """
    t = period.astype(float)
    coming = whole_periods(policy.schedule.gap(t))
    facts = dataclasses.replace(facts, foresight=foresee(coming))
    facts, key = facts_for(policy, facts, world, agent, period)

    observed = observed_files(world, agent.cached, facts.available, facts.feedback)
    hits = jnp.where(observed, agent.requests, 0)
    length = period - agent.last_switch
    learnt = policy.learn(facts, agent.state, observed, hits, length)
    state = select(length > 0, same_form(policy, "learn", agent.state, learnt), agent.state)

    found = decision(policy, facts, state, key, t, agent.cached)
    cached = found.cached.astype(agent.cached.dtype)
    return Agent(
        state=found.state,
        cached=jnp.where(facts.available, cached, jnp.zeros_like(cached)),
        requests=jnp.zeros_like(agent.requests),
        last_switch=period,
        next_switch=period + coming,
        threshold=found.threshold,
        log_probability=agent.log_probability + found.log_probability,
        faults=agent.faults | found.faults,
    )


def observed_files(world: World, cached: Array, available: Array | bool, feedback: str) -> Array:
    """[*regions, files] the files whose requests are seen."""
    covered = world.topology.covered(cached).astype(bool)
    return covered | available if feedback == "full" else covered


def facts_for(
    policy: Policy, facts: Facts, world: World, agent: Agent, period: Scalar
) -> tuple[Facts, PRNGKeyArray]:
    """The facts that this policy gets at `period`, with its solver, and its key."""
    key = rng.subkey(world.key, Stream.SCORE, period)
    salt = jax.random.key_data(key) ^ jax.random.key_data(world.solver_key(period))
    packing = Packing(policy.solver, world.units, world.capacity_units, agent.threshold, salt)
    facts = dataclasses.replace(only(policy.told, facts), packing=packing)
    if isinstance(facts, NetworkFacts):
        facts = dataclasses.replace(facts, cached=agent.cached)
    return facts, key
