"""Eviction rules from outside: libCacheSim's, and users' own caches with its interface."""

import importlib.util
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcache import checks
from jaxcache.bounds.caches import OutsideRule, check_named, outcomes
from jaxcache.bounds.requests import Requests
from jaxcache.errors import InputError, import_extra, unknown
from jaxcache.logs.log import Log
from jaxcache.model.prices import covered_by_miss, net_reward_of

SUFFIX = " (sees every request)"  # It follows a rule's name on the policy axis.
_DEFAULTS = ("LRU", "LFU", "ARC", "S3-FIFO")


def rules(wanted: Any, log: Log | None = None, has_lru: bool = False) -> dict[str, OutsideRule]:
    """The rules that `eviction=` asks for, by their names on the policy axis.

    Args:
        wanted: True for the four defaults; a name or a function; a list of those; or a dict of
            them by label. None gives the defaults on a `log`, if libcachesim is installed.
        log: if it records no order of requests, the rules are left out with a warning.
        has_lru: whether the sweep has our own LRU, so that the defaults need no second one.
    """
    if wanted is None:
        wanted = log is not None and importlib.util.find_spec("libcachesim") is not None
    if isinstance(wanted, bool):
        defaults = [name for name in _DEFAULTS if name != "LRU" or not has_lru]
        wanted = defaults if wanted else ()
    if isinstance(wanted, Mapping):
        items = list(wanted.items())
    else:
        items = [("", each) for each in (wanted if isinstance(wanted, list | tuple) else [wanted])]
    if items and log is not None and not log.ordered:
        warnings.warn(
            "Eviction rules are left out: they depend on the order of requests, and a count table "
            "records none.",
            stacklevel=2,
        )
        return {}

    found: dict[str, OutsideRule] = {}
    for label, item in items:
        rule = _rule(item)
        name = checks.text("An eviction rule's label", label or rule.name)
        if found.setdefault(name + SUFFIX, rule) != rule:
            raise InputError(
                f"Two eviction rules are called {name}. Give them labels: "
                "eviction={'a': ..., 'b': ...}."
            )
    return found


def _rule(item: Any) -> OutsideRule:
    if callable(item):
        return OutsideRule(getattr(item, "__name__", type(item).__name__), item)
    if not isinstance(item, str):
        raise InputError(
            f"eviction has {item!r:.60}. Give true or false, a rule's name such as 'LRU', or a "
            "function from a capacity to a cache."
        )
    library = import_extra("libcachesim", "eviction")
    names = sorted(kind.__name__ for kind in library.CacheBase.__subclasses__())
    names = [name for name in names if name in library.__all__ and name != "PluginCache"]
    for name in names:
        if name.lower() == item.lower().replace("-", ""):
            check_named(name)
            return OutsideRule("S3-FIFO" if name == "S3FIFO" else name)
    raise unknown("eviction rule", item, names)


def run_rule(
    rule: OutsideRule, requests: Requests, cost_weight: float, seed: Sequence[int] = (0,)
) -> dict[str, np.ndarray]:
    """A rule's efficiency, and its running totals at the checkpoints. It has no regret."""
    link, hit, loaded = outcomes(rule, requests, seed)
    files = requests.files
    gain = np.concatenate([*requests.gains, [0.0]])[link]
    covered = covered_by_miss(requests.load_costs, requests.values, cost_weight, requests.in_bytes)
    amounts = {
        "reward": requests.values[files] * gain * hit,
        "cost": requests.load_costs[files] * loaded,
        "cost_on_miss": covered[files] * (loaded & ~hit),
        "traffic": requests.values[files],
        "hits": hit,
        "total_requests": np.ones(len(files), bool),
    }

    def running(values: np.ndarray) -> np.ndarray:
        sums = np.concatenate([[0], np.cumsum(values[requests.unscored :])])
        return sums[np.maximum(requests.ends - requests.unscored, 0)]

    totals = {name: running(values) for name, values in amounts.items()}
    reward, cost, on_miss, traffic = (
        amounts[name][requests.unscored :].sum()
        for name in ("reward", "cost", "cost_on_miss", "traffic")
    )
    totals["efficiency"] = net_reward_of(reward, cost, on_miss, cost_weight) / (traffic or np.nan)
    for name in ("regret", "sampling_regret", "switching_regret"):
        totals[name] = np.full(len(requests.ends), np.nan)
    if requests.regions is not None:
        cache = np.concatenate([*requests.coverage, [-1]])[link]
        for name in ("reward", "cost"):
            parts = [running(amounts[name] * (cache == c)) for c in range(len(requests.capacities))]
            totals[f"cache_{name}"] = np.stack(parts, axis=-1)
    return totals
