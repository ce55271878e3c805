"""The engine's second half, with the first left to the caller."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, Shaped

from jaxcache import checks
from jaxcache.backend import platform
from jaxcache.backend.platform import Platform, tracing_for
from jaxcache.backend.sums import stable_sum, sum_rows
from jaxcache.engine import accounts, blocks
from jaxcache.engine.agent import observed_files
from jaxcache.engine.stacking import contents
from jaxcache.engine.validation import check_key, check_scenario
from jaxcache.env import actions
from jaxcache.errors import InputError
from jaxcache.model import system
from jaxcache.model.demand import Phase
from jaxcache.model.prices import net_reward
from jaxcache.model.scenario import Scenario
from jaxcache.model.system import Clock
from jaxcache.model.topology import SeveralCaches
from jaxcache.model.world import World, reordered
from jaxcache.policies.schedules import Every
from jaxcache.solvers.solver import SkipMisfits, Solver, by_ranking, check_capacity
from jaxcache.spec.parameters import as_leaves
from jaxcache.store.digests import digest


class Observation(NamedTuple):
    """What an agent knows before it acts.

    A file is observed while it is cached, or under full feedback while it is available.

    Attributes:
        cached: [files] the set or the fractions that are held.
        hits: [files] the requests in the last step, for the files observed in it. Others have 0.
        total_hits, periods: [files] the same over the whole episode, and the periods in which each
            was observed.
        available: [files] the files that may be loaded now.
        sizes, features, capacity: as in `Facts`.
        period, periods_left: the first period of the next step, from 1, and how many are left.
        values, load_costs, predictions, context: as in `Facts`, for the next step. Each is None
            unless the scenario was given it.
    """

    cached: Shaped[Array, "*caches files"]
    hits: Int[Array, "*regions files"]
    total_hits: Int[Array, "*regions files"]
    periods: Int[Array, "*regions files"]
    available: Bool[Array, " files"]
    sizes: Float[Array, " files"]
    features: Float[Array, "files d"] | None
    capacity: Float[Array, "*caches"]
    period: Scalar
    periods_left: Scalar
    values: Float[Array, " files"] | None = None
    load_costs: Float[Array, " files"] | None = None
    predictions: Float[Array, "*regions files"] | None = None
    context: Float[Array, " d"] | None = None


class Episode(eqx.Module):
    """An episode under way. It holds the true demand, so it is not for the agent's eyes."""

    order: Int[Array, " files"]  # The user's index of each file in observations and actions.
    observation: Observation
    world: World
    phase: Phase
    clock: Clock
    held: Shaped[Array, "*caches files"]  # By position.
    owner: str | None = eqx.field(static=True, default=None)  # The fingerprint of its `Env`.


Step = tuple[Observation, Episode, Scalar, Scalar, dict[str, Scalar]]


class _Rules(eqx.Module):
    scenario: Scenario
    solver: Solver
    horizon: ArrayLike
    hold: ArrayLike
    shuffle: bool
    platform: Platform = eqx.field(static=True)

    def shown(self, world: World, by_position: Array | None, axis: int = -1) -> Any:
        """The engine always has its own order, so that the requests do not depend on `shuffle`."""
        if self.shuffle or by_position is None:
            return by_position
        return world.in_user_order(by_position, axis)


