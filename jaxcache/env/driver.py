"""The engine's first half, run on a live catalogue in place of a scenario."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcache import checks, faults
from jaxcache.backend import platform, rng
from jaxcache.backend.periods import NEVER, whole_periods
from jaxcache.backend.platform import Platform
from jaxcache.backend.rng import Stream
from jaxcache.engine.agent import Agent, act, facts_for, make_agent
from jaxcache.engine.validation import HORIZON
from jaxcache.env import renewal
from jaxcache.env.catalogue import Catalogue
from jaxcache.errors import InputError
from jaxcache.faults import Fault
from jaxcache.model.world import World
from jaxcache.policies.facts import Facts
from jaxcache.policies.policy import Policy
from jaxcache.policies.starts import Prior, by_position
from jaxcache.policies.strategy import Strategy
from jaxcache.policies.wrappers import with_start
from jaxcache.solvers.solver import check_capacity
from jaxcache.solvers.units import to_units
from jaxcache.spec.opaque import is_key
from jaxcache.spec.parameters import as_leaves


class Settings(NamedTuple):
    """What a controller is set to."""

    capacity: float
    max_users: int | None
    cost_weight: float
    horizon: int | None
    feedback: str
    seed: int
    began_cached: bool = False  # Whether the user gave the first set.
    price_scale: float = 1.0  # That of the first objects. It is kept, since states are in its unit.


class Progress(NamedTuple):
    """All that a report changes. It is replaced whole, so an error leaves no part of one behind."""

    period: int
    total: int  # Requests reported so far,
    busiest: int  # and the most in one period.
    x64: bool  # Whether the policy runs in JAX's 64-bit mode.
    agent: Any  # On the host.

    @property
    def is_long(self) -> bool:
        """Whether it is past the simulator's limits, where 32-bit counters would wrap or stall."""
        return self.total > checks.MAX_REQUESTS or self.period > checks.MAX_HORIZON


