"""Where the evidence for a reading is thin. Each doubt is a warning that names the flags which settle it."""

from collections import Counter

import numpy as np
import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs.columns import SPARE, Roles, Source
from jaxcache.logs.log import Log
from jaxcache.logs.options import Options
from jaxcache.logs.values import Clock, numbers, text

KEPT = "kept"
_UNITS = "Set --time-unit to s, ms, us, ns or filetime."


def of_sample(source: Source, roles: Roles, sample: pd.DataFrame, clock: Clock, options: Options) -> list[str]:
    """Doubts about the format, from the first rows."""
    name, sample = source.detected["format"], sample.head(20_000)
    if name == "webcachesim":
        chosen = options.format or options.id_column or not {"time", "size"} <= roles.keys()
        return [] if chosen else _bare_numbers(sample)
    if name == "ids":
        fielded = text(sample["id"]).str.contains(r"[\s,;|]|\d:\S*:")
        if options.format or "header_line" in source.detected or fielded.mean() < 0.1:
            return []
        example = sample["id"][fielded].iloc[0][:80]
        return [
            f"Each whole line is read as one id, but many seem to have fields, as {example!r} does. "
            "Give --columns, --separator or a --pattern, or confirm with --format ids."
        ]
    if name in ("csv", "table", "parquet", "jsonl") and not (
        options.count_column or roles.keys() & {"count", "method", "status"}
    ):
        return _unused_counts(source, roles, clock)
    return []


def _bare_numbers(sample: pd.DataFrame) -> list[str]:
    """In a trace, times rise, and an object comes again with the same size."""
    times, sizes = numbers(sample["time"]), pd.Series(numbers(sample["size"]))
    before = sizes.groupby(text(sample["id"]).to_numpy()).shift()
    falling = (np.diff(times) < 0).sum() > 0.1 * len(times)
    changing = (before.notna() & (before != sizes)).sum() > 0.2 * before.count()
    fix = "Name the columns, as in --columns user,id,count, or confirm with --format webcachesim."
    if falling and (sizes == 0).mean() > 0.1:
        raise InputError(
            f"Its numbers have no header, and are not time, id and size: times fall and sizes are 0. {fix}"
        )
    signs = {
        "the times often fall": falling,
        "an object's size often changes": changing,
        "no object comes twice": not before.count(),
        "the sizes are as small as ratings or counts": sizes.median() <= 10,
    }
    found = [sign for sign, seen in signs.items() if seen]
    return [f"Its numbers have no header. They are read as time, id and size, but {found[0]}. {fix}"] if found else []


def _unused_counts(source: Source, roles: Roles, clock: Clock) -> list[str]:
    """A table with one row for each object and day has its requests in a column."""
    spare = {f"{SPARE} {at}": at for at in range(min(len(source.names), 50)) if at not in roles.values()}
    keys = {role: at for role, at in roles.items() if role.split()[0] in ("id", "site", "time", "day")}
    if not spare or len(sample := source.sample(keys | spare).head(20_000)) < 2:
        return []
    cells = pd.DataFrame({role: text(sample[role]).to_numpy() for role in keys})
    if cells.duplicated().mean() > 0.01:
        return []
    if "time" in keys:
        times = cells[[role for role in keys if role.split()[0] in ("time", "day")]].drop_duplicates()
        grid = len(times) < len(cells) >= 0.5 * len(times) * cells["id"].nunique()
        days = clock(sample["time"]).astype(np.int64) % (3600 * 10**6) == 0
        if not (grid or ("day" not in keys and days.mean() > 0.9)):
            return []
    values = {at: numbers(sample[role], source.decimal) for role, at in spare.items()}
    whole = [at for at, value in values.items() if ((value >= 0) & (value == np.floor(value))).mean() > 0.5]
    if not whole:
        return []
    listed = " or ".join(repr(source.names[at] or str(at + 1)) for at in whole[:5])
    return [
        f"Each row counts as one request, but there is one row for each object{' and time' * ('time' in keys)}. If "
        f"column {listed} holds the requests, set --count-column to it. If not, set --count-column none."
    ]


def of_operations(seen: Counter[str], column: str) -> list[str]:
    """Reads mixed with writes."""
    if len(seen) < 2:
        return []
    common = [name for name, _ in seen.most_common(5)]
    read = next((name for name in common if name.lower().startswith(("get", "r"))), common[0])
    return [
        f"Every row counts as a request, but column {column!r} holds several operations ({', '.join(common)[:80]}). "
        f"Keep the reads, as in --where '{column}={read[:20]}', or confirm with --where '{column}=*'."
    ]


def of_bytes(seen: Counter[str]) -> list[str]:
    """Most of the traffic left out. `seen` has the bytes that are kept, and those that each --where would add."""
    left = Counter({where: total for where, total in seen.items() if where != KEPT})
    if left.total() <= seen[KEPT]:
        return []
    where = left.most_common(1)[0][0]
    return [
        f"The rows that are not GET with status 200 are skipped, and hold {left.total() / seen.total():.1%} of the "
        f"bytes. Keep the largest part with --where {where}, or confirm with --where {where.partition(',')[0]}."
    ]


def of_times(times: list[np.ndarray], clock: Clock, options: Options) -> list[str]:
    """Dates that no log has, unless a unit was guessed wrongly."""
    if not times or options.time_unit:
        return []
    middle = times[len(times) // 2][len(times[len(times) // 2]) // 2]
    if clock.day_clock and max(map(np.max, times)) - min(map(np.min, times)) > np.timedelta64(26, "D"):
        return ["The times name no month, so the days of two months may be out of order. Split the file by month."]
    early = clock.unit not in (None, "s", "d") and middle < np.datetime64("1990")
    if early or middle > np.datetime64("now") + np.timedelta64(366, "D"):
        year = middle.astype("datetime64[Y]")
        if clock.unit:
            return [
                f"Read in {clock.unit} since 1970, the times lie in the year {year}, so the unit may be wrong. {_UNITS}"
            ]
        return [f"The times lie in the year {year}. Check --time-column and --day-first."]
    return []


def of_ids(log: Log, options: Options) -> list[str]:
    """Ids that never repeat are likely to name the rows."""
    if (
        options.id_column
        or options.format
        or options.count_column
        or not 50 <= len(log.files) == log.objects
        or not log.ordered
    ):
        return []
    return [
        f"{next(iter(log.detected))}: No object is requested twice, so the ids may name rows and not objects. "
        "Choose or confirm the column with --id-column, or give a --pattern."
    ]
