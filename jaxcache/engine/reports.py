"""What a policy's `report` returns: its size, and which of its axes are files."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.backend import platform, rng
from jaxcache.engine import knowledge
from jaxcache.engine.agent import Agent, facts_for, make_agent
from jaxcache.errors import InputError
from jaxcache.model import system
from jaxcache.model.demand import Phase
from jaxcache.model.scenario import Scenario
from jaxcache.model.world import World
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Policy
from jaxcache.policies.starts import by_position
from jaxcache.policies.strategy import Strategy
from jaxcache.spec.parameters import as_leaves


def reported(policy: Policy, facts: Facts, world: World, agent: Agent) -> dict[str, Array]:
    """What `report` returns, checked. Files are in the experiment's order."""
    facts = facts_for(policy, facts, world, agent, agent.last_switch)[0]
    facts = dataclasses.replace(facts, foresight=facts.foresight._replace(predictions=None))
    reports = by_position(policy, world.order).report(facts, agent.state)
    method = f"{type(policy).__name__}.report"
    if not isinstance(reports, dict) or not all(isinstance(name, str) for name in reports):
        raise InputError(f"{method} returned {reports!r:.60}. Return a dict of arrays by name.")
    for name, value in reports.items():
        if not eqx.is_array_like(value):
            raise InputError(f"{method} returned {value!r:.60} as {name!r}. Return an array.")
    return {name: jnp.asarray(value) for name, value in reports.items()}


def in_user_order(
    reports: dict[str, Array], scenario: Scenario, policy: Policy, world: World
) -> dict[str, Array]:
    """The reports, with each axis of files in the user's order.

    An axis of files is one that grows with the catalogue. Another may be as long by chance.
    """
    files = len(world.order)
    if not any(files in report.shape for report in reports.values()):
        return reports
    larger = _shapes_with_one_more_file(scenario, policy, world)
    ordered = dict(reports)
    for name, report in reports.items():
        for axis, length in enumerate(report.shape):
            if length == files and (larger is None or larger[name][axis] != files):
                ordered[name] = world.in_user_order(ordered[name], axis)
    return ordered


def values_reported(scenario: Scenario, policy: Strategy) -> int:
    """How many numbers a run reports at each checkpoint."""
    if not isinstance(policy, Policy) or type(policy).report is Policy.report:
        return 0
    reports = eqx.filter_eval_shape(_reports_of_any_world, *as_leaves((scenario, policy)))
    return sum(math.prod(report.shape) for report in reports.values())


@eqx.filter_jit
def _reports_of_any_world(scenario: Scenario, policy: Policy) -> dict[str, Array]:
    # Naming a platform leaves JAX's devices alone, which the client of a cluster must.
    with platform.tracing_for(platform.PLAIN_CPU):
        world = system.make_world(scenario, rng.as_key(np.zeros(2, np.uint32)), 1)
        return _first_reports(scenario, policy, world)


def _first_reports(scenario: Scenario, policy: Policy, world: World) -> dict[str, Array]:
    first = jnp.int32(1)
    phase = Phase(jnp.zeros(world.requests_shape), None, first)  # type: ignore[arg-type]
    facts = knowledge.facts_at(scenario, policy, world, phase, first)
    agent = make_agent(by_position(policy, world.order), facts, world)
    return reported(policy, facts, world, agent)


def _shapes_with_one_more_file(
    scenario: Scenario, policy: Policy, world: World
) -> dict[str, tuple[int, ...]] | None:
    """None for a policy that is written for just so many files, and fails with more."""
    probe = functools.partial(_first_reports, scenario, policy)
    try:
        reports = jax.eval_shape(lambda: probe(world.with_one_more_file()))
    except (TypeError, ValueError, AssertionError):
        return None
    return {name: report.shape for name, report in reports.items()}