class Driver:
    """An agent's arrays are by position.

    The first objects have the order of a simulation's first experiment, and later slots follow.
    """

    def __init__(self, policy: Strategy, catalogue: Catalogue, settings: Settings) -> None:
        if not isinstance(policy, Policy):
            raise InputError(
                f"{policy!r:.60} is an eviction rule, and a Controller decides between periods. "
                "Give a policy such as AdaptiveUCB()."
            )
        self.policy = policy
        self.catalogue = catalogue
        self.settings = settings
        padded = jax.tree.map(_with_mean, policy, is_leaf=lambda part: isinstance(part, Prior))
        self._leaves = as_leaves(padded)
        self._key, order = _key_and_order(rng.experiment_keys(settings.seed, 0)[0], catalogue.first)
        self._order = np.asarray(order)
        self._positions = np.argsort(order).tolist()
        self._world = self._make_world(self.order(catalogue.slots()))
        self._axes: renewal.Axes | None = None

    def position(self, slot: int) -> int:
        return self._positions[slot] if slot < self.catalogue.first else slot

    def order(self, slots: int) -> np.ndarray:
        """[slots] the slot at each position."""
        return np.concatenate([self._order, np.arange(self.catalogue.first, slots, dtype=np.int32)])

    def begin(self, cached: list[int] | None) -> Progress:
        """Period 1. If the slots that are `cached` are given, they are the first epoch's set."""
        progress = Progress(period=1, total=0, busiest=0, x64=platform.x64(), agent=None)
        agent = self._fresh_agent(progress)
        if cached is None:
            return self.decided(progress._replace(agent=agent))
        gap = whole_periods(self.policy.schedule.gap(jnp.ones(())))
        held: Any = np.isin(self._order, cached)
        agent = agent._replace(cached=held, next_switch=1 + gap)
        return progress._replace(agent=_on_host(agent))

    def decided(self, progress: Progress) -> Progress:
        period = np.asarray(progress.period, np.int64 if progress.is_long else np.int32)
        before = progress.agent
        start = self._longest_start(len(before.cached))
        facts = self._facts(progress, self._world)
        with _mode(progress.x64) as target:
            agent = _on_host(_act(target, self._leaves, facts, self._world, before, period, start))
        # What was held fits, even if sizes are now rounded up to a coarser unit.
        if (agent.cached <= before.cached).all():
            agent = agent._replace(
                faults=agent.faults & ~np.int32(Fault.OVERFULL | Fault.EVERY_FILE)
            )
        faults.check(int(agent.faults), self.policy)
        return progress._replace(agent=agent)

    def widened(self, progress: Progress) -> Progress:
        """The same progress, with its counters in 64 bits."""

        def wider(array: Any) -> Any:
            dtype = {"int32": np.int64, "float32": np.float64}.get(str(array.dtype))
            return array if dtype is None else array.astype(dtype)

        def like(array: Any, form: Any) -> Any:
            return array if is_key(array) else array.astype(form.dtype)

        agent = jax.tree.map(wider, progress.agent)
        progress = progress._replace(x64=True)
        # A part of the state that `learn` makes anew keeps the type that `learn` gives it.
        epoch = agent.state, agent.cached, agent.requests, agent.last_switch
        with _mode(True) as target, platform.tracing_for(target):
            learnt = jax.eval_shape(self.policy.learn, self._facts(progress, self._world), *epoch)
        return progress._replace(
            agent=agent._replace(state=jax.tree.map(like, agent.state, learnt))
        )

    def check_change(self, progress: Progress, sizes: list[float]) -> None:
        """Refuse to remove objects, or to add some of these sizes, if the policy would fail."""
        if self._axes is None:
            self._axes = self._file_axes(progress)
        slots = self.catalogue.slots(len(sizes))
        if sizes and self.policy.solver.capacity_limit(slots) is not None:
            present = [self.catalogue.sizes[slot] for slot in self.catalogue.slot_of.values()]
            units = to_units(np.array(present + sizes), self.settings.capacity)
            check_capacity(self.policy.solver, slots, units.capacity)

    def renewed(self, progress: Progress) -> Progress:
        """The progress after this period's changes. A slot that has changed starts from `init`."""
        self.check_change(progress, [])
        assert self._axes is not None
        self._world = self._make_world(self.order(self.catalogue.slots()))
        old = progress.agent
        kept = np.flatnonzero(self._changed()[self.order(len(old.cached))] != progress.period)
        agent = renewal.carried_over(old, self._fresh_agent(progress), self._axes, kept)
        return progress._replace(agent=agent)

    def form(self, progress: Progress, slots: int, deciding: bool = False) -> Agent:
        """The shapes of an agent with so many slots. Nothing is compiled."""
        world = self._make_world(np.zeros(slots, np.int32))
        make = _first_decision if deciding else _make_agent
        with _mode(progress.x64) as target:
            facts = self._facts(progress, world)
            return jax.eval_shape(lambda: make(target, self._leaves, facts, world))

    def _longest_start(self, slots: int) -> np.int32:
        """A start of one file a period would empty a full cache, or begin again as slots grow."""
        if self.settings.began_cached:
            return np.int32(0)
        return np.int32(self.catalogue.first if slots > self.catalogue.first else NEVER)

    def _file_axes(self, progress: Progress) -> renewal.Axes:
        name = type(self.policy).__name__
        few = self.catalogue.slots()
        forms = {few: self.form(progress, few)}
        try:
            forms[2 * few + 1] = self.form(progress, 2 * few + 1, deciding=True)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{name} fails with another number of files ({error!s:.200}), so objects cannot be "
                "added or removed. Take its shapes from facts.files, and give what describes the "
                "objects as features."
            ) from error
        return renewal.file_axes(name, forms)

    def _changed(self) -> np.ndarray:
        changed = self.catalogue.changed
        return np.pad(changed, (0, self.catalogue.slots() - len(changed)))

    def _make_world(self, order: np.ndarray) -> World:
        """It has no demand, and so none of what only a demand reads."""
        by_slot = self.catalogue.arrays()
        units = to_units(by_slot["sizes"], self.settings.capacity)
        arrays = {name: array[order] for name, array in by_slot.items()}
        # The order serves only to look up a Prior, whose last entry is for later objects.
        first = self.catalogue.first
        in_prior = np.where(self._changed()[order] > 0, first, np.minimum(order, first))
        fields: dict[str, Any] = {
            "order": in_prior,
            "sizes": arrays["sizes"],
            "units": units.sizes[order],
            "capacity_units": units.capacity,
            "own_values": arrays.get("values"),
            "own_load_costs": arrays.get("load_costs"),
            "features": arrays.get("features"),
            "first_requests": np.where(arrays["filled"], 0, NEVER).astype(np.int32),
        }
        names = "positions", "capacity", "horizon", "max_users", "popularity"
        unused: dict[str, Any] = dict.fromkeys(names)
        return World(self._key, **unused | fields)

    def _fresh_agent(self, progress: Progress) -> Agent:
        with _mode(progress.x64) as target:
            facts = self._facts(progress, self._world)
            return _make_agent(target, self._leaves, facts, self._world)

    def _facts(self, progress: Progress, world: Any) -> Facts:
        """What the policy is told now, with stand-ins for what the user does not know."""
        settings = self.settings
        horizon = settings.horizon
        if horizon is None or progress.period > horizon:
            horizon = progress.period - 1 + HORIZON
        # Before any hit, hope for a request an object: a policy that expects none may load nothing.
        max_users = settings.max_users or progress.busiest or len(self.catalogue.slot_of) or 1
        known = {
            "sizes": world.sizes,
            "capacity": settings.capacity,
            "max_users": max_users,
            "cost_weight": settings.cost_weight,
            "horizon": horizon,
            "features": world.features,
            "price_scale": settings.price_scale,
            "own_values": world.own_values,
            "own_load_costs": world.own_load_costs,
        }
        dtype = np.float64 if progress.x64 else np.float32
        return Facts(
            **jax.tree.map(lambda value: np.asarray(value, dtype), known),
            feedback=settings.feedback,
            available=world.first_requests == 0,
            default_start="packed",
        )


