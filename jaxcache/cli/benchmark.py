"""`jaxcache benchmark`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from jaxcache.cli.flags import Imports, import_all, several
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.errors import InputError
from jaxcache.studies import benchmark_report
from jaxcache.studies.benchmark import benchmark
from jaxcache.studies.suites import DEFAULT_SUITE
from jaxcache.sweeps import cluster
from jaxcache.sweeps.reuse import IfChanged


@dataclasses.dataclass
class Benchmark:
    """Compare policies on a named suite of scenarios. The same command resumes."""

    suite: str | None = None
    """Only standard-3, the newest. A script that names it will never run another suite."""
    policy: Annotated[tuple[str, ...], several("POLICY", "none")] = ()
    """Policies or rules to add, written as in Python. Each runs wherever it can."""
    only: tyro.conf.FlagCreatePairsOff[bool] = False
    """Leave the suite's own policies out."""
    scenario: Annotated[tuple[str, ...], several("NAME", "all")] = ()
    """Those of the suite's scenarios to run, or none."""
    log: Annotated[tuple[Path, ...], several("FILE", "none")] = ()
    """Logs to add, each as a scenario of its own, with a cache of 4% and the "seen" catalogue."""
    period: str | None = None
    """For the logs: a duration (1min) or a number of requests. One that suits each, unless set."""
    experiments: int | None = None
    """Unless set, the suite's number for each scenario, and 3 on a log."""
    solver: str | None = None
    """One for all policies, or `own` for each one's own. The folder's, or else SkipMisfits()."""
    out: Path | None = None
    """The folder for results: results/SUITE unless set."""
    imports: Imports = ()
    """A file whose classes specs may name. Repeat the flag for several."""
    if_changed: IfChanged = "refuse"
    """What to do with stored runs whose program or inputs have changed."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to run on its workers."""
    reader: Annotated[ReaderFlags, tyro.conf.arg(name="")] = dataclasses.field(
        default_factory=ReaderFlags
    )

    def run(self) -> None:
        import_all(self.imports)
        out = self.out or Path("results") / (self.suite or DEFAULT_SUITE)
        logs = {path.name: self.reader.read([path]) for path in self.log}
        if len(logs) < len(self.log):
            raise InputError("Two logs have the same name. Rename one.")
        with cluster.connect(self.scheduler) as client:
            results = benchmark(
                self.policy,
                suite=self.suite,
                only=self.only,
                scenario=[name for name in self.scenario if name != "none"]
                if self.scenario
                else None,
                log=logs,
                period=self.period,
                experiments=self.experiments,
                solver=self.solver,
                out=out,
                client=client,
                if_changed=self.if_changed,
            )
        print(f"\n{benchmark_report.as_markdown(results)}")
        print(f"Wrote {out / benchmark_report.REPORT}, and the same as CSV, LaTeX and a figure.")
