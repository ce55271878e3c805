"""Formats, variants and bad input of the log reader."""

import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import struct
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TRACES

from jaxcache.errors import InputError
from jaxcache.logs import files as stream
from jaxcache.logs import read_log
from jaxcache.logs.periods import split
from jaxcache.store.text import decoded, encoding_of

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped")
T0 = 1_710_331_200  # 13 March 2024, 12:00 UTC
ROWS = [
    (T0, "/é", 1500),
    (T0 + 61, "/b", 5_000_000_000),
    (T0 + 7200, "/é", 1200),
    (T0 + 90_000, "/c", 7),
]
EXPECTED = [
    (T0, "/é", 1500),
    (T0 + 61, "/b", 5_000_000_000),
    (T0 + 7200, "/é", 1500),
    (T0 + 90_000, "/c", 7),
]


def rows_of(log):
    seconds = log.times.astype("datetime64[s]").astype(int).tolist()
    return list(zip(seconds, log.ids[log.files], log.sizes[log.files].tolist(), strict=True))


def table(row="{},{},{}", header="time,url,size", time=str, size=str):
    return "".join(
        f"{line}\n" for line in [header, *(row.format(time(t), i, size(s)) for t, i, s in ROWS)]
    )


def formatted(format, hours=0):
    return lambda t: dt.datetime.fromtimestamp(t, dt.timezone(dt.timedelta(hours=hours))).strftime(
        format
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **overrides):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **overrides)

    return read


SAME = {
    "clean": table(),
    "semicolons": table(
        "{};{};{}", "TIME;Url;Size (bytes)", size=lambda s: f"{s:,}".replace(",", ".")
    ),
    "tabs": table("{}\t{}\t{}\t", "ts\tpath\tbytes\t", size="{:,}".format),
    "spaces": table("  {}   {} {}", "time id size"),
    "quoted": table('"{}", "{}", "{}"', '"time", "url", "size"', size="{:,}".format),
    "line break in a field": table('{},{},{},"a\n""b"",\nc"', "time,url,size,note"),
    "row numbers": table("1,{},{},{}", "id,time,url,size"),
    "title": "Export\nFile,report.csv\n\n" + table() + ",,\n  \n",
    "joined by cat": table().replace("1200\n", "1200\ntime,url,size\n"),
    "crlf and bom": "\ufeff" + table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "utf-16": table().encode("utf-16"),
    "utf-16 without bom": table().encode("utf-16-be"),
    "cp1252": table().encode("cp1252"),
    "cut row": table() + "17103",
    "cut time": table("{2},{1},{0}", "size,url,time") + "9,/z,17103",
    "unsorted": "time,url,size\n" + "".join(reversed(table().splitlines(True)[1:])),
    "gz": gzip.compress(table().encode()),
    "bz2": bz2.compress(table().encode()),
    "xz": lzma.compress(table().encode()),
    "zst": pa.compress(table().encode(), "zstd", asbytes=True),
    "decimal comma": table("{}\t{}\t{}", "time\tid\tsize", size="{},0".format),
    "a date beside the time": table("2024-03-13,{},{},{}", "date,time,url,size"),
    "full-width digits": table(size=lambda s: str(s).replace("1", "１")),
    "a method as it is typed": table("{},{},{},ＧＥＴ.", "time,url,size,method"),
    "words": table(time=formatted('"%B %d, %Y %I:%M:%S %p"')),
    "a zone after GMT": table(time=formatted("%d %b %Y %H:%M:%S GMT%z", 2)),
    "unix date": table(time=formatted("%a %b %d %H:%M:%S UTC %Y")),
    "two-digit year": table(time=formatted("%d.%m.%y %H:%M:%S")),
    "two rows of names": "Request,,Response\n" + table(),
    "ms": table(time=lambda t: t * 1000),
    "ns": table(time=lambda t: t * 10**9),
    "floats": table(time=float, size="{:e}".format),
    "iso": table(time=formatted("%Y-%m-%dT%H:%M:%S.000Z")),
    "offset": table(time=formatted("%Y-%m-%d %H:%M:%S%z", -5.5)),
    "day first": table(time=formatted("%d.%m.%Y %H:%M:%S")),
    "month first": table(time=formatted("%m/%d/%y %I:%M:%S %p")),
    "http date": table(time=formatted('"%a, %d %b %Y %H:%M:%S GMT"')),
    "compact": table(time=formatted("%Y%m%d%H%M%S")),
    "date and time": table(header="date,time,url,size", time=formatted("%Y-%m-%d,%H:%M:%S")),
    "status of another kind": table("{},{},{},HIT", "time,url,size,status"),
    "combined": table(
        'h - - [{}] "GET {} HTTP/1.1" 200 {} "-" "A \\"b\\""', "", formatted("%d/%b/%Y:%T %z", 2)
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_same_log(read, name):
    assert rows_of(read(SAME[name])) == EXPECTED


@pytest.mark.parametrize("name", ["line break in a field", "crlf and bom", "utf-16", "title"])
def test_blocks_may_end_anywhere(read, monkeypatch, name):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 13)
    assert rows_of(read(SAME[name])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "overrides"),
    [
        (
            table(header="when,what,size"),
            "--id-column",
            {"id_column": "What", "time_column": "when"},
        ),
        (table(header=""), "no header", {"time_column": "1", "id_column": "2", "size_column": "3"}),
        (table(time=lambda t: t / 86_400 + 25_569), "--time-unit UNIT", {"time_unit": "d"}),
    ],
)
def test_a_refusal_names_the_flag_that_fixes_it(read, content, message, overrides):
    with pytest.raises(InputError, match=message):
        read(content)
    assert rows_of(read(content, **overrides)) == EXPECTED


