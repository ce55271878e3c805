"""One description of a sweep, whether it comes from flags, a file or Python."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxcache import checks
from jaxcache.bounds import baseline as baselines
from jaxcache.bounds import eviction, requests
from jaxcache.bounds.baseline import Baseline, Measure
from jaxcache.bounds.caches import OutsideRule
from jaxcache.engine.batch import Job
from jaxcache.engine.results import Author
from jaxcache.engine.simulate import MAX_EXPERIMENTS
from jaxcache.engine.tiles import Grid
from jaxcache.engine.validation import check_run, check_traces, checkpoint_periods
from jaxcache.errors import InputError, unknown
from jaxcache.logs import Log
from jaxcache.model.network import Network
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.solvers.solver import Solver
from jaxcache.spec import parser
from jaxcache.spec.parameters import alike, parameters_of
from jaxcache.store.digests import digest
from jaxcache.store.policies import with_solver
from jaxcache.sweeps.config import Config, LeftOut, PolicyEntry, ScenarioEntry, as_list, points_of
from jaxcache.sweeps.scenarios import describe_scenarios
from jaxcache.sweeps.settings import OPTIONS, REPLAY_EXPERIMENTS, SCENARIO, SweepOptions

MAX_VALUES = 250_000_000  # Settings × experiments × checkpoints.
MAX_LABEL = 200  # A longer spec is cut short as a label.

# The paper's nine settings, with its solver and its start. Their labels leave those two out.
PAPER_POLICIES: tuple[Any, ...] = (
    {"Informed()": "Informed(solver=Greedy())"},
    {"CUCB()": "CUCB(solver=Greedy(), start='single')"},
    {"CUCBSC(Every(10))": "CUCBSC(Every(10), solver=Greedy(), start='single')"},
    {"CUCBSC(Sqrt(2))": "CUCBSC(Sqrt(2), solver=Greedy(), start='single')"},
    {"MCUCBSC(Every(10))": "MCUCBSC(Every(10), solver=Greedy(), start='single')"},
    {"MCUCBSC(Sqrt(2))": "MCUCBSC(Sqrt(2), solver=Greedy(), start='single')"},
    {"EpsilonGreedy(0.1, Every(1))": "EpsilonGreedy(0.1, Every(1), solver=Greedy())"},
    {"EpsilonGreedy(0.1, Every(10))": "EpsilonGreedy(0.1, Every(10), solver=Greedy())"},
    {"Myopic(Every(10))": "Myopic(Every(10), solver=Greedy())"},
)
NETWORK_POLICIES = (
    "Coordinated(Informed())",
    "Independent(Informed())",
    "Coordinated(CostAwareUCB())",
    "Independent(CostAwareUCB())",
)
# A replay's policies, and those that join them under full feedback. All have one solver.
LOG_POLICIES = (
    ("AdaptiveUCB()", "CostAwareUCB()", "MCUCBSC(Every(10), solver=SkipMisfits())"),
    ("LFU()", "OnlineGradient()"),
)
NETWORK_LOG_POLICIES = (
    ("Coordinated(CostAwareUCB())", "Independent([CostAwareUCB(), AdaptiveUCB()])"),
    ("Independent(LFU())",),
)

Labelled = dict[str, tuple[str, Strategy]]  # Each policy with its label, by its name.


@dataclasses.dataclass(frozen=True)
class Sweep:
    """What to run.

    Attributes:
        config: the same in plain values.
        scenarios: one for each point of the grid.
        policies: on the policy axis, `rules` follow these.
        rules: the eviction rules, by name.
        measure: how runs are judged.
        log: the log that is replayed, if any.
        most_checkpoints: how many were asked for. A short horizon gets fewer.
        pads: whether a CPU's batches get the usual size, whose programs later calls can use.
    """

    config: Config
    scenarios: list[Scenario]
    policies: list[Strategy]
    rules: dict[str, OutsideRule]
    measure: Measure
    log: Log | None
    most_checkpoints: int
    pads: bool = True

    @functools.cached_property
    def grid(self) -> Grid:
        """The runs of the policies, for the engine."""
        config = self.config
        jobs = [
            Job(point.horizon, config.periods(index), config.seed, self.measure)
            for index, point in enumerate(config.points)
        ]
        return Grid(self.scenarios, jobs, self.policies, range(config.experiments))

    def with_config(self, **changes: Any) -> "Sweep":
        """The same sweep with some fields of its config changed."""
        return dataclasses.replace(self, config=dataclasses.replace(self.config, **changes))


def describe(settings: Mapping[str, Any]) -> Sweep:
    """The sweep of `jc.sweep`'s settings, with all that can be checked without tracing checked."""
    settings = {key: value for key, value in settings.items() if value is not None}
    for key in settings:
        if key not in OPTIONS | SCENARIO:
            raise unknown("sweep setting", key, OPTIONS | SCENARIO)
    chosen = {key: settings[key] for key in settings if key in OPTIONS}
    if "log" in settings:
        chosen.setdefault("experiments", REPLAY_EXPERIMENTS)
    options = SweepOptions(**chosen)
    experiments = checks.whole("experiments", options.experiments, 1, MAX_EXPERIMENTS)
    checkpoints = np.asarray(checks.numbers("checkpoints", options.checkpoints, 1)).tolist()
    baseline = _baseline(options.baseline)

    grid = describe_scenarios({key: settings[key] for key in settings if key in SCENARIO})
    points = points_of(grid.axes)
    first = grid.at(points[0])
    labelled = _policies(options, first, grid.log is not None, grid.axes)
    policies = [policy for _, policy in labelled.values()]
    most_checkpoints = len(checkpoints) if isinstance(checkpoints, list) else int(checkpoints)
    _check_size(len(points) * len(policies), experiments, most_checkpoints)
    scenarios = [first, *map(grid.at, points[1:])]
    rules = eviction.rules(options.eviction, grid.log)

    for policy in policies:
        _, measure = check_run(first, policy, points[0].get("horizon"), baseline, None)
    kinds = {jax.tree.structure(policy): policy for policy in policies}
    entries = []
    for point, scenario in zip(points, scenarios, strict=True):
        for policy in kinds.values():
            horizon, _ = check_run(scenario, policy, point.get("horizon"), baseline, None)
        if rules and grid.log is None:
            requests.check_order(scenario, horizon)
        entries.append(_scenario_entry(scenario, horizon, measure))

    config = Config(
        title=checks.text("title", options.title),
        axes=grid.axes,
        policies=[_policy_entry(name, *each) for name, each in labelled.items()]
        + [PolicyEntry(name, name) for name in rules],
        experiments=experiments,
        seed=checks.seed(options.seed),
        checkpoints=_checkpoints(checkpoints, [entry.horizon for entry in entries]),
        baseline=None if baseline is None else repr(baseline),
        x64=bool(jax.config.values["jax_enable_x64"]),
        sources=grid.sources,
        versions=[],
        points=entries,
        numbered=grid.numbered,
    )
    return Sweep(config, scenarios, policies, rules, measure, grid.log, most_checkpoints)


