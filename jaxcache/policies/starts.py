"""How the UCB family comes to have an estimate for every file."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcache import checks
from jaxcache.backend.arrays import Numbers
from jaxcache.errors import InputError
from jaxcache.spec.parameters import Component, parameter

T = TypeVar("T")


def _estimates(demand: Any) -> Numbers:
    checks.unlabelled("Prior's demand", demand)
    return checks.numbers("Prior's demand", demand, 0, 1)


class Prior(Component):
    """A start from estimates, for the UCB family.

    Args:
        demand: [files] θ, in your order of files.
        periods: each file counts as seen for so many periods.
    """

    demand: Numbers = eqx.field(converter=_estimates, metadata={"list": True})
    periods: float = parameter(1, above=0)


class NamedStart(Component, public=False):
    """The start "single" or "packed", as a pytree without leaves."""

    name: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return repr(self.name)


def as_start(start: Any) -> Prior | NamedStart | None:
    if isinstance(start, Prior | NamedStart | None):
        return start
    if isinstance(start, str) and start in ("single", "packed"):
        return NamedStart(start)
    raise InputError(f"start is {start!r:.60}. Give 'single', 'packed' or Prior(demand, periods).")


def by_position(policy: T, order: Array) -> T:
    """The policy with its prior estimates in an experiment's order of files."""

    def reorder(part: object) -> object:
        if not isinstance(part, Prior):
            return part
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float)[order] if jnp.ndim(leaf) else leaf, part
        )

    return jax.tree.map(reorder, policy, is_leaf=lambda part: isinstance(part, Prior))
