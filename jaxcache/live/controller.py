"""A policy that runs a real cache: the engine's agent, with the requests reported by the user's program."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcache import checks
from jaxcache.backend import platform
from jaxcache.backend.platform import Platform, enable_x64, tracing_for
from jaxcache.core import faults
from jaxcache.core.agent import Agent, act, make_agent
from jaxcache.core.facts import Facts
from jaxcache.core.policy import Policy
from jaxcache.core.scenario import Scenario
from jaxcache.core.starts import Prior
from jaxcache.core.world import World, make_world
from jaxcache.errors import InputError
from jaxcache.parts import spelling
from jaxcache.parts.parameters import alike
from jaxcache.running.stacking import as_leaves
from jaxcache.running.validation import HORIZON, check_run
from jaxcache.store import formats
from jaxcache.store.digests import digest

Id = str | int

_MAX_COUNT = 10**15
_MAX_TOTAL = 2**62
_SAVED = ("state", "cached", "requests", "last_switch", "next_switch")  # Of the agent. The file format has these.


class Changes(NamedTuple):
    """What to do before the next period. Evict first, and the cache is never overfull."""

    load: list[Id]
    evict: list[Id]


class _Progress(NamedTuple):
    """All that changes. It is replaced whole, so an error or an interrupt leaves none of a report behind."""

    period: int
    total: int  # Requests reported so far,
    busiest: int  # and the most in one period.
    x64: bool  # Whether the policy runs in JAX's 64-bit mode.
    agent: Any  # On the host.

    @property
    def is_long(self) -> bool:
        """Whether it is past the simulator's limits, where 32-bit counters would wrap or stall."""
        return self.total > checks.MAX_REQUESTS or self.period > checks.MAX_HORIZON


