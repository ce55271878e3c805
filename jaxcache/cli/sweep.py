"""`jaxcache sweep`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import tyro

from jaxcache.cli.flags import Imports, ScenarioFlags, Switch, import_all, several, unless_set
from jaxcache.errors import InputError
from jaxcache.report.summary import as_text, summarize
from jaxcache.sweeps import cluster, folder
from jaxcache.sweeps.api import described
from jaxcache.sweeps.estimate import dry_run
from jaxcache.sweeps.report import write_report
from jaxcache.sweeps.reuse import ChangedError, IfChanged
from jaxcache.sweeps.run import run
from jaxcache.sweeps.settings import OPTIONS, REPLAY_EXPERIMENTS, RING

_EXPERIMENTS = f"{OPTIONS['experiments']}, or {REPLAY_EXPERIMENTS} on a log"
_THE_PAPERS = """
These nine policies are those of Blasco and Gündüz, which docs/model.md defines. Here they have
that paper's solver, Greedy(), and its start, "single", in place of the defaults."""
_NEXT = """
Next, try the policies that we recommend, or a log of your own:
  jaxcache sweep --policy 'AdaptiveUCB()' 'CostAwareUCB()' --skew 0.4 0.8
  jaxcache replay access.log"""


@dataclasses.dataclass
class RunFlags:
    """What to run, and where."""

    policy: Annotated[
        tuple[str, ...],
        several("POLICY", "the paper's nine; others on a log or a network"),
    ] = ()
    """As in Python. A list is an axis: 'MCUCBSC(Sqrt([0.5, 1, 2]))'. 'NAME=...' gives a label."""
    solver: Annotated[str | None, unless_set("each policy's own")] = None
    """One solver for every policy, such as 'Greedy()'."""
    experiments: Annotated[int | None, unless_set(_EXPERIMENTS)] = None
    """Runs of each setting."""
    seed: Annotated[int | None, unless_set(OPTIONS["seed"])] = None
    """It fixes every experiment."""
    checkpoints: Annotated[int | None, unless_set(OPTIONS["checkpoints"])] = None
    """The number of points on each curve over time."""
    baseline: Annotated[str | None, unless_set("the optimum")] = None
    """What regret is against: a solver, such as 'Greedy()', or a share of the optimum."""
    title: str | None = None
    """For the plots."""
    out: Annotated[Path | None, unless_set("one under results/, named after the settings")] = None
    """The folder for results."""
    if_changed: IfChanged = "refuse"
    """What to do with stored runs whose program or inputs have changed. redo runs them again."""
    imports: Imports = ()
    """A file whose classes specs may name. Repeat the flag for several."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to run on its workers."""
    dry_run: Switch = False
    """Print the grid, estimate time and memory, and store nothing."""

    def given(self) -> dict[str, Any]:
        """The flags that are keywords of `jc.sweep`. One that was not set is None."""
        settings = {name: value for name, value in vars(self).items() if name in OPTIONS}
        return settings | {"policy": list(self.policy) or None}

    def execute(self, file: Path | None, settings: dict[str, Any]) -> None:
        """Run the sweep of a file, these flags and further settings, and print its summary."""
        with cluster.connect(None if self.dry_run else self.scheduler) as client:
            import_all(self.imports)
            sweep = described(file, self.given() | settings)
            for out in [self.out] if self.out else folder.default_folders(sweep):
                if self.dry_run:
                    print(dry_run(sweep, out))
                    return
                try:
                    results = run(sweep, out, client, if_changed=self.if_changed)
                    break
                except ChangedError:
                    if self.out:
                        raise
                    print(
                        f"{out} may have results of other code, and stays as it is. "
                        "To go on with them, add --if-changed keep.",
                        file=sys.stderr,
                    )
        write_report(results, out)
        print(f"\n{as_text(summarize(results))}\n\nWrote {out / folder.SUMMARY}")


@dataclasses.dataclass
class EvictionFlags:
    """libCacheSim's eviction rules, on the same requests. Our own rules go in --policy."""

    eviction: Annotated[
        tuple[str, ...] | None, several("RULE", "on a log, if libcachesim is installed")
    ] = None
    """Rules of libCacheSim, such as Belady. The flag alone adds LRU, LFU, ARC and S3-FIFO."""
    no_eviction: Switch = False
    """Leave them out."""

    def given(self) -> dict[str, Any]:
        """The keyword of `jc.sweep`."""
        if self.eviction is None:
            return {"eviction": False if self.no_eviction else None}
        if self.no_eviction:
            raise InputError("Both --eviction and --no-eviction are set. Give one.")
        return {"eviction": list(self.eviction) or True}


@dataclasses.dataclass
class SweepCommand:
    """Run every policy in every scenario of a grid. The same command resumes."""

    file: tyro.conf.Positional[Path | None] = None
    """A TOML sweep file. Flags override it."""
    running: RunFlags = dataclasses.field(default_factory=RunFlags)
    scenario: ScenarioFlags = dataclasses.field(default_factory=ScenarioFlags)
    rules: EvictionFlags = dataclasses.field(default_factory=EvictionFlags)

    def run(self) -> None:
        self.running.execute(self.file, self.scenario.given() | self.rules.given())
        if not (self.file or self.running.policy or self.running.dry_run):
            if self.running.solver is None and not self.scenario.given().keys() & RING.keys():
                print(_THE_PAPERS)
            print(_NEXT)
