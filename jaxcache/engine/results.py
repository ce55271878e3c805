"""What a run gives back."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache import checks
from jaxcache.backend.arrays import Numbers
from jaxcache.intervals import mean_and_ci95
from jaxcache.model.prices import net_reward_of
from jaxcache.policies.policy import Policy
from jaxcache.policies.strategy import Strategy, is_learner


@dataclasses.dataclass(frozen=True)
class Author:
    """The policy behind a result. All compare equal, so that results of any policies combine."""

    spec: str = dataclasses.field(default="", compare=False)
    solver: str = dataclasses.field(default="", compare=False)
    learner: bool = dataclasses.field(default=True, compare=False)

    @classmethod
    def of(cls, policy: Strategy) -> "Author":
        if checks.traced(policy):
            return cls(learner=is_learner(policy))
        solver = repr(policy.solver) if isinstance(policy, Policy) else ""
        return cls(repr(policy), solver, is_learner(policy))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What a run gives, as a pytree. `simulate` puts an axis of experiments before the arrays.

    Attributes:
        efficiency: (reward − w·cost) / traffic over the whole horizon, as a fraction.
        checkpoints: [checkpoints] the periods at which the totals below are taken. It has no axis
            of experiments.
        reward, cost, traffic: [checkpoints] what was served, loaded and requested so far, in
            units of size or at the scenario's prices.
        regret, sampling_regret, switching_regret: [checkpoints], against `baseline`.
        hits, total_requests: [checkpoints] the numbers of requests served and made so far.
        bad_periods: [checkpoints], if `bad_below` was given.
        log_probability: [checkpoints] that of the policy's random choices so far.
        cached, requests: [horizon, files] each period's set and requests, if `record` was set.
        sizes: [files] this experiment's sizes, if `record` was set.
        baseline: the baseline's name.
        cost_weight: w.
        cache_reward, cache_cost: [checkpoints, caches] each cache's part, on a network.
        cost_on_miss: [checkpoints] for a rule, the part of `cost` whose files a miss had fetched.
            The efficiency charges it max(w − 1, 0) in place of w.
        reports: by name, [checkpoints, ...] what the policy's `report` returned.
        priced: whether reward and cost are in anything but bytes.
        replayed: whether the requests were given, and not drawn.
    """

    efficiency: Numbers
    checkpoints: Numbers
    reward: Numbers
    cost: Numbers
    traffic: Numbers
    regret: Numbers
    sampling_regret: Numbers
    switching_regret: Numbers
    hits: Numbers
    total_requests: Numbers
    bad_periods: Numbers | None
    log_probability: Numbers
    cached: Numbers | None = None
    requests: Numbers | None = None
    sizes: Numbers | None = None
    baseline: str = ""
    _: dataclasses.KW_ONLY
    cost_weight: Numbers | None = None
    cache_reward: Numbers | None = None
    cache_cost: Numbers | None = None
    cost_on_miss: Numbers | None = None
    reports: Mapping[str, Numbers] = dataclasses.field(default_factory=dict)
    priced: bool = False
    replayed: bool = False
    author: Author = Author()

    @property
    def policy(self) -> str:
        """The policy's spec. It is lost under `jit`, where one program serves many results."""
        return self.author.spec

    @property
    def solver(self) -> str:
        """The spec of the policy's solver."""
        return self.author.solver

    @property
    def learner(self) -> bool:
        """Whether the policy had to learn the demand."""
        return self.author.learner

    def __repr__(self) -> str:
        arrays = self.efficiency, self.checkpoints, self.regret
        if checks.traced(self) or not all(hasattr(array, "shape") for array in arrays):
            return eqx.tree_pformat(self)
        return _summary(self)


_STATIC = ("baseline", "priced", "replayed", "author")
_ARRAYS = [field.name for field in dataclasses.fields(Result) if field.name not in _STATIC]


def _flatten(result: Result) -> tuple[list, tuple]:
    arrays = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in _ARRAYS]
    return arrays, tuple(getattr(result, name) for name in _STATIC)


def _unflatten(static: tuple, arrays: Any) -> Result:
    fields = dict(zip([*_ARRAYS, *_STATIC], [*arrays, *static], strict=True))
    if checks.traced(arrays):
        del fields["author"]
    return Result(**fields)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


class Period(eqx.Module):
    """One period, from `step`.

    Attributes:
        cached, requests, hits: [files] what was held, asked for and served, in your order of files.
        reward, cost, traffic, sampling_regret: as in `Result`, for this period alone.
    """

    cached: Array
    requests: Array
    hits: Array
    reward: Array
    cost: Array
    traffic: Array
    sampling_regret: Array


