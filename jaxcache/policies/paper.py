"""The policies of Blasco and Gündüz. The paper runs them with `Greedy()` and the start "single"."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcache.backend import rng
from jaxcache.backend.periods import NEVER
from jaxcache.errors import InputError
from jaxcache.policies.counting import CountingPolicy, Counts
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Policy
from jaxcache.policies.schedules import Every, Schedule
from jaxcache.policies.starts import NamedStart, Prior, as_start
from jaxcache.solvers.rounding import best_fractions
from jaxcache.spec.parameters import parameter


class Informed(Policy):
    """Solves with the true θ, once for each popularity. It is the paper's upper bound, IUB.

    In a fractional scenario it also holds part of the first file that does not fit.
    See Blasco and Gündüz (arXiv:1407.6154).
    """

    schedule: ClassVar[Schedule] = Every(NEVER)
    told: ClassVar[tuple[str, ...]] = ("demand",)

    def init(self, facts: Facts, key: Array) -> Any:
        return None

    def score(self, facts: Facts, state: None, key: Array, period: Array, cached: Array) -> Any:
        assert facts.demand is not None
        return facts.per_size(facts.demand)

    def decide(
        self, facts: Facts, state: Any, key: Array, period: Array, cached: Array
    ) -> tuple[Array, Any]:
        if not facts.fractional:
            return super().decide(facts, state, key, period, cached)
        scores = jnp.where(facts.available, self.score(facts, state, key, period, cached), -jnp.inf)
        return best_fractions(scores, facts.sizes, facts.capacity), state

    def learn(self, facts: Facts, state: Any, observed: Array, hits: Array, length: Array) -> Any:
        return state


class UpperBoundPolicy(CountingPolicy):
    """Scores each file by an upper confidence bound on θ_f, and an unseen file by +∞.

    `start` is "packed", "single" (one file a period) or a `Prior`. None, which stored policies may
    hold, is "single" on drawn demand, and "packed" on a log and in a controller.
    """

    start: Prior | NamedStart | str | None = eqx.field(
        default=NamedStart("packed"), kw_only=True, converter=as_start
    )

    @abc.abstractmethod
    def upper_bound(self, facts: Facts, estimate: Array, periods: Array, t: Array) -> Array:
        """[files] the score at period t, from θ̂_f and T_f > 0."""

    def start_periods(self, facts: Facts) -> int:
        start = self.start or NamedStart(facts.default_start)
        return facts.files if isinstance(start, NamedStart) and start.name == "single" else 0

    def init(self, facts: Facts, key: Array) -> Counts:
        if not isinstance(self.start, Prior):
            return super().init(facts, key)
        periods = jnp.full(facts.files, self.start.periods, float)
        return Counts(self.start.demand * facts.max_users * periods, periods)

    def score(self, facts: Facts, state: Counts, key: Array, period: Array, cached: Array) -> Array:
        seen = state.periods > 0
        periods = jnp.where(seen, state.periods, 1).astype(float)
        bound = self.upper_bound(facts, state.demand(facts), periods, period)
        return facts.per_size(jnp.where(seen, bound, jnp.inf))


class CUCBSC(UpperBoundPolicy):
    """Combinatorial UCB with switching costs: score = θ̂_f + √(3 log t / (2 T_f)).

    See Blasco and Gündüz (arXiv:1407.6154).

    Args:
        schedule: when it decides.
        start: "packed", the default, scores unseen files +∞. "single", the paper's, first caches
            each file alone for a period. A `Prior` gives estimates.
        discount: as in `CountingPolicy`.
        solver: by default `SkipMisfits()`. The paper's is `Greedy()`.
    """

    schedule: Schedule = Every(10)

    def upper_bound(self, facts: Facts, estimate: Array, periods: Array, t: Array) -> Array:
        return estimate + jnp.sqrt(3 * jnp.log(t) / (2 * periods))


class CUCB(UpperBoundPolicy):
    """`CUCBSC` that may switch in every period.

    See Blasco and Gündüz (arXiv:1407.6154).
    """

    schedule: ClassVar[Schedule] = Every(1)

    upper_bound = CUCBSC.upper_bound


class MCUCBSC(UpperBoundPolicy):
    """Modified `CUCBSC`: score = θ̂_f + F^−ρ √(3 log(Ū t) / (2 Ū T_f)).

    See Blasco and Gündüz (arXiv:1407.6154).

    Args:
        schedule: when it decides.
        skew: ρ. By default, the scenario's.
        mean_users: Ū. By default, the scenario's.
        start: as in `CUCBSC`.

    Example:
        >>> import jaxcache as jc
        >>> jc.MCUCBSC(jc.Sqrt(2), start="single")
        MCUCBSC(Sqrt(2), start='single')
    """

    schedule: Schedule = Every(10)
    skew: float | None = parameter(None, low=0, kw_only=True)
    mean_users: float | None = parameter(None, above=0, kw_only=True)

    told: ClassVar[tuple[str, ...]] = ("skew", "mean_users")

    def upper_bound(self, facts: Facts, estimate: Array, periods: Array, t: Array) -> Array:
        skew = facts.skew if self.skew is None else self.skew
        users = facts.mean_users if self.mean_users is None else self.mean_users
        if skew is None or users is None:
            raise InputError("MCUCBSC is not told the skew here. Set it, as in MCUCBSC(skew=0.8).")
        log = jnp.log(jnp.maximum(users * t, 1))
        return estimate + float(facts.files) ** -skew * jnp.sqrt(3 * log / (2 * users * periods))


class EpsilonGreedy(CountingPolicy):
    """With probability ε a random set, and otherwise score = θ̂_f.

    See Blasco and Gündüz (arXiv:1407.6154).

    Args:
        epsilon: ε.
        schedule: when it decides. With `Every(Δ)` it is the paper's (Δ, ε)-greedy.
    """

    epsilon: float = parameter(0.1, low=0, high=1)
    schedule: Schedule = Every(1)

    def _explores(self, key: Array) -> Array:
        return rng.unit_interval(rng.words(key, 1, 0)) < self.epsilon

    def score(self, facts: Facts, state: Counts, key: Array, period: Array, cached: Array) -> Array:
        estimate = facts.per_size(state.demand(facts))
        return jnp.where(self._explores(key), rng.noise(key, facts.files), estimate)

    def log_probability(self, facts: Facts, state: Counts, key: Array, period: Array) -> Array:
        return jnp.log(jnp.where(self._explores(key), self.epsilon, 1 - self.epsilon))


class Myopic(Policy):
    """Keeps the files that were requested in the last epoch, and fills the rest at random.

    See Blasco and Gündüz (arXiv:1407.6154).

    Args:
        schedule: when it decides.
    """

    schedule: Schedule = Every(10)

    def init(self, facts: Facts, key: Array) -> Array:
        return jnp.zeros(facts.files, bool)

    def score(self, facts: Facts, state: Array, key: Array, period: Array, cached: Array) -> Array:
        return state.astype(float) + rng.noise(key, facts.files)

    def learn(
        self, facts: Facts, state: Array, observed: Array, hits: Array, length: Array
    ) -> Array:
        return hits > 0
