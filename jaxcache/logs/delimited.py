"""Split lines into fields, with pyarrow's parser."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxcache.errors import InputError
from jaxcache.logs.files import MAX_LINE_BYTES, series
from jaxcache.logs.source import flaws

SPACE = " "  # any run of white space
_STAND_IN = "\x1f"  # for a separator that is longer than the one byte that pyarrow takes
_WRONG_WIDTH = "wrong number of fields"


class Parsed(NamedTuple):
    """What pyarrow made of some lines."""

    rows: pd.DataFrame
    odd: pd.DataFrame  # the text and the width of the rows that have another width
    unfinished: int  # how many of the last lines lie in a quote that is still open


def fields(line: str, separator: str) -> list[str]:
    """One line's fields."""
    if separator != SPACE and separator not in line:
        return [line.strip()]
    text, delimiter = _with_one_byte(pa.array([line]), separator)
    try:
        header = csv.open_csv(
            pa.BufferReader(f"{text[0]}\n".encode()),
            csv.ReadOptions(use_threads=False, block_size=2 * MAX_LINE_BYTES),
            csv.ParseOptions(delimiter=delimiter),
        )
    except pa.ArrowInvalid:  # A quote is still open.
        return [line.strip()]
    return [name.strip() for name in header.schema.names]


def split(
    blocks: Iterable[pd.Series], separator: str, names: list[str], positions: list[int]
) -> Iterator[pd.DataFrame]:
    """The fields at `positions`. A row may lack unnamed columns at its end, or add empty ones."""
    needed = 1 + max([1, *positions, *(at for at, name in enumerate(names) if name)])
    # Words after a last column that has no name, such as a user agent, shift nothing.
    allowed = MAX_LINE_BYTES if separator == SPACE and not names[-1] else len(names)

    def rows_of(lines: pd.Series, may_go_on: bool) -> tuple[pd.DataFrame, pd.Series]:
        """The rows, and the last lines if they lie in a quote that is still open."""
        text, delimiter = _with_one_byte(pa.chunked_array(pa.array(lines)), separator)
        parser = _Parser(delimiter, positions, allowed)
        usual = max(needed, len(fields(lines.iloc[len(lines) // 2], separator)))
        rows, odd, unfinished = parser.minding_strays(text, lines.index, usual, may_go_on)
        parts = [rows]
        for width, group in odd.groupby("width"):
            if width >= needed:
                parts.append(parser(pa.array(group["text"].tolist()), group.index, width).rows)
            else:
                parts.append(_flawed(group.index, positions))
        rows = pd.concat(parts).sort_index(kind="stable") if len(parts) > 1 else rows
        return rows, lines.iloc[len(lines) - unfinished :]

    held = series([], [])
    for block in filter(len, blocks):
        rows, held = rows_of(pd.concat([held, block]) if len(held) else block, may_go_on=True)
        yield rows
        if held.str.len().sum() > MAX_LINE_BYTES:  # No field is so long.
            rows, held = rows_of(held, may_go_on=False)
            yield rows
    # One last line with an open quote was cut.
    yield rows_of(held, may_go_on=False)[0] if len(held) > 1 else _flawed(held.index, positions)


class _Parser(NamedTuple):
    delimiter: str
    positions: list[int]
    allowed: int  # Fields from this position on must be empty.

    def minding_strays(
        self, lines: pa.Array, numbers: pd.Index, width: int, may_go_on: bool
    ) -> Parsed:
        """A quote that swallows whole rows, and closes at no field's end, is plain text."""
        parsed = self(lines, numbers, width)
        found = len(parsed.rows) + len(parsed.odd) + bool(parsed.unfinished)
        if found == len(lines) and may_go_on:
            return parsed
        unpaired = (pc.count_substring(lines, '"').to_numpy() % 2).nonzero()[0]
        field_end = rf'^(?:[^"]|"")*" *(?:\x{ord(self.delimiter):02x}|$)'
        are_closed = all(
            pc.match_substring_regex(lines.take(unpaired[1::2]), field_end).to_pylist()
        )
        if are_closed and may_go_on:
            return parsed
        unquoted = self(lines, numbers, width, quotes=False)
        if len(unquoted.rows) <= found and may_go_on:
            return parsed
        if len(unquoted.odd):
            raise InputError(
                f"A quote near line {numbers[unpaired[0] if len(unpaired) else 0]:,} is not "
                "closed, so rows would be lost in its field. Close it, or give a --pattern."
            )
        for at in self.positions:
            unquoted.rows[at] = unquoted.rows[at].str.replace('^"(.*)"$', r"\1", regex=True)
        return unquoted

    def __call__(
        self, lines: pa.Array, numbers: pd.Index, width: int, quotes: bool = True
    ) -> Parsed:
        # This end mark is always the last odd row: alone, or with a row whose quote it closes.
        end_mark = pa.array(['"' + self.delimiter * width])
        marked = pa.concat_arrays([lines.cast(pa.string()), end_mark])
        content = pc.binary_join(pa.ListArray.from_arrays([0, len(marked)], marked), "\n")
        buffer = content[0].as_buffer()
        odd: list[csv.InvalidRow] = []

        def set_aside(row: csv.InvalidRow) -> str:
            odd.append(row)
            return "skip"

        extra = list(range(self.allowed, width))
        types = {str(at): pa.string() for at in self.positions + extra}
        names = [str(at) for at in range(width)]
        table = csv.open_csv(
            pa.BufferReader(buffer),
            csv.ReadOptions(use_threads=False, block_size=len(buffer) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=self.delimiter,
                quote_char='"' if quotes else False,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(column_types=types, include_columns=list(types)),
        ).read_all()
        unfinished = odd.pop().text.count("\n")
        places = [row.number - 1 for row in odd]
        index = numbers[: len(table) + len(odd)].delete(places)
        cells = {int(name): series(pc.utf8_trim_whitespace(table[name]), index) for name in types}
        rows = pd.DataFrame(cells, index)
        if extra:
            overfull = (rows[extra] != "").any(axis=1).to_numpy(bool)
            rows = rows[self.positions].assign(flaw=flaws(overfull, _WRONG_WIDTH))
        others = {"text": [row.text for row in odd], "width": [row.actual_columns for row in odd]}
        return Parsed(rows, pd.DataFrame(others, numbers[places]), unfinished)


def _with_one_byte(lines: pa.Array | pa.ChunkedArray, separator: str) -> tuple[pa.Array, str]:
    """The lines with one byte between their fields and no space before a quote, and that byte."""
    lines = lines.combine_chunks() if isinstance(lines, pa.ChunkedArray) else lines
    if separator == SPACE:
        trimmed = pc.ascii_trim_whitespace(lines)
        return pc.replace_substring_regex(trimmed, r"\s\s+|\t", SPACE), SPACE
    if len(separator.encode()) > 1 or separator in '"\r\n\0':
        lines = pc.replace_substring(lines, separator, _STAND_IN)
        separator = _STAND_IN
    if pc.any(pc.match_substring(lines, ' "')).as_py():
        mark = rf"\x{ord(separator):02x}"
        lines = pc.replace_substring_regex(lines, f'(^|{mark}) +("[^"]|""$|""{mark})', r"\1\2")
    return lines, separator


def _flawed(index: pd.Index, positions: list[int]) -> pd.DataFrame:
    empty = series([""] * len(index), index)
    return pd.DataFrame(dict.fromkeys(positions, empty), index).assign(flaw=_WRONG_WIDTH)
