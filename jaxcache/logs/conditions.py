"""Which rows are requests: those that --where keeps, and reads that were served."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs import cells
from jaxcache.logs.names import Roles, label, plain, position
from jaxcache.logs.options import Stop

PARTIAL = "status 206, a part of an object"
_RULES = {"method": "GET", "status": "200", "operation": "reads"}
_STATUS = r"(?:\w+/)?([1-5]\d\d)(?:\.0| .*)?"  # as in 200, 200 OK and TCP_HIT/200
_NO_ANSWER = r"(?:\w+/)?0+|-1?|\d{3}|"  # what servers log for a request that they gave up
# The numbers are the commands of SCSI, in hexadecimal.
_READ = r"(?i)r[sam]?|read|[mh]?gets?|multi.?get|(?:rest\.)?get[._]?(?:object|lease|video)"
_READ += r"|(?:0x)?[028a]8"
_NO_READ = (
    r"(?i)w[sm]?|write|[mh]?set|put|post|head|add|del|delete|replace|cas|append|prepend|incr|decr"
    r"|update|insert|touch|trim|discard|flush|list|[dfn]|rest\..*|(?:set|put|delete)[._]?\w+"
    r"|(?:0x)?(?:[028a]a|35)"
)


class Condition(NamedTuple):
    """Rows are left out for `reason` unless it `holds` for their cell in `column`."""

    column: int
    holds: Callable[[pd.Series], np.ndarray]
    reason: str


class Conditions:
    """The parts of --where, and then the rule of each column that --where does not name."""

    def __init__(self, names: list[str], roles: Roles, where: str | None) -> None:
        self.names = names
        self.roles = roles
        self.rules = {role: rule for role, rule in _RULES.items() if role in roles}
        self.keeps_parts = "status" not in roles
        self.operations: set[str] = set()
        parts = [part.strip() for part in (where or "").split(";")]
        self.all = [self._stated(part) for part in parts if part]
        if "method" in self.rules:
            self._add("method", lambda column: cells.each(column, _is_get), "method is not GET")
        if "operation" in self.rules:
            self._add("operation", self._are_reads, "not a read")
        if "status" in self.rules:
            self._add("status", lambda column: cells.each(column, _is_status), "unreadable status")
            self._add("status", lambda column: cells.each(column, _is_served), "status is not 200")

    def are_parts(self, batch: pd.DataFrame) -> np.ndarray:
        """Which rows asked for a range of bytes, and are not named by --where."""
        if self.keeps_parts:
            return np.zeros(len(batch), bool)
        return cells.each(batch[self.roles["status"][0]], lambda cell: _status(cell) == "206")

    def _add(self, role: str, holds: Callable[[pd.Series], np.ndarray], reason: str) -> None:
        self.all.append(Condition(self.roles[role][0], holds, reason))

    def _stated(self, spec: str) -> Condition:
        match = re.fullmatch(r"\s*([^=]*?[^=<>\s])\s*(!?)==?(.*)", spec.replace("!=", " !=", 1))
        if not match:
            raise InputError(
                f"Cannot read --where {spec!r}. Write column=value,value or column!=value."
            )
        name, is_negated = match[1].lower(), bool(match[2])
        values = {value.strip().lower() for value in match[3].split(",")}
        if name in ("id", *_RULES) and name in self.roles:
            at = self.roles[name][0]
        else:
            at = position(match[1], self.names, "the column in --where")
        if name != "id":  # A request line is both the id and the method.
            self.rules = {role: x for role, x in self.rules.items() if self.roles[role] != [at]}
        if self.roles.get("status") == [at] and not is_negated and values & {"206", "*"}:
            self.keeps_parts = True

        def holds(cell: str) -> bool:
            forms = {"*", cell.lower(), re.sub(r"^(\d+)\.0$", r"\1", cell), _status(cell)}
            if self.roles.get("method") == [at]:
                forms.add(cell.partition(" ")[0].lower())
            return forms.isdisjoint(values) == is_negated

        return Condition(at, lambda column: cells.each(column, holds), f"not {spec}")

    def _are_reads(self, column: pd.Series) -> np.ndarray:
        """Which rows are reads. If all rows have one operation of an unknown kind, they all are."""
        at = self.roles["operation"][0]
        column = cells.text(column).str.lower()
        if read := {"isread": "1|true", "iswrite": "0|false"}.get(plain(self.names[at])):
            return cells.matches(column, read)
        self.operations |= set(column.unique()[:100]) - {""}
        known = {x for x in self.operations if re.fullmatch(_READ, x) or re.fullmatch(_NO_READ, x)}
        if known and known == self.operations:
            return cells.matches(column, _READ)
        if len(self.operations) > 1:
            name = label(at, self.names)
            unknown = min(self.operations - known)[:60]
            reason = f"Only reads count, and column {name} has the unknown operation {unknown!r}."
            raise Stop(f"{reason} List the reads, or give * for all.", where=f"{name}=READS")
        return np.ones(len(column), bool)


def _is_get(cell: str) -> bool:
    method = unicodedata.normalize("NFKC", cell).partition(" ")[0].rstrip(".")
    return bool(re.fullmatch(_READ, method))


def _status(cell: str) -> str:
    match = re.fullmatch(_STATUS, cell)
    return match[1] if match else cell


def _is_status(cell: str) -> bool:
    return bool(re.fullmatch(_NO_ANSWER, _status(cell))) or _is_served(cell)


def _is_served(cell: str) -> bool:
    """A word, such as HIT, is a cache's status, and says nothing against its row."""
    return _status(cell) in ("200", "206") or bool(re.fullmatch(r"[A-Za-z_ ]+", cell))
