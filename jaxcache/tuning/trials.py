"""The scenarios of a search, and its runs: batched, paired and counted."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxcache import checks
from jaxcache.engine.batch import Job
from jaxcache.engine.dispatch import gathered
from jaxcache.engine.results import Result
from jaxcache.engine.tiles import Grid
from jaxcache.engine.validation import check_run, checkpoint_periods
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.report.blocks import BLOCKS
from jaxcache.tuning.metrics import CHECKPOINTS, SHARES, Metric

CLEAR = 3  # A difference of so many standard errors shows its sign.
RESOLUTION = 1e-3  # A standard error of efficiency below this needs no more experiments.
# The search's first experiment. Lower ones give the final score, so that `simulate` can repeat it.
FIRST_EXPERIMENT = 2**31

Scenarios = Scenario | Sequence[Scenario]


class Workload(NamedTuple):
    """A scenario with its horizon."""

    scenario: Scenario
    horizon: int
    warm_up: int

    @property
    def is_log(self) -> bool:
        return not self.scenario.demand.sampled

    @property
    def scored_periods(self) -> int:
        return self.horizon - self.warm_up

    def checkpoints(self, count: int) -> np.ndarray:
        """Up to `count` periods, evenly spaced over those that are scored."""
        return self.warm_up + checkpoint_periods(count, self.scored_periods)


def workloads_of(
    starts: Sequence[Strategy],
    scenarios: Any,
    horizon: Any,
    baseline: Any = None,
    held_out: bool = False,
) -> list[Workload]:
    """The checked workloads of a scenario, of a list, or of a stack as for `vmap`."""
    if isinstance(scenarios, Scenario) and np.ndim(scenarios.capacity):
        rows = range(np.size(scenarios.capacity))
        scenarios = [jax.tree.map(lambda leaf, i=i: leaf[i], scenarios) for i in rows]
    scenarios = as_list(scenarios)
    horizons = as_list(horizon)
    if len(set(map(repr, horizons))) == 1:
        horizons = horizons[:1] * len(scenarios)
    if len(horizons) != len(scenarios):
        raise InputError(
            f"horizon has {len(horizons)} values for {len(scenarios)} scenarios. "
            "Give one, or one each."
        )
    workloads = []
    for scenario, given in zip(scenarios, horizons, strict=True):
        if held_out and isinstance(scenario, Scenario) and scenario.demand.length:
            given = None  # A held-out log has a length of its own.
        checked = [check_run(scenario, start, given, baseline, None)[0] for start in starts]
        warm_up = scenario.demand.unscored
        workloads.append(
            Workload(scenario, checked[0], 0 if checks.traced(warm_up) else int(warm_up))
        )
    return workloads


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) and value else [value]


def halves(workload: Workload) -> tuple[Workload, Workload]:
    """A log up to half of its scored requests, and all of it with that part as the warm-up.

    Demand that is drawn needs no such cut, since each experiment has new requests.
    """
    if not workload.is_log:
        return workload, workload
    demand: Any = workload.scenario.demand
    requests = demand.entries.by_period()[workload.warm_up : workload.horizon].cumsum()
    possible = np.flatnonzero((requests > 0) & (requests < requests[-1]))
    if not possible.size:
        raise InputError(
            "The log's requests are all in one period, so none can be held out for the final "
            "score. Give shorter periods, or another scenario as score_on."
        )
    nearest = possible[abs(requests[possible] - requests[-1] / 2).argmin()]
    cut = workload.warm_up + 1 + int(nearest)
    later = eqx.tree_at(lambda old: old.demand.warm_up, workload.scenario, np.int32(cut))
    return workload._replace(horizon=cut), Workload(later, workload.horizon, cut)


@dataclasses.dataclass
class Trials:
    """Runs policies on the same experiments, in batches of one shape, so as to compile once."""

    workloads: Sequence[Workload]
    metric: Metric
    seed: int
    experiments: int  # How many one round has.
    together: int  # How many policies share a batch.
    on_runs: Callable[[int], object] = lambda runs: None
    runs: int = 0
    rounds: int = 0
    resolution: float = RESOLUTION

    def fresh(self) -> range:
        """The experiments of the next round, which no other round has."""
        first = FIRST_EXPERIMENT + self.rounds * self.experiments
        self.rounds += 1
        return range(first, first + self.experiments)

    def values(self, policies: Sequence[Strategy], experiments: range) -> np.ndarray:
        """[policies, experiments] the metric, averaged over the scenarios."""
        results = self._results(policies, experiments, self.workloads)
        values = self.metric.of_each(results).mean(0)
        if self.metric.name not in SHARES:
            scale = results.traffic if self.metric.name == "regret" else abs(values)
            self.resolution = RESOLUTION * float(scale.mean())
        return values

    def scores(
        self, policies: Sequence[Strategy], experiments: range, workloads: Sequence[Workload]
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `values` gives, and [policies, samples] for the interval of a paired difference.

        The samples are the experiments or, on a log, blocks of its time.
        """
        blocks = min(
            BLOCKS, *(workload.scored_periods if workload.is_log else 1 for workload in workloads)
        )
        results = self._results(policies, experiments, workloads, blocks)
        values = self.metric.of_each(results).mean(0)
        return values, self.metric.by_blocks(results).mean(0) if blocks > 1 else values

    def unsettled(self, differences: np.ndarray) -> np.ndarray:
        """Whether paired differences ([..., experiments]) are too noisy to show their sign."""
        errors = differences.std(-1, ddof=1) / differences.shape[-1] ** 0.5
        return (errors > self.resolution) & (abs(differences.mean(-1)) < CLEAR * errors)

    def count(self, runs: int) -> None:
        self.runs += runs
        self.on_runs(runs)

    def _results(
        self,
        policies: Sequence[Strategy],
        experiments: range,
        workloads: Sequence[Workload],
        checkpoints: int = 1,
    ) -> Result:
        """[workloads, policies, experiments]."""
        if self.metric.so_far is None:
            checkpoints = min(CHECKPOINTS, *(workload.scored_periods for workload in workloads))
        jobs = [
            Job(workload.horizon, workload.checkpoints(checkpoints), self.seed)
            for workload in workloads
        ]
        grid = Grid([workload.scenario for workload in workloads], jobs, policies, experiments)
        return gathered(grid, self.count, (self.experiments, self.together))
