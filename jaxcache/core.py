"""The public names that need only JAX. They load together, so that a spec can name any class."""

# ruff: noqa: F401

from jaxcache.bounds.offline import offline_bound
from jaxcache.engine.results import Period, Result
from jaxcache.engine.rollout import reset, rollout, step
from jaxcache.engine.simulate import simulate
from jaxcache.env.env import Env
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
from jaxcache.rules.adaptive import AdaptiveEviction
from jaxcache.rules.rule import Request, Rule, RuleFacts
from jaxcache.rules.standard import FIFO, LRU, Belady
from jaxcache.solvers.approximate import Approximate
from jaxcache.solvers.rounding import madow, project
from jaxcache.solvers.solver import Exact, Greedy, SkipMisfits, Solver
from jaxcache.spec.parameters import parameter
from jaxcache.store.policies import load_policy, save_policy
