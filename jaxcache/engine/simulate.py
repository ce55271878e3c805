"""`simulate`: checked input, batches of experiments, and a progress bar."""

import dataclasses
from collections.abc import Sequence

import jax
from tqdm.auto import tqdm

from jaxcache import checks
from jaxcache.bounds.baseline import Baseline
from jaxcache.engine import dispatch
from jaxcache.engine.batch import Job
from jaxcache.engine.reports import values_reported
from jaxcache.engine.results import Result
from jaxcache.engine.rollout import labelled
from jaxcache.engine.tiles import Grid
from jaxcache.engine.validation import CHECKPOINTS, check_run, checkpoint_periods
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy

MAX_EXPERIMENTS = 10_000_000


def simulate(
    scenario: Scenario,
    policy: Strategy,
    horizon: int | None = None,
    experiments: int = 500,
    seed: int = 0,
    *,
    checkpoints: int | Sequence[int] = CHECKPOINTS,
    baseline: Baseline = None,
    bad_below: float | None = None,
    record: bool = False,
    progress: bool = True,
) -> Result:
    """Run a policy in independent experiments, on every local device.

    Args:
        scenario: the files, the cache and the demand.
        policy: a `Policy`, or an eviction `Rule`.
        horizon: N, the number of periods. The default is 50,000, or all of a log or a matrix.
        experiments: how many times the demand is drawn.
        seed: with the experiment's number it fixes the requests, so policies compare in pairs.
        checkpoints: how many evenly spaced periods to keep totals at, or a list of periods.
        baseline: what regret is measured against. None is the optimum r_opt, a number is that
            share of it (such as α·β), and a solver is run on the true θ.
        bad_below: α, to count the periods whose set is worth less than α·r_opt.
        record: also keep each period's cached set and requests. For small runs.
        progress: show a bar, if the run takes more than a moment.

    Returns:
        A `Result` of NumPy arrays, with an axis of experiments in front.

    Raises:
        InputError: if the run cannot start, or the policy gives a NaN or overfills the cache.

    Example:
        >>> import jaxcache as jc
        >>> scenario = jc.Scenario([1, 1], popularity=[3, 1], capacity=1, cost_weight=0)
        >>> jc.simulate(scenario, jc.Informed(), horizon=100, experiments=2).efficiency.tolist()
        [0.75, 0.75]
    """
    if checks.traced(scenario, policy):
        raise InputError(
            "simulate cannot run under jit, vmap or grad. Use jc.rollout, or jc.objective for "
            "gradients."
        )
    horizon, measure = check_run(scenario, policy, horizon, baseline, bad_below)
    experiments = checks.whole("experiments", experiments, 1, MAX_EXPERIMENTS)
    periods = checkpoint_periods(checkpoints, horizon)
    job = Job(horizon, periods, checks.seed(seed), measure, bool(record))
    per_row = horizon * scenario.files if record else len(periods)
    values = experiments * scenario.topology.rows * per_row
    reported = experiments * len(periods) * values_reported(scenario, policy)
    if values + reported > checks.MAX_CELLS:
        fix = "Record a smaller run" if record else "Keep fewer checkpoints"
        if reported > values:
            fix = f"Keep fewer checkpoints, or let {type(policy).__name__}.report return less"
        raise InputError(
            f"The results would have {values + reported:,} values, and the limit is "
            f"{checks.MAX_CELLS:,}. {fix}."
        )

    grid = Grid([scenario], [job], [policy], range(experiments))
    name = repr(policy)[:50]
    bar = tqdm(total=experiments, desc=name, unit="run", delay=1, leave=False, disable=not progress)
    with bar:
        results = dispatch.gathered(grid, bar.update)
    result = jax.tree.map(lambda array: array[0, 0], results)
    return labelled(dataclasses.replace(result, checkpoints=periods), scenario, policy, measure)
