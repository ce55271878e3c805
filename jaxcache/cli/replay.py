"""`jaxcache replay`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import tyro

from jaxcache.cli.flags import ModelFlags, axis, several
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.cli.sweep import EvictionFlags, RunFlags
from jaxcache.logs.pace import default_period
from jaxcache.sweeps.config import as_list
from jaxcache.sweeps.scenarios import columns_to_keep


@dataclasses.dataclass
class LogFlags(ModelFlags):
    """The scenario. Several values make a grid axis."""

    period: Annotated[tuple[str, ...], several("PERIOD", "one that suits the log")] = ()
    """A duration (1min, 1h) or a number of requests."""
    catalogue: Annotated[tuple[str, ...], axis("seen|known", "catalogue")] = ()
    """seen lets a policy load an object only after its first request, and known from the start."""
    features: str | None = None
    """The log's columns that describe each object, with commas between them."""
    context: str | None = None
    """The log's columns that are known before each period, with commas between them."""
    next_times: str | None = None
    """The log's column that predicts, for a rule, when each request's object is requested next."""


@dataclasses.dataclass
class Replay:
    """Run policies and eviction rules on a request log, and say which did best.

    Unless --policy names others, it runs the policies AdaptiveUCB and LFU, and the rules
    AdaptiveEviction and LRU. With --feedback hits it runs AdaptiveUCB and CostAwareUCB. The best
    fixed set in hindsight is always there.
    """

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
        settings["period"] = settings.get("period") or default_period(log)
        periods = ", ".join(map(_in_words, as_list(settings["period"])))
        found = f"{log.requests:,} requests for {log.objects:,} objects"
        print(f"{found}, in periods of {periods}.", file=sys.stderr)
        self.running.execute(None, settings | {"log": log})


def _in_words(period: int | str) -> str:
    if not str(period).isdigit():
        return str(period)
    return "1 request" if str(period) == "1" else f"{period} requests"
