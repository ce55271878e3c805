"""The message of a stop: the first rows, the cause, and one command to fill in."""

import shlex

from jaxcache.logs import cells
from jaxcache.logs.options import Options, Stop, flag
from jaxcache.logs.source import Source

SHOWN_ROWS = 3
SHOWN_COLUMNS = 30


def explain(stop: Stop, source: Source | None, options: Options, paths: list[str]) -> str:
    """The whole message. With no `paths`, the log is in memory and the command is Python."""
    lines = [str(stop), ""]
    if source is not None:
        lines += [*_first_rows(source), ""]
    flags = options.given() | stop.flags
    if options.where and "where" in stop.flags:
        flags["where"] = f"{options.where}; {flags['where']}"
    if paths:
        lines.append("Fill in any capitals. Every command takes these flags, as does read_log.")
        lines.append(f"  {_command(flags, paths)}")
    else:
        keywords = ", ".join(f"{name}={value!r}" for name, value in flags.items())
        lines += ["Fill in any capitals.", f"  jc.read_log(table, {keywords})"]
    return "\n".join(lines)


def _command(flags: dict[str, object], paths: list[str]) -> str:
    words = ["jaxcache", "inspect"]
    words += [f"./{path}" if path.startswith("-") and path != "-" else path for path in paths]
    for name, value in flags.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif str(value).startswith("-"):
            words.append(f"{flag(name)}={value}")
        else:
            words += [flag(name), str(value)]
    return shlex.join(words)


def _first_rows(source: Source) -> list[str]:
    """A few rows under numbered columns."""
    columns = []
    for at, name in enumerate(source.names[:SHOWN_COLUMNS]):
        shown = [f"{at + 1} {name}", *cells.text(source.sample[at].head(SHOWN_ROWS))]
        shown = [repr(cell[:32])[1:-1] for cell in shown]  # A cell must not steer the terminal.
        width = max(map(len, shown))
        columns.append([cell.ljust(width) for cell in shown])
    return [f"  {'  '.join(row)}".rstrip() for row in zip(*columns, strict=True)]
