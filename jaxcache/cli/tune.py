"""`jaxcache tune`."""

import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from jaxcache.cli.flags import Imports, ScenarioFlags, import_all, several
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.errors import InputError
from jaxcache.model.scenario import Scenario
from jaxcache.policies.strategy import Strategy
from jaxcache.spec import parser
from jaxcache.store import policies
from jaxcache.store.digests import digest
from jaxcache.store.policies import TUNED
from jaxcache.store.storage import ASIDE
from jaxcache.studies.compare import SNAPSHOT, check_folder, split_settings
from jaxcache.sweeps.config import Axes, points_of
from jaxcache.sweeps.scenarios import describe_scenarios
from jaxcache.tuning.estimators import EXPERIMENTS, PAIRS, SPREAD
from jaxcache.tuning.tune import FINAL_EXPERIMENTS, ROUNDS, tune


@dataclasses.dataclass
class Tune:
    """Tune a policy's parameters or weights.

    Several values of a scenario flag find one setting for them all.
    """

    policy: tyro.conf.Positional[tuple[str, ...]]
    """Where to start, as in Python. A list gives several starts: 'MCUCBSC(Sqrt([0.1, 10]))'."""
    freeze: Annotated[tuple[str, ...], several("NAME", "none")] = ()
    """Parameters to leave as they are, such as epsilon or schedule."""
    include: Annotated[tuple[str, ...], several("NAME", "none")] = ()
    """Parameters to tune although they are not set, such as skew or discount, or all."""
    metric: Literal["efficiency", "hit_ratio", "regret"] = "efficiency"
    """What to improve."""
    estimator: Literal["difference", "score", "evolution"] = "difference"
    """Central differences, the score function, or evolution strategies, which weights take."""
    steps: int | None = None
    """The number of gradient steps: 16, or 100 with weights, unless set."""
    learning_rate: float | None = None
    """Adam's first rate, on the log or logit scale: 0.5, or 0.05 with weights, unless set."""
    experiments: int = EXPERIMENTS
    """Fresh experiments in each step."""
    rounds: int = ROUNDS
    """A comparison that noise leaves open takes up to this many times the experiments."""
    pairs: int = PAIRS
    """For evolution strategies: the pairs of opposite variants in each experiment."""
    spread: float = SPREAD
    """For evolution strategies: the standard deviation of the noise on the weights."""
    final_experiments: int = FINAL_EXPERIMENTS
    """Experiments that score the start and the answer. 0 skips the score and the curves."""
    survey: bool = True
    """Whether to try far-apart values first, to get across valleys."""
    seed: int = 0
    """It fixes every experiment."""
    out: Path | None = None
    """The folder for tuned.json, the history and the plot: one under results/, unless set."""
    imports: Imports = ()
    """A file whose classes specs may name. Repeat the flag for several."""
    log: Annotated[tuple[Path, ...], several("FILE", "none")] = ()
    """Tune on a replay of this log, or of these parts of one."""
    period: Annotated[tuple[str, ...], several("PERIOD", "one that suits the log")] = ()
    """With --log: a duration (1min, 1h) or a number of requests."""
    catalogue: Literal["seen", "known"] | None = None
    """With --log: seen, the default, lets a policy load an object only after its first request."""
    train: float | None = None
    """With --log: tune on this share of the requests, 0.5 unless set, and score on the rest.
    1 tunes and scores on all of them."""
    scenario: ScenarioFlags = dataclasses.field(default_factory=ScenarioFlags)
    reader: ReaderFlags = dataclasses.field(default_factory=ReaderFlags)

    def run(self) -> None:
        if not self.policy:
            raise InputError(
                "No policy is given. Name one before the flags: jaxcache tune 'MCUCBSC(Sqrt(10))'."
            )
        import_all(self.imports)
        starts = [start for text in self.policy for start in parser.expand(text, Strategy)]
        for start in starts:
            policies.to_json(start)  # This refuses a policy whose tuning could not be saved.
        out = self.out or Path("results") / f"tune-{digest(repr(self))[:8]}"
        check_folder(out)
        settings = self._scenario_settings()
        train = settings.pop("train", 0.5 if self.log else None)
        whole = None
        if train not in (None, 1):
            settings, whole = split_settings(settings, train)
        axes, scenarios = _scenarios(settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=__name__)  # The warnings are printed below.
            tuned = tune(
                starts,
                scenarios,
                [point.get("horizon") for point in points_of(axes)],
                freeze=self.freeze,
                metric=self.metric,
                estimator=self.estimator,
                steps=self.steps,
                experiments=self.experiments,
                final_experiments=self.final_experiments,
                survey=self.survey,
                seed=self.seed,
                include=self.include,
                rounds=self.rounds,
                score_on=scenarios if whole is None else _scenarios(whole)[1],
                learning_rate=self.learning_rate,
                pairs=self.pairs,
                spread=self.spread,
                checkpoint=out / SNAPSHOT,
            )
        tuned.setup.update(axes=axes, log=list(map(str, self.log)), train=train)
        if train:
            part = "all" if train == 1 else f"the first {100 * train:g}%"
            terms = " and the ".join(f'{x} "{axes[x]}"' for x in ("catalogue", "feedback"))
            print(f"Tuned on {part} of the log, with the {terms}.")
        print(tuned, *(f"Warning: {warning}" for warning in tuned.warnings), sep="\n")
        if tuned.interrupted and (out / TUNED).exists():
            out /= "interrupted"
        earlier = set(out.glob(f"{ASIDE}/*/{TUNED}"))
        tuned.save(out)
        for moved in set(out.glob(f"{ASIDE}/*/{TUNED}")) - earlier:
            print(f"Moved the earlier result to {moved}")
        print(f"Wrote {out / TUNED}")
        if tuned.interrupted:
            sys.exit(130)

    def _scenario_settings(self) -> dict[str, Any]:
        settings = self.scenario.given() | ({"period": list(self.period)} if self.period else {})
        of_logs = {"catalogue": self.catalogue, "train": self.train}
        given = {name: value for name, value in of_logs.items() if value is not None}
        if self.log:
            return settings | given | {"log": self.reader.read(self.log)}
        flags = [*given, *(name for name, value in vars(self.reader).items() if value is not None)]
        if flags:
            flag = flags[0].replace("_", "-")
            raise InputError(f"--{flag} has no effect without --log. Leave it out.")
        return settings


def _scenarios(settings: dict[str, Any]) -> tuple[Axes, list[Scenario]]:
    grid = describe_scenarios(settings)
    return grid.axes, [grid.at(point) for point in points_of(grid.axes)]
