"""Policies around a policy. They add what is special to some, so that the loop need not know it."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxcache.backend.loops import select
from jaxcache.backend.periods import NEVER, whole_periods
from jaxcache.model.demand import Demand
from jaxcache.policies.decisions import Decision, decision, same_form
from jaxcache.policies.facts import Facts, packing_of
from jaxcache.policies.policy import Policy
from jaxcache.policies.schedules import Schedule


class Wrapper(Policy, public=False):
    """It does all that `policy` does, with the same schedule, solver and knowledge."""

    policy: Policy

    solver: ClassVar[Any] = property(lambda self: self.policy.solver)  # type: ignore[misc]
    told: ClassVar[Any] = property(lambda self: self.policy.told)

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    @property
    def schedule(self) -> Schedule:
        return self.policy.schedule

    def init(self, facts: Facts, key: PRNGKeyArray) -> Any:
        return self.policy.init(facts, key)

    def learn(self, facts: Facts, state: Any, observed: Array, hits: Array, length: Scalar) -> Any:
        learnt = self.policy.learn(facts, state, observed, hits, length)
        return same_form(self.policy, "learn", state, learnt)

    def report(self, facts: Facts, state: Any) -> dict[str, Any]:
        return self.policy.report(facts, state)

    def start_periods(self, facts: Facts) -> int:
        return self.policy.start_periods(facts)

    def decide(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Any]:
        return decision(self.policy, facts, state, key, period, cached).passed_on()


class _AfterStart(Schedule, public=False):
    """Every period for the first `periods`, and then the `later` schedule."""

    periods: int | Scalar
    later: Schedule

    def gap(self, period: Scalar) -> Scalar:
        return jnp.where(period <= self.periods, 1, self.later.gap(period))


class SingleStart(Wrapper, public=False):
    """Each of the first `periods` caches one file alone, or nothing if that file is too large."""

    periods: int | Scalar

    def __init__(self, policy: Policy, periods: int | Scalar) -> None:
        self.policy = policy
        self.periods = periods

    @property
    def schedule(self) -> Schedule:
        return _AfterStart(self.periods, self.policy.schedule)

    def decide(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Any]:
        later = decision(self.policy, facts, state, key, period, cached)
        packing = packing_of(facts)
        in_turn = jnp.arange(facts.files) == period.astype(int) - 1
        alone = in_turn & (packing.sizes.astype(jnp.int32) <= packing.capacity[..., None])
        first = Decision(alone, state, later.threshold, jnp.zeros(()), jnp.int32(0))
        return select(period <= self.periods, first, later).passed_on()


class _UntilChange(Schedule, public=False):
    """The `usual` schedule, cut short where what the policy is `told` changes."""

    usual: Schedule
    demand: Demand
    told: tuple[str, ...] = eqx.field(static=True)

    def gap(self, period: Scalar) -> Scalar:
        length = whole_periods(self.usual.gap(period))
        now = period.astype(jnp.int32)
        change = self.demand.next_new_file(now)
        if "demand" in self.told and "hindsight" not in self.told:
            change = jnp.minimum(change, self.demand.next_change(now))
        watches = (length >= NEVER) | ("demand" in self.told)
        return jnp.where(watches, jnp.minimum(length, change - now), length)


class DecidesOnChange(Wrapper, public=False):
    """A policy that chooses once, or by the true demand, chooses again when its facts change.

    The times of those changes stay here, since a learner must not know them.
    """

    demand: Demand

    def __init__(self, policy: Policy, demand: Demand) -> None:
        self.policy = policy
        self.demand = demand

    @property
    def schedule(self) -> Schedule:
        return _UntilChange(self.policy.schedule, self.demand, tuple(self.told))


def with_start(policy: Policy, facts: Facts, longest: Any = None) -> Policy:
    """The policy with the start that it asks for, cut at `longest` periods."""
    periods = policy.start_periods(facts)
    if isinstance(periods, int) and periods == 0:
        return policy
    return SingleStart(policy, periods if longest is None else jnp.minimum(periods, longest))
