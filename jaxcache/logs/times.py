"""Cells as times: numbers of some unit, or dates, which pandas parses."""

import dataclasses
import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxcache.errors import InputError
from jaxcache.logs import cells
from jaxcache.logs.options import Options, Stop

MAX_BARE_SECONDS = 10_000  # In a smaller unit, such a log would be over within ten seconds.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{_MONTHS})[a-z]*"
_WEEKDAY = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_COMPACT = r"(?:199|20\d)\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
DATE = (
    rf"(?i:\[?{_WEEKDAY}(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d\d-\d\d|{_COMPACT}"
    rf"|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|\d\d?[-/. ]+{_MONTH}[-/. ]+\d{{2,4}}"
    rf"|\d{{4}}[-/. ]{_MONTH}[-/. ]\d\d?"
    rf"|{_MONTH}\.? (?:\d\d?,? )?\d{{4}})(?:[T :,_]+\d\d?:.*)?\]?)"
)
_UNORDERED = rf"^\[?{_WEEKDAY}(?P<a>\d\d?)(?P<mark>[./-]) ?(?P<b>\d\d?)[./-] ?(?P<c>\d{{4}}|\d\d)\b"
_YEAR_MONTH_DAY = {"day": r"\4-\3-\1", "month": r"\4-\1-\3", "year": r"\1-\3-\4"}
_ZONE = r"(?i)\d[T :]\d\d?:?\d\d.*(?:Z|UTC|GMT|[+-]\d\d?:?\d*)\]?$"
# Spellings that pandas misreads or does not know, and what it reads in their place.
_RESPELT = {
    r"^\[|\]$": "",
    r"^([0-6]\d-\d\d?-\d\d?\b)": r"20\1",
    r"^([7-9]\d-\d\d?-\d\d?\b)": r"19\1",
    r"^(\d\d?):(\d\d:\d\d:\d\d)$": r"1970-01-\1 \2",  # a day and a time, with no month
    r"^(\d+[/.-]\w+[/.-]\d+)(?:[:_]|, ?)(\d\d?:)": r"\1 \2",
    r"^(\d\d?)[/ -]([A-Z][a-z]{2})[/ -](\d{4})": r"\3-\2-\1",
    r"^(\d{8})(\d\d)(\d\d)?(\d\d)?$": r"\1 \2\3\4",
    r"^(\S{8,10}) (\d\d)(\d\d)(\d\d)$": r"\1 \2:\3:\4",
    r"(:\d\d),(\d)": r"\1.\2",
    r"(?:UTC|GMT)([+-])": r"\1",
    "\u202f": " ",
}
# Each unit's microseconds, and its value at the start of 1970.
_UNITS = {
    "s": (1e6, 0),
    "ms": (1e3, 0),
    "us": (1.0, 0),
    "ns": (1e-3, 0),
    "filetime": (0.1, 116_444_736e9),
    "min": (60e6, 0),
    "h": (3600e6, 0),
    "d": (86_400e6, 25_569),
}
_YEAR_1900, _YEAR_1990, _YEAR_2050, _YEAR_2255 = -2.3e15, 631e12, 2525e12, 9e15  # in microseconds


@dataclasses.dataclass(frozen=True)
class Numbers:
    """Times that are numbers of a `unit`. With none, they are seconds as long as they are small."""

    unit: str | None
    decimal: str
    timezone: str
    earliest: float = _YEAR_1900

    def __call__(self, column: pd.Series) -> np.ndarray:
        """Cells as datetime64[us] in UTC, with NaT for one that is no time."""
        values = cells.numbers(column, self.decimal)
        if self.unit is None and (np.abs(values) >= MAX_BARE_SECONDS).any():
            raise _no_unit(np.nanmax(values))
        microseconds = _microseconds(values, self.unit or "s")
        if self.unit == "d":  # Spreadsheets keep few decimals of a day, so round to the second.
            microseconds = np.round(microseconds, -6)
        known = (microseconds >= self.earliest) & (microseconds < _YEAR_2255)
        whole = np.rint(np.where(known, microseconds, 0)).astype(np.int64)
        times = np.where(known, whole, -(2**63)).view("datetime64[us]")
        return _utc(pd.DatetimeIndex(times), self.timezone) if self.unit == "d" else times

    def __str__(self) -> str:
        return f"numbers, in {self.unit}" if self.unit else "small numbers, taken as seconds"


