"""The form in which every format hands over its rows, and tables that are in memory."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcache.errors import InputError

BATCH_ROWS = 2**18
SAMPLE_ROWS = 10_000
SAMPLE_CELLS = 500_000


@dataclasses.dataclass(frozen=True)
class Source:
    """One file or table, split into columns that have no roles yet."""

    names: list[str]
    """The name of each column, or "" if it has none."""
    batches: Callable[[list[int]], Iterator[pd.DataFrame]]
    """Reads from the top. A batch has the columns at these positions, by line or row number.

    If it also has a column "flaw", that says why a row could not be split.
    """
    detected: dict[str, str]
    implied: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The options that the format implies."""
    stated: bool = False
    """Whether a flag or the format's definition says that unused columns have no role."""
    usual_time_unit: str | None = None
    """The format's unit for numeric times that are not since 1970."""

    def named(self, columns: str | None) -> "Source":
        """The source with the names that --columns gives, if any."""
        if not columns:
            return self
        names = [name.strip() for name in columns.split(",")]
        if len(names) > len(self.names):
            raise InputError(f"--columns has {len(names)} names for {len(self.names)} columns.")
        names += [""] * (len(self.names) - len(names))
        return dataclasses.replace(self, names=names, stated=True)

    def sound(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        """The rows that have all their fields."""
        for batch in self.batches(positions):
            yield batch[batch["flaw"].isna()][positions] if "flaw" in batch else batch

    @functools.cached_property
    def sample(self) -> pd.DataFrame:
        """The first sound rows, with all columns."""
        positions = list(range(len(self.names)))
        wanted = min(SAMPLE_ROWS, SAMPLE_CELLS // max(1, len(positions)) + 2)
        rows = first_rows(itertools.islice(filter(len, self.sound(positions)), 20), wanted)
        return pd.DataFrame(columns=positions) if rows is None else rows


def first_rows(batches: Iterable[Any], wanted: int) -> Any:
    """The first rows of some frames or series, or None if they have none."""
    parts = []
    for batch in filter(len, batches):
        parts.append(batch.head(wanted))
        if sum(map(len, parts)) >= wanted:
            break
    return pd.concat(parts).head(wanted) if parts else None


def flaws(where: np.ndarray, reason: str) -> pd.Categorical:
    """A batch's column "flaw", which is empty in the sound rows."""
    return pd.Categorical.from_codes(np.where(where, 0, -1), [reason])


def table_source(table: Any, format: str = "table") -> Source:
    """A DataFrame, a mapping of arrays, a vector of ids or a matrix."""
    if isinstance(table, Mapping):
        try:
            columns = {name: cells for name, cells in table.items() if cells is not None}
            table = pd.DataFrame({name: pd.Series(cells).array for name, cells in columns.items()})
        except (ValueError, TypeError) as error:
            raise InputError(f"The arrays must be vectors of one length ({error}).") from None
    elif not isinstance(table, pd.DataFrame):
        table = _frame(np.asarray(table))
    elif isinstance(table.index, pd.DatetimeIndex) and (table.index.name or "time") not in table:
        table = table.reset_index(names=table.index.name or "time")
    names = [str(name) for name in table.columns]
    frame = table.set_axis(pd.RangeIndex(1, len(table) + 1)).set_axis(range(len(names)), axis=1)

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        for start in range(0, len(frame), BATCH_ROWS):
            yield frame.iloc[start : start + BATCH_ROWS][positions]

    return Source(names, batches, {"format": format})


def _frame(array: np.ndarray) -> pd.DataFrame:
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    array = np.atleast_1d(array.squeeze())
    if array.ndim > 2 or array.dtype.kind == "c" or (array.dtype.names and array.ndim > 1):
        raise InputError(
            f"The array holds {array.dtype} in the shape {array.shape}. "
            "Give a vector of ids, or a table with a row for each request."
        )
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim == 2:
        return pd.DataFrame(array, columns=[""] * array.shape[1])
    if array.dtype.kind == "f" and (array > np.floor(array)).any():
        raise InputError("The array holds fractions, which are no ids. Give one id a request.")
    return pd.DataFrame({"id": array}, copy=False)
