"""The interface that every policy has."""

import abc
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcache.core.schedules import Schedule
from jaxcache.errors import InputError
from jaxcache.parts.parameters import Part, parameter
from jaxcache.solvers.solver import Greedy, Solver


class Facts(eqx.Module):
    """What a policy is told. Files come in a random order, so that position gives no rank away.

    `skew` (ρ), `mean_users` (Ū) and `demand` ([files], the true θ) are None unless the policy's `told` names them.
    `feedback` is "hits", or "full" if the policy sees misses too.
    """

    sizes: Array
    capacity: Array
    max_users: Array
    cost_weight: Array
    horizon: Array
    skew: Array | None = None
    mean_users: Array | None = None
    demand: Array | None = None
    feedback: str = eqx.field(static=True, default="hits")
    _usual_start: str = eqx.field(static=True, default="single")

    @property
    def files(self) -> int:
        return len(self.sizes)


class Policy(Part):
    """Hyper-parameters, a `schedule`, a `solver`, and three pure methods: `init`, `score` and `learn`.

    At each switching period the policy learns from the last epoch, and the solver fills the cache by its scores.
    """

    if TYPE_CHECKING:  # A type checker would take an abstract field for the first argument.

        @property
        def schedule(self) -> Schedule: ...

    else:
        schedule: eqx.AbstractVar[Schedule]
    solver: Solver = eqx.field(default=Greedy(), kw_only=True)

    told: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        for name, kind, example in (("schedule", Schedule, "Every(10)"), ("solver", Solver, "SkipMisfits()")):
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(f"{type(self).__name__}'s {name} is {value!r}. Give one such as {example}.")

    @abc.abstractmethod
    def init(self, facts: Facts, key: Array) -> Any:
        """The state before period 1: any pytree of arrays."""

    @abc.abstractmethod
    def score(self, facts: Facts, state: Any, key: Array, period: Array, cached: Array) -> Array:
        """[files] each file's worth per unit of size. `period` is t, as a float; `cached` is the set held now."""

    @abc.abstractmethod
    def learn(self, facts: Facts, state: Any, observed: Array, hits: Array, length: Array) -> Any:
        """The state after an epoch of `length` periods, in which the `observed` files had `hits` requests.

        `observed` is the cached set, or every file under full feedback. `hits` is 0 for the others.
        """

    def start_periods(self, facts: Facts) -> int:
        """How many periods cache one file each, in turn, before the first switching period."""
        return 0

    def log_probability(self, facts: Facts, state: Any, key: Array, period: Array) -> Array:
        """The log-probability of the random choices that `score` makes with `key`, for gradient estimates."""
        return jnp.zeros(())


class Counts(NamedTuple):
    """[files] the requests seen for each file, and the periods T_f in which it was observed."""

    hits: Array
    periods: Array

    def demand(self, facts: Facts) -> Array:
        """[files] θ̂_f, which is 0 while T_f = 0."""
        periods = jnp.where(self.periods > 0, self.periods, 1).astype(float)
        return self.hits.astype(float) / (facts.max_users * periods)


class CountingPolicy(Policy):
    """A policy whose state is `Counts`. A subclass gives a `schedule` and defines `score`.

    With `discount`, an epoch of k periods multiplies all earlier counts by discount^k.
    """

    _: KW_ONLY  # For type checkers, which do not see into `parameter`.
    discount: float | None = parameter(None, above=0, high=1, kw_only=True)

    def init(self, facts: Facts, key: Array) -> Counts:
        zeros = jnp.zeros(facts.files, jnp.int32 if self.discount is None else float)
        return Counts(zeros, zeros)

    def learn(self, facts: Facts, state: Counts, observed: Array, hits: Array, length: Array) -> Counts:
        kind = state.hits.dtype
        kept = 1 if self.discount is None else self.discount ** length.astype(float)
        periods = jnp.where(observed, length, 0)
        return Counts(kept * state.hits + hits.astype(kind), kept * state.periods + periods.astype(kind))
