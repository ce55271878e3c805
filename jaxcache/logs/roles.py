"""Which column plays which role, by a flag or by its name, and the stops where neither says."""

import itertools

import pandas as pd

from jaxcache.logs import cells
from jaxcache.logs.formats import DOMAIN, REQUEST_LINE
from jaxcache.logs.names import (
    BLOCKS,
    WEAK_IDS,
    Roles,
    is_known,
    label,
    named_roles,
    plain,
    position,
)
from jaxcache.logs.options import Options, Stop, flag
from jaxcache.logs.source import Source
from jaxcache.logs.times import states_dates

_LINE_FIELDS = ("log", "message", "msg", "line", "textpayload", "raw")
_FILL_IN = "A COLUMN is a name, a number or none."


def find_roles(source: Source, options: Options) -> Roles:
    """The columns of each role. A flag comes before a name."""
    names = source.names
    chosen = _chosen(names, options)
    taken = {at for places in chosen.values() for at in places}
    named = {
        role: free
        for role, places in named_roles(names).items()
        if (free := [at for at in places if at not in taken])
    }
    roles = {role: places[:1] for role, places in named.items()} | chosen
    if len(roles.get("time", [])) == 1:
        roles["time"] = _whole_time(roles["time"][0], source)
    for at in roles.get("id", []) + named.get("id", []):
        if holds_request_lines(source.sample[at]):
            roles.setdefault("method", [at])
    if "method" in roles:
        roles["operation"] = []
    if "status" in roles and "count" not in chosen:  # Beside a status, hits are those of a cache.
        roles["count"] = [at for at in named.get("count", []) if plain(names[at]) != "hits"][:1]
    if has_blocks(names, roles) and "volume" in roles:
        roles["site"] = roles["volume"]
    if "id" in chosen:  # An id that the user chose is the whole id.
        roles |= {"site": [], "query": []}
    size_name = "".join(plain(names[at]) for at in roles.get("size", []))
    if "size" in chosen or not size_name.startswith(("obj", "file")):
        roles["sent"] = []  # Only beside an object's size are the bytes sent another thing.
    roles |= {"volume": [], "client": []}
    return {role: places for role, places in roles.items() if places}


def holds_request_lines(column: pd.Series) -> bool:
    """Whether ids are spelt with their method, as in GET /a HTTP/1.1."""
    return cells.share(column, REQUEST_LINE) > 0.5


def has_blocks(names: list[str], roles: Roles) -> bool:
    """Whether the objects are the blocks of a disk."""
    return any(plain(names[at]) in BLOCKS.split() for at in roles.get("id", []))


def check_names(source: Source, roles: Roles, unused: list[int], options: Options) -> None:
    """Stop unless names and flags give the id, and no unknown column may be a time or a size."""
    names = source.names
    open_roles = [
        role
        for role in ("time", "size", "count")
        if role not in roles and getattr(options, f"{role}_column") is None
    ]
    blanks: dict[str, object] = {f"{role}_column": "COLUMN" for role in open_roles}
    if "id" not in roles:
        raise _no_id(source, blanks)
    if source.stated or options.id_column is not None:
        return
    weak = [at for at, name in enumerate(names) if plain(name) in WEAK_IDS.split()]
    if len(weak) > 1 and roles["id"][0] in weak:
        reason = f"Each of the columns {_listed(weak, names)} has a name for the id. {_FILL_IN}"
        raise Stop(reason, id_column="COLUMN", **blanks)
    unknown = [at for at in unused if _is_unknown(source, at)]
    missing = [role for role in open_roles if role != "count"]
    if unknown and missing:
        raise Stop(
            f"No name gives the {' or the '.join(missing)}, and these columns are unknown: "
            f"{_listed(unknown, names)}. Once --id-column is set, they go unused. {_FILL_IN}",
            id_column=_id_label(names, roles),
            **blanks,
        )


def check_further_fields(
    source: Source, roles: Roles, rows: pd.DataFrame, options: Options
) -> None:
    """Stop if a server seems to have changed Common Log Format where the format cannot show it."""
    names = source.names
    for at in (at for at, name in enumerate(names) if not name):
        values = cells.text(rows[at])
        are_sites = cells.share(values, DOMAIN) > 0.9 and values.nunique() > 1
        if are_sites and "site" not in roles and options.id_column is None:
            reason = f"Column {at + 1} holds several domains. If they are no sites, leave it out."
            raise Stop(reason, id_column=f"{at + 1}+{_id_label(names, roles)}")
        if options.size_column is None and cells.share(values, r"\d{1,9}") > 0.9:
            numbers = pd.Series(cells.numbers(values), rows.index)
            pairs = [each.groupby(rows["id"]).nunique().sum() for each in (numbers, rows["size"])]
            is_larger = numbers.median() > rows["size"].median()
            if is_larger and numbers.nunique() > 1 and pairs[0] <= pairs[1]:
                reason = f"Column {at + 1} is larger than the size, and as steady for each object."
                raise Stop(f"{reason} Say which holds the sizes.", size_column="COLUMN")


def _chosen(names: list[str], options: Options) -> Roles:
    chosen: Roles = {}
    for role in ("id", "time", "size", "count", "region"):
        choice = getattr(options, f"{role}_column")
        if choice == "none":
            chosen[role] = []
        elif choice is not None:
            is_joined = role in ("id", "time") and choice not in names
            parts = str(choice).split("+") if is_joined else [str(choice)]
            chosen[role] = [position(part, names, flag(f"{role}_column")) for part in parts]
    return chosen


def _whole_time(time: int, source: Source) -> list[int]:
    """A time's column, with those that hold the rest of it: its date, or its hour."""
    found = {plain(name): at for at, name in enumerate(source.names)}
    date = ["year", "month", "day"] if {"year", "month", "day"} <= found.keys() else ["date"]
    present = itertools.takewhile(found.__contains__, [*date, "hour", "minute", "second"])
    parts = [found[part] for part in present]
    day = found.get("date", found.get("day", time))
    if states_dates(source.sample[time]) and time not in parts[:1]:
        return [time]
    if time not in parts:
        parts = list(dict.fromkeys([day, time]))
    return parts + [found[name] for name in ("ampm", "meridiem") if name in found]


def _no_id(source: Source, blanks: dict[str, object]) -> Stop:
    names = source.names
    if not any(names):
        return Stop(
            "It has no header, so name its columns: id, time, size, count, status, method or op, "
            "and nothing for the others. Or give a --format, such as webcachesim for time id size "
            "and ids for one id a line. Free text needs a --pattern, as in 'GET (?P<id>\\S+)'.",
            columns=",".join(["NAME"] * min(len(names), 30)),
        )
    reason = "No column's name gives the id."
    for name in names:
        if plain(name) in _LINE_FIELDS and source.detected["format"] in ("jsonl", "parquet"):
            return Stop(f"{reason} Set --id-column, or the field with a log's lines.", field=name)
    wide = "A table with a column for each object needs --format wide."
    return Stop(f"{reason} {wide} {_FILL_IN}", id_column="COLUMN", **blanks)


def _is_unknown(source: Source, at: int) -> bool:
    name = source.names[at]
    is_index = at == 0 and not name
    return not (is_index or is_known(name) or (cells.text(source.sample[at]) == "").all())


def _id_label(names: list[str], roles: Roles) -> str:
    places = [at for role in ("site", "id", "query") for at in roles.get(role, [])]
    return "+".join(label(at, names) for at in places)


def _listed(places: list[int], names: list[str]) -> str:
    return ", ".join(label(at, names) for at in places[:30])
