"""Tell the text formats apart from their first lines, and split them into columns."""

import itertools
import json
import re
from collections.abc import Iterator

import pandas as pd

from jaxcache.errors import InputError
from jaxcache.logs import cells, delimited, formats
from jaxcache.logs.delimited import SPACE
from jaxcache.logs.files import series
from jaxcache.logs.names import position
from jaxcache.logs.options import EmptyFile, Options, Stop
from jaxcache.logs.source import Source, first_rows, flaws
from jaxcache.logs.tables import Blocks, ids_in, one_column, table_in

SAMPLE_LINES = 100
_BLANK = r"[\s,;|]*|\s*```\w*"
_COMMENT = r'\s*# [^"]*(?:"[^"]*"[^"]*)*'  # A line with an odd quote may end a field of several.
_JSON = r'^(?:[^{",\t]*: |\s*)\{\s*"[^"]'  # perhaps after syslog's prefix
_W3C_FIELDS = "#Fields:"
_W3C_USUAL = {"cs-method": "GET", "sc-status": "200", "cs-uri-query": ""}


def text_source(all_lines: Blocks, options: Options) -> Source:
    """Detect the format, the separator and the header, unless the options state them."""

    def blocks() -> Iterator[pd.Series]:
        return (_without(lines, f"{_BLANK}|{_COMMENT}") for lines in all_lines())

    sample = first_rows(blocks(), SAMPLE_LINES)
    if sample is None:
        raise EmptyFile
    lines = one_column(blocks, "line")
    if options.pattern and not options.field:
        return _matched(lines, 0, options, sample)
    if not options.columns:
        has_fields = sample.str.startswith(_W3C_FIELDS).any()
        if has_fields and options.format in (None, "w3c"):
            return _w3c(blocks, sample)
        is_json = not options.format and sample.str.contains(_JSON).mean() >= 0.5
        if is_json or options.format == "jsonl":
            return _json_lines(blocks, sample)
        if not options.field and _line_format(sample, options):
            return _matched(lines, 0, options, sample)
    if options.format == "w3c":
        raise InputError("It has no #Fields line. Check --format, or give --columns.")
    if options.format == "ids":
        return ids_in(blocks, sample, options)
    if cells.share(sample, r'\s*(\[?\s*\{\s*"|"[^"]+":\s|<[?!\w]).*') > 0.5:
        raise InputError("It is XML, or JSON that is not one object a line. Convert it to CSV.")

    # numpy.savetxt writes its header as a comment.
    top = next(all_lines())
    comments = top[top.index < sample.index[0]].tail(10)
    comments = comments[comments.str.match(_COMMENT)].str.lstrip("# ")
    return _as_format(table_in(blocks, sample, comments, options), options)


def field_source(source: Source, options: Options) -> Source:
    """The source, with more columns from the log lines in its column `options.field`."""
    if not options.field:
        return source
    at = position(options.field, source.names, "--field")
    sample = cells.text(source.sample[at].head(SAMPLE_LINES))
    return _matched(source, at, options, sample)


def _without(lines: pd.Series, pattern: str) -> pd.Series:
    dropped = lines.str.contains(f"^(?:{pattern})$").to_numpy(bool)
    return lines[~dropped] if dropped.any() else lines


def _as_format(table: Source, options: Options) -> Source:
    """The table with the columns of its --format. Only MovieLens puts :: between four fields."""
    is_movielens = table.detected.get("separator") == "::" and table.names == [""] * 4
    format = options.format or ("movielens" if is_movielens and not options.columns else "csv")
    if format not in formats.TABLES:
        return table
    known = formats.TABLES[format]
    names = known.columns.split(",")
    if len(names) > len(table.names):
        raise InputError(f"It has too few columns for {format}. Check --format and --separator.")
    return Source(
        names + table.names[len(names) :],
        table.batches,
        table.detected | {"format": format},
        {"id_column": known.id_column},
        stated=True,
        usual_time_unit=known.usual_time_unit,
    )


def _line_format(sample: pd.Series, options: Options) -> str | None:
    if options.format:
        return options.format if options.format in formats.LINES else None
    for name, known in formats.LINES.items():
        found = sample.str.count(known.pattern).to_numpy(bool)
        if name == "clf":  # The pattern allows the request "-", which any line may seem to hold.
            found = found & cells.matches(sample, r'.*"[A-Za-z]+ .*')
        if found.mean() >= (0.1 if known.mixed else 0.5):
            return name
    return None


