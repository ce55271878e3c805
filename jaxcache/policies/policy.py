"""The interface that every policy has."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.policies.facts import Facts
from jaxcache.policies.schedules import Schedule
from jaxcache.policies.strategy import Strategy
from jaxcache.solvers.solver import SkipMisfits, Solver

Mask = Bool[Array, " files"]


class Policy(Strategy):
    """Hyper-parameters, and three pure methods: `init`, `learn`, and `score` or `decide`.

    At each switching period the policy learns from the last epoch, and then decides what the cache
    holds. The methods run under `jit` and `vmap`.

    Attributes:
        schedule: when the cache may change. A subclass must give one.
        solver: what turns scores into a set. By default, `SkipMisfits()`.
        told: which of "skew", "mean_users" and "demand" are among its facts.

    Example:
        >>> import jax.numpy as jnp, jaxcache as jc
        >>> class MostHit(jc.Policy):
        ...     schedule: jc.Schedule = jc.Every(10)
        ...
        ...     def init(self, facts, key):
        ...         return jnp.ones(facts.files)
        ...
        ...     def learn(self, facts, state, observed, hits, length):
        ...         return jnp.where(observed, hits / length, state)
        ...
        ...     def score(self, facts, state, key, period, cached):
        ...         return facts.per_size(state)
        >>> MostHit()
        MostHit(Every(10))
    """

    if TYPE_CHECKING:  # A type checker would take an abstract field for the first argument.

        @property
        def schedule(self) -> Schedule: ...

    else:
        schedule: eqx.AbstractVar[Schedule]
    solver: Solver = eqx.field(default=SkipMisfits(), kw_only=True)

    def __check_init__(self) -> None:
        name = type(self).__name__
        if not isinstance(self.schedule, Schedule):
            raise InputError(f"{name}'s schedule is {self.schedule!r}. Give one such as Every(10).")
        if not isinstance(self.solver, Solver):
            raise InputError(f"{name}'s solver is {self.solver!r}. Give one such as SkipMisfits().")

    @abc.abstractmethod
    def init(self, facts: Facts, key: PRNGKeyArray) -> Any:
        """The state before period 1: any pytree of arrays."""

    @abc.abstractmethod
    def learn(
        self, facts: Facts, state: Any, observed: Mask, hits: Int[Array, " files"], length: Scalar
    ) -> Any:
        """Take in the epoch that has just ended.

        Args:
            observed: [files] the files that were cached at all, or under full feedback every file.
            hits: [files] their requests, and 0 for the others.
            length: the epoch's number of periods.

        Returns:
            The new state, with the shapes and types of the old one.
        """

    def score(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Mask
    ) -> Float[Array, " files"]:
        """Rate each file, for the solver.

        Args:
            key: fresh at each decision.
            period: t, as a float.
            cached: [files] the set that is held now.

        Returns:
            [files] each file's worth per unit of size. −∞ keeps a file out.
        """
        raise InputError(
            f"{type(self).__name__} defines neither score nor decide. Write one of them."
        )

    def decide(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar, cached: Array
    ) -> tuple[Array, Any]:
        """Choose what to hold. By default it is the solver's set for `score`.

        Returns:
            The set as [files] booleans, and the new state. If `facts.fractional`, the set may be
            floats from 0 to 1, and `cached` then holds those of the last decision.
        """
        scores = self.score(facts, state, key, period, cached)
        scores = checks.shaped(f"{type(self).__name__}.score returned", scores, cached.shape)
        return facts.solve(scores, key), state

    def report(self, facts: Facts, state: Any) -> dict[str, Any]:
        """Arrays to keep at each checkpoint, from the state after the latest decision.

        Returns:
            Arrays by name. `result.reports[name]` is [experiments, checkpoints, ...], and an axis
            as long as the number of files is in your order of files.
        """
        return {}

    def start_periods(self, facts: Facts) -> int:
        """How many periods cache one file each, in turn, before the first switching period."""
        return 0

    def log_probability(
        self, facts: Facts, state: Any, key: PRNGKeyArray, period: Scalar
    ) -> Scalar:
        """The log-probability of the random choices that are made with `key`, for gradients."""
        return jnp.zeros(())


def need_full_feedback(policy: Policy, facts: Facts) -> None:
    if facts.feedback != "full":
        raise InputError(
            f'{type(policy).__name__} counts misses as well as hits. Use feedback="full", or '
            "CostAwareUCB() on hits alone."
        )