class Env:
    """A scenario in which your own agent picks the sets.

    `reset` and `step` are pure, and work under `jit` and `vmap`.

    Args:
        scenario: any scenario, or a network.
        horizon: the periods of an episode, with the default of `simulate`.
        hold: the periods for which a step holds its set. The last step may be shorter.
        shuffle: whether each episode shows the files in an order of its own, so that position gives
            no rank away.
        solver: what turns scores into a set.

    Example:
        >>> import jax, jaxcache as jc
        >>> env = jc.Env(jc.Scenario.zipf(files=12, capacity=40), horizon=20)
        >>> observation, state = env.reset(jax.random.key(0))
        >>> observation, state, reward, done, info = env.step(state, -observation.sizes)
        >>> int(observation.periods_left)
        10
    """

    def __init__(
        self,
        scenario: Scenario,
        horizon: int | None = None,
        hold: int = 10,
        shuffle: bool = True,
        *,
        solver: Solver = SkipMisfits(),  # noqa: B008  It is frozen.
    ) -> None:
        self.scenario = scenario
        self.horizon = check_scenario(scenario, horizon)
        self.hold = checks.whole("hold", hold, 1, checks.MAX_HORIZON)
        shuffle = checks.flag("shuffle", shuffle)
        if not isinstance(solver, Solver):
            raise InputError(f"solver is {solver!r:.60}. Give one such as SkipMisfits().")
        check_capacity(solver, scenario.files, scenario.units.of_capacity(scenario.capacity).max())
        self.solver = solver
        target = platform.default()
        if not by_ranking(solver):
            target = blocks.with_table(target, [scenario])
        target = blocks.for_schedules(
            target, [scenario], [Every(self.hold)], self.horizon, segments=0
        )
        lengths = np.int32(self.horizon), np.int32(self.hold)
        self._rules = as_leaves(_Rules(scenario, solver, *lengths, shuffle, target))
        self._fingerprint = None
        if not checks.traced(self._rules):
            _, *digests = contents((scenario, *lengths))
            self._fingerprint = digest(repr(scenario), repr(shuffle), *digests)

    @property
    def steps(self) -> int:
        """The number of steps in an episode."""
        return -(-self.horizon // self.hold)

    def reset(self, key: PRNGKeyArray) -> tuple[Observation, Episode]:
        """Begin an episode with an empty cache.

        Args:
            key: the episode has the requests of a `rollout` with the same key.

        Returns:
            The first observation, and the state.
        """
        observation, state = _reset(self._rules, check_key(key))
        return observation, dataclasses.replace(state, owner=self._fingerprint)

    def step(self, state: Episode, action: ArrayLike) -> Step:
        """Hold a set for `hold` periods. A step after the last does nothing.

        Args:
            state: from this environment's `reset` or `step`.
            action: the set as [files] booleans, or float scores for the solver. In a fractional
                scenario, floats are the fractions to hold. What does not fit is cut down.

        Returns:
            (observation, state, reward, done, info). The reward is what was served, less w times
            what was loaded. On a network, `info` has each cache's part of these three as
            "cache_reward", "cache_served" and "cache_loaded".

        Raises:
            InputError: if the action means nothing, or the state is another environment's.
        """
        if not isinstance(state, Episode):
            raise InputError(
                f"state is {state!r:.60}. Call step(state, action), with the state from reset or "
                "step."
            )
        if state.order.shape != (self.scenario.files,):
            raise InputError(
                f"state has files of shape {state.order.shape}, not ({self.scenario.files},). Give "
                "one state of this Env; jax.vmap steps several."
            )
        if None not in (state.owner, self._fingerprint) and state.owner != self._fingerprint:
            raise InputError(
                "state is that of another Env. Give one from this Env's reset or step."
            )
        action = actions.checked(action, state.held.shape, self.scenario.fractional)
        if not self.scenario.fractional:
            action = actions.narrowed(action, self.solver)
        # Environments of one form share a program, so it does not see the owner.
        observation, after, reward, done, info = _step(
            self._rules, dataclasses.replace(state, owner=None), action
        )
        return observation, dataclasses.replace(after, owner=state.owner), reward, done, info

    def __repr__(self) -> str:
        return f"<Env of {self.steps:,} steps of {self.hold:,} periods, in {self.scenario!r}>"


@eqx.filter_jit
def _reset(rules: _Rules, key: PRNGKeyArray) -> tuple[Observation, Episode]:
    scenario = rules.scenario
    clock = system.start()
    with tracing_for(rules.platform):
        world = system.make_world(scenario, key, rules.horizon)
        phase = scenario.demand.phase(world, clock.period, None)
        known = system.foresight(scenario, world, clock, phase, rules.hold)
    empty = jnp.zeros(world.cached_shape, float if scenario.fractional else bool)
    none = jnp.zeros(world.requests_shape, jnp.int32)
    observation = Observation(
        cached=empty,
        hits=none,
        total_hits=none,
        periods=none,
        available=rules.shown(world, world.available(clock.period)),
        sizes=rules.shown(world, world.sizes),
        features=rules.shown(world, world.features, axis=0),
        capacity=world.capacity,
        period=clock.period,
        periods_left=world.horizon,
        values=rules.shown(world, world.own_values),
        load_costs=rules.shown(world, world.own_load_costs),
        predictions=rules.shown(world, known.predictions),
        context=known.context,
    )
    order = rules.shown(world, world.order)
    return observation, Episode(order, observation, world, phase, clock, empty)


@eqx.filter_jit
def _step(rules: _Rules, state: Episode, action: Array) -> Step:
    scenario, world, last = rules.scenario, state.world, state.observation
    period = state.clock.period
    length = jnp.minimum(rules.hold, last.periods_left)
    if not rules.shuffle:
        action = reordered(action, world.order)
    invalid = actions.meaningless(action, scenario.fractional).any() & (length > 0)
    with tracing_for(rules.platform):
        cached, overfull = actions.carry_out(action, rules.solver, world, state.held, period)
        cached = jnp.where(invalid | (length == 0), state.held, cached)
        passed = system.pass_until(scenario, world, state.clock, state.phase, period + length)
        known = system.foresight(scenario, world, passed.clock, passed.phase, rules.hold)
        loads = accounts.add_loads(jnp.zeros(cached.shape, jnp.int32), state.held, cached)
        loads = jnp.where(period > scenario.demand.unscored, loads, 0)
        info = _amounts(world, cached, loads, passed.scored)
    invalid |= passed.clock.faults != 0
    limit = rules.solver.capacity_limit(scenario.files)
    if limit is not None:  # A capacity that is traced has escaped the usual check.
        invalid |= (world.capacity_units > limit).any()
    info |= {"overfull": overfull & (length > 0), "invalid": invalid}
    reward = net_reward(info["served"], info["loaded"], scenario.cost_weight)
    if world.topology.caches:
        by_cache = net_reward(info["cache_served"], info["cache_loaded"], scenario.cost_weight)
        info["cache_reward"] = jnp.where(invalid, jnp.nan, by_cache)

    shown = rules.shown(world, cached)
    available = last.available
    if world.first_requests is not None:
        available = rules.shown(world, world.available(period + length))
    observed = observed_files(world, shown, available, scenario.feedback)
    seen = jnp.where(observed, rules.shown(world, passed.requests), 0)
    observation = last._replace(
        cached=shown,
        hits=seen,
        total_hits=last.total_hits + seen,
        periods=last.periods + jnp.where(observed, length, 0),
        available=available,
        period=period + length,
        periods_left=last.periods_left - length,
        predictions=rules.shown(world, known.predictions),
        context=known.context,
    )
    state = Episode(state.order, observation, world, passed.phase, passed.clock, cached)
    done = observation.periods_left == 0
    return observation, state, jnp.where(invalid, jnp.nan, reward), done, info


def _amounts(world: World, cached: Array, loads: Array, requests: Array) -> dict[str, Scalar]:
    def priced(prices: Array, amounts: Array) -> Scalar:
        return stable_sum(prices * sum_rows(amounts.reshape(-1, len(prices))))

    served = world.topology.serving(cached) * requests
    earned = world.topology.gained(served)
    amounts = {
        "served": priced(world.values, earned),
        "loaded": priced(world.load_costs, loads),
        "traffic": priced(world.values, requests),
        "hits": accounts.total(served),
        "requests": accounts.total(requests),
    }
    if isinstance(world.topology, SeveralCaches):
        by_link = stable_sum(world.values * earned.astype(float))
        amounts["cache_served"] = world.topology.by_cache(by_link)
        amounts["cache_loaded"] = stable_sum(world.load_costs * loads.astype(float))
    return amounts