def left_out(sweep: Sweep) -> list[LeftOut]:
    """The kinds of feedback under which each policy cannot work, found by tracing a decision.

    Raises:
        InputError: if a policy works under none.
    """
    by_feedback = {scenario.feedback: scenario for scenario in sweep.scenarios}
    errors: dict[Any, dict[str, InputError]] = {}
    found = []
    for entry, policy in zip(sweep.config.policies, sweep.policies, strict=False):
        kind = jax.tree.structure(policy)
        if kind not in errors:
            errors[kind] = {}
            for feedback, scenario in by_feedback.items():
                try:
                    check_traces(scenario, policy)
                except InputError as error:
                    errors[kind][feedback] = error
                    if len(errors[kind]) == len(by_feedback):
                        raise
        found += [LeftOut(entry.policy, key, str(error)) for key, error in errors[kind].items()]
    return found


def _policies(
    options: SweepOptions, scenario: Scenario, is_replay: bool, axes: Mapping
) -> Labelled:
    """Those that were given, or the usual ones. A replay begins with the best in hindsight."""
    is_network = isinstance(scenario, Network)
    usual: tuple[str, ...] = NETWORK_POLICIES if is_network else PAPER_POLICIES
    hindsight = {}
    if is_replay:
        usual, seeing_misses = NETWORK_LOG_POLICIES if is_network else LOG_POLICIES
        if "full" in as_list(axes["feedback"]):
            usual += seeing_misses
        if is_network:
            hindsight = _named({"fixed sets in hindsight": "Coordinated(BestFixed())"}, None)
        else:
            hindsight = _named({"best fixed set in hindsight": "BestFixed()"}, None)
    solver = options.solver
    if isinstance(solver, str):
        solver = parser.parse(solver, Solver)
    if not isinstance(solver, Solver | None):
        raise InputError(f"solver is {solver!r:.60}. Give one solver, such as 'SkipMisfits()'.")
    return hindsight | _named(usual if options.policy is None else options.policy, solver)


