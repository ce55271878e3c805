"""A batched simulator, in JAX, of learning what to cache."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcache import interrupts  # noqa: F401  It must load before JAX does.
from jaxcache.core.counting import CountingPolicy, Counts
from jaxcache.core.facts import Facts
from jaxcache.core.policy import Policy
from jaxcache.core.results import Period, Result
from jaxcache.core.scenario import Scenario
from jaxcache.core.schedules import Every, Schedule, Sqrt
from jaxcache.core.starts import Prior
from jaxcache.demand.arrivals import Arrivals, Daily, Exactly, Poisson
from jaxcache.demand.drift import Crossfade, Drift, Reshuffle, RiseAndFade, ShotNoise
from jaxcache.env.env import Env
from jaxcache.errors import InputError
from jaxcache.network import Coordinated, Independent, JointPolicy, Network
from jaxcache.parts.parameters import parameter
from jaxcache.policies.adaptive import AdaptiveUCB
from jaxcache.policies.baselines import KLUCB, LFU, FixedRandom, Thompson
from jaxcache.policies.cost_aware import CostAwareUCB
from jaxcache.policies.hindsight import BestFixed
from jaxcache.policies.neural import Neural
from jaxcache.policies.no_regret import FTPL, OnlineGradient
from jaxcache.policies.paper import CUCB, CUCBSC, MCUCBSC, EpsilonGreedy, Informed, Myopic
from jaxcache.running.rollout import reset, rollout, step
from jaxcache.running.simulate import simulate
from jaxcache.solvers.approximate import Approximate
from jaxcache.solvers.solver import Exact, Greedy, SkipMisfits, Solver
from jaxcache.store.policies import load_policy, save_policy
from jaxcache.version import __version__
from jaxcache.yardsticks.offline import offline_bound

if TYPE_CHECKING:
    from jaxcache import plots, theory, tuning
    from jaxcache.analysis.summary import summarize
    from jaxcache.analysis.tables import to_latex, to_markdown
    from jaxcache.live.controller import Controller
    from jaxcache.logs import Log, read_log
    from jaxcache.sweeps.api import replay, sweep
    from jaxcache.sweeps.folder import load
    from jaxcache.tuning.objective import objective
    from jaxcache.tuning.tune import tune

# These load on first use, since they bring in matplotlib, xarray or optax.
_LAZY = {
    "Controller": "live.controller",
    "Log": "logs",
    "load": "sweeps.folder",
    "objective": "tuning.objective",
    "plots": "plots",
    "read_log": "logs",
    "replay": "sweeps.api",
    "summarize": "analysis.summary",
    "sweep": "sweeps.api",
    "theory": "theory",
    "to_latex": "analysis.tables",
    "to_markdown": "analysis.tables",
    "tune": "tuning.tune",
    "tuning": "tuning",
}

__all__ = [
    "CUCB",
    "CUCBSC",
    "FTPL",
    "KLUCB",
    "LFU",
    "MCUCBSC",
    "AdaptiveUCB",
    "Approximate",
    "Arrivals",
    "BestFixed",
    "Controller",
    "Coordinated",
    "CostAwareUCB",
    "CountingPolicy",
    "Counts",
    "Crossfade",
    "Daily",
    "Drift",
    "Env",
    "EpsilonGreedy",
    "Every",
    "Exact",
    "Exactly",
    "Facts",
    "FixedRandom",
    "Greedy",
    "Independent",
    "Informed",
    "InputError",
    "JointPolicy",
    "Log",
    "Myopic",
    "Network",
    "Neural",
    "OnlineGradient",
    "Period",
    "Poisson",
    "Policy",
    "Prior",
    "Reshuffle",
    "Result",
    "RiseAndFade",
    "Scenario",
    "Schedule",
    "ShotNoise",
    "SkipMisfits",
    "Solver",
    "Sqrt",
    "Thompson",
    "__version__",
    "load",
    "load_policy",
    "objective",
    "offline_bound",
    "parameter",
    "plots",
    "read_log",
    "replay",
    "reset",
    "rollout",
    "save_policy",
    "simulate",
    "step",
    "summarize",
    "sweep",
    "theory",
    "to_latex",
    "to_markdown",
    "tune",
    "tuning",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxcache' has no attribute {name!r}")
    module = importlib.import_module(f"jaxcache.{_LAZY[name]}")
    return module if _LAZY[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
