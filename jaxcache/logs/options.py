"""What a user can state about a log, and the stop that asks for it."""

import dataclasses
import io
import re
import zoneinfo
from typing import Any, Literal, get_args

from jaxcache.errors import InputError, unknown

Format = Literal[
    "csv", "wide", "ids", "jsonl", "parquet", "npy", "mat", "xlsx",
    "clf", "w3c", "s3", "envoy", "haproxy", "elb", "squid",
    "webcachesim", "oraclegeneral", "movielens", "twitter",
    "msr", "ibm", "alibaba", "blkparse", "disksim",
]  # fmt: skip
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d", "filetime"]
SizeUnit = Literal["B", "sectors", "kB", "MB", "GB", "KiB", "MiB", "GiB"]
_CHOICES = {
    "format": get_args(Format),
    "time_unit": get_args(TimeUnit),
    "size_unit": get_args(SizeUnit),
    "decimal": (".", ","),
}


class Stop(InputError):
    """Names and flags leave the reading open. `flags` would settle it, once capitals are filled."""

    def __init__(self, reason: str, **flags: object) -> None:
        super().__init__(reason)
        self.flags = flags


class EmptyFile(InputError):
    """A file with no rows, which is no fault among rotated logs."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a log: the flags of every command, and the keywords of `read_log`."""

    format: Format | None = None
    """The file format. csv is any delimited table; clf is Common or Combined Log Format."""
    columns: str | None = None
    """Names for the columns of a table with no header, such as time,id,,size."""
    pattern: str | None = None
    """A regular expression for a line, whose named groups are the columns, as (?P<id>...)."""
    field: str | None = None
    """What holds the log: a field with its lines, a variable of a .mat or .npz, or a sheet."""
    where: str | None = None
    """The rows to keep, such as 'op=get,gets; user!=bot' or status=200."""
    id_column: str | None = None
    """The column of object ids: a name, or a position from 1. Join several as in host+path."""
    time_column: str | None = None
    """The column of request times, several as in date+hour, or 'none' to ignore it."""
    size_column: str | None = None
    """The column of sizes, or 'none' for unit sizes."""
    count_column: str | None = None
    """The column of request counts, or 'none' for one request a row."""
    region_column: str | None = None
    """The column that says where a request came from. The log is then a network's."""
    keep: str | None = None
    """Further columns to keep, for features, context, predictions or prices, as in price,genre."""
    separator: str | None = None
    """What stands between fields, such as ';', 'tab' or 'space'."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other mark groups thousands."""
    encoding: str | None = None
    """The text encoding, such as cp1251."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February, and not 2 January."""
    year_first: bool | None = None
    """Whether 24-01-10 is 10 January 2024."""
    time_format: str | None = None
    """The format of the times, in the codes of strptime."""
    time_unit: TimeUnit | None = None
    """The unit of numeric times. d is a spreadsheet's days, and filetime is Windows' ticks."""
    timezone: str | None = None
    """The zone of times that state none, such as Europe/Paris. UTC if left out."""
    size_unit: SizeUnit | None = None
    """The unit of sizes. A sector has 512 bytes."""

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in _CHOICES and value not in _CHOICES[name]:
                raise unknown(name.replace("_", " "), value, _CHOICES[name])
            if name.endswith("_first") and value not in (True, False):
                raise InputError(f"{name} is {value!r}. Give True or False.")
            is_text = isinstance(value, str) and (value or name != "separator")
            if not is_text and not name.endswith(("_first", "_column", "objects")):
                raise InputError(f"{name} is {value!r}. Give one string, as for {flag(name)}.")
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise unknown("time zone", self.timezone, sorted(zoneinfo.available_timezones()))
        try:
            if self.pattern is not None and not re.compile(self.pattern).groupindex:
                raise InputError("--pattern has no named group. Name the id, as in (?P<id>\\S+).")
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except re.error as error:
            raise InputError(f"--pattern is not a regular expression: {error}.") from None
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}. Try cp1252.") from None

    def given(self) -> dict[str, Any]:
        """The options that are set."""
        return {name: value for name, value in vars(self).items() if value is not None}


def flag(option: str) -> str:
    """An option's name at the command line."""
    return "--" + option.replace("_", "-")
