"""Which scenarios or policies can share a batch, and how they become one pytree."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcache.model.demand import Demand
from jaxcache.model.predictions import PredictedCounts
from jaxcache.model.scenario import Scenario
from jaxcache.policies.schedules import Schedule
from jaxcache.spec.opaque import is_key
from jaxcache.spec.parameters import as_leaves
from jaxcache.store.digests import digest

T = TypeVar("T")

# A batch has one of each, so that its runs keep in step and can share their requests.
_TIMING = (Schedule, Demand, PredictedCounts)


class Stack(NamedTuple):
    """Several pytrees of one form. Each leaf is in one of these, and None in the others."""

    stacked: PyTree
    shared: PyTree
    static: PyTree


def form(tree: Any) -> Hashable:
    """Equal for pytrees that differ only in their numbers."""
    leaves, structure = jax.tree.flatten(as_leaves(tree))
    return structure, *(_shape_or_value(leaf) for leaf in leaves)


def _shape_or_value(leaf: Any) -> Hashable:
    return (leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf


def contents(tree: Any) -> tuple:
    """The form, and a digest of each array. They are equal for equal pytrees."""
    arrays = [leaf for leaf in jax.tree.leaves(as_leaves(tree)) if eqx.is_array(leaf)]
    arrays = [jax.random.key_data(array) if is_key(array) else array for array in arrays]
    return form(tree), *(digest(array.tobytes()) for array in arrays)


def batch_key(part: Any) -> Hashable:
    """Equal for scenarios, or policies, that differ only in numbers that are stacked."""
    part = as_leaves(part)
    return form(part), contents(eqx.filter(part, _shared(part)))


def stack(parts: Sequence[Any]) -> Stack:
    """Parts that have one `batch_key`. They share the leaves that it covers."""
    distinct = {id(part): part for part in parts}
    rows = np.array([list(distinct).index(id(part)) for part in parts])
    first, *others = as_leaves(list(distinct.values()))
    arrays, static = eqx.partition(first, eqx.is_array)
    mask = _shared(first)

    def together(is_shared: bool, *leaves: Any) -> Any:
        if is_shared or not eqx.is_array(leaves[0]):
            return None
        return (jax.numpy if is_key(leaves[0]) else np).stack(leaves)[rows]

    shared = jax.tree.map(lambda keep, leaf: leaf if keep else None, mask, arrays)
    return Stack(jax.tree.map(together, mask, first, *others), shared, static)


def _shared(part: Any) -> Any:
    """Marks the leaves that are not stacked: those of timing, and a scenario's large matrices."""

    def mark(node: Any) -> Any:
        if isinstance(node, _TIMING):
            return jax.tree.map(lambda _: True, node)
        return isinstance(part, Scenario) and np.ndim(node) > 1

    return jax.tree.map(mark, part, is_leaf=lambda node: isinstance(node, _TIMING))


def groups(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    items = list(items)
    if len(items) == 1:  # The key of a long log takes a while.
        return [items]
    found = defaultdict(list)
    for item in items:
        found[key(item)].append(item)
    return list(found.values())