def test_day_or_month_first(read, monkeypatch):
    content = "date,id\n" + "01/02/2024,a\n" * 200
    with pytest.raises(InputError, match=r"(?s)'01/02/2024' in line 2 .*--day-first"):
        read(content)
    assert read(content, day_first=True).times[0] == np.datetime64("2024-02-01")
    monkeypatch.setattr(stream, "BLOCK_BYTES", 600)  # The only clue is in the last block.
    assert read(content + "01/13/2024,a\n").times[0] == np.datetime64("2024-01-02")


def test_the_order_of_a_late_date_is_not_guessed(read):
    log = read("date,id\n" + "2024-03-13,a\n" * 10_001 + "01/02/2024,a\n")
    assert [each[1:] for each in log.skipped] == [("unreadable time", 1, 10_003)]


def test_timezone_applies_only_where_none_is_stated(read):
    log = read("time,id\n2024-07-01 12:00,a\n2024-07-01 12:00Z,b\n", timezone="Europe/Paris")
    assert log.times.tolist() == [dt.datetime(2024, 7, 1, 10), dt.datetime(2024, 7, 1, 12)]


@pytest.mark.parametrize(
    "content", ["007\n7\nNA\n1e3\n7", "id\n007\n7\nNA\n1e3\n7", "user,id\n,007\n,7\n,NA\n,1e3\n,7"]
)
def test_ids_are_text(read, content):
    log = read(content)
    assert dict(zip(log.ids, log.frequencies, strict=True)) == {"007": 1, "1e3": 1, "7": 2, "NA": 1}
    assert (log.catalogue_bytes, log.times) == (4, None)


@pytest.mark.parametrize(
    ("content", "size"),
    [
        (f"1::42::5::{T0}\n1::5::3::{T0 + 1}\n", 1),
        (f"userId,movieId,rating,timestamp\n1,42,4.5,{T0}\n1,5,3.0,{T0 + 1}\n", 1),
    ],
)
def test_trace_and_rating_formats(read, content, size):
    assert rows_of(read(content)) == [(T0, "42", size), (T0 + 1, "5", size)]


