"""Count tables with a column for each day or each object, as one row for each object and day."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs import cells
from jaxcache.logs.names import TOTAL, named_roles, position
from jaxcache.logs.options import Options
from jaxcache.logs.source import BATCH_ROWS, Source
from jaxcache.logs.times import DATE, states_dates

_CALENDAR = r"(?i)year|quarter|month|week|day|weekday|day.?of.?week|hour"


def melted(source: Source, options: Options) -> Source:
    """The source with the columns id, time and count if it is such a table, and else as it is."""
    names = source.names
    days = [at for at, name in enumerate(names) if re.fullmatch(DATE, name)]
    if 0 < len(days) < len(names) and not (options.time_column or options.count_column):
        return _by_day(source, days, options)
    return _by_object(source, options) if options.format == "wide" and names else source


def _by_day(source: Source, days: list[int], options: Options) -> Source:
    """Each row is one object, which its labels name together."""
    others = [at for at in range(len(source.names)) if at not in days]
    table = _melt(source, others, days, "time")
    names = table.names[: len(others)]
    apart = [options.region_column, *(options.keep or "").split(",")]
    taken = {
        position(str(x).strip(), names, "the flag") for x in apart if x not in (None, "", "none")
    }
    labels = [at for at, name in enumerate(names) if not re.fullmatch(TOTAL, name)]
    labels = [at for at in labels if at not in taken and (names[at] or at == 0)]
    table.implied["id_column"] = "+".join(str(at + 1) for at in labels) or None
    return table


def _by_object(source: Source, options: Options) -> Source:
    """Each row is one period. Its time is in a column so named, or in a first one of dates."""
    names = source.names
    time = named_roles(names).get("time", [0] if states_dates(source.sample[0]) else [])[:1]
    if options.time_column == "none":
        time = []
    elif options.time_column:
        time = [position(str(options.time_column), names, "--time-column")]
    if not any(names):  # a bare matrix, whose columns are the objects 0, 1, ...
        numbers = iter(range(len(names)))
        names = ["" if at in time else str(next(numbers)) for at in range(len(names))]
    objects = [at for at, name in enumerate(names) if name and not re.fullmatch(_CALENDAR, name)]
    objects = [at for at in objects if at not in time]
    if not objects:
        raise InputError("It has no column for a day or an object. Check --format.")
    return _melt(dataclasses.replace(source, names=names), time, objects, "id")


def _melt(source: Source, kept: list[int], spread: list[int], heading: str) -> Source:
    """The columns in `spread` hold counts, and their names are the `heading`: a time or an id."""
    names = [source.names[at] for at in kept] + [heading, "count"]
    implied = {f"{heading}_column": str(len(kept) + 1), "count_column": str(len(kept) + 2)}
    if heading == "id":
        names[: len(kept)] = [name or "time" for name in names[: len(kept)]]
        implied["time_column"] = "1" if kept else "3"
    if not kept:  # Each row is a period, and stands for one second.
        names.append("time")
        implied["time_unit"] = "s"
    headings = np.array([source.names[at] for at in spread], object)
    step = max(1, BATCH_ROWS // len(spread))

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        done = 0
        for batch in source.batches(kept + spread):
            if "flaw" in batch:
                yield batch[batch["flaw"].notna()][["flaw"]].reindex(columns=[*positions, "flaw"])
                batch = batch[batch["flaw"].isna()]
            for start in range(0, len(batch), step):
                rows = batch.iloc[start : start + step]
                counts = pd.concat([cells.text(rows[at]) for at in spread])
                columns = [pd.concat([rows[at]] * len(spread)).array for at in kept]
                columns.append(headings.repeat(len(rows)))
                columns.append(counts.mask(counts == "", "0").array)
                columns.append(np.tile(np.arange(done, done + len(rows)), len(spread)))
                yield pd.DataFrame({at: columns[at] for at in positions}, counts.index)
                done += len(rows)

    counts = f"{len(spread):,} columns, one for each {'day' if heading == 'time' else 'object'}"
    return Source(names, batches, source.detected | {"counts": counts}, implied, stated=True)
