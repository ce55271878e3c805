"""A policy at work: what it holds, what it has seen, and when it next decides."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import bits
from jaxcache.backend.bits import Stream
from jaxcache.backend.kernels import kernel
from jaxcache.backend.numerics import count, reduce_each, whole_periods
from jaxcache.core.environment import World
from jaxcache.core.policy import Facts, Policy
from jaxcache.errors import InputError
from jaxcache.solvers.solver import Greedy, SkipMisfits


class Agent(NamedTuple):
    state: Any  # The policy's own.
    cached: Array  # [files]
    requests: Array  # [files] in this epoch so far. The policy sees only those that `switch` passes on.
    last_switch: Array
    next_switch: Array
    log_probability: Array
    faulty: Array  # Whether a score was NaN, or a set was too large.


def make_agent(policy: Policy, facts: Facts, world: World) -> Agent:
    state = policy.init(facts, bits.subkey(world.key, Stream.INIT))
    nothing, first = jnp.zeros(facts.files, jnp.int32), jnp.int32(1)
    return Agent(state, nothing > 0, nothing, first, first, jnp.zeros(()), jnp.bool_(False))


def switch(policy: Policy, facts: Facts, world: World, agent: Agent, period: Array, feedback: str) -> Agent:
    """Learn from the epoch that ends before `period`, and choose the set for the next one."""
    observed = agent.cached | (feedback == "full")
    hits, length = jnp.where(observed, agent.requests, 0), period - agent.last_switch
    learnt = policy.learn(facts, agent.state, observed, hits, length)
    _check_same_form(policy, agent.state, learnt)
    state = jax.tree.map(lambda new, old: jnp.where(length > 0, new, old), learnt, agent.state)

    key, t = bits.subkey(world.key, Stream.SCORE, period), period.astype(float)
    scores = _per_file(policy, "score", policy.score(facts, state, key, t, agent.cached), facts).astype(float)
    solved = policy.solver.solve(scores, world.units, world.room, world.solver_key(period))
    cached = _per_file(policy.solver, "solve", solved, facts).astype(bool)
    faulty = _any_nan(scores)
    if type(policy.solver) not in (Greedy, SkipMisfits):  # These cannot overfill, and the check would slow them.
        load = jnp.where(cached, world.units, 0)
        faulty |= (count(load > world.room) > 0) | (count(load) > world.room)

    starting = period <= policy.start_periods(facts)
    in_turn = (jnp.arange(facts.files) == period - 1) & (world.units <= world.room)
    return Agent(
        state=state,
        cached=jnp.where(starting, in_turn, cached),
        requests=jnp.zeros_like(agent.requests),
        last_switch=period,
        next_switch=period + jnp.where(starting, 1, whole_periods(policy.schedule.gap(t))),
        log_probability=agent.log_probability + jnp.where(starting, 0, policy.log_probability(facts, state, key, t)),
        faulty=agent.faulty | (faulty & ~starting),
    )


@kernel
def _any_nan(scores: Array) -> Array:
    """Outside a kernel, XLA would compute the scores once more for this."""
    return reduce_each(add=jnp.isnan(scores).astype(jnp.int32))[0] > 0


def _per_file(owner: object, method: str, values: Any, facts: Facts) -> Array:
    if values is None or jnp.shape(values) != (facts.files,):
        found = "None" if values is None else f"shape {jnp.shape(values)}"
        raise InputError(f"{type(owner).__name__}.{method} returned {found}. Return shape ({facts.files},).")
    return jnp.asarray(values)


def _check_same_form(policy: Policy, before: Any, after: Any) -> None:
    old, new = (jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(jnp.shape(x))}", s) for s in (before, after))
    if old != new:
        name = type(policy).__name__
        raise InputError(f"{name}.init made the state {old}, but learn returned {new}. Make them the same.")