class Controller:
    """Decides what a real cache holds. Load `cached`, then call `report` at the end of each period.

    Args:
        sizes: each object's size by its id, which is text or a whole number.
        capacity: a number, bytes ("2GB") or a share of all content ("4%").
        max_users: U, the most requests expected in a period. By default, the most reported so far.
        cost_weight: w, the price of loading a byte over the reward for serving one.
        horizon: how many periods the cache will run. Without it, or past it, the policy plans 50,000 ahead.
        feedback: "hits", or "full" if misses are reported too.
        seed: the random choices are those of the first experiment of `simulate` with this seed.
    """

    def __init__(
        self,
        policy: Policy,
        sizes: Mapping[Any, float],
        capacity: float | str,
        *,
        max_users: int | None = None,
        cost_weight: float = 1.0,
        horizon: int | None = None,
        feedback: str = "hits",
        seed: int = 0,
    ) -> None:
        self._ids, self._sizes = _catalogue(sizes)
        # The demand is the user's to supply, so this scenario's own is never drawn from.
        scenario = Scenario(self._sizes, None, capacity, cost_weight=cost_weight, skew=0, feedback=feedback)
        check_run(scenario, policy, None, None, None)
        _check_needs(policy, max_users)
        self._policy = policy
        self._settings: dict[str, Any] = {
            "capacity": scenario.capacity,
            "max_users": None if max_users is None else checks.whole("max_users", max_users, 1, _MAX_COUNT),
            "cost_weight": scenario.cost_weight,
            "horizon": None if horizon is None else checks.whole("horizon", horizon, 1, _MAX_COUNT),
            "feedback": feedback,
            "seed": checks.seed(seed),
        }
        self._world = _make_world(as_leaves(scenario), np.uint32(seed))
        self._order = np.asarray(self._world.order)
        self._positions = {self._ids[file]: position for position, file in enumerate(self._order.tolist())}
        first = _Progress(period=1, total=0, busiest=0, x64=bool(jnp.result_type(float) == np.float64), agent=None)
        agent = _make_agent(as_leaves(policy), self._facts(first), self._world)
        self._progress = self._decide(first._replace(agent=agent))

    @property
    def period(self) -> int:
        """The period under way, which the next `report` ends. The first is 1."""
        return self._progress.period

    @property
    def cached(self) -> frozenset[Id]:
        """The objects to hold in this period."""
        return frozenset(self._ids_of(self._progress.agent.cached))

    def report(self, hits: Mapping[Any, int]) -> Changes:
        """End a period, given its number of requests by object id. An object that is left out had none."""
        before = self._progress
        counts, total = self._counts(hits)
        after = before._replace(period=self.period + 1, total=before.total + total, busiest=max(before.busiest, total))
        if after.is_long and not before.is_long:
            after = self._widened(after)
        requests = after.agent.requests + counts.astype(after.agent.requests.dtype)
        after = after._replace(agent=after.agent._replace(requests=requests))
        if after.period >= after.agent.next_switch:
            after = self._decide(after)
        old, new = before.agent.cached, after.agent.cached
        changes = Changes(load=self._ids_of(new & ~old), evict=self._ids_of(old & ~new))
        self._progress = after
        return changes

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one JSON file. If that fails, an earlier file stays as it was."""
        progress = self._progress
        content = {
            "policy": _spelling_of(self._policy),
            "ids": self._ids,
            "sizes": self._sizes.tolist(),
            "settings": self._settings,
            "progress": {name: value for name, value in progress._asdict().items() if name != "agent"},
            "agent": {name: _to_json(leaf) for name, leaf in _named_leaves(_saved_part(progress.agent)).items()},
        }
        formats.write_json(Path(path), {"controller": content, "checksum": digest(json.dumps(content, sort_keys=True))})

    @classmethod
    def restore(cls, path: str | os.PathLike) -> "Controller":
        """The controller that `save` wrote. A policy of your own must be defined or imported first."""
        file = formats.read_json(Path(path))
        if "controller" not in file:
            raise InputError(f"{path} holds no controller. Give a file that Controller.save wrote.")
        saved = file["controller"]
        if file.get("checksum") != digest(json.dumps(saved, sort_keys=True)):
            raise InputError(f"{path} has changed since it was saved. Restore it from a copy, or start afresh.")
        try:
            policy = spelling.parse(saved["policy"], Policy)
        except InputError as error:
            raise InputError(
                f"{path} has the policy {saved['policy']:.80}, which cannot be built here. Define or import its "
                f"classes, as they were, before you restore it."
            ) from error
        with enable_x64(saved["progress"]["x64"]):
            controller = cls(policy, dict(zip(saved["ids"], saved["sizes"], strict=True)), **saved["settings"])
            leaves = {name: _from_json(leaf) for name, leaf in saved["agent"].items()}
        template = _saved_part(controller._progress.agent)
        fresh = _named_leaves(template)
        if {name: leaf.shape for name, leaf in leaves.items()} != {name: leaf.shape for name, leaf in fresh.items()}:
            raise InputError(
                f"The state in {path} is not of the form that {type(policy).__name__}.init makes now. "
                "Restore it with the code that saved it, or start afresh."
            )
        part = jax.tree.unflatten(jax.tree.structure(template), [leaves[name] for name in fresh])
        controller._progress = _Progress(**saved["progress"], agent=controller._progress.agent._replace(**part))
        return controller

    def __repr__(self) -> str:
        held = f"{self._progress.agent.cached.sum():,} of {len(self._ids):,} objects cached"
        return f"<Controller {self._policy!r:.80}, period {self.period:,}, {held}>"

    def _ids_of(self, mask: np.ndarray) -> list[Id]:
        return [self._ids[file] for file in np.sort(self._order[mask]).tolist()]

    def _counts(self, hits: Any) -> tuple[np.ndarray, int]:
        """[files] a checked report by position, and its total."""
        if not hasattr(hits, "items"):
            raise InputError(f"hits is {hits!r:.60}. Give counts by id, such as collections.Counter(requested_ids).")
        counts, total = np.zeros(len(self._ids), np.int64), 0
        for name, count in hits.items():
            if (position := self._positions.get(name)) is None:
                raise InputError(
                    f"Unknown id {name!r:.60}. Report only ids from `sizes`, such as {self._ids[0]!r:.60}."
                )
            if type(count) is not int or not 0 <= count <= _MAX_COUNT:  # The full check is slow.
                count = checks.whole(f"hits[{name!r:.60}]", count, 0, _MAX_COUNT)
            if count and not self._progress.agent.cached[position] and self._settings["feedback"] == "hits":
                raise InputError(
                    f"hits[{name!r:.60}] is {count:,}, but that object is not cached in period {self.period:,}. "
                    "Leave misses out, or build the controller with feedback='full'."
                )
            total += count
            if self._progress.total + total > _MAX_TOTAL:
                raise InputError(f"This report takes the requests past {_MAX_TOTAL:,} in all. Start a new controller.")
            counts[position] += count
        return counts, total

    def _facts(self, progress: _Progress) -> Facts:
        """What the policy is told now, with stand-ins for what the user does not know."""
        settings, horizon = self._settings, self._settings["horizon"]
        if horizon is None or progress.period > horizon:
            horizon = progress.period - 1 + HORIZON
        # Before any hit, hope for a request an object: a policy that expects none may never load one.
        max_users = settings["max_users"] or progress.busiest or len(self._ids)
        kind = np.float64 if progress.x64 else np.float32
        known = {"sizes": self._sizes[self._order], "max_users": max_users, "horizon": horizon}
        known |= {name: settings[name] for name in ("capacity", "cost_weight")}
        arrays: dict[str, Any] = {name: np.asarray(fact, kind) for name, fact in known.items()}
        return Facts(**arrays, feedback=settings["feedback"], _usual_start="packed")

    def _decide(self, progress: _Progress) -> _Progress:
        period = np.asarray(progress.period, np.int64 if progress.is_long else np.int32)
        with enable_x64(progress.x64):
            agent = _act(
                platform.default(), as_leaves(self._policy), self._facts(progress), self._world, progress.agent, period
            )
        agent = jax.tree.map(lambda leaf: leaf if _is_key(leaf) else np.asarray(leaf), agent)
        faults.check(int(agent.faults), self._policy)
        return progress._replace(agent=agent)

    def _widened(self, progress: _Progress) -> _Progress:
        """The same progress, with its counters in 64 bits."""
        wider = {"int32": np.int64, "float32": np.float64}
        agent = jax.tree.map(lambda x: x.astype(wider[str(x.dtype)]) if str(x.dtype) in wider else x, progress.agent)
        progress = progress._replace(x64=True)
        with enable_x64(True):  # A part of the state that `learn` makes anew keeps the type that `learn` gives it.
            epoch = (agent.state, agent.cached, agent.requests, agent.last_switch)
            learnt = jax.eval_shape(self._policy.learn, self._facts(progress), *epoch)
        state = jax.tree.map(lambda x, form: x if _is_key(x) else x.astype(form.dtype), agent.state, learnt)
        return progress._replace(agent=agent._replace(state=state))


@eqx.filter_jit
def _make_world(scenario: Scenario, seed: Any) -> World:
    return make_world(scenario, jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), 0), HORIZON)


@eqx.filter_jit
def _make_agent(policy: Policy, facts: Facts, world: World) -> Agent:
    return make_agent(policy, facts, world)


@eqx.filter_jit
def _act(platform: Platform, policy: Policy, facts: Facts, world: World, agent: Agent, period: Any) -> Agent:
    with tracing_for(platform):
        return act(policy, facts, world, agent, period)


def _catalogue(sizes: Any) -> tuple[list[Id], np.ndarray]:
    if not hasattr(sizes, "items") or not len(sizes):
        raise InputError(f"sizes is {sizes!r:.60}. Give each object's size by its id, such as {{'a.mp4': 700}}.")
    checked: dict[Id, float] = {}
    for name, size in sizes.items():
        name = name.item() if isinstance(name, np.generic) else name
        if type(name) not in (str, int):
            raise InputError(f"sizes has the id {name!r:.60}. Give ids as text or as whole numbers.")
        if isinstance(name, str) and name.encode(errors="replace").decode() != name:  # It could not be saved.
            raise InputError(f"sizes has the id {name!r:.60}, which is not valid Unicode. Escape its stray bytes.")
        if name in checked:
            raise InputError(f"sizes has the id {name!r:.60} twice. Give one size for each.")
        plain = isinstance(size, int | float | np.integer) and not isinstance(size, bool) and 0 < size <= 1e18
        checked[name] = size if plain else checks.number(f"sizes[{name!r:.60}]", size, 0, 1e18, above=True)
    return list(checked), np.array(list(checked.values()), np.float64)


def _check_needs(policy: Policy, max_users: int | None) -> None:
    """Refuse a policy that needs what only a simulation knows."""
    name = type(policy).__name__
    if "demand" in policy.told:
        raise InputError(f"{name} must be told the true demand. Give a policy that learns it, such as CostAwareUCB().")
    if unset := [fact for fact in policy.told if getattr(policy, fact, None) is None]:
        raise InputError(
            f"{name} must be told {' and '.join(unset)}, and there is no scenario to tell it. "
            f"Give {name}({'=..., '.join(unset)}=...)."
        )
    if max_users is None and isinstance(getattr(policy, "start", None), Prior):
        raise InputError("A Prior's demand is a share of max_users, which is not given. Give max_users.")


def _spelling_of(policy: Policy) -> str:
    """The policy's spelling, once it is known to read back: a file that cannot be restored is worse than none."""
    advice = "Give it numbers, text, schedules and solvers as fields, and a class name that no other class has."
    try:
        read_back = spelling.parse(repr(policy), Policy)
    except InputError as error:
        raise InputError(f"{policy!r:.80} cannot be saved, since its spelling does not read back. {error}") from None
    if not alike(read_back, policy):
        raise InputError(f"{policy!r:.80} cannot be saved, since its spelling builds another policy. {advice}")
    return repr(policy)


def _saved_part(agent: Agent) -> dict[str, Any]:
    return {name: getattr(agent, name) for name in _SAVED}


def _named_leaves(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_json(leaf: Any) -> dict[str, Any]:
    if _is_key(leaf):
        return {"key": str(jax.random.key_impl(leaf)), "values": jax.random.key_data(leaf).tolist()}
    return {"dtype": str(leaf.dtype), "values": leaf.tolist()}


def _from_json(saved: dict[str, Any]) -> Any:
    if "key" in saved:
        return jax.random.wrap_key_data(jnp.array(saved["values"], np.uint32), impl=saved["key"])
    return np.array(saved["values"], saved["dtype"])
