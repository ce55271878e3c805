"""Solvers turn a score for each file into a cached set, aiming at the largest Σ S_f · score_f."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcache import checks
from jaxcache.backend import platform
from jaxcache.errors import InputError
from jaxcache.solvers import knapsack, search, sorting
from jaxcache.solvers.search import NO_THRESHOLD, Solution
from jaxcache.spec.parameters import Component


class Solver(Component):
    """A rule for filling the cache. A subclass defines `solve`."""

    @abc.abstractmethod
    def solve(self, scores: Array, sizes: Array, capacity: Array, key: Array) -> Array:
        """Choose the files to cache.

        Args:
            scores: [files] each file's worth per unit of size. A file with −∞ is never cached.
            sizes: [files] int32, in whole units of `Scenario.unit`. They are uint32 in a catalogue
                whose total size may overflow 32 bits.
            capacity: int32, in the same units.
            key: fresh at each decision, for ties.

        Returns:
            [files] booleans, for a set that fits.
        """

    def capacity_limit(self, files: int) -> int | None:
        """The largest capacity, in units, that this solver takes with so many files, or None."""
        return None


class _ByRanking(Solver, public=False):
    skip_misfits: ClassVar[bool]

    def solve(self, scores: Array, sizes: Array, capacity: Array, key: Array) -> Array:
        scores, *_ = as_arrays(scores, sizes, capacity)
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        return self.pack(scores, sizes, capacity, key, NO_THRESHOLD).chosen

    def pack(self, scores: Array, sizes: Any, capacity: Any, key: Array, last: Any) -> Solution:
        method = sorting if platform.current().fixed_length else search
        may_overflow = getattr(sizes, "dtype", None) == jnp.uint32
        problem = as_arrays(scores, sizes, capacity)
        return method.pack(
            *problem, key, last, skip_misfits=self.skip_misfits, may_overflow=may_overflow
        )


class Greedy(_ByRanking):
    """The paper's solver: take files by descending score, and stop at the first that does not fit.

    A file larger than the cache blocks nothing, and ties break at random.

    Example:
        >>> import jax, jaxcache as jc
        >>> jc.Greedy().solve([3.0, 2.0, 1.0], [2, 2, 1], 3, jax.random.key(0)).tolist()
        [True, False, False]
    """

    skip_misfits: ClassVar[bool] = False


class SkipMisfits(_ByRanking):
    """Take files by descending score, and go on past those that do not fit.

    Example:
        >>> import jax, jaxcache as jc
        >>> jc.SkipMisfits().solve([3.0, 2.0, 1.0], [2, 2, 1], 3, jax.random.key(0)).tolist()
        [True, False, True]
    """

    skip_misfits: ClassVar[bool] = True


class Exact(Solver):
    """The 0/1 knapsack optimum: the largest Σ S_f · score_f within the capacity.

    It takes a capacity of up to 65,536 units, and files × capacity of up to 2²⁴.
    """

    def capacity_limit(self, files: int) -> int:
        return knapsack.capacity_limit(files)

    def solve(self, scores: Array, sizes: Array, capacity: Array, key: Array) -> Array:
        check_capacity(self, len(sizes), capacity)
        return knapsack.in_random_order(knapsack.best_set, *as_arrays(scores, sizes, capacity), key)


def by_ranking(solver: Solver) -> bool:
    """Whether a solver reads only the order of the scores. If so, it also never overfills."""
    return type(solver).solve is _ByRanking.solve


def solution(
    solver: Solver, scores: Array, sizes: Array, capacity: Array, key: Array, threshold: Any
) -> Solution:
    """`solver.solve`, checked, and sped up by the `threshold` of the last solution."""
    if isinstance(solver, _ByRanking) and by_ranking(solver):
        return solver.pack(scores, sizes, capacity, key, threshold)
    chosen = solver.solve(scores, sizes, capacity, key)
    chosen = checks.shaped(f"{type(solver).__name__}.solve returned", chosen, scores.shape)
    return Solution(chosen.astype(bool), threshold, jnp.isnan(scores).any())


def as_arrays(scores: Any, sizes: Any, capacity: Any) -> tuple[Array, Array, Array]:
    checks.unlabelled("A solver's scores", scores)
    checks.unlabelled("A solver's sizes", sizes)
    sizes = jnp.asarray(sizes, jnp.int32)
    return jnp.asarray(scores, float), sizes, jnp.asarray(capacity, jnp.int32)


def check_capacity(solver: Solver, files: int, capacity: Any) -> None:
    limit = solver.capacity_limit(files)
    if limit is not None and not checks.traced(capacity) and capacity > limit:
        raise InputError(
            f"{solver!r} takes a capacity of at most {limit:,} units with {files:,} files, and "
            f"this one is {int(capacity):,}. Use SkipMisfits() instead."
        )