def _matched(source: Source, at: int, options: Options, sample: pd.Series) -> Source:
    """The groups of a pattern in the column `at`, and then the source's other columns."""
    name = "pattern" if options.pattern else _line_format(sample, options)
    if name is None:
        raise Stop(
            f"Its lines are in no known format, as in {''.join(sample.head(1))[:200]!r}. A PATTERN "
            r"is a regular expression whose groups are columns, such as 'GET (?P<id>\S+)'.",
            pattern="PATTERN",
        )
    known = formats.LINES.get(name) or formats.LineFormat(str(options.pattern), mixed=True)
    groups = list(re.compile(known.pattern).groupindex)
    further = _further_fields(name, known, sample)
    others = [other for other in range(len(source.names)) if other != at]
    names = groups + [title for title, _ in further] + [source.names[other] for other in others]
    origin = dict(enumerate(others, len(groups) + len(further)))
    mismatch = "does not match the pattern" if known.mixed else "not in the format"

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        carried = [origin[place] for place in positions if place in origin]
        for batch in filter(len, source.batches([at, *carried])):
            lines = cells.text(batch[at])
            # A user's pattern runs in Python, as Arrow's dialect lacks much that people write.
            searched = lines.astype(object) if options.pattern else lines
            matches = searched.str.extract(known.pattern)
            columns = {}
            for place in positions:
                if place in origin:
                    columns[place] = batch[origin[place]]
                elif place < len(groups):
                    columns[place] = matches[groups[place]]
                else:
                    columns[place] = lines.str.extract(further[place - len(groups)][1])["cell"]
            unmatched = matches.isna().all(axis=1).to_numpy(bool)
            yield pd.DataFrame(columns).assign(flaw=flaws(unmatched, mismatch))

    return Source(names, batches, {"format": name}, stated=True)


def _further_fields(
    name: str, known: formats.LineFormat, sample: pd.Series
) -> list[tuple[str, str]]:
    """The name and pattern of each field that the lines have beyond their format's."""

    def occurs(pattern: str) -> bool:
        return bool(sample.str.count(pattern).any())

    further = [("vhost", site) for site in known.sites if occurs(site)][:1]
    if name == "clf":
        patterns = itertools.takewhile(occurs, map(formats.field_after_size, range(16)))
        is_combined = occurs(r'" \d{3} \S+ "[^"]*" "')
        titles = itertools.chain(["referrer", "agent"] if is_combined else [], itertools.repeat(""))
        further += zip(titles, patterns, strict=False)
        others = map(formats.field_before_request, range(3))
        further += [("", pattern) for pattern in others if occurs(pattern)]
    return further


def _json_lines(blocks: Blocks, sample: pd.Series) -> Source:
    """One JSON object a line. A nested field is named by its path, as in request.uri."""
    # Numbers stay as written, like the cells of any other text.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, strict=False)

    def record(line: str) -> dict | None:
        try:
            return decoder.decode(line[line.index("{") :].rstrip(", "))
        except (ValueError, RecursionError):
            return None

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        for lines in filter(len, blocks()):
            records = [record(line) for line in lines.tolist()]
            columns = {at: [_cell(each, paths[at]) for each in records] for at in positions}
            batch = pd.DataFrame({at: series(columns[at], lines.index) for at in positions})
            yield batch.assign(flaw=["not a JSON object" if x is None else None for x in records])

    paths = list(dict.fromkeys(path for line in sample for path in _paths(record(line) or {})))
    names = [_utf8(".".join(path)).decode() for path in paths]
    return Source(names, batches, {"format": "jsonl"})


def _paths(record: dict, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < 8:
            yield from _paths(value, (*above, key))
        else:
            yield (*above, key)


def _cell(value: object, path: tuple[str, ...]) -> bytes:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return b"" if value is None else _utf8(cells.as_text(value).strip())


def _utf8(text: str) -> bytes:
    return text.encode(errors="backslashreplace")  # JSON can hold half of a surrogate pair.


def _w3c(blocks: Blocks, sample: pd.Series) -> Source:
    """W3C extended logs. Each #Fields line names the columns of the rows below it."""
    first = sample[sample.str.startswith(_W3C_FIELDS)].iloc[0].removeprefix(_W3C_FIELDS).split()
    names = first + [name for name in _W3C_USUAL if name not in first]  # They may come later.
    separator = "\t" if _without(sample, "#.*").str.contains("\t").any() else SPACE

    def batches(positions: list[int]) -> Iterator[pd.DataFrame]:
        current = first
        for block in filter(len, blocks()):
            sections = block.str.startswith(_W3C_FIELDS).to_numpy(bool).cumsum()
            for _, lines in block.groupby(sections):
                if lines.iloc[0].startswith(_W3C_FIELDS):
                    current = lines.iloc[0].removeprefix(_W3C_FIELDS).split() or [""]
                here = {current.index(names[at]): at for at in positions if names[at] in current}
                rows = [_without(lines, "#.*")]
                for batch in delimited.split(rows, separator, current, list(here)):
                    batch = batch.rename(columns=here)
                    for at in set(positions) - set(here.values()):
                        batch[at] = _W3C_USUAL.get(names[at], "")
                    yield batch

    return Source(names, batches, {"format": "w3c"}, stated=True)
