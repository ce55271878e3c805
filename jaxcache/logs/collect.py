"""Gather the requests of several sources into a Log."""

import collections
import dataclasses
import itertools
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.logs import cells
from jaxcache.logs.log import Log, Skipped
from jaxcache.logs.names import TOTAL
from jaxcache.logs.options import Options, Stop
from jaxcache.logs.rows import SITE_END, Rows, traffic
from jaxcache.logs.skipped import FLAWS
from jaxcache.logs.source import Source

_SAVED_FLOAT = re.compile(r"\d\.\d{18}e\+\d\d|\d+\.0+")  # as numpy and pandas write whole ids


class Collector:
    """Holds a code for each id, each object's largest size and traffic, and the rows so far."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.regions: dict[str, int] = {}
        self.sizes = np.ones(0, np.int64)
        self.totals = np.zeros((2, 0))  # each object's requests and traffic
        self.parts: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self.kept: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self.roles: set[str] | None = None
        self.detected: dict[str, dict[str, str]] = {}
        self.skipped: list[Skipped] = []
        self.whole_bytes = 0.0
        self.partial_bytes = 0.0  # of the rows with status 206 that were left out

    def add(self, name: str, source: Source, options: Options) -> None:
        """Add one source's requests."""
        rows = Rows(name, source, options)
        roles = rows.roles.keys() & {"time", "size"}
        if self.roles is not None and roles != self.roles:
            odd = min(roles ^ self.roles)
            raise InputError(
                f"Only some of the files have a {odd} column. Set --{odd}-column none."
            )
        self.roles = roles
        for batch in rows:
            self._keep(batch)
            for title, at in rows.kept.items():
                self.kept[title].append(_kept_cells(batch[at], rows))
        self.partial_bytes += rows.partial_bytes
        self.detected[name] = rows.detected()
        self.skipped += rows.skipped.by_reason.values()

    def _keep(self, batch: pd.DataFrame) -> None:
        local, codes = _encode(batch["id"], self.codes)
        if len(self.codes) > len(self.sizes):
            self.sizes = np.append(self.sizes, np.ones(len(self.codes), np.int64))
            self.totals = np.pad(self.totals, [(0, 0), (0, len(self.codes))])
        counts = batch["count"].to_numpy() if "count" in batch else np.broadcast_to(1, len(batch))
        self.parts["id"].append(codes[local])
        self.parts["count"].append(counts)
        sent = traffic(batch)
        self.whole_bytes += sent.sum()
        if "size" in batch:
            np.maximum.at(self.sizes, codes[local], batch["size"].to_numpy())
            for total, amounts in zip(self.totals, (counts, sent), strict=True):
                np.add.at(total, codes, np.bincount(local, amounts))
        if "region" in batch:
            local, codes = _encode(batch["region"], self.regions)
            self.parts["region"].append(codes[local])
        if "time" in batch:
            self.parts["time"].append(batch["time"].to_numpy("datetime64[us]", copy=True))

    def log(self) -> Log:
        """The rows in time order, with the objects in the order of their ids."""
        if self.partial_bytes > self.whole_bytes:
            share = self.partial_bytes / (self.partial_bytes + self.whole_bytes)
            raise Stop(
                f"Rows with status 206 are {share:.0%} of the bytes, and do not say which bytes "
                "they asked for. status=200 leaves them out. status=200,206 counts each as a "
                "request for the whole object, which invents hits.",
                where="status=200",
            )
        if not any(counts.any() for counts in self.parts["count"]):
            reasons = "".join(f" Skipped {skipped}." for skipped in self.skipped)
            advice = " --where says which rows count." if reasons else " The log is empty."
            raise InputError(f"There are no requests.{reasons}{advice}")
        names = _whole_ids(list(self.codes))
        ids = _sorted(set(names))
        place = {name: at for at, name in enumerate(ids)}
        places = np.array([place[name] for name in names], np.int32)
        sizes = np.ones(len(ids), np.int64)
        np.maximum.at(sizes, places, self.sizes[: len(places)])
        requests, sent = (np.bincount(places, each[: len(places)]) for each in self.totals)

        # One array at a time keeps the peak of memory low.
        files = places[np.concatenate(self.parts.pop("id"))]
        counts = np.concatenate(self.parts.pop("count"))
        if max(counts.sum(dtype=float), sizes.sum(dtype=float)) >= 2**63:
            raise InputError("The sizes or counts pass 2^63. Check --size-column, --count-column.")
        times = np.concatenate(self.parts.pop("time")) if self.parts["time"] else None
        regions, origins = self._origins()
        columns = {name: np.concatenate(parts) for name, parts in self.kept.items()}
        if times is not None and (times[1:] < times[:-1]).any():
            order = np.argsort(times, kind="stable")
            for column in (times, files, counts, origins, *columns.values()):
                if column is not None:
                    column[:] = column[order]

        flaws = [each for each in self.skipped if each.reason in FLAWS]
        return Log(
            np.array(ids, object),
            sizes,
            files,
            counts,
            times,
            self.detected,
            tuple(self.skipped),
            tuple(f"{each.source}: skipped {each}." for each in flaws),
            regions=regions,
            origins=origins,
            sent=np.where(sent > 0, sent / np.maximum(requests, 1), sizes),
            columns=columns,
        )

    def _origins(self) -> tuple[tuple[str, ...], np.ndarray | None]:
        """The regions' names, with whole numbers first, and each row's place among them."""
        if not self.regions:
            return (), None
        names = sorted(self.regions, key=lambda x: (len(x) if x.isdecimal() else np.inf, x))
        places = np.argsort([self.regions[name] for name in names]).astype(np.int32)
        return tuple(names), places[np.concatenate(self.parts.pop("region"))]