@contextlib.contextmanager
def _mode(x64: bool) -> Iterator[Platform]:
    """JAX's precision, and the platform. A TPU leaves 64 bits to the CPU."""
    with platform.enable_x64(x64):
        if x64 and platform.name() == "tpu":
            with jax.default_device(jax.devices("cpu")[0]):
                yield platform.PLAIN_CPU
        else:
            yield platform.default()


def _with_mean(part: object) -> object:
    if not isinstance(part, Prior):
        return part
    return Prior(np.append(part.demand, np.mean(part.demand)), part.periods)


def _on_host(agent: Agent) -> Agent:
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), agent)


@eqx.filter_jit
def _key_and_order(key_data: Any, files: int) -> tuple[Array, Array]:
    key = rng.as_key(key_data)
    return key, rng.permutation(rng.subkey(key, Stream.ORDER), files)


@eqx.filter_jit
def _make_agent(target: Platform, policy: Policy, facts: Facts, world: World) -> Agent:
    with platform.tracing_for(target):
        return make_agent(by_position(policy, world.order), facts, world)


def _first_decision(target: Platform, policy: Policy, facts: Facts, world: World) -> Agent:
    agent = _make_agent(target, policy, facts, world)
    return _act(target, policy, facts, world, agent, jnp.int32(1), jnp.int32(0))


@eqx.filter_jit
def _act(
    target: Platform,
    policy: Policy,
    facts: Facts,
    world: World,
    agent: Agent,
    period: Any,
    longest_start: Any,
) -> Agent:
    with platform.tracing_for(target):
        policy = by_position(policy, world.order)
        policy = with_start(
            policy, facts_for(policy, facts, world, agent, period)[0], longest_start
        )
        return act(policy, facts, world, agent, period, lambda length: facts.foresight)
