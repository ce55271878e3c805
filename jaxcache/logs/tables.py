"""Find the separator and the header of a table of text, or the one id of each line."""

import re
import statistics
from collections.abc import Callable, Iterator

import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs import cells, delimited, formats
from jaxcache.logs.delimited import SPACE
from jaxcache.logs.names import is_known, named_roles, same_name
from jaxcache.logs.options import Options, Stop
from jaxcache.logs.source import Source
from jaxcache.logs.times import DATE

Blocks = Callable[[], Iterator[pd.Series]]  # a file's lines, from the top
Fields = dict[int, list[str]]  # the fields of the first lines, by line number

_SEPARATORS = ("\t", ",", ";", "|", "::", SPACE)
_SEPARATOR_NAMES = {"tab": "\t", "space": SPACE}
_NUMBER = r"\s*-?\d[\d.e+-]*\s*"


def table_in(blocks: Blocks, sample: pd.Series, comments: pd.Series, options: Options) -> Source:
    """The table whose first lines are `sample`. Its header may be one of the `comments` above."""
    given = _SEPARATOR_NAMES.get(str(options.separator), options.separator)
    lines = pd.concat([comments, sample])
    splits: dict[str, Fields] = {}
    widths = {}
    for separator in [given.replace("\\t", "\t")] if given else _SEPARATORS:
        rows = {number: delimited.fields(line, separator) for number, line in lines.items()}
        # Titles and notes stand at the top, so the lower lines show the width of the table.
        lower = [len(rows[number]) for number in sample.index[(len(sample) - 1) // 2 :]]
        splits[separator] = rows
        widths[separator] = max(statistics.multimode(lower))

    def source(separator: str, header: int) -> Source:
        names = splits[separator][header] if header else [""] * widths[separator]
        if options.columns or options.format in formats.TABLES:
            names = [""] * widths[separator]
        body = _below(blocks, header, lines[header]) if header else blocks
        shown = {mark: word for word, mark in _SEPARATOR_NAMES.items()}.get(separator, separator)
        detected = {"format": "csv", "separator": shown}
        if header:
            detected["header_line"] = str(header)
        return Source(names, lambda at: delimited.split(body(), separator, names, at), detected)

    for separator, rows in splits.items():
        header = _known_header(rows, widths[separator], options)
        # One known word is too little where it may be a part of a title, a comment or an id.
        is_weak = widths[separator] == 1 or (separator == SPACE and not given)
        needed = 2 if is_weak or header in comments.index else 1
        if header and _known_names(rows[header], options) >= needed:
            return source(separator, header)

    named = len(options.columns.split(",")) if options.columns else 0
    fitting = [separator for separator in widths if widths[separator] >= (named or 2)]
    if named > 1 and not fitting:
        raise InputError(f"--columns has {named} names, and the rows fewer. See --separator.")
    if not fitting or max(widths.values()) == 1:
        if not options.format and cells.share(sample, r"\s*\S+(?:[ ,;|\t]+\S+)+\s*") > 0.3:
            raise Stop("Some lines have fields, and others do not. Is each one id?", format="ids")
        return ids_in(blocks, sample, options)
    separator = min(fitting, key=lambda each: widths[each] != named)
    rows, width = splits[separator], widths[separator]
    full = {number: rows[number] for number in sample.index if len(rows[number]) == width}
    return source(separator, _unknown_header(full, options))


def ids_in(blocks: Blocks, sample: pd.Series, options: Options) -> Source:
    """One id a line. A header is a name for ids in the first line, or the words above numbers."""
    are_numbers = cells.matches(sample, _NUMBER)
    above = int(are_numbers.argmax())
    heads_numbers = above > 0 and are_numbers[above:].all() and len(sample) > 2 * above
    header = above - 1 if heads_numbers else 0
    name = sample.iloc[header].strip('" \t,;')
    is_named = "id" in named_roles([name]) or same_name(name, str(options.id_column or ""))
    if _is_value(name) or not (is_named or (heads_numbers and options.format != "ids")):
        return one_column(blocks, "id")
    return one_column(_below(blocks, sample.index[header], sample.iloc[header]), name)


def one_column(blocks: Blocks, name: str) -> Source:
    """Each line as one cell."""

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        return (lines.str.strip().to_frame(0) for lines in blocks())

    return Source([name], batches, {"format": "ids"}, stated=True)


def _below(blocks: Blocks, number: int, header: str) -> Blocks:
    """The lines below a header, less the copies of it that `cat` leaves."""

    def rows() -> Iterator[pd.Series]:
        for lines in blocks():
            kept = (lines.index > number) & (lines != header).to_numpy(bool)
            yield lines if kept.all() else lines[kept]

    return rows


def _known_header(rows: Fields, width: int, options: Options) -> int:
    """The first line with the most known names, or 0. Below a whole row, one may be a value."""
    known = {0: 0}
    needed = 1
    for number, row in rows.items():
        names = _known_names(row, options) if len(row) >= max(2, width - 1) else 0
        if names >= needed:
            known[number] = names
        if len(row) == width and all(row):
            needed = 2
    return max(known, key=known.__getitem__)


def _known_names(row: list[str], options: Options) -> int:
    """How many cells are names that the reader or a flag knows, or 0 if the row holds values."""
    days = [cell for cell in row if re.fullmatch(DATE, cell)]
    labels = [cell for cell in row if cell not in days]
    chosen = str(options.id_column or "").split("+")
    is_chosen = any(
        same_name(cell, part) for cell in labels for part in chosen if not part.isdigit()
    )
    roles = named_roles(labels)
    has_values = any(map(_is_value, labels)) or row[0] in days  # A leading date is a row's time.
    if has_values or not (is_chosen or "id" in roles):
        return 0
    return is_chosen + len(days) + sum(map(is_known, labels))


def _unknown_header(rows: Fields, options: Options) -> int:
    """The line of a header with no name for the id: words above values, or days above counts."""
    header = 0
    for number, row in list(rows.items())[:-1]:
        labels = [cell for cell in row if not re.fullmatch(DATE, cell)]
        if len(row) - len(labels) > 1 and not any(map(_is_value, labels)):
            last = rows[max(rows)]
            return header if any(re.fullmatch(DATE, cell) for cell in last) else number
        if any(map(_is_value, row)):
            is_dated = re.fullmatch(DATE, rows[max(rows)][0]) and not _is_value(row[0])
            heads_times = is_dated or "time" in named_roles(row[:1])  # The objects may be numbers.
            return header or (number if options.format == "wide" and heads_times else 0)
        if not header or all(row) > all(rows[header]):
            header = number
    return header if any(map(_is_value, rows[max(rows)])) else 0


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, a time or an address, and so no column's name."""
    return bool(re.match(r"-?\d[\d\W]*(?:$|[eT]\+?\d)|\[\d|/|\w+://|\d+[/ -][A-Z][a-z]{2}", cell))