def _encode(column: pd.Series, known: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place among the distinct cells, and their codes, which new ones get here."""
    local, distinct = pd.factorize(column)
    names = distinct.to_numpy(object).tolist()
    if column.dtype.kind in "iuf":
        names = list(map(cells.as_text if column.dtype.kind == "f" else str, names))
    codes = np.fromiter(map(known.get, names, itertools.repeat(-1)), np.int32, len(names))
    for at in np.flatnonzero(codes < 0).tolist():
        codes[at] = known.setdefault(names[at], len(known))
    return local, codes


def _kept_cells(column: pd.Series, rows: Rows) -> np.ndarray:
    has_commas = rows.options.decimal == "," or rows.source.detected.get("separator") == ";"
    if has_commas:
        return cells.each(column, lambda cell: re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", cell), object)
    return cells.each(column, str, object)


def _whole_ids(keys: list[str]) -> list[str]:
    """Ids start with their site only if the log has several."""
    if all(_SAVED_FLOAT.fullmatch(key) for key in keys):
        return [cells.as_text(float(key)) for key in keys]
    sites = {key.partition(SITE_END)[0] for key in keys if SITE_END in key}
    if not sites:
        return keys
    has_several = len(sites - {""}) > 1
    ids = []
    for key in keys:
        site, _, path = key.rpartition(SITE_END)
        if has_several and site and not re.match(r"\w+://", path):
            path = f"{site}/{path.removeprefix('/')}"
        ids.append(path)
    return ids


def _sorted(ids: set[str]) -> list[str]:
    """Whole numbers by value, and anything else as text."""
    in_text_order = sorted(ids)
    whole = re.compile(r"-?[0-9]{1,30}")
    if all(whole.fullmatch(each) for each in in_text_order):
        in_text_order.sort(key=int)
    return in_text_order


def check_totals(log: Log, where: str | None) -> None:
    """Stop if an id is named as a total, in a table where such a row would read like any other."""
    is_summable = log.has_counts or (log.times is None and log.has_sizes)
    if is_summable and not re.search(r"(?i)(?:^|;)\s*id\s*=", where or ""):
        totals = list(filter(re.compile(TOTAL).fullmatch, log.ids))[:20]
        if totals:
            reason = (
                f"{totals[0][:60]!r} may be a total or an average. If it is an object, give id=*."
            )
            raise Stop(reason, where="id!=" + ",".join(x.partition("|")[0] for x in totals))


def with_catalogue(log: Log, objects: Any) -> Log:
    """The log with a declared catalogue: a number of objects, their ids, or their sizes by id."""
    if objects is None:
        return log
    if isinstance(objects, numbers.Integral):
        if not 1 <= int(objects) <= checks.MAX_FILES:
            raise InputError(f"objects is {objects}. Give 1 to {checks.MAX_FILES:,}.")
        first = int(str(objects) in log.ids and "0" not in log.ids)  # MATLAB counts from 1.
        ids = [str(number) for number in range(first, first + int(objects))]
    elif isinstance(objects, Iterable) and not isinstance(objects, str):
        ids = [cells.as_text(each) for each in objects]
    else:
        raise InputError(f"objects is {objects!r:.60}. Give their number, or their ids.")
    declared = set(ids)
    if len(declared) < len(ids):
        raise InputError("objects names an id twice. Give each once.")
    missing = [each for each in log.ids if each not in declared]
    if missing:
        raise InputError(
            f"The log has the id {missing[0]!r:.60}, which objects lacks. A number n declares "
            "the ids 0 to n - 1, or 1 to n. In Python, objects may also list the ids."
        )
    log = log.with_objects(np.array(ids, object))
    if not isinstance(objects, Mapping):
        return log
    sizes = checks.numbers("objects", list(objects.values()), 1, 2**53)
    sizes = np.ceil(sizes).astype(np.int64)
    sent = np.where(log.has_sizes & (log.frequencies > 0), log.mean_sizes, sizes)
    return dataclasses.replace(log, sizes=sizes, sent=sent)
