"""`jaxcache sweep`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

import tyro

from jaxcache.analysis.summary import as_text, summarize
from jaxcache.cli.flags import Imports, ScenarioFlags, import_all, several
from jaxcache.store.storage import digest
from jaxcache.sweeps import cluster
from jaxcache.sweeps.estimate import dry_run
from jaxcache.sweeps.folder import SUMMARY
from jaxcache.sweeps.run import described, run


@dataclasses.dataclass
class RunFlags:
    """What to run, and where."""

    policy: Annotated[tuple[str, ...], several("POLICY", "the paper's")] = ()
    """Spelt as in Python. A list is an axis: 'MCUCBSC(Sqrt([0.5, 1, 2]))'. 'NAME=...' gives a label."""
    experiments: int | None = None
    """Runs of each setting: 500, or 20 on a log."""
    seed: int | None = None
    """0 unless set."""
    checkpoints: int | None = None
    """The number of points on each curve over time: 50 unless set."""
    baseline: str | None = None
    """A solver, such as 'Greedy()', or a share of the optimum. The optimum unless set."""
    title: str | None = None
    """For the plots."""
    out: Path | None = None
    """The folder for results: one under results/, named after the settings, unless set."""
    imports: Imports = ()
    """Files whose classes become spellable."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to run on its workers."""
    dry_run: Annotated[bool, tyro.conf.FlagCreatePairsOff] = False
    """Print the grid, estimate time and memory, and store nothing."""

    def execute(self, file: Path | None, settings: dict[str, Any]) -> None:
        import_all(self.imports)
        own = {name: getattr(self, name) for name in ("experiments", "seed", "checkpoints", "baseline", "title")}
        sweep = described(file, settings | own | {"policy": list(self.policy) or None})
        identity = {
            key: value for key, value in sweep.config.items() if key not in ("experiments", "versions", "points")
        }
        out = self.out or Path("results") / f"sweep-{digest(json.dumps(identity))[:8]}"
        if self.dry_run:
            print(dry_run(sweep, out))
            return
        with cluster.connect(self.scheduler) as client:
            results = run(sweep, out, client)
        print(
            f"\n{as_text(summarize(results))}\n\nIntervals are 95%, and differences are paired. Wrote {out / SUMMARY}"
        )


@dataclasses.dataclass
class Sweep:
    """Run every policy in every scenario of a grid. The same command resumes, and a larger one extends."""

    file: tyro.conf.Positional[Path | None] = None
    """A TOML sweep file. Flags override it."""
    running: RunFlags = dataclasses.field(default_factory=RunFlags)
    scenario: ScenarioFlags = dataclasses.field(default_factory=ScenarioFlags)

    def run(self) -> None:
        self.running.execute(self.file, self.scenario.given())
