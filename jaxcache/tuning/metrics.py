"""The number that tuning improves: a function of one experiment's result."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcache import checks
from jaxcache.backend.arrays import Numbers
from jaxcache.engine.results import Result
from jaxcache.errors import InputError
from jaxcache.model.prices import net_reward_of
from jaxcache.report.blocks import block_samples, busy_checkpoints

CHECKPOINTS = 50  # The number that a result has when a user's function sees it.
SHARES = ("efficiency", "hit_ratio")  # The metrics that are shown in percent.


class Metric(NamedTuple):
    name: str
    function: Callable[[Result], ArrayLike]
    # [checkpoints] what a policy has added to the metric so far, where that is known.
    so_far: Callable[[Result], Numbers] | None = None
    sign: int = 1  # −1 if a lower metric is better.
    # The running total that ends at the metric, and the one that it is divided by, if any.
    totals: Callable[[Result], tuple[Numbers, Numbers | None]] | None = None

    def of(self, result: Result) -> Any:
        """The metric of one experiment."""
        try:
            value: Any = self.function(result)
        except (jax.errors.JAXTypeError, IndexError) as error:
            raise InputError(
                f"The metric failed: {str(error).splitlines()[0]:.150}. Write it in jax.numpy, for "
                "one experiment, as in lambda result: result.hits[-1] / result.total_requests[-1]."
            ) from None
        if not checks.traced(value) or value.shape:
            return checks.number("The metric of an experiment", value)
        return value.astype(float)

    def of_each(self, results: Result) -> np.ndarray:
        """The metric of each run in a batch of NumPy arrays."""
        shape = results.efficiency.shape
        runs = (jax.tree.map(lambda x, i=index: x[i], results) for index in np.ndindex(shape))
        return np.reshape([self.of(run) for run in runs], shape)

    def to_go(self, result: Result) -> Any:
        """[checkpoints] what the choices between a checkpoint and the one before can change."""
        if self.so_far is None:
            return jnp.full(result.reward.shape, self.of(result))
        so_far = self.so_far(result)
        return so_far[-1] - jnp.pad(so_far[:-1], (1, 0))

    def by_blocks(self, results: Result) -> np.ndarray:
        """[workloads, policies, blocks] samples over time, with the metric as their mean.

        As in tables, a user's function cannot be split by time. It has one sample, and so no
        interval.
        """
        whole = self.of_each(results).mean(-1, keepdims=True)
        if self.totals is None:
            return whole
        means = jax.tree.map(lambda values: values.mean(2), results)
        most = min(len(busy_checkpoints(each)) for each in means.total_requests[:, 0])
        samples = np.empty((*whole.shape[:2], most))
        for index in np.ndindex(whole.shape[:2]):
            mean = jax.tree.map(operator.itemgetter(index), means)
            total, per = jax.tree.map(np.asarray, self.totals(mean))
            samples[index] = block_samples(total, mean.total_requests, per, most)
        # A ratio of means is not the mean of ratios where the experiments differ in their sizes.
        return samples - samples.mean(-1, keepdims=True) + whole


_NAMED = [
    Metric(
        "efficiency",
        lambda r: r.efficiency,
        # Regret falls as much as net reward rises, and has less noise.
        so_far=lambda r: -r.regret / r.traffic[-1],
        totals=lambda r: (
            net_reward_of(r.reward, r.cost, r.cost_on_miss, r.cost_weight),
            r.traffic,
        ),
    ),
    Metric(
        "hit_ratio",
        lambda r: r.hits[-1] / r.total_requests[-1].clip(1),
        so_far=lambda r: r.hits / r.total_requests[-1].clip(1),
        totals=lambda r: (r.hits, r.total_requests),
    ),
    Metric(
        "regret",
        lambda r: r.regret[-1],
        so_far=lambda r: r.regret,
        sign=-1,
        totals=lambda r: (r.regret, None),
    ),
]


def metric_of(given: str | Callable[[Result], Any]) -> Metric:
    if callable(given):
        name = getattr(given, "__name__", "")
        return Metric(f"{name if name.isidentifier() else 'metric'}(result)", given)
    by_name = {metric.name: metric for metric in _NAMED}
    return by_name[checks.choice("metric", given, tuple(by_name))]


def shown(metric: str, value: float, sign: str = "") -> str:
    """A value of the metric with this name, as text."""
    form = ".2%" if metric in SHARES else ",.0f" if metric == "regret" else ",.5g"
    return format(value, sign + form)
