"""`jaxcache compare`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

import tyro

from jaxcache.cli.flags import ModelFlags, import_all, several, unless_set
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.cli.sweep import EvictionFlags, RunFlags
from jaxcache.report.summary import as_text, summarize
from jaxcache.spec.opaque import fingerprint
from jaxcache.studies.compare import COMPARISON, compare, split_settings, with_defaults
from jaxcache.sweeps import cluster
from jaxcache.sweeps.settings import REPLAY_EXPERIMENTS


@dataclasses.dataclass
class WholeLogFlags(ModelFlags):
    """The cache. Several values find one setting for them all."""

    horizon: tyro.conf.Suppress[tuple[int, ...]] = ()
    warm_up: tyro.conf.Suppress[tuple[str, ...]] = ()


@dataclasses.dataclass
class CompareRunFlags(RunFlags):
    """What to run, and where."""

    policy: Annotated[tuple[str, ...], several("POLICY", "those of replay")] = ()
    """Where each tuning starts, as in Python. 'NAME=...' gives a label."""
    solver: Annotated[str | None, unless_set("SkipMisfits()")] = None
    """One solver for every policy, or `own` to leave each its own."""
    experiments: Annotated[int | None, unless_set(REPLAY_EXPERIMENTS)] = None
    """Runs of each tuned policy."""


@dataclasses.dataclass
class Compare:
    """Tune each policy on the first part of a log, and compare them on the rest."""

    logs: tyro.conf.Positional[tuple[Path, ...]]
    """One log, or several parts of one."""
    train: float = 0.5
    """The share of the requests to tune on. The comparison runs through them, unscored."""
    catalogue: Literal["seen", "known"] | None = None
    """seen, the default, lets a policy load an object only after its first request."""
    period: str | None = None
    """A duration (1min, 1h) or a number of requests: one that suits the log, unless set."""
    steps: int | None = None
    """The number of gradient steps for each policy: 16, or 100 with weights, unless set."""
    running: CompareRunFlags = dataclasses.field(default_factory=CompareRunFlags)
    cache: WholeLogFlags = dataclasses.field(default_factory=WholeLogFlags)
    rules: EvictionFlags = dataclasses.field(default_factory=EvictionFlags)
    reader: Annotated[ReaderFlags, tyro.conf.arg(name="")] = dataclasses.field(
        default_factory=ReaderFlags
    )

    def run(self) -> None:
        import_all(self.running.imports)
        log = self.reader.read(self.logs)
        settings = {"period": self.period, "catalogue": self.catalogue}
        settings |= self.cache.given() | self.rules.given() | self.running.given()
        name = fingerprint((log.sizes, log.files, log.times, settings, self.train, self.steps))
        out = self.running.out or Path("results") / f"compare-{name[:8]}"
        first, whole = split_settings(with_defaults(settings | {"log": log}), self.train)
        if self.running.dry_run:
            running = dataclasses.replace(self.running, out=out / COMPARISON, solver=None)
            return running.execute(None, whole)
        with cluster.connect(self.running.scheduler) as client:
            results = compare(
                log,
                train=self.train,
                steps=self.steps,
                out=out,
                client=client,
                if_changed=self.running.if_changed,
                **settings,  # type: ignore[arg-type]
            )
        catalogue = results.catalogue.item()
        print(f"\n{as_text(summarize(results))}\n")
        print(
            f"Tuned on the first {first['log'].requests:,} of {log.requests:,} requests, "
            f'and scored on the periods after them, with the catalogue "{catalogue}".'
            f"\nWrote {out}"
        )
