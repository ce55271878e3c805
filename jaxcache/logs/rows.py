"""Turn a source's rows into requests: an id, and perhaps a time, a size, a count and a region."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs import cells, times
from jaxcache.logs.conditions import PARTIAL, Conditions
from jaxcache.logs.names import label, names_lists, position, unit_in
from jaxcache.logs.options import EmptyFile, Options, Stop
from jaxcache.logs.roles import (
    check_further_fields,
    check_names,
    find_roles,
    has_blocks,
    holds_request_lines,
)
from jaxcache.logs.skipped import FLAWS, SkippedRows
from jaxcache.logs.source import Source

SITE_END = "\0"  # stands between a site and its path, until it is known if there are several
_BYTES = {"B": 1, "sectors": 512, "kB": 1e3, "MB": 1e6, "GB": 1e9}
_BYTES |= {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30}


class Rows:
    """Settles how a source is read, or stops, and then reads it in batches."""

    def __init__(self, name: str, source: Source, options: Options) -> None:
        self.source = source
        self.skipped = SkippedRows(name)
        self.partial_bytes = 0.0  # of the rows with status 206 that were left out
        if source.sample.empty:
            self._explain_no_rows()
        self.options = options = dataclasses.replace(options, **source.implied | options.given())
        names, sample = source.names, source.sample
        self.roles = roles = find_roles(source, options)
        self.conditions = Conditions(names, roles, options.where)
        kept = [part.strip() for part in (options.keep or "").split(",") if part.strip()]
        self.kept = {part: position(part, names, "--keep") for part in kept}
        tested = {condition.column for condition in self.conditions.all}
        self.used = sorted(tested.union(self.kept.values(), *roles.values()))
        self.unused = sorted(set(range(len(names))) - set(self.used))
        self._settle_names_and_times()

        self.request_lines = [at for at in roles["id"] if holds_request_lines(sample[at])]
        self.size_unit = options.size_unit or self._unit("size")
        self.decimals = {role: self._decimal(role) for role in ("size", "count") if role in roles}
        if source.detected["format"] == "clf" and not options.format:
            check_further_fields(source, roles, self._requests(sample), options)
        if "size" in roles and not self.size_unit and has_blocks(names, roles):
            sizes = self._amounts(sample, "size")
            if not source.stated and (sizes < 512).all():
                raise Stop(
                    "These blocks are smaller than a sector. Give B or sectors.", size_unit="UNIT"
                )

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self.skipped = SkippedRows(self.skipped.source)
        self.partial_bytes = 0.0
        for batch in filter(len, self.source.batches(self.used)):
            requests = self._requests(batch)
            if len(requests):
                yield requests
            if self.skipped.rows > 100_000:  # Give up early on a file that is read the wrong way.
                self.skipped.check(0.5)
        self.skipped.check()

    def detected(self) -> dict[str, str]:
        """How the source is read, for the user."""
        titles = [name or str(at + 1) for at, name in enumerate(self.source.names)]
        detected = dict(self.source.detected)
        for role, places in self.roles.items():
            detected[f"{role}_column"] = "+".join(titles[at] for at in places)
        detected["unused_columns"] = ", ".join(titles[at] for at in self.unused) or "none"
        if "time" in self.roles:
            detected["times"] = str(self.time_format)
        if self.size_unit not in (None, "B"):
            detected["size_unit"] = str(self.size_unit)
        if self.options.where:
            detected["where"] = self.options.where
        return detected | self.conditions.rules

    def _explain_no_rows(self) -> NoReturn:
        positions = list(range(len(self.source.names)))
        batch = next(filter(len, self.source.batches(positions)), None)
        if batch is None:
            raise EmptyFile
        reason = batch["flaw"].iloc[0]
        advice = FLAWS.get(reason, "Check --pattern and --format.")
        raise InputError(f"None of its lines can be read: {reason}. {advice}")

    def _settle_names_and_times(self) -> None:
        """If both are open, one stop asks for both."""
        stops = []
        try:
            check_names(self.source, self.roles, self.unused, self.options)
        except Stop as stop:
            stops.append(stop)
        try:
            if "time" in self.roles:
                self.time_format = self._time_format()
        except Stop as stop:
            stops.append(stop)
        if stops:
            flags = {name: value for stop in stops for name, value in stop.flags.items()}
            raise Stop(" ".join(map(str, stops)), **flags)

    def _time_format(self) -> times.TimeFormat:
        places = self.roles["time"]
        unit = self.options.time_unit or self._unit("time")
        return times.time_format(
            self._times(self.source.sample),
            map(self._times, self.source.sound(places)),
            self.source.names[places[0]],
            dataclasses.replace(self.options, time_unit=unit),  # type: ignore[arg-type]
            self.source.usual_time_unit,
        )

    def _unit(self, role: str) -> str | None:
        """The unit in a column's name, or in a row of units below it."""
        places = self.roles.get(role, [])
        if len(places) != 1:
            return None
        name = self.source.names[places[0]]
        below = "".join(cells.text(self.source.sample[places[0]].head(1)))
        is_word = re.fullmatch(r"\W?[^\W\d]+\W?", below)
        return unit_in(name, role) or (unit_in(f"{role} {below}", role) if is_word else None)

    def _decimal(self, role: str) -> str:
        """The mark under which most cells are whole numbers, as sizes and counts are."""
        if self.options.decimal:
            return self.options.decimal
        column = self.source.sample[self.roles[role][0]].head(2000)
        marks = {";": ",.", ",": "."}.get(self.source.detected.get("separator", ""), ".,")
        has_fractions = role == "size" and self.size_unit not in (None, "B")
        fits = np.isfinite if has_fractions else cells.is_whole
        return max(marks, key=lambda mark: fits(cells.numbers(column, mark)).sum())

    def _requests(self, batch: pd.DataFrame) -> pd.DataFrame:
        """The rows that are requests, with a column named for each role beside the source's."""
        drop = self.skipped.drop
        self.skipped.rows += len(batch)
        if "flaw" in batch:
            for flaw in batch["flaw"].dropna().unique():
                batch = drop(batch, batch["flaw"] == flaw, flaw)
        for column, holds, reason in self.conditions.all:
            batch = drop(batch, ~holds(batch[column]), reason, batch[column])
        batch = self._one_id_a_row(batch)
        for role in ("id", "region"):
            if role in self.roles:
                batch = drop(batch, self._is_blank(batch, role), f"no {role}")
        batch = batch.assign(id=self._ids(batch).array)
        if "region" in self.roles:
            batch = batch.assign(region=cells.text(batch[self.roles["region"][0]]).array)
        if "time" in self.roles:
            spelt = self._times(batch)
            batch = batch.assign(time=self.time_format(spelt))
            batch = drop(batch, batch["time"].isna(), "unreadable time", spelt)
        if "size" in self.roles:
            batch = self._with_sizes(batch)
        if "count" in self.roles:
            counts = self._amounts(batch, "count")
            batch = batch.assign(count=counts)
            is_bad = ~cells.is_whole(counts) | (counts < 0)
            batch = drop(batch, is_bad, "unreadable count", batch[self.roles["count"][0]])
            batch = batch.astype({"count": np.int64})
        are_parts = self.conditions.are_parts(batch)
        if are_parts.any():
            self.partial_bytes += traffic(batch[are_parts]).sum()
        return drop(batch, are_parts, PARTIAL)

    def _one_id_a_row(self, batch: pd.DataFrame) -> pd.DataFrame:
        """A row with a list of ids becomes a row for each member."""
        names = self.source.names
        for at in self.roles["id"]:
            members = cells.members(batch[at], self._are_plural(batch, at))
            if members is None:
                continue
            lists = {at: members}
            for size in {*self.roles.get("size", []), *self.roles.get("sent", [])}:
                sizes = cells.members(batch[size], np.zeros(len(batch), bool))
                lists[size] = sizes or [[cell] for cell in cells.text(batch[size])]
                if any(
                    ids and len(ids) != len(x) for ids, x in zip(members, lists[size], strict=True)
                ):
                    reason = f"A row lists several ids, and column {label(size, names)} has no"
                    raise Stop(f"{reason} size for each of them.", size_column="none")
            lengths = list(map(len, members))
            batch = self.skipped.drop(batch, np.equal(lengths, 0), "an empty list of ids")
            batch = batch.iloc[np.arange(len(batch)).repeat([n for n in lengths if n])].copy()
            for place, listed in lists.items():
                flat = [cell for row, n in zip(listed, lengths, strict=True) for cell in row[:n]]
                batch[place] = pd.array(flat, "string")
        return batch

    def _are_plural(self, batch: pd.DataFrame, at: int) -> np.ndarray:
        """The rows whose column name or operation says that this cell lists ids."""
        are_plural = np.full(len(batch), names_lists(self.source.names[at]))
        for operation in self.roles.get("operation", []):
            are_plural |= cells.matches(batch[operation], "(?i)mget|multi.?get")
        return are_plural

    def _is_blank(self, batch: pd.DataFrame, role: str) -> np.ndarray:
        blank = np.ones(len(batch), bool)
        for at in self.roles[role]:
            is_number = batch[at].dtype.kind in "iuf"
            blank &= (batch[at].isna() if is_number else cells.text(batch[at]) == "").to_numpy(bool)
        return blank

    def _ids(self, batch: pd.DataFrame) -> pd.Series:
        """Whole ids: their parts, with any query and site. Lone numbers stay so, to save time."""
        parts = [batch[at] for at in self.roles["id"]]
        for number, at in enumerate(self.roles["id"]):
            if at in self.request_lines:
                around = r"^[A-Z]+ +| +HTTP/[\d.]+$"
                parts[number] = cells.text(batch[at]).str.replace(around, "", regex=True)
        is_number = len(parts) == 1 and parts[0].dtype.kind in "iuf"
        ids = parts[0] if is_number else cells.joined(parts, "|")
        if "query" in self.roles:
            query = cells.text(batch[self.roles["query"][0]])
            ids = cells.joined([ids, ("?" + query).mask(query.isin(["", "-"]), "")], "")
        if "site" in self.roles:
            site = cells.text(batch[self.roles["site"][0]]).str.lower()
            ids = cells.joined([site.str.replace(r":\d+$|^-$", "", regex=True), ids], SITE_END)
        return ids

    def _times(self, batch: pd.DataFrame) -> pd.Series:
        """One column of times, from a date or its parts and then the time of day or its parts."""
        date, *clock = (batch[at] for at in self.roles["time"])
        first = self.source.sample[self.roles["time"][0]]
        if len(clock) > 1 and cells.share(first, r"\d{1,4}") > 0.5:
            date = cells.joined([date, *clock[:2]], "-")
            clock = clock[2:]
        if not clock:
            return date
        padded = [cells.text(part).str.pad(2, "left", "0") for part in clock]
        time = cells.joined(padded, ":").str.replace(r"^(\d\d)$", r"\1:00", regex=True)
        if len(clock) > 1:  # The last part may be a zone, or AM or PM.
            time = time.str.replace(r":([A-Za-z+-])", r" \1", regex=True)
        return cells.joined([date, time], " ")

    def _with_sizes(self, batch: pd.DataFrame) -> pd.DataFrame:
        """Add each row's `size`, and the bytes `sent` if the log states them apart."""
        sizes = self._amounts(batch, "size")
        if self.size_unit not in (None, "B"):
            sizes = np.ceil(np.round(np.minimum(sizes, 2**53) * _BYTES[str(self.size_unit)], 3))
        batch = batch.assign(size=sizes)
        sent = None
        if "sent" in self.roles:
            sent = self._amounts(batch, "sent")
        elif {"range_start", "range_end"} <= self.roles.keys():
            sent = self._amounts(batch, "range_end") - self._amounts(batch, "range_start") + 1
        if sent is not None:
            batch = batch.assign(sent=np.where(cells.is_whole(sent) & (sent > 0), sent, sizes))
        is_bad = ~cells.is_whole(sizes) | (sizes < -1)
        batch = self.skipped.drop(batch, is_bad, "unreadable size", batch[self.roles["size"][0]])
        batch = self.skipped.drop(batch, batch["size"] <= 0, "size is 0 or unknown")
        return batch.astype({"size": np.int64})

    def _amounts(self, batch: pd.DataFrame, role: str) -> np.ndarray:
        """A role's cells as numbers, where a dash is 0."""
        column = batch[self.roles[role][0]]
        values = cells.numbers(column, self.decimals["count" if role == "count" else "size"])
        if column.dtype.kind in "iuf" or not np.isnan(values).any():
            return values
        return np.where((cells.text(column) == "-").to_numpy(bool), 0, values)


def traffic(requests: pd.DataFrame) -> np.ndarray:
    """The bytes that each row sent. With no sizes, a request has one byte."""
    amounts = np.ones(len(requests))
    for role in ("sent" if "sent" in requests else "size", "count"):
        if role in requests:
            amounts *= requests[role].to_numpy(float)
    return amounts
