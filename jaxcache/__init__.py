"""A batched simulator, in JAX, of learning what to cache."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcache.errors import InputError
from jaxcache.version import __version__

if TYPE_CHECKING:
    from jaxcache import plots, theory, tuning
    from jaxcache.bounds.offline import offline_bound
    from jaxcache.engine.results import Period, Result
    from jaxcache.engine.rollout import reset, rollout, step
    from jaxcache.engine.simulate import simulate
    from jaxcache.env.controller import Controller
    from jaxcache.env.env import Env
    from jaxcache.logs import Log, read_log
    from jaxcache.model.arrivals import Arrivals, Daily, Exactly, Poisson
    from jaxcache.model.drift import Contexts, Crossfade, Drift, Reshuffle, RiseAndFade, ShotNoise
    from jaxcache.model.network import Network
    from jaxcache.model.predictions import NoisyOracle
    from jaxcache.model.scenario import Scenario
    from jaxcache.policies.adaptive import AdaptiveUCB
    from jaxcache.policies.baselines import KLUCB, LFU, FixedRandom, Thompson
    from jaxcache.policies.contextual import ContextualUCB
    from jaxcache.policies.coordinated import Coordinated
    from jaxcache.policies.cost_aware import CostAwareUCB
    from jaxcache.policies.counting import CountingPolicy, Counts
    from jaxcache.policies.facts import Facts
    from jaxcache.policies.hindsight import BestFixed
    from jaxcache.policies.joint import Independent, JointPolicy
    from jaxcache.policies.neural import Neural
    from jaxcache.policies.no_regret import FTPL, MirrorDescent, OnlineGradient, OptimisticFTPL
    from jaxcache.policies.paper import CUCB, CUCBSC, MCUCBSC, EpsilonGreedy, Informed, Myopic
    from jaxcache.policies.policy import Policy
    from jaxcache.policies.rounded import Rounded
    from jaxcache.policies.schedules import Every, Schedule, Sqrt
    from jaxcache.policies.starts import Prior
    from jaxcache.report.summary import summarize
    from jaxcache.report.tables import to_latex, to_markdown
    from jaxcache.rules.adaptive import AdaptiveEviction
    from jaxcache.rules.rule import Request, Rule, RuleFacts
    from jaxcache.rules.standard import FIFO, LRU, Belady
    from jaxcache.solvers.approximate import Approximate
    from jaxcache.solvers.rounding import madow, project
    from jaxcache.solvers.solver import Exact, Greedy, SkipMisfits, Solver
    from jaxcache.spec.parameters import parameter
    from jaxcache.store.policies import load_policy, save_policy
    from jaxcache.studies.benchmark import benchmark
    from jaxcache.studies.compare import compare
    from jaxcache.sweeps.api import replay, sweep
    from jaxcache.sweeps.folder import load
    from jaxcache.tuning.objective import objective
    from jaxcache.tuning.tune import tune

# Names load on first use, so that `jaxcache --help` does not wait for JAX. Most are in `core`.
# These are not, since they bring in matplotlib, xarray or optax.
_MODULES = {
    "Controller": "env.controller",
    "Log": "logs",
    "benchmark": "studies.benchmark",
    "compare": "studies.compare",
    "load": "sweeps.folder",
    "objective": "tuning.objective",
    "plots": "plots",
    "read_log": "logs",
    "replay": "sweeps.api",
    "summarize": "report.summary",
    "sweep": "sweeps.api",
    "theory": "theory",
    "to_latex": "report.tables",
    "to_markdown": "report.tables",
    "tune": "tuning.tune",
    "tuning": "tuning",
}

__all__ = [
    "CUCB",
    "CUCBSC",
    "FIFO",
    "FTPL",
    "KLUCB",
    "LFU",
    "LRU",
    "MCUCBSC",
    "AdaptiveEviction",
    "AdaptiveUCB",
    "Approximate",
    "Arrivals",
    "Belady",
    "BestFixed",
    "Contexts",
    "ContextualUCB",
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
    "MirrorDescent",
    "Myopic",
    "Network",
    "Neural",
    "NoisyOracle",
    "OnlineGradient",
    "OptimisticFTPL",
    "Period",
    "Poisson",
    "Policy",
    "Prior",
    "Request",
    "Reshuffle",
    "Result",
    "RiseAndFade",
    "Rounded",
    "Rule",
    "RuleFacts",
    "Scenario",
    "Schedule",
    "ShotNoise",
    "SkipMisfits",
    "Solver",
    "Sqrt",
    "Thompson",
    "__version__",
    "benchmark",
    "compare",
    "load",
    "load_policy",
    "madow",
    "objective",
    "offline_bound",
    "parameter",
    "plots",
    "project",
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
    if name not in __all__:
        raise AttributeError(f"module 'jaxcache' has no attribute {name!r}")
    core = importlib.import_module("jaxcache.core")
    if name not in _MODULES:
        return getattr(core, name)
    module = importlib.import_module(f"jaxcache.{_MODULES[name]}")
    return module if _MODULES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
