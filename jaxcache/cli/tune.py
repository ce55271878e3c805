"""`jaxcache tune`."""

import dataclasses
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from jaxcache import checks
from jaxcache.cli.flags import Imports, ScenarioFlags, import_all, several
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.core.policy import Policy
from jaxcache.errors import InputError
from jaxcache.parts import spelling
from jaxcache.store.digests import digest
from jaxcache.store.storage import ASIDE
from jaxcache.sweeps.config import points_of
from jaxcache.sweeps.scenarios import describe_scenarios
from jaxcache.tuning.objective import EXPERIMENTS
from jaxcache.tuning.tune import FINAL_EXPERIMENTS, LEARNING_RATE, STEPS, default_optimizer, tune
from jaxcache.tuning.tuned import TUNED


@dataclasses.dataclass
class Tune:
    """Tune a policy's parameters by gradient. Several values of a scenario flag find one setting for them all."""

    policy: tyro.conf.Positional[tuple[str, ...]]
    """Where to start, spelt as in Python. A list gives several starts: 'MCUCBSC(Sqrt([0.1, 10]))'."""
    freeze: Annotated[tuple[str, ...], several("NAME", "none")] = ()
    """Parameters to leave as they are, such as epsilon or schedule."""
    metric: Literal["efficiency", "regret"] = "efficiency"
    """What to improve."""
    estimator: Literal["difference", "score"] = "difference"
    """Paired central differences, or the score function."""
    steps: int = STEPS
    """The number of gradient steps."""
    learning_rate: float = LEARNING_RATE
    """Adam's first rate, on the log or logit scale."""
    experiments: int = EXPERIMENTS
    """Fresh experiments in each step."""
    final_experiments: int = FINAL_EXPERIMENTS
    """Experiments that score the start and the answer. 0 skips the score, the curves and the warnings."""
    survey: bool = True
    """Whether to try far-apart values first, to get across valleys."""
    seed: int = 0
    """It fixes every experiment."""
    out: Path | None = None
    """The folder for tuned.json, the history and the plot: one under results/, named after the settings, unless set."""
    imports: Imports = ()
    """Files whose classes become spellable."""
    log: Annotated[tuple[Path, ...], several("FILE", "none")] = ()
    """Tune on a replay of this log, or of these parts of one."""
    period: Annotated[tuple[str, ...], several("PERIOD", "none")] = ()
    """With --log: a duration (1min, 1h) or a number of requests."""
    scenario: ScenarioFlags = dataclasses.field(default_factory=ScenarioFlags)
    reader: ReaderFlags = dataclasses.field(default_factory=ReaderFlags)

    def run(self) -> None:
        if not self.policy:
            raise InputError("No policy is given. Name one before the flags: jaxcache tune 'MCUCBSC(Sqrt(10))'.")
        import_all(self.imports)
        starts = [start for text in self.policy for start in spelling.expand(text, Policy)]
        grid = describe_scenarios(self._scenario_settings())
        points = points_of(grid.axes)
        rate = checks.number("learning_rate", self.learning_rate, 0, 100, above=True)
        out = self.out or Path("results") / f"tune-{digest(repr(self))[:8]}"
        _check_folder(out)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=__name__)  # They are printed below, after the result.
            tuned = tune(
                starts,
                [grid.at(point) for point in points],
                [point.get("horizon") for point in points],
                freeze=self.freeze,
                metric=self.metric,
                estimator=self.estimator,
                optimizer=default_optimizer(self.steps, rate),
                steps=self.steps,
                experiments=self.experiments,
                final_experiments=self.final_experiments,
                survey=self.survey,
                seed=self.seed,
            )
        tuned.setup.update(learning_rate=rate, axes=grid.axes, log=list(map(str, self.log)))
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
        if self.log:
            return settings | {"log": self.reader.read(self.log)}
        for name in (name for name, value in vars(self.reader).items() if value is not None):
            raise InputError(f"--{name.replace('_', '-')} has no effect without --log. Leave it out.")
        return settings


def _check_folder(out: Path) -> None:
    """Before the search, so that its result is not lost."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"--out is {out}, but {nearest} is not a folder that can be written to. Give another.")
