"""One description of a sweep, whether it comes from flags, a file or Python."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcache import checks
from jaxcache.bounds import baseline as baselines
from jaxcache.bounds import eviction, requests
from jaxcache.bounds.baseline import Baseline, Measure
from jaxcache.bounds.caches import OutsideRule
from jaxcache.engine.batch import Job
from jaxcache.engine.reports import values_reported
from jaxcache.engine.results import Author
from jaxcache.engine.simulate import MAX_EXPERIMENTS
from jaxcache.engine.tiles import Grid
from jaxcache.engine.validation import check_run, check_traces, checkpoint_periods
from jaxcache.errors import InputError, unknown
from jaxcache.logs import Log
from jaxcache.logs.pace import USUAL_EPOCH, requests_per_decision
from jaxcache.model.network import Network
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.standard import LRU
from jaxcache.solvers.solver import Solver
from jaxcache.spec import parser
from jaxcache.spec.parameters import alike, parameters_of
from jaxcache.store.digests import digest
from jaxcache.store.policies import with_solver
from jaxcache.sweeps.config import Config, LeftOut, PolicyEntry, ScenarioEntry, as_list, points_of
from jaxcache.sweeps.scenarios import ScenarioGrid, describe_scenarios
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
# A replay's policies for each kind of feedback. The braces take their schedule.
LOG_POLICIES = {
    "hits": ("AdaptiveUCB({})", "CostAwareUCB({})"),
    "full": ("AdaptiveUCB({})", "LFU({})"),
}
NETWORK_LOG_POLICIES = {
    "hits": ("Coordinated(CostAwareUCB({}))", "Independent([CostAwareUCB({}), AdaptiveUCB({})])"),
    "full": ("Coordinated(AdaptiveUCB({}))", "Independent([AdaptiveUCB({}), LFU({})])"),
}
LOG_RULES = ("AdaptiveEviction()", "LRU()")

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
    labelled = _policies(options, first, grid)
    policies = [policy for _, policy in labelled.values()]
    most_checkpoints = len(checkpoints) if isinstance(checkpoints, list) else int(checkpoints)
    _check_size(len(points) * len(policies), experiments, most_checkpoints)
    scenarios = [first, *map(grid.at, points[1:])]
    has_lru = any(alike(policy, LRU()) for policy in policies)
    rules = eviction.rules(options.eviction, grid.log, has_lru)

    for policy in policies:
        _, measure = check_run(first, policy, points[0].get("horizon"), baseline, None)
    kinds = {jax.tree.structure(policy): policy for policy in policies}
    largest = max(scenarios, key=lambda scenario: scenario.files)
    reported = max(_reported(largest, policy) for policy in kinds.values())
    _check_size(len(points) * len(policies), experiments, most_checkpoints, reported)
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
    pads = grid.log is None  # A log has few experiments, and padding would multiply their time.
    return Sweep(config, scenarios, policies, rules, measure, grid.log, most_checkpoints, pads)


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


def _has_fractions(first: Scenario, grid: ScenarioGrid) -> bool:
    """Whether a cache may hold parts of files anywhere in the grid."""
    ready_made: Any = grid.values.get("scenario", {}).values()
    on_an_axis = True in as_list(grid.axes.get("fractional"))
    return on_an_axis or any(scenario.fractional for scenario in (first, *ready_made))


def _usual_policies(first: Scenario, grid: ScenarioGrid) -> Sequence[Any]:
    """What runs if the user names no policy."""
    is_network = isinstance(first, Network)
    if grid.log is None:
        if is_network and _has_fractions(first, grid):
            # `Coordinated` places whole files, and `Informed` would give it fractions.
            return [spec for spec in NETWORK_POLICIES if spec != "Coordinated(Informed())"]
        return NETWORK_POLICIES if is_network else PAPER_POLICIES

    # No period is shorter than a request, so the burstiest logs need a quicker schedule too.
    epochs = [USUAL_EPOCH]
    if grid.axes["period"] == 1:
        epochs = sorted({min(requests_per_decision(grid.log), USUAL_EPOCH), USUAL_EPOCH})
    kinds = as_list(grid.axes["feedback"])
    by_feedback = NETWORK_LOG_POLICIES if is_network else LOG_POLICIES
    specs = [
        spec.replace("{}", f"Every({epoch})")
        for kind in kinds
        for spec in by_feedback[kind]
        for epoch in epochs
    ]
    suits_rules = grid.log.ordered and not is_network and not _has_fractions(first, grid)
    if suits_rules and "full" in kinds:
        specs += LOG_RULES
    return specs


def _hindsight(first: Scenario, grid: ScenarioGrid) -> Labelled:
    """The reference with which a replay begins."""
    if not isinstance(first, Network):
        return _named({"best fixed set in hindsight": "BestFixed()"}, None)
    if _has_fractions(first, grid):  # `Coordinated` places whole files.
        return _named({"each cache's own fixed set in hindsight": "Independent(BestFixed())"}, None)
    return _named({"fixed sets in hindsight": "Coordinated(BestFixed())"}, None)


def _policies(options: SweepOptions, first: Scenario, grid: ScenarioGrid) -> Labelled:
    """Those that were given, or the usual ones. A replay begins with the best in hindsight."""
    solver = options.solver
    if isinstance(solver, str):
        solver = parser.parse(solver, Solver)
    if not isinstance(solver, Solver | None):
        raise InputError(f"solver is {solver!r:.60}. Give one solver, such as 'SkipMisfits()'.")
    hindsight = {} if grid.log is None else _hindsight(first, grid)
    given = _usual_policies(first, grid) if options.policy is None else options.policy
    return hindsight | _named(given, solver)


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


def _check_size(cells: int, experiments: int, checkpoints: int, reported: int = 0) -> None:
    values = cells * experiments * checkpoints * max(reported, 1)
    if values > MAX_VALUES:
        reports = f" × {reported:,} reported numbers" if reported > 1 else ""
        raise InputError(
            f"{cells:,} settings × {experiments:,} experiments × checkpoints{reports} make "
            f"{values:,} values a variable, and the limit is {MAX_VALUES:,}. "
            "Keep fewer checkpoints, or split the sweep."
        )


def _reported(scenario: Scenario, policy: Strategy) -> int:
    """The numbers in a policy's report. One that cannot run here is refused later, or left out."""
    try:
        return values_reported(scenario, policy)
    except InputError:
        return 0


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