def test_oracle_general(read):
    records = [(5, 2**64 - 1, 10, 2), (6, 1, 0, -1), (7, 2**64 - 2, 30, 2**63 - 1)]
    content = b"".join(struct.pack("<IQIq", *record) for record in records) + b"\x08\0\0"
    log = read(pa.compress(content, "zstd", asbytes=True))
    assert rows_of(log) == [(5, str(2**64 - 1), 10), (7, str(2**64 - 2), 30)]
    assert {one[1:] for one in log.skipped} == {
        ("size is 0 or unknown", 1, 2),
        ("cut last record", 1, 4),
    }


def test_tables_in_memory_and_parquet(read):
    frame = pd.DataFrame(ROWS, columns=["Time", "url", "size"])
    assert rows_of(read_log({name: frame[name].to_numpy() for name in frame})) == EXPECTED
    frame["Time"] = pd.to_datetime(frame["Time"], unit="s", utc=True).dt.tz_convert("Asia/Tokyo")
    frame["url"] = frame["url"].astype("category")
    assert rows_of(read_log(frame)) == rows_of(read_log(frame.set_index("Time"))) == EXPECTED
    assert rows_of(read(frame.to_parquet())) == EXPECTED
    assert read_log({"id": [7, None, 10]}).ids.tolist() == ["7", "10"]


def test_count_table(read):
    log = read('page,date,views\na,20240101,"1,200"\nb,20240101,0\nb,20240103,5\nTotal,,1205\n')
    assert [part.tolist() for part in split(log, "1d")] == [[0, 1, 1, 2], [0, 1], [1200, 5]]


def test_web_logs_keep_what_a_cache_serves(read):
    ends = [
        '"GET /a b HTTP/1.0" 200 5',
        '"GET /"q"" 200 6',
        '"-" 408 -',
        '"POST /a HTTP/1.0" 200 5',
    ]
    ends += ['"GET /a HTTP/1.0" 304 0', '"GET /a HTTP/1.0" 200 -', '"GET /cu']
    log = read("\n".join(f"h - - [13/Mar/2024:12:00:00 +0000] {end}" for end in ends))
    assert rows_of(log) == [(T0, "/a b", 5), (T0, '/"q"', 6)]
    assert {one.reason: (one.rows, one.first_line) for one in log.skipped} == {
        "method is not GET": (2, 3),
        "status is not 200": (1, 5),
        "size is 0 or unknown": (1, 6),
        "not in the format": (1, 7),
    }


def test_a_few_bad_rows_are_counted_and_many_are_refused(read):
    content = "time,id,size\n\n" + "1,a,5\n" * 95 + "x,a,5\n1,,5\n1,a,-5\n1,a,inf\n1,a,b,5\n"
    assert {one[1:] for one in read(content).skipped} == {
        ("unreadable time", 1, 98),
        ("no id", 1, 99),
        ("unreadable size", 2, 100),
        ("wrong number of fields", 1, 102),
    }
    with pytest.raises(InputError, match=r"6 of 101 rows .* line 100: '-5'.*--size-column"):
        read(content + "1,a,1.5\n")