def _named(given: Any, solver: Solver | None) -> Labelled:
    """A policy's name is its spec, with its label if that alone tells it from another."""
    found: Labelled = {}
    labels: dict[str, str] = {}
    for label, policy, has_siblings in _expanded(given):
        if solver is not None:
            policy = with_solver(policy, solver)
        name = checks.text("A policy's spec", repr(policy))
        if name in found and label not in ("", found[name][0]):
            is_another = not alike(found[name][1], policy) or labels[name] not in ("", label)
            # One spec can stand for two lambdas, for a policy with two labels, or for a member of
            # a labelled grid. Only the label then keeps the entries apart.
            if is_another or has_siblings:
                name = f"{name} as {label}"
        if name in found and not alike(found[name][1], policy):
            raise InputError(
                f"Two different policies have the spec {name:.200}. "
                "Give them labels: policy={'a': ..., 'b': ...}."
            )
        labels[name] = label
        if label and has_siblings:
            label = f"{label}: {_short(name)}"
        found[name] = label or _short(name), policy
        if len(found) > parser.MAX_SETTINGS:
            raise InputError(
                f"The sweep has over {parser.MAX_SETTINGS:,} policy settings, the limit. Split it."
            )
    if not found:
        raise InputError("policy is empty. Give at least one, such as MCUCBSC(Every(10)).")
    return found


def _expanded(given: Any) -> Iterator[tuple[str, Strategy, bool]]:
    """Each policy with its label, if any, and whether its spec describes others too."""
    items: list[tuple[Any, Any]] = []
    for each in as_list(given):
        items += each.items() if isinstance(each, Mapping) else [("", each)]
    for label, item in items:
        if isinstance(item, str) and not label:
            label, item = parser.split_label(item)
        policies = parser.expand(item, Strategy) if isinstance(item, str) else [item]
        for policy in policies:
            if not isinstance(policy, Strategy):
                raise InputError(f"policy is {policy!r:.60}. Give one such as MCUCBSC(Every(10)).")
            yield checks.text("label", label or ""), policy, len(policies) > 1


def _short(name: str) -> str:
    return name if len(name) <= MAX_LABEL else f"{name[: MAX_LABEL // 2]}... {digest(name)[:8]})"


def _baseline(given: str | Baseline) -> Baseline:
    if not isinstance(given, str):
        return given
    return float(given) if re.fullmatch(r"\d*\.?\d+", given) else parser.parse(given, Solver)


def _check_size(cells: int, experiments: int, checkpoints: int) -> None:
    values = cells * experiments * checkpoints
    if values > MAX_VALUES:
        raise InputError(
            f"{cells:,} settings × {experiments:,} experiments × checkpoints make {values:,} "
            f"values a variable, and the limit is {MAX_VALUES:,}. "
            "Keep fewer checkpoints, or split the sweep."
        )


def _checkpoints(given: Any, horizons: list[int]) -> int | list[int]:
    """A count that suits every horizon, or a list that ends at the only one."""
    periods = checkpoint_periods(given, min(horizons)).tolist()
    if not isinstance(given, list):
        return len(periods)
    if len(set(horizons)) > 1:
        raise InputError("checkpoints is a list, but the horizons differ. Give a count.")
    return sorted({*periods, horizons[0]})


def _policy_entry(name: str, label: str, policy: Strategy) -> PolicyEntry:
    values = {key: float(value) for key, value, _ in parameters_of(policy) if value is not None}
    author = Author.of(policy)
    return PolicyEntry(name, label, author.learner, values, author.solver)


def _scenario_entry(scenario: Scenario, horizon: int, measure: Measure) -> ScenarioEntry:
    return ScenarioEntry(
        files=scenario.files,
        cache_size=float(scenario.capacity),
        max_users=int(scenario.max_users),
        skew=float(np.asarray(scenario.skew)),
        cost_weight=float(scenario.cost_weight),
        layout=scenario.layout,
        feedback=scenario.feedback,
        horizon=horizon,
        unit=float(scenario.unit),
        baseline=baselines.name(scenario, measure.baseline),
        replayed=not scenario.demand.sampled,
        priced=scenario.priced,
    )
