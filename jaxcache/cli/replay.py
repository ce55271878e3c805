"""`jaxcache replay`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import tyro

from jaxcache.cli.flags import ModelFlags, axis, several
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.cli.sweep import EvictionFlags, RunFlags
from jaxcache.logs.periods import default_period
from jaxcache.sweeps.config import as_list
from jaxcache.sweeps.scenarios import columns_to_keep


@dataclasses.dataclass
class LogFlags(ModelFlags):
    """The scenario. Several values make a grid axis."""

    period: Annotated[tuple[str, ...], several("PERIOD", "one that suits the log")] = ()
    """A duration (1min, 1h) or a number of requests."""
    catalogue: Annotated[tuple[str, ...], axis("seen|known", "catalogue")] = ()
    """seen lets a policy load an object only after its first request, and known from the start."""
    warm_up: Annotated[tuple[float, ...], axis("PERIODS|SHARE", "warm_up")] = ()
    """The first periods, which are run but not scored: a number, or a share of the requests."""
    features: str | None = None
    """The log's columns that describe each object, with commas between them."""
    context: str | None = None
    """The log's columns that are known before each period, with commas between them."""
    next_times: str | None = None
    """The log's column that predicts, for a rule, when each request's object is requested next."""


@dataclasses.dataclass
class Replay:
    """Run policies on a request log, beside eviction rules and the best fixed set in hindsight."""

    logs: tyro.conf.Positional[tuple[Path, ...]]
    """One log, or several parts of one."""
    running: RunFlags = dataclasses.field(default_factory=RunFlags)
    scenario: LogFlags = dataclasses.field(default_factory=LogFlags)
    rules: EvictionFlags = dataclasses.field(default_factory=EvictionFlags)
    reader: Annotated[ReaderFlags, tyro.conf.arg(name="")] = dataclasses.field(
        default_factory=ReaderFlags
    )

    def run(self) -> None:
        settings = self.scenario.given() | self.rules.given()
        log = self.reader.read(self.logs, keep=columns_to_keep(settings))
        periods = ", ".join(map(str, as_list(settings.get("period") or default_period(log))))
        found = f"{log.requests:,} requests for {log.objects:,} objects"
        print(f"{found}, in periods of {periods}.", file=sys.stderr)
        self.running.execute(None, settings | {"log": log})
