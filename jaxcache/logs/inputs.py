"""A scenario's features, context, predictions and prices, from the columns that a log kept."""

import re
from typing import Any, Protocol

import numpy as np
import scipy

from jaxcache import checks
from jaxcache.backend.sums import INT32_MAX
from jaxcache.errors import InputError
from jaxcache.logs.periods import PeriodLength, Timeline, count_periods, period_of_rows

MAX_CATEGORIES = 100
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


class Kept(Timeline, Protocol):
    """What these inputs need of a `Log`."""

    @property
    def ids(self) -> np.ndarray: ...
    @property
    def columns(self) -> dict[str, np.ndarray]: ...


def columns_named(*inputs: Any) -> str | None:
    """The columns that these inputs of a scenario name, in the form of `keep`, or None."""
    names: list[str] = []
    for each in inputs:
        if isinstance(each, str) and not _NUMBER.fullmatch(each):
            names += [name.strip() for name in each.split(",")]
        elif isinstance(each, list | tuple) and all(isinstance(name, str) for name in each):
            names += each
    return ",".join(dict.fromkeys(names)) or None


def features(log: Kept, names: Any) -> np.ndarray:
    """[objects, d] from each object's first row. An object with no row gets zeros."""
    requested, first_rows = np.unique(log.files, return_index=True)
    known = _matrix(log, names, first_rows)
    matrix = np.zeros((len(log.ids), known.shape[1]))
    matrix[requested] = known
    return matrix


def context(log: Kept, names: Any, period: PeriodLength) -> np.ndarray:
    """[periods, d] from each period's first row. A period in which none starts has the last."""
    of_row = period_of_rows(log, period)
    periods = np.arange(count_periods(log, period))
    first = np.searchsorted(of_row, periods, "left")
    last = np.searchsorted(of_row, periods, "right") - 1
    return _matrix(log, names, np.minimum(first, last))


def predictions(log: Kept, name: Any, period: PeriodLength, is_table: bool) -> Any:
    """Sparse [periods, objects], from predicted counts or from the id predicted for each row."""
    periods = period_of_rows(log, period)
    if is_table:
        files, counts = log.files, _numbers(log, name)
    else:
        place = {each: at for at, each in enumerate(log.ids)}
        files = np.array([place.get(cell, -1) for cell in _column(log, name)])
        known = files >= 0  # A prediction of no object of the catalogue is just a wrong one.
        if not known.any():
            raise InputError(f"Column {name!r} holds no id of the log. It must predict requests.")
        periods, files, counts = periods[known], files[known], np.ones(known.sum())
    shape = (count_periods(log, period), len(log.ids))
    return scipy.sparse.csr_array((counts, (periods, files)), shape)


def next_times(log: Kept, given: Any) -> np.ndarray:
    """[rows] int32, from a column or an array. "Never" is the largest."""
    times = _numbers(log, given) if isinstance(given, str) else checks.numbers("next_times", given)
    if times.shape != log.files.shape:
        raise InputError(
            f"next_times has shape {times.shape} for {len(log.files):,} rows. Give one for each."
        )
    return np.where(times < 1, INT32_MAX, np.minimum(np.round(times), INT32_MAX)).astype(np.int32)


def prices(log: Kept, name: Any) -> np.ndarray:
    """[objects] the mean over each object's requests, or over all for an object with none."""
    objects = len(log.ids)
    totals = np.bincount(log.files, _numbers(log, name) * log.counts, objects)
    requests = np.bincount(log.files, log.counts, objects)
    return np.where(requests > 0, totals / np.maximum(requests, 1), totals.sum() / requests.sum())


def _column(log: Kept, name: Any) -> np.ndarray:
    name = columns_named(name)
    if name not in log.columns:
        raise InputError(f"The log kept no column {name!r}. Read it with keep={name!r}.")
    return log.columns[name]


def _numbers(log: Kept, name: Any, rows: Any = slice(None)) -> np.ndarray:
    cells = _column(log, name)[rows]
    for cell in dict.fromkeys(cells):
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"Column {name!r} holds {cell[:60]!r}. Give a number in every row.")
    return cells.astype(float)


def _matrix(log: Kept, names: Any, rows: np.ndarray) -> np.ndarray:
    """Some rows of columns. A column of words becomes a column of 0 and 1 for each word."""
    parts = []
    for name in str(columns_named(names)).split(","):
        words, codes = np.unique(_column(log, name)[rows], return_inverse=True)
        if sum(bool(_NUMBER.fullmatch(word)) for word in words) >= len(words) / 2:
            parts.append(_numbers(log, name, rows))
        elif len(words) <= MAX_CATEGORIES:
            parts.append(np.eye(len(words))[codes])
        else:
            raise InputError(
                f"Column {name!r} has {len(words):,} different words, and the limit is "
                f"{MAX_CATEGORIES}. Give numbers."
            )
    return np.column_stack(parts)
