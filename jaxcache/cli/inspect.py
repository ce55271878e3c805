"""`jaxcache inspect`: what a request log holds, and how it was read."""

import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tyro

from jaxcache.errors import InputError
from jaxcache.logs import Log
from jaxcache.logs.options import Options
from jaxcache.logs.read import read


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReaderFlags(Options):
    """How to read the logs, where their format and the names of their columns do not say."""

    objects: int | None = None
    """The number of objects, whose ids count from 0 or 1, with those that nobody requested."""

    def read(self, paths: Sequence[str | Path], keep: str | None = None) -> Log:
        """The log, after saying how it was read. `keep` names further columns to keep."""
        kept = ",".join(filter(None, [self.keep, keep])) or None
        log = read(paths, dataclasses.replace(self, keep=kept), self.objects)
        print(*_how_read(log), *_missing_columns(log), sep="\n", file=sys.stderr)
        _warn(log)
        return log


@dataclasses.dataclass(frozen=True)
class Inspect:
    """Describe a request log, and fit Zipf popularity to it."""

    logs: tyro.conf.Positional[list[Path]]
    """One or more log files, read as one log. - is standard input."""
    json: tyro.conf.FlagCreatePairsOff[bool] = False
    """Print JSON instead of text."""
    period: str | None = None
    """The period for the mean number of users: a duration (1min, 1h) or a number of requests."""
    plot: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """Save the rank-frequency plot, as .png, .pdf or .svg."""
    reader: Annotated[ReaderFlags, tyro.conf.arg(name="")] = ReaderFlags()

    def run(self) -> None:
        log = read(self.logs, self.reader, self.reader.objects)
        _warn(log)
        summary = _summary(log, self.period)
        if self.plot:
            _save_plot(log, self.plot)
        print(json.dumps(summary, indent=2) if self.json else _report(log, summary))


def _warn(log: Log) -> None:
    for warning in log.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _how_read(log: Log) -> list[str]:
    """What was detected in each file, and what was skipped."""
    lines = []
    for source, detected in log.detected.items():
        rows = [(name.replace("_", " "), value) for name, value in detected.items()]
        rows += [("skipped", str(each)) for each in log.skipped if each.source == source]
        lines += [source, *(f"  {name:<18}{value}" for name, value in rows)]
    # A file's names must not steer the terminal.
    return [line if line.isprintable() else repr(line)[1:-1] for line in lines]


def _missing_columns(log: Log) -> list[str]:
    notes = []
    if not log.has_sizes:
        notes.append("There is no size column, so every object has size 1.")
    if log.times is None:
        notes.append("There is no time column, so rows keep their order.")
    return notes


def _summary(log: Log, period: str | None) -> dict[str, Any]:
    notes = _missing_columns(log)
    try:
        fit = log.fit(period)
    except InputError as error:
        if period is not None:
            raise
        notes.append(str(error))  # A stray time should not hide the rest of the report.
        fit = dataclasses.replace(log, times=None).fit()
    start = end = span = None
    if log.times is not None:
        start, end = np.datetime_as_string(log.times[[0, -1]], "s", "UTC").tolist()
        span = float((log.times[-1] - log.times[0]) / np.timedelta64(1, "s"))
    frequencies = log.frequencies
    return {
        "requests": log.requests,
        "objects": log.objects,
        "catalogue_bytes": log.catalogue_bytes,
        "requested_bytes": round(frequencies @ log.mean_sizes),
        "start": start,
        "end": end,
        "span_seconds": span,
        "share_seen_once": float(np.mean(frequencies[frequencies > 0] == 1)),
        "most_requested": {"id": log.ids[frequencies.argmax()], "requests": int(frequencies.max())},
        "skew": fit.skew,
        "period": fit.period,
        "mean_users": fit.mean_users,
        "detected": log.detected,
        "skipped": [skipped._asdict() for skipped in log.skipped],
        "notes": notes,
        "warnings": log.warnings,
    }


def _report(log: Log, summary: dict[str, Any]) -> str:
    rows = {
        "Requests": "{requests:,}",
        "Objects": "{objects:,}; {share_seen_once:.1%} of those requested are seen once",
        "Catalogue bytes": "{catalogue_bytes:,}",
        "Requested bytes": "{requested_bytes:,}",
        "Time span": "{start} to {end} ({span_seconds:,.0f} s)" if summary["start"] else "unknown",
        "Most requested": "{most_requested[id]!r}, {most_requested[requests]:,} times",
        "Zipf skew": "{skew:.3f}",
        "Mean users": "{mean_users:,.2f} in a period of {period}",
    }
    lines = [
        *_how_read(log),
        "",
        *(f"{name:<18}{row.format(**summary)}" for name, row in rows.items()),
    ]
    return "\n".join(lines + [f"\n{note}" for note in summary["notes"]])


def _save_plot(log: Log, path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxcache.plots import rank_frequency

    figure = Figure(layout="constrained")
    rank_frequency(log, ax=figure.subplots())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150, format=path.suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot save the plot as {path} ({error}). Change --plot.") from None