class Checkpoint(NamedTuple):
    """What the loop keeps at each stop."""

    amounts: Numbers  # As from `accounts.summed`.
    hits: Numbers
    requests: Numbers
    bad_periods: Numbers | None
    log_probability: Numbers
    faults: Numbers
    reports: Mapping[str, Numbers]
    cached: Numbers | None
    requested: Numbers | None
    cost_on_miss: Numbers | None = None  # Only a rule has any.


class Outcome(NamedTuple):
    """What a compiled run returns. Its last stop is the horizon, and a spare row follows."""

    stops: Checkpoint
    cost_weight: Numbers
    first_load: Numbers
    sizes: Numbers | None


def result_of(outcome: Outcome, periods: Any) -> Result:
    """The result at these checkpoints, in NumPy or JAX, with any axes of a batch in front."""
    axis = outcome.cost_weight.ndim
    stops = jax.tree.map(lambda rows: rows[(slice(None),) * axis + (slice(-1),)], outcome.stops)
    xp: Any = np if isinstance(stops.amounts, np.ndarray) else jnp
    rows = np.arange(len(periods)) if stops.cached is None else periods - 1  # Or all are stops.

    def at_checkpoints(values: Any) -> Any:
        return jax.tree.map(lambda array: xp.take(array, rows, axis), values)

    amounts = xp.where(stops.faults[..., None] == 0, stops.amounts, np.nan)
    reward, cost, traffic, _ = xp.moveaxis(amounts[..., -1, :4], -1, 0)
    on_miss = None if stops.cost_on_miss is None else stops.cost_on_miss[..., -1]
    with np.errstate(invalid="ignore", divide="ignore"):
        efficiency = net_reward_of(reward, cost, on_miss, outcome.cost_weight) / traffic
    amounts = at_checkpoints(amounts)
    reward, cost, traffic, sampling_regret = xp.moveaxis(amounts[..., :4], -1, 0)
    switching_regret = cost - outcome.first_load[..., None]
    cost_on_miss = at_checkpoints(stops.cost_on_miss)
    paid = -net_reward_of(0, switching_regret, cost_on_miss, outcome.cost_weight[..., None])
    by_cache = xp.split(amounts[..., 4:], 2, axis=-1) if amounts.shape[-1] > 4 else (None, None)
    return Result(
        efficiency=efficiency,
        checkpoints=xp.broadcast_to(periods, reward.shape),
        reward=reward,
        cost=cost,
        traffic=traffic,
        regret=sampling_regret + paid,
        sampling_regret=sampling_regret,
        switching_regret=switching_regret,
        hits=at_checkpoints(stops.hits),
        total_requests=at_checkpoints(stops.requests),
        bad_periods=at_checkpoints(stops.bad_periods),
        log_probability=at_checkpoints(stops.log_probability),
        cached=stops.cached,
        requests=stops.requested,
        sizes=outcome.sizes,
        cost_weight=outcome.cost_weight,
        cache_reward=by_cache[0],
        cache_cost=by_cache[1],
        cost_on_miss=cost_on_miss,
        reports=at_checkpoints(stops.reports),
    )


def _summary(result: Result) -> str:
    """Means over the experiments, with their 95% intervals."""
    runs = np.size(result.efficiency)
    experiments = "1 experiment" if runs == 1 else f"{runs:,} experiments"
    last = int(np.max(result.checkpoints))

    def line(name: str, values: Any, form: str) -> str:
        mean, half = mean_and_ci95(np.ravel(values))
        interval = f" ± {half:{form}}" if runs > 1 else ""
        return f"  {name:<18}{mean:{form}}{interval}"

    def final(values: Any) -> np.ndarray:
        return np.atleast_1d(np.asarray(values, float))[..., -1]

    earned, paid = (
        ("value earned", "cost of loads") if result.priced else ("byte hit ratio", "size loaded")
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        lines = [
            f"{result.policy or 'Result'}: {experiments}, with totals at period {last:,}",
            line("efficiency", result.efficiency, ".2%"),
            line(earned, final(result.reward) / final(result.traffic), ".2%"),
            line("object hit ratio", final(result.hits) / final(result.total_requests), ".2%"),
            line(paid, final(result.cost), ",.0f"),
            line("regret", final(result.regret), ",.0f") + f", against {result.baseline}",
        ]
        if not result.priced:
            lines.insert(
                4, line("share written", final(result.cost) / final(result.traffic), ".2%")
            )
    return "\n".join(lines)
