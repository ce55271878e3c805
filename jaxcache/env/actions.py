"""From an agent's action to what the caches hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar, Shaped

from jaxcache import checks
from jaxcache.backend import platform, rng
from jaxcache.backend.rng import Stream
from jaxcache.backend.sums import stable_sum
from jaxcache.errors import InputError
from jaxcache.model.world import World
from jaxcache.policies.decisions import out_of_range, overfull, overfull_fractions
from jaxcache.solvers.search import NO_THRESHOLD
from jaxcache.solvers.solver import SkipMisfits, Solver, by_ranking, solution

Holdings = Shaped[Array, "*caches files"]


def checked(action: object, shape: tuple[int, ...], fractional: bool = False) -> Any:
    """The action as an array. Its values can be checked only where they are not traced."""
    checks.unlabelled("action", action)
    floats = "fractions from 0 to 1" if fractional else "float scores"
    advice = f"Give booleans or {floats}, of shape {shape}."
    try:
        array = (jnp if checks.traced(action) else np).asarray(action)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(
        jnp.issubdtype(array.dtype, kind) for kind in (jnp.bool_, jnp.integer, jnp.floating)
    ):
        raise InputError(f"action is {action!r:.60}. {advice}")
    if array.shape != shape:
        raise InputError(f"action has shape {array.shape}. {advice}")
    if not checks.traced(array) and len(bad := np.argwhere(meaningless(array, fractional))):
        raise InputError(
            f"action{bad[0].tolist()} is {array[*bad[0]]}. {advice} Integers must be 0 or 1."
        )
    return array


def narrowed(scores: Any, solver: Solver) -> Any:
    """Float64 scores as float32 ones that mean the same to the solver, where JAX needs that."""
    if scores.dtype != np.float64 or platform.x64():
        return scores
    finite = np.isfinite(scores)
    if by_ranking(solver):
        places = np.unique(scores, return_inverse=True)[1].reshape(scores.shape)
        return np.where(finite, places, scores).astype(np.float32)
    _, exponent = np.frexp(np.abs(scores).max(where=finite, initial=0))
    if abs(exponent) > 60:  # Sums would overflow, or scores would round to 0.
        scores = np.ldexp(scores, -exponent)
    return scores.astype(np.float32)


def meaningless(action: Holdings, fractional: bool) -> Bool[Array, "*caches files"]:
    """Scores that are NaN, fractions out of range, and integers that are no booleans."""
    if not _are_floats(action):
        return (action != 0) & (action != 1)
    return (action != action) | (fractional & out_of_range(action))


def carry_out(
    action: Holdings, solver: Solver, world: World, held: Holdings, period: Scalar
) -> tuple[Holdings, Scalar]:
    """What an action leads to, and whether it asked for more than fits."""
    available = world.available(period)
    if held.dtype != bool:
        return _scaled_to_fit(jnp.where(available, jnp.clip(action.astype(float), 0, 1), 0), world)
    if _are_floats(action):
        scores = jnp.where(available, action.astype(float), -jnp.inf)
        asked = _solve(solver, scores, world, period) & available
        if by_ranking(solver):
            return asked, jnp.bool_(False)
    else:
        asked = (action != 0) & available
    # All of a set that fits is taken. Of any other, the files that are held come first.
    cut_down = _solve(SkipMisfits(), jnp.where(asked, 1.0 + held, -jnp.inf), world, period)
    return cut_down, overfull(asked, world.units, world.capacity_units).any()


def _scaled_to_fit(fractions: Holdings, world: World) -> tuple[Holdings, Scalar]:
    too_much = overfull_fractions(fractions, world.sizes, world.capacity)
    scale = jnp.where(too_much, world.capacity / stable_sum(fractions * world.sizes), 1)
    return scale[..., None] * fractions, too_much.any()


def _are_floats(action: Array) -> bool:
    return jnp.issubdtype(action.dtype, jnp.floating)


def _solve(
    solver: Solver, scores: Float[Array, "*caches files"], world: World, period: Scalar
) -> Bool[Array, "*caches files"]:
    def for_cache(scores: Array, capacity: Array, key: Array) -> Array:
        return solution(solver, scores, world.units, capacity, key, NO_THRESHOLD).chosen

    key = world.solver_key(period)
    if not world.topology.caches:
        return for_cache(scores, world.capacity_units, key)
    keys = jax.vmap(lambda cache: rng.subkey(key, Stream.SOLVER, cache))(jnp.arange(len(scores)))
    return jax.vmap(for_cache)(scores, world.capacity_units, keys)