@dataclasses.dataclass(frozen=True)
class Dates:
    """Times that are dates. `first` says which part of 01/02/03 comes first, if any is so spelt."""

    timezone: str
    strptime: str | None = None
    first: str | None = None

    def __call__(self, column: pd.Series) -> np.ndarray:
        """Cells as datetime64[us] in UTC, with NaT for one that is no time."""
        if column.dtype.kind == "M":
            return _utc(pd.DatetimeIndex(column), self.timezone)
        codes, distinct = pd.factorize(cells.text(column))
        texts = pd.Series(distinct)
        times = _parsed(texts, self.strptime) if self.strptime else self._any_spelling(texts)
        if self.timezone != "UTC":
            is_local = ~texts.str.contains(_ZONE).to_numpy(bool)
            times[is_local] = _utc(pd.DatetimeIndex(times[is_local]), self.timezone)
        return times[codes]

    def __str__(self) -> str:
        return f"dates, in {self.timezone} unless they state a zone"

    def _any_spelling(self, texts: pd.Series) -> np.ndarray:
        """pandas reads ISO 8601 fastest, then one format, and a mix of formats slowly."""
        if self.first:
            texts = texts.str.replace(_UNORDERED, _YEAR_MONTH_DAY[self.first], regex=True)
        else:  # pandas would guess their order.
            texts = texts.mask(texts.str.match(_UNORDERED), "")
        times = np.full(len(texts), np.datetime64("NaT", "us"))
        is_iso = texts.str.fullmatch(r"\d{4}-\d\d?-\d[\d T:.+Z-]*").to_numpy(bool)
        times[is_iso] = _parsed(texts[is_iso], "ISO8601")
        left = _respelt(texts[np.isnat(times)])
        for format in ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "guess", "mixed"):
            if left.empty:
                break
            with warnings.catch_warnings(action="ignore"):
                guessed = guess_datetime_format(left.iloc[0]) if format == "guess" else format
                # A format that misses the first date seldom suits the rest, and misses are slow.
                if format == "mixed" or (guessed and not np.isnat(_parsed(left[:1], guessed))[0]):
                    times[left.index] = _parsed(left, guessed)
            left = left[np.isnat(times[left.index])]
        return times


TimeFormat = Numbers | Dates


def time_format(
    sample: pd.Series, whole: Iterable[pd.Series], name: str, options: Options, usual: str | None
) -> TimeFormat:
    """How a column spells its times. `usual` is its format's unit, for times not since 1970."""
    zone = options.timezone or "UTC"
    if sample.dtype.kind == "M" or options.time_format:
        return Dates(zone, options.time_format)
    sample = sample[cells.text(sample).str.contains(r"\d").to_numpy(bool)]
    has_commas = cells.share(sample, r".*\d,\d{1,2}|\d{4,},\d+|\d+(\.\d{3}){2,}")
    decimal = options.decimal or ("," if has_commas else ".")
    values = cells.numbers(sample, decimal)
    values = values[np.isfinite(values)]
    is_compact = cells.share(sample, rf"{_COMPACT}(?:[0-2]\d(?:[0-5]\d){{0,2}})?") > 0.9
    if len(values) <= len(sample) / 2 or (is_compact and not options.time_unit):
        is_unordered = cells.text(sample).str.match(_UNORDERED).any()
        return Dates(zone, first=_first_part(whole, options) if is_unordered else None)
    unit = _unit_since_1970(values)
    if unit and options.time_unit in (None, unit):
        # A number with fewer digits is a cut line or a placeholder.
        return Numbers(unit, decimal, zone, earliest=_YEAR_1990 / 2)
    unit = options.time_unit or usual
    are_years = values.min() >= 1900 and values.max() <= 2100
    is_calendar = are_years or name.lower() in ("date", "day", "hour")
    if not unit and (is_calendar or values.max() >= MAX_BARE_SECONDS):
        raise _no_unit(values.max())
    return Numbers(unit, decimal, zone)


