"""Cut a log into periods of sparse demand."""

import datetime
import re
from typing import Protocol

import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.counted import Entries

PeriodLength = str | int | datetime.timedelta | np.timedelta64

MAX_PERIODS = 5_000_000
STRAY_GAP = np.timedelta64(400, "D")
_UNITS = {
    "ms": 0.001,
    "s sec second": 1,
    "min minute": 60,
    "h hr hour": 3600,
    "d day": 86_400,
    "w week": 604_800,
}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}


class Timeline(Protocol):
    """What periods need of a `Log`."""

    @property
    def files(self) -> np.ndarray: ...
    @property
    def counts(self) -> np.ndarray: ...
    @property
    def times(self) -> np.ndarray | None: ...
    @property
    def requests(self) -> int: ...
    @property
    def objects(self) -> int: ...
    @property
    def ordered(self) -> bool: ...


def split(log: Timeline, period: PeriodLength) -> Entries:
    """The demand in each period, from the first request on. Empty periods are kept."""
    total = count_periods(log, period)
    length = _length(period)
    files, counts = log.files, log.counts
    if not isinstance(length, int):
        keys = period_of_rows(log, period)
    elif (counts == 1).all():
        keys = np.arange(len(files)) // length
    else:  # A row of a count table may reach over several periods.
        files, counts = files[counts > 0], counts[counts > 0]
        row_starts = np.cumsum(counts) - counts
        starts = np.union1d(row_starts, np.arange(total) * length)
        files = files[np.searchsorted(row_starts, starts, "right") - 1]
        keys = starts // length
        counts = np.diff(starts, append=log.requests)

    objects = int(files.max()) + 1
    keys = keys * objects + files
    order = np.argsort(keys)
    keys.sort()
    counts = counts[order]
    del order  # Each of these arrays is as long as the log.
    firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    counts = np.add.reduceat(counts, firsts)
    keys = keys[firsts]
    if not counts.all():  # A count of 0 has marked its period, and is no demand.
        keys, counts = keys[counts > 0], counts[counts > 0]
    if counts.max() >= 2**31:
        raise InputError(
            f"An object has {counts.max():,} requests in a period, past 2^31. Shorten --period."
        )
    offsets = np.searchsorted(keys, np.arange(total + 1) * objects)
    return Entries(offsets, (keys % objects).astype(np.int32), counts.astype(np.int32))


def period_of_rows(log: Timeline, period: PeriodLength) -> np.ndarray:
    """The period in which each row starts."""
    last = count_periods(log, period) - 1
    length = _length(period)
    if isinstance(length, int):
        return np.minimum((np.cumsum(log.counts) - log.counts) // length, last)
    assert log.times is not None
    return (log.times - log.times[0]) // length


def count_periods(log: Timeline, period: PeriodLength) -> int:
    """The number of periods, which is checked before anything of that size is allocated."""
    length = _length(period)
    if isinstance(length, int):
        total = -(-log.requests // length)
    elif log.times is None:
        raise InputError(
            f"The log has no times, so a period cannot last {period}. Give a number of "
            "requests, such as --period 1000, or set --time-column."
        )
    else:
        _refuse_strays(log.times, length)
        total = int((log.times[-1] - log.times[0]) // length) + 1
    if total > MAX_PERIODS:
        raise InputError(
            f"A period of {period} gives {total:,} periods, and the limit is {MAX_PERIODS:,}. "
            "Give a longer --period, or check --time-unit."
        )
    return total


def periods_in(log: Timeline, period: PeriodLength, warm_up: PeriodLength) -> int:
    """The number of periods that begin within a warm-up that is given as a duration."""
    try:
        duration = _length(warm_up)
    except InputError:
        duration = 0
    if isinstance(duration, int):
        raise InputError(
            f"Cannot use the warm-up {warm_up!r:.60}. Give a duration (1h), a number of periods "
            "(100) or a share of the requests (0.5)."
        )
    if log.times is None:
        raise InputError(
            f"The log has no times, so a warm-up cannot last {warm_up}. Give a number of periods "
            "or a share of the requests."
        )
    length = _length(period)
    if isinstance(length, int):
        requests = int(log.counts[log.times < log.times[0] + duration].sum())
        periods = -(-requests // length)
    else:
        periods = -int(-duration // length)
    if periods >= count_periods(log, period):
        raise InputError(f"A warm-up of {warm_up} leaves none of the log. Give a shorter one.")
    return periods


def round_period(log: Timeline) -> str:
    """The shortest round duration that the times resolve, with at most 10,000 periods."""
    if log.times is None:
        return f"{max(100, -(-log.requests // 10_000))}req"
    steps = np.diff(log.times)
    shortest = np.append(steps[steps > np.timedelta64(0, "us")], np.timedelta64(1, "D")).min()
    # Daylight saving makes some days 23 hours long.
    wanted = max((log.times[-1] - log.times[0]) / 10_000, shortest / 2)
    return next((period for period in ("1s", "1min", "1h") if _length(period) >= wanted), "1d")


def _refuse_strays(times: np.ndarray, length: np.timedelta64) -> None:
    """Refuse a long silence that cuts off the first or last 1% of the rows."""
    edge = min(max(1, len(times) // 100), len(times) - 1)
    allowed = max(STRAY_GAP, times[-1 - edge] - times[edge], 10 * length)
    for end in (times[: edge + 1], times[::-1][: edge + 1]):
        gaps = np.abs(np.diff(end))
        if (gaps > allowed).any():
            stray, nearest = np.datetime_as_string(end[gaps.argmax() :][:2], "s")
            days = gaps.max() // np.timedelta64(1, "D")
            raise InputError(
                f"The time {stray} lies {days:,} days from the rest of the log ({nearest}), so "
                "most periods would be empty. Remove or correct that row, or give a number of "
                "requests, such as --period 1000."
            )


def _length(period: PeriodLength) -> int | np.timedelta64:
    """A number of requests, or a duration."""
    text = re.sub(r"_|,(?=\d{3})", "", str(period).strip().lower())
    if isinstance(period, datetime.timedelta | np.timedelta64):
        duration = np.timedelta64(period).astype("timedelta64[us]")
        if duration > np.timedelta64(0, "us"):
            return duration
    elif match := re.fullmatch(r"(\d{1,15}(?:\.\d+)?) *([a-z]*)", text):
        number, unit = float(match[1]), match[2]
        if unit in ("", "req", "request", "requests") and number.is_integer() and number > 0:
            return int(number)
        seconds = number * _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s"), 0))
        if 1e-6 <= seconds < 1e11:
            return np.timedelta64(round(seconds * 1e6), "us")
    raise InputError(
        f"Cannot use the period {period!r}. Give --period a positive duration (30s, 1min, 1h, 1d) "
        "or a whole number of requests (1000)."
    )
