"""What a sweep can be told. The scenario's keywords and defaults are read from its signatures."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jaxcache.bounds.baseline import Baseline
from jaxcache.engine.validation import CHECKPOINTS, HORIZON
from jaxcache.logs import Log
from jaxcache.model.network import Network
from jaxcache.model.scenario import Scenario, with_cache
from jaxcache.policies.strategy import Strategy
from jaxcache.solvers.solver import Solver
from jaxcache.spec.signatures import keywords_of

ByLabel = Mapping[str, Strategy | str]
Policies = Strategy | str | ByLabel | Sequence[Strategy | str | ByLabel]
EvictionRule = str | Callable[[int], object]  # A name, or a function from a capacity to a cache.

REPLAY_EXPERIMENTS = 3  # Experiments on a log differ only in the policies' own random choices.


@dataclasses.dataclass(frozen=True)
class SweepOptions:
    """The settings that are not the scenario's. `sweep` describes them."""

    policy: Policies | None = None
    solver: Solver | str | None = None
    experiments: int = 500
    seed: int = 0
    checkpoints: int | Sequence[int] = CHECKPOINTS
    baseline: Baseline | str = None
    eviction: bool | EvictionRule | Sequence[EvictionRule] | Mapping[str, EvictionRule] | None = (
        None
    )
    title: str = ""


OPTIONS = keywords_of(SweepOptions)
ZIPF = keywords_of(Scenario.zipf) | {"mean_users": None, "horizon": HORIZON}
LOG = keywords_of(Log.scenario, "self") | {"horizon": None}
# Any of these makes the scenario a ring of caches, unless it is a log's.
RING = keywords_of(Network, "scenario", "coverage", "shares") | keywords_of(
    Network.ring, "scenario"
)
REGIONS = keywords_of(Network, "scenario", "shares", "locality")  # For a log that has them.

_OWN_FILES = keywords_of(Scenario, "popularity") | {
    name: ZIPF[name] for name in ("capacity", "mean_users", "horizon")
}
# The settings that each source of demand takes, by the keyword that gives the source.
SOURCES = {
    "log": LOG | REGIONS,
    "scenario": keywords_of(with_cache, "scenario") | {"horizon": None} | RING,
    "popularity": _OWN_FILES | RING,
    "zipf": ZIPF | RING,
}
# Every keyword. Where sources differ in a default, it has that of Zipf demand.
SCENARIO = ZIPF | RING | dict.fromkeys(("popularity", "scenario", "log"))
SCENARIO |= {name: value for name, value in SOURCES["log"].items() if name not in SCENARIO}

# These are recorded in this order even if they are not given. Any other is recorded only if it is.
_CACHE = ("capacity", "cost_weight", "feedback")
RECORDED = {
    "log": (*_CACHE, "period", "catalogue"),
    "scenario": ("horizon",),
    "popularity": (*_CACHE, "max_users", "drift", "horizon", "layout"),
    "zipf": ("files", "skew", "layout", "sizes", *_CACHE, "max_users", "drift", "horizon"),
    "ring": ("caches", "overlap"),
}
# The values that a point's name leaves out, so that a stored sweep can grow by a new axis.
UNSAID = {
    name: "none" if default is None else default
    for name, default in SCENARIO.items()
    if not any(name in names for names in RECORDED.values())
} | {"catalogue": "known"}