def states_dates(column: pd.Series) -> bool:
    """Whether a column of times has their dates too, and needs no other column for them."""
    if column.dtype.kind == "M" or cells.share(column, DATE) > 0.5:
        return True
    values = cells.numbers(column.head(500))
    values = values[np.isfinite(values)]
    return len(values) > 0 and _unit_since_1970(values) is not None


def _unit_since_1970(values: np.ndarray) -> str | None:
    """The unit that puts most of these times between 1990 and 2050. At most one does."""
    middle = np.quantile(values, [0.2, 0.8], method="nearest")
    for unit in ("s", "ms", "us", "ns", "filetime"):
        low, high = _microseconds(middle, unit)
        if low >= _YEAR_1990 and high <= _YEAR_2050:
            return unit
    return None


def _no_unit(example: float) -> Stop:
    return Stop(
        f"Nothing states the unit of times such as {example:.15g}. A UNIT is s, ms, us, ns, min, "
        "h, or d for a spreadsheet's days. A date in digits needs a --time-format, as %Y%m.",
        time_unit="UNIT",
    )


def _first_part(whole: Iterable[pd.Series], options: Options) -> str:
    """Which part of dates such as 01/02/03 comes first: by a flag, or as the only possible one."""
    if options.year_first or options.day_first is not None:
        return "year" if options.year_first else "day" if options.day_first else "month"
    possible = ["day", "month"] if options.year_first is False else ["day", "month", "year"]
    example = None
    for column in filter(len, whole):
        texts = cells.text(column).drop_duplicates()
        parts = texts.str.extract(_UNORDERED).dropna()
        a, b, c = (cells.numbers(parts[part]) for part in "abc")
        has_dots = (parts["mark"] == ".").any()
        fits = {"day": b <= 12, "month": a <= 12, "year": (b <= 12) & (c <= 31) & ~has_dots}
        best = max(fits[first].sum() for first in possible)
        possible = [first for first in possible if fits[first].sum() == best]
        if len(possible) == 1:
            return possible[0]
        lines = parts.index[(a != b) | ("year" in possible)]
        if len(lines) and not example:
            example = f"{texts.loc[lines[:1]].iloc[0][:60]!r} in line {lines[0]:,}"
    if not example:
        return possible[0]
    flags = {"day": "--day-first", "month": "--no-day-first", "year": "--year-first"}
    choices = " or ".join(f"the {first} ({flags[first]})" for first in possible)
    raise Stop(f"The date {example} may start with {choices}.", day_first="day" in possible)


def _respelt(texts: pd.Series) -> pd.Series:
    """The cells that hold a whole date, spelt for pandas. It would complete others with today's."""
    if texts.empty:
        return texts
    for spelling, plain in _RESPELT.items():
        texts = texts.str.replace(spelling, plain, regex=True)
    for number, month in enumerate(_MONTHS.title().split("|"), 1):
        texts = texts.str.replace(f"-{month}-", f"-{number:02}-", regex=False)
    whole = rf"{DATE}|{_COMPACT}[ T]\d+Z?|.*:\d\d .*\d{{4}}"
    return texts[texts.str.fullmatch(whole).to_numpy(bool)]


def _microseconds(values: np.ndarray, unit: str) -> np.ndarray:
    length, start = _UNITS[unit]
    return (np.clip(values, -1e30, 1e30) - start) * length


def _parsed(texts: pd.Series, format: str) -> np.ndarray:
    """Dates in UTC. One that states no zone is taken to be in UTC."""
    try:
        times = pd.to_datetime(
            texts.to_numpy(object), format=format, errors="coerce", utc=True, cache=False
        )
    except (ValueError, re.error) as error:
        raise InputError(f"Cannot use --time-format {format!r}: {error}.") from None
    times = times.where((times.year >= 1900) & (times.year < 2255))
    return times.tz_convert(None).to_numpy("datetime64[us]", copy=True)


def _utc(times: pd.DatetimeIndex, timezone: str) -> np.ndarray:
    if times.tz is None:
        summer = np.ones(len(times), bool)
        times = times.tz_localize(timezone, summer, nonexistent="shift_forward")
    return times.tz_convert(None).to_numpy("datetime64[us]")
