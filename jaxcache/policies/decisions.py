"""A policy's decision, checked. What is wrong with it comes back as faults."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Scalar

from jaxcache import checks
from jaxcache.backend.sums import saturating_sum, stable_sum
from jaxcache.errors import InputError
from jaxcache.faults import Fault
from jaxcache.policies import ledger
from jaxcache.policies.facts import Facts, packing_of
from jaxcache.policies.policy import Policy
from jaxcache.policies.strategy import Strategy

_ROUNDING = 1e-4  # By this share, fractions may pass their limits.


class Decision(NamedTuple):
    """A policy's answer, with all that the engine keeps of it."""

    cached: Array
    state: PyTree
    threshold: Array  # The solver's.
    log_probability: Scalar
    faults: Scalar

    def passed_on(self) -> tuple[Array, PyTree]:
        """What a wrapper's `decide` returns, so that the engine gets all of this decision."""
        entry = ledger.Entry(self.cached, self.threshold, self.faults, True, self.log_probability)
        return ledger.answer(entry), self.state


def decision(
    policy: Policy, facts: Facts, state: PyTree, key: PRNGKeyArray, period: Scalar, cached: Array
) -> Decision:
    """`policy.decide`, with what its solver found, and what went wrong in it."""
    name = f"{type(policy).__name__}.decide"
    with ledger.opened() as written:
        answer = policy.decide(facts, state, key, period, cached)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise InputError(
            f"{name} returned {type(answer).__name__}, not a pair. Return (the set, the state)."
        )
    chosen = checks.shaped(f"{name} returned a set with", answer[0], cached.shape)
    threshold = packing_of(facts).threshold
    faults = jnp.int32(0)
    fits = False
    chance = None
    for entry, given in zip(written.entries, written.answers, strict=True):
        faults |= entry.faults
        if entry.threshold.shape == threshold.shape:  # A joint policy may solve for one cache.
            threshold = entry.threshold
        if given is answer[0]:
            chosen, fits, chance = entry.cached, entry.fits, entry.log_probability
    if not fits:
        chosen, more_faults = _checked(chosen, facts)
        faults |= more_faults
    if chance is None:
        chance = jnp.asarray(policy.log_probability(facts, state, key, period), float)
    return Decision(
        chosen, same_form(policy, "decide", state, answer[1]), threshold, chance, faults
    )


def _checked(chosen: Array, facts: Facts) -> tuple[Array, Scalar]:
    """A set as booleans or as fractions, and its faults."""
    faults = Fault.NAN.where(jnp.isnan(chosen))
    if facts.fractional and jnp.issubdtype(chosen.dtype, jnp.floating):
        return jnp.clip(chosen.astype(float), 0, 1), faults | _faults_of_fractions(chosen, facts)
    faults |= Fault.FRACTION.where((chosen != 0) & (chosen != 1))
    chosen = chosen.astype(bool)
    return chosen, faults | _faults_of_set(chosen, facts)


def overfull(cached: Bool[Array, "*caches files"], units: Array, capacity: Array) -> Array:
    """[*caches] whether a set is too large, in whole units."""
    return saturating_sum(jnp.where(cached, units.astype(jnp.int32), 0)) > capacity


def overfull_fractions(
    fractions: Float[Array, "*caches files"], sizes: Array, capacity: Any
) -> Array:
    return stable_sum(fractions * sizes) > (1 + _ROUNDING) * capacity


def out_of_range(fractions: Any) -> Any:
    return (fractions < -_ROUNDING) | (fractions > 1 + _ROUNDING)


def _faults_of_set(chosen: Array, facts: Facts) -> Scalar:
    packing = packing_of(facts)
    too_much = overfull(chosen, packing.sizes, packing.capacity)
    return Fault.OVERFULL.where(too_much) | Fault.EVERY_FILE.where(too_much & chosen.all())


def _faults_of_fractions(fractions: Array, facts: Facts) -> Scalar:
    too_much = overfull_fractions(fractions, facts.sizes, facts.capacity)
    return Fault.OVERFULL.where(too_much) | Fault.RANGE.where(out_of_range(fractions))


def same_form(policy: Strategy, method: str, before: PyTree, after: PyTree) -> PyTree:
    """`after`, if it has the shapes and types of the state `before`."""
    first, later = checks.form(before), checks.form(after)
    if first != later:
        maker = "init_shared" if method in ("update_shared", "on_eviction") else "init"
        raise InputError(
            f"{type(policy).__name__}.{maker} made the state {first}, but {method} returned "
            f"{later}. Make them the same."
        )
    return after
