"""A policy that runs a real cache, on the objects and requests that the user's program reports."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcache import checks
from jaxcache.engine.validation import check_run
from jaxcache.env import saving
from jaxcache.env.catalogue import Catalogue, Id
from jaxcache.env.driver import Driver, Progress, Settings
from jaxcache.errors import InputError
from jaxcache.model.prices import checked_prices, scale_of
from jaxcache.model.scenario import Scenario
from jaxcache.policies.policy import Policy
from jaxcache.policies.starts import Prior

_MAX_COUNT = 10**15
_MAX_TOTAL = 2**62


class Changes(NamedTuple):
    """What to do before the next period. Evict first, and the cache is never overfull.

    Attributes:
        load, evict: lists of ids.
    """

    load: list[Id]
    evict: list[Id]


class Controller:
    """Decides what a real cache holds. Load `cached`, then call `report` at the end of each period.

    Args:
        policy: any policy for one cache that needs only what a real cache can know.
        sizes: each object's size by its id, which is text or a whole number.
        capacity: a number, bytes ("2GB") or a share of these objects ("4%").
        max_users: U, the most requests expected in a period. By default, the most reported so far.
        cost_weight: w, the price of loading a byte over the reward for serving one.
        horizon: how many periods the cache will run. Without it, or past it, the policy plans
            50,000 ahead.
        feedback: "hits", or "full" if misses are reported too.
        seed: the random choices are those of the first experiment of `simulate` with this seed.
        cached: the ids that the cache holds already. They stay for the policy's first epoch.
        features: numbers that describe each object: a mapping or DataFrame by id, or [objects, d].
        values: what a hit earns, as one number or by id. By default, the object's size.
        load_costs: what a load costs, in the same way.

    Raises:
        InputError: if an argument is out of range, or the policy must be told the demand.

    Example:
        >>> import jaxcache as jc
        >>> controller = jc.Controller(jc.LFU(jc.Every(1)), {"a": 2, "b": 2}, 2, feedback="full")
        >>> controller.report({"a": 1, "b": 5})
        Changes(load=['b'], evict=[])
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
        cached: Iterable[Id] | None = None,
        features: Any = None,
        values: Any = None,
        load_costs: Any = None,
    ) -> None:
        catalogue = Catalogue.of(sizes, features, {"values": values, "load_costs": load_costs})
        # The demand is the user's to supply, so this scenario serves only to check the rest.
        scenario = Scenario(
            catalogue.sizes, None, capacity, cost_weight=cost_weight, skew=0, feedback=feedback
        )
        values = checked_prices(catalogue.prices.get("values"), None, scenario.files, None).values
        check_run(scenario, policy, None, None, None)
        _check_needs(policy, max_users)
        held = None if cached is None else catalogue.find("cached", cached)
        load = math.fsum(catalogue.sizes[slot] for slot in held or ())
        if load > scenario.capacity * (1 + 1e-15):
            raise InputError(
                f"cached has a size of {load:,.15g}, but the capacity is "
                f"{scenario.capacity:,.15g}. Give fewer objects."
            )
        settings = Settings(
            capacity=float(scenario.capacity),
            max_users=_optional_count("max_users", max_users),
            cost_weight=float(scenario.cost_weight),
            horizon=_optional_count("horizon", horizon),
            feedback=feedback,
            seed=checks.seed(seed),
            began_cached=held is not None,
            price_scale=1.0 if values is None else float(scale_of(values, catalogue.sizes)),
        )
        self._driver = Driver(policy, catalogue, settings)
        self._progress = self._driver.begin(held)

    @property
    def period(self) -> int:
        """The period under way, which the next `report` ends. The first is 1."""
        return self._progress.period

    @property
    def cached(self) -> frozenset[Id]:
        """The objects to hold in this period."""
        slots = self._slots_of(self._progress.agent.cached)
        return frozenset(self._ids_of(filter(self._holds, slots)))

    def __contains__(self, name: object) -> bool:
        return name in self._driver.catalogue.slot_of

    def add(
        self,
        sizes: Mapping[Any, float],
        *,
        features: Any = None,
        values: Any = None,
        load_costs: Any = None,
    ) -> None:
        """Add objects. They can be reported in this period, and loaded from the next switch.

        All that was learnt of the others is kept. `id in controller` says whether one is there.

        Args:
            sizes, features, values, load_costs: as for the controller. A price that was one
                number there may be left out.
        """
        catalogue = self._driver.catalogue
        objects = catalogue.checked(sizes, features, {"values": values, "load_costs": load_costs})
        if objects.sizes:
            self._driver.check_change(self._progress, list(objects.sizes.values()))
            catalogue.add(objects, self.period)

    def remove(self, ids: Iterable[Id]) -> Changes:
        """Forget objects, and all that was learnt of them.

        Returns:
            Those that were cached, which are to be evicted at once.
        """
        slots = self._driver.catalogue.find("ids", ids)
        if slots:
            self._driver.check_change(self._progress, [])
        changes = Changes(load=[], evict=self._ids_of(filter(self._holds, slots)))
        self._driver.catalogue.remove(slots, self.period)
        return changes

    def report(self, hits: Mapping[Any, int]) -> Changes:
        """End a period.

        Args:
            hits: its number of requests, by id. An object that is left out had none.

        Returns:
            What to evict and to load before the next period.

        Raises:
            InputError: for an unknown id, or a miss under feedback="hits". Nothing has changed.
        """
        driver, before = self._driver, self._progress
        if driver.catalogue.last_change == self.period:  # Only now, so that `add` costs little.
            before = driver.renewed(before)
        counts, total = self._counts(hits, before)
        after = before._replace(
            period=self.period + 1, total=before.total + total, busiest=max(before.busiest, total)
        )
        if after.is_long and not before.is_long:
            after = driver.widened(after)
        requests = after.agent.requests + counts.astype(after.agent.requests.dtype)
        after = after._replace(agent=after.agent._replace(requests=requests))
        if after.period >= after.agent.next_switch:
            after = driver.decided(after)
        old, new = before.agent.cached, after.agent.cached
        load = self._ids_of(self._slots_of(new & ~old))
        evict = self._ids_of(self._slots_of(old & ~new))
        self._progress = after
        return Changes(load, evict)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one JSON file. If that fails, an earlier file stays as it was."""
        saving.write(checks.path("path", path), self._driver, self._progress)

    @classmethod
    def restore(cls, path: str | os.PathLike) -> "Controller":
        """The controller that `save` wrote. A policy of your own must be defined first."""
        controller = cls.__new__(cls)
        controller._driver, controller._progress = saving.read(checks.path("path", path))
        return controller

    def __repr__(self) -> str:
        held = f"{len(self.cached):,} of {len(self._driver.catalogue.slot_of):,} objects cached"
        return f"<Controller {self._driver.policy!r:.80}, period {self.period:,}, {held}>"

    def _slots_of(self, mask: np.ndarray) -> list[int]:
        return np.sort(self._driver.order(len(mask))[mask]).tolist() if mask.any() else []

    def _ids_of(self, slots: Iterable[int]) -> list[Any]:
        return [self._driver.catalogue.ids[slot] for slot in slots]

    def _holds(self, slot: int) -> bool:
        """The agent has not yet heard of the slots that changed in this period."""
        changed = self._driver.catalogue.changed[slot] == self.period
        return not changed and self._progress.agent.cached[self._driver.position(slot)]

    def _counts(self, hits: Any, progress: Progress) -> tuple[np.ndarray, int]:
        """[slots] a checked report by position, and its total."""
        if not hasattr(hits, "items"):
            raise InputError(
                f"hits is {hits!r:.60}. Give counts by id, such as "
                "collections.Counter(requested_ids)."
            )
        driver, cached = self._driver, progress.agent.cached
        counts = np.zeros(len(cached), np.int64)
        total = 0
        for name, count in hits.items():
            slot = driver.catalogue.slot_of.get(name)
            if slot is None:
                raise driver.catalogue.unknown(name)
            if type(count) is not int or not 0 <= count <= _MAX_COUNT:  # The full check is slow.
                count = checks.whole(f"hits[{name!r:.60}]", count, 0, _MAX_COUNT)
            position = driver.position(slot)
            if count and not cached[position] and driver.settings.feedback == "hits":
                raise InputError(
                    f"hits[{name!r:.60}] is {count:,}, but that object is not cached in period "
                    f"{self.period:,}. Leave misses out, or build the controller with "
                    "feedback='full'."
                )
            total += count
            if progress.total + total > _MAX_TOTAL:
                raise InputError(
                    f"This report takes the requests past {_MAX_TOTAL:,} in all. Start a new "
                    "controller."
                )
            counts[position] += count
        return counts, total


def _optional_count(name: str, value: Any) -> int | None:
    return None if value is None else checks.whole(name, value, 1, _MAX_COUNT)


def _check_needs(policy: Policy, max_users: int | None) -> None:
    """Refuse a policy that needs what only a simulation knows."""
    name = type(policy).__name__
    if "demand" in policy.told:
        raise InputError(
            f"{name} must be told the true demand. Give a policy that learns it, such as "
            "CostAwareUCB()."
        )
    unset = [fact for fact in policy.told if getattr(policy, fact, None) is None]
    if unset:
        raise InputError(
            f"{name} must be told {' and '.join(unset)}, and there is no scenario to tell it. "
            f"Give {name}({'=..., '.join(unset)}=...)."
        )
    if max_users is None and isinstance(getattr(policy, "start", None), Prior):
        raise InputError(
            "A Prior's demand is a share of max_users, which is not given. Give max_users."
        )