def test_several_files(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for path, content in zip(
        paths, ["time,id,size\n9,x,1\n", "ts id size\n3 7 4\n", "time,id\n1,x\n"], strict=True
    ):
        path.write_text(content)
    assert rows_of(read_log(paths[:2])) == [(3, "7", 4), (9, "x", 1)]
    with pytest.raises(InputError, match="--size-column none"):
        read_log(paths)
    assert read_log(paths, size_column="none").requests == 3
    with pytest.raises(InputError, match="named twice"):
        read_log([paths[0], paths[0]])


@pytest.mark.parametrize(
    ("content", "overrides", "message"),
    [
        ("", {}, "empty"),
        ("time,id\n", {}, "no requests"),
        ('[{"id": 1}]\n', {}, "JSON"),
        (b"PK\x03\x04", {}, "Excel"),
        (np.random.default_rng(0).bytes(5000), {}, "not text"),
        (b"PAR1\x15 cut", {}, "Parquet"),
        (SAME["gz"][:-12], {}, "damaged"),
        (SAME["zst"][:-12], {}, "damaged"),
        (gzip.compress(b"a\n" + b"x" * 2**21), {}, "Line 2 is longer"),
        (table(), {"size_column": "len"}, "no column 'len'"),
        (table(), {"timezone": "Europe/Pariss"}, "Europe/Paris'"),
        (table(), {"encoding": "utf-9"}, "Unknown encoding"),
        (table(), {"format": "clf"}, "Check --format"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_input(read, content, overrides, message):
    with pytest.raises(InputError, match=message):
        read(content, **overrides)


def test_decompressed_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(stream, "ALWAYS_ALLOWED_BYTES", 1000)
    with pytest.raises(InputError, match="500 times the compressed size"):
        read(bz2.compress(b"a\n" * 10**5))


ID = st.from_regex(r'[ab7é"]([ab7 ,;"\té]{0,3}(\n[ab])?[ab7é"])?', fullmatch=True)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(T0, T0 + 9), ID, st.integers(1, 2**40)), min_size=1, max_size=12
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_reads_what_the_csv_module_writes(tmp_path_factory, rows, separator, encoding):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("time", "id", "size"), *rows])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    largest = {id: size for _, id, size in sorted(rows, key=lambda row: row[2])}
    log = read_log(path)
    assert rows_of(log) == [
        (time, id, largest[id]) for time, id, _ in sorted(rows, key=lambda row: row[0])
    ]
    assert set(log.ids) == set(largest)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.lists(st.text('é€ñ"{}$%^&*|aB7', min_size=1, max_size=9), min_size=1, max_size=5),
    st.sampled_from(["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
)
def test_ids_that_are_no_words_keep_their_encoding(ids, encoding):
    written = "".join(f"1,{id}\n" for id in ids)
    raw = written.encode(encoding)
    assert decoded(io.BytesIO(raw), encoding_of(raw)).read() == written


def test_import_is_light_and_arrays_need_no_pyarrow():
    script = """
import sys
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *where: None if name == "pyarrow" else find(name, *where)
from jaxcache.logs import read_log
assert not {"pandas", "matplotlib"} & set(sys.modules)
print(read_log({"id": ["a", "b"], "time": ["2024-01-01", "2024-01-02"], "size": ["1,000", "2"]}))
read_log("log.csv")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "catalogue_bytes=1002" in done.stdout, done.stderr
    assert "'logs' extra" in done.stderr


@pytest.mark.skipif(not TRACES.exists(), reason="the real logs are not part of the project")
@pytest.mark.parametrize(
    ("name", "totals", "top", "periods"),
    [
        ("nasa_19950801.tsv.gz", (30_969, 27_824, 1731, 109_359_310), 1859, {"1min": 773}),
        ("nasa_jul95_excerpts.log", (7084, 6394, 763, 39_468_543), 350, {}),
        (
            "movietweetings_100k_ratings.dat.gz",
            (100_000, 100_000, 10_506, 10_506),
            1812,
            {"1h": 4446},
        ),
    ],
)
def test_real_logs(name, totals, top, periods):
    log = read_log(TRACES / name)
    rows = log.requests + sum(one.rows for one in log.skipped)
    assert (rows, log.requests, log.objects, log.catalogue_bytes) == totals
    assert max(Counter(log.files.tolist()).values()) == top
    assert {period: len(split(log, period).offsets) - 1 for period in periods} == periods


def test_flawed_rows_give_a_warning_and_sound_ones_do_not():
    with pytest.warns(UserWarning) as caught:
        log = read_log({"id": list("abcd"), "size": ["1", "n/a", "0", "2"]})
    assert [str(each.message) for each in caught] == [
        "table: skipped 1 row: unreadable size (first in line 2)."
    ]
    assert len(log.skipped) == 2


def test_a_misspelt_keyword_is_named():
    with pytest.raises(InputError, match="Did you mean 'id_column'"):
        read_log([1, 2], idcolumn="a")
