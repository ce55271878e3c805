"""Cells as text and as numbers."""

import contextlib
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_LIST = r'\[(?:[^\[\]"]|"(?:[^"\\]|\\.)*")*\]'


def text(column: pd.Series) -> pd.Series:
    """Cells as text, with "" for a missing one."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "U":
        return column.fillna("")
    if column.dtype.kind in "OSf" and not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(as_text, na_action="ignore")
    return column.astype("string").fillna("")


def as_text(cell: object) -> str:
    """One cell as text."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):  # Hashes need not be UTF-8.
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, float) and cell.is_integer():  # One missing value makes integers floats.
        return str(int(cell))
    if isinstance(cell, list | tuple | np.ndarray):
        return json.dumps([as_text(member) for member in cell], ensure_ascii=False)
    return str(cell)


def members(column: pd.Series, are_plural: np.ndarray) -> list[list[str]] | None:
    """The members of each cell, or None if no cell is a list.

    A list stands in square brackets. In the rows that `are_plural`, it needs none.
    """
    if column.dtype.kind in "iuf":
        return None
    texts = text(column)
    if not (are_plural.any() or texts.str.startswith("[").any()):
        return None

    def split(cell: str, is_plural: bool) -> list[str]:
        if re.fullmatch(_LIST, cell):
            with contextlib.suppress(ValueError):
                return [as_text(member) for member in json.loads(cell)]
        elif not is_plural:
            return [cell]
        found = re.findall(r"'([^']*)'|([^\s,;|\[\]]+)", cell)
        return [quoted or bare for quoted, bare in found]

    return list(map(split, texts.tolist(), are_plural.tolist()))


def joined(columns: list[pd.Series], between: str) -> pd.Series:
    """The text of several columns, row by row."""
    whole = text(columns[0])
    for column in columns[1:]:
        whole = whole + between + text(column).astype(whole.dtype)
    return whole


def each(column: pd.Series, function: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
    """A function of each cell's text, which is called once for each distinct cell."""
    codes, distinct = pd.factorize(text(column))
    return np.array([function(cell) for cell in distinct.tolist()], dtype)[codes]


def matches(column: pd.Series, pattern: str) -> np.ndarray:
    """Which cells match a pattern as a whole."""
    return each(column, lambda cell: bool(re.fullmatch(pattern, cell[:2000])))


def share(column: pd.Series, pattern: str) -> float:
    """The share of the first cells that match a pattern as a whole."""
    return float(matches(column.head(500), pattern).mean()) if len(column) else 0.0


def numbers(column: pd.Series, decimal: str = ".") -> np.ndarray:
    """Cells as floats, with NaN for one that is no number. Thousands may be grouped."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = text(column)
    if decimal == ".":
        with contextlib.suppress(ValueError):
            return _floats(cells)
    if cells.str.contains(r"[^ -~]").any():
        cells = cells.str.normalize("NFKC")  # Full-width digits and no-break spaces become plain.
    other_mark = "," if decimal == "." else "."
    group = f"[{other_mark}'’ ]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?:[{decimal}]\d*)?"
    cells = cells.mask(cells.str.fullmatch(grouped), cells.str.replace(group, "", regex=True))
    is_number = cells.str.fullmatch(rf"[+-]?[0-9]+[{decimal}]?[0-9]*(?:[eE][+-]?[0-9]+)?")
    return _floats(cells.str.replace(decimal, ".").where(is_number, "nan"))


def is_whole(values: np.ndarray) -> np.ndarray:
    """Which values are whole numbers that a float holds exactly."""
    return (np.abs(values) <= 2**53) & (values == np.floor(values))


def _floats(cells: pd.Series) -> np.ndarray:
    kind = "double[pyarrow]" if isinstance(cells.dtype, pd.ArrowDtype) else float
    return cells.astype(kind).to_numpy(float, na_value=np.nan)
