"""Tell the text formats apart from their first lines."""

import re
import statistics
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs import stream
from jaxcache.logs.columns import Source, describe, find_roles, known_roles, same_name
from jaxcache.logs.delimited import SPACE, WHOLE_LINE, Layout, split
from jaxcache.logs.options import Options

Rows = dict[int, list[str]]  # the cells of each line, by its number

SAMPLE_LINES = 100
_SEPARATORS = ("\t", ",", ";", "|", "::", SPACE)
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE}
_MOVIELENS = ["userId", "movieId", "rating", "timestamp"]
_RATING = r"[^\t]+\t\w+\t(10|\d)(\.\d)?\t(\d\D?){9,13}$"
_TRACE = r"\d+(\.\d+)?(\t-?\d+){2,}$"
_NO_DATA = r"^\s*(?:# .*|```\w*|[\s,;|]*)$"
_CLF_START = r'^[^\[]*\[(?P<time>[^\]]+)\] +"'
_CLF = (
    _CLF_START + r"(?P<method>[^ ]*?)(?: +(?P<id>.*?))??(?: +HTTP/[\d.]+)? *"
    r'" +(?P<status>\d{3}) +(?P<size>\d+|-)(?:\s|$)'
)


def text_source(path: Path, encoding: str, options: Options) -> Source:
    """Detect the format, the separator and the header, unless the options name them."""

    def blocks() -> Iterator[pd.Series]:
        return stream.lines(path, encoding)

    sample: dict[int, str] = {}
    for block in blocks():
        sample |= _with_data(block).head(SAMPLE_LINES - len(sample)).to_dict()
        if len(sample) == SAMPLE_LINES or (block.index > 10**6).any():
            break
    if not sample:
        raise InputError("The file is empty, or its first million lines are.")

    if options.format == "clf" or (not options.format and _share(_CLF_START + r'.*" +\d{3} ', sample) >= 0.5):
        names = ["time", "method", "id", "status", "size"]
        roles = find_roles(names, options)

        def requests() -> Iterator[pd.DataFrame]:
            for block in blocks():
                fields = _with_data(block).str.extract(_CLF)
                flaw = pd.Series("not in Common Log Format", fields.index[fields["time"].isna()])
                yield pd.DataFrame({role: fields[names[at]] for role, at in roles.items()}).assign(flaw=flaw)

        return Source(requests, {"format": "clf", "encoding": encoding} | describe(roles, names))

    name, layout = _layout(sample, options)
    roles = find_roles(layout.names, options)
    decimal = options.decimal or ("," if layout.separator == ";" else ".")
    detected = {"format": name, "encoding": encoding}
    if layout.separator != WHOLE_LINE:
        separator = {"\t": "tab", SPACE: "space"}.get(layout.separator, layout.separator)
        detected |= {"separator": separator, "decimal": decimal}
    if layout.header_line:
        detected["header_line"] = str(layout.header_line)
    return Source(
        lambda: layout.batches(blocks(), roles, _with_data), detected | describe(roles, layout.names), decimal
    )


def _with_data(lines: pd.Series) -> pd.Series:
    return lines[~lines.str.contains(_NO_DATA).to_numpy(bool)]


def _share(pattern: str, sample: dict[int, str]) -> float:
    return statistics.mean(bool(re.match(pattern, line[:10_000])) for line in sample.values())


def _layout(sample: dict[int, str], options: Options) -> tuple[str, Layout]:
    """The format's name and the table's shape. A header that names the ids is the best evidence."""
    if options.format == "ids":
        return "ids", _one_column(sample, options)
    if _share(r'\s*(\[?\s*\{\s*"|"[^"]+":\s|<[?!\w])', sample) > 0.5:
        raise InputError("It looks like JSON or XML. Convert it to CSV or Parquet, or pass a DataFrame.")
    tables = list(_tables(sample, options))
    if options.format != "webcachesim":
        for separator, rows, width in tables:
            scores = {number: _header_score(row, width, options) for number, row in rows.items()}
            best = max(scores, key=scores.__getitem__)
            # One known word is too little if it may be part of a title or of a plain id.
            doubtful = width == 1 or (separator == SPACE and not options.separator)
            if scores[best] > doubtful:
                return "csv", Layout(separator, rows[best], best, sample[best])
    if tables := [table for table in tables if table[2] > 1]:
        separator, rows, width = tables[0]
        names_with_spaces = separator == SPACE and _share(r"\s*\d", sample) < 0.5
        if not names_with_spaces or options.separator or options.id_column or options.format:
            return _unnamed(separator, rows, width, options)
    if options.format not in (None, "csv"):
        raise InputError(f"It has one column, so it is not {options.format}. Check --format and --separator.")
    return "ids", _one_column(sample, options)


def _tables(sample: dict[int, str], options: Options) -> Iterator[tuple[str, Rows, int]]:
    """Each possible separator, with the rows and the usual width that it gives."""
    given = options.separator and _SEPARATOR_NAMES.get(options.separator, options.separator)
    for separator in [given] if given else _SEPARATORS:
        rows = {number: split(line, separator) for number, line in sample.items()}
        widths = [len(row) for row in rows.values()]
        # Titles and notes stand at the top, so the lower lines show the shape of the table.
        width = max(statistics.multimode(widths[(len(widths) - 1) // 2 :]))
        yield separator, rows, width


def _unnamed(separator: str, rows: Rows, width: int, options: Options) -> tuple[str, Layout]:
    """A table with no header, or with one that has no known name for the ids."""
    full = {number: row for number, row in rows.items() if len(row) == width}
    tabbed = {number: "\t".join(row) for number, row in full.items()}
    name = options.format
    if name is None and _share(_RATING, tabbed) > 0.8:
        name = "movielens"
    elif name is None and separator in (SPACE, "\t") and _share(_TRACE, tabbed) > 0.8:
        name = "webcachesim"
    if name == "movielens":
        return name, Layout(separator, _MOVIELENS)
    if name == "webcachesim":
        return name, Layout(separator if options.separator else SPACE, ["time", "id", "size"] + [""] * (width - 3))
    top, cells = next(iter(full.items()))
    if not any(map(_is_value, cells)):
        return "csv", Layout(separator, cells, top)
    if options.id_column is None:
        raise InputError(
            f"It has {width} columns and no header, as in line {top}: {str(cells)[:80]}. Give positions "
            "from 1, such as --time-column 1 --id-column 2, or --format ids if each line is one id."
        )
    return "csv", Layout(separator, [""] * width)


def _one_column(sample: dict[int, str], options: Options) -> Layout:
    number, first = next(iter(sample.items()))
    named = "id" in known_roles([first]) or same_name(first, str(options.id_column or ""))
    if named and not _is_value(first):
        return Layout(WHOLE_LINE, [first.strip('" \t,;')], number, first)
    return Layout(WHOLE_LINE, ["id"])


def _is_value(cell: str) -> bool:
    return bool(re.match(r"[\d/]|\w+://", cell))


def _header_score(row: list[str], width: int, options: Options) -> int:
    """How many columns this row would name, or 0 if it cannot be the header."""
    if len(row) < max(2, width - 1):
        return 0
    chosen = options.id_column is not None and any(same_name(cell, str(options.id_column)) for cell in row)
    roles = known_roles(row)
    values = sum(map(_is_value, row))
    return max(0, len(roles) + chosen - values) if "id" in roles or chosen else 0
