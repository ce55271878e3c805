"""The simulated runs of one search: batched, paired, and counted."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxcache.core.policy import Policy
from jaxcache.core.scenario import Scenario
from jaxcache.running import dispatch
from jaxcache.running.batch import Job
from jaxcache.running.stacking import as_leaves
from jaxcache.running.tiles import Grid
from jaxcache.running.validation import checkpoint_periods
from jaxcache.tuning.axes import Axis
from jaxcache.tuning.estimators import outcome
from jaxcache.tuning.objective import WIDTH, Method, sample

FIRST_SEARCH_EXPERIMENT = 2**31  # Those below it are kept for the final score, so that `simulate` can repeat it.


class Trials:
    """Runs policies in batches of one shape, `lanes` experiments × `settings` policies, so as to compile once.

    `cases` are the scenarios to average over, each with its horizon.
    """

    def __init__(
        self, cases: Sequence[tuple[Scenario, int]], metric: str, seed: int, lanes: int, settings: int = 1
    ) -> None:
        self.cases, self.metric, self.seed, self.lanes, self.settings = cases, metric, seed, lanes, settings
        self.sign = 1 if metric == "efficiency" else -1  # Which way is better.
        self.runs = 0
        self.on_runs: Callable[[int], object] = lambda runs: None
        self._next = FIRST_SEARCH_EXPERIMENT

    def fresh(self) -> range:
        """The numbers of `lanes` experiments that have not been used."""
        self._next += self.lanes
        return range(self._next - self.lanes, self._next)

    def outcomes(self, policies: Sequence[Policy], experiments: range) -> np.ndarray:
        """[policies, experiments] the metric, averaged over the scenarios."""
        jobs = [Job(horizon, checkpoint_periods(1, horizon), self.seed) for _, horizon in self.cases]
        grid = Grid([scenario for scenario, _ in self.cases], jobs, policies, experiments)
        return np.asarray(outcome(dispatch.gathered(grid, self._count, (self.lanes, self.settings)), self.metric)).mean(
            0
        )

    def score_function(self, policy: Policy, axes: tuple[Axis, ...], experiments: range) -> tuple[float, np.ndarray]:
        """The mean metric, and [axes] its slopes with respect to the parameters."""
        key = jax.random.key(self.seed, impl="threefry2x32")
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.array(experiments, np.uint32))
        each = []
        for scenario, horizon in self.cases:
            method = Method("score", self.metric, horizon)
            each.append(sample(as_leaves(policy), ([scenario], keys, WIDTH, None), axes=axes, method=method))
            self._count(len(experiments))
        values, slopes = zip(*each, strict=True)
        return float(np.mean(values)), np.mean(slopes, (0, 2), dtype=float)

    def _count(self, runs: int) -> None:
        self.runs += runs
        self.on_runs(runs)
