"""Servers' formats, the general means, and input of any shape."""

import contextlib
import datetime as dt
import gzip
import io
import json
import sys
import tarfile
import tempfile
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from jaxcache.cli import main
from jaxcache.cli.inspect import ReaderFlags
from jaxcache.errors import InputError
from jaxcache.logs import files as stream
from jaxcache.logs import read_log
from jaxcache.logs.periods import split
from jaxcache.plots import rank_frequency

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # A sound file draws no warning.
T0 = 1_715_680_800  # 14 May 2024, 10:00 UTC
TRAFFIC = [(0, "GET", "/x", 200, 700), (5, "PUT", "/y", 200, 9), (7, "GET", "/y?v=2", 200, 80)]
TRAFFIC += [(8, "GET", "/z", 404, 11), (70, "GET", "/x", 200, 700)]
KEPT = [(T0, "/x", 700, 1), (T0 + 7, "/y?v=2", 80, 1), (T0 + 70, "/x", 700, 1)]


def rows_of(log):
    seconds = log.times.astype("datetime64[s]").astype(int).tolist()
    return list(
        zip(
            seconds,
            log.ids[log.files],
            log.sizes[log.files].tolist(),
            log.counts.tolist(),
            strict=True,
        )
    )


def lines(template, top=""):
    rows = []
    for second, method, url, status, size in TRAFFIC:
        time, (path, _, query) = dt.datetime.fromtimestamp(T0 + second, dt.UTC), url.partition("?")
        fields = {"t": time, "unix": T0 + second, "m": method, "u": url, "s": status, "b": size}
        more = {
            "clf": f"[{time:%d/%b/%Y:%T %z}]",
            "r": f'"{method} {url} HTTP/1.1"',
            "p": path,
            "q": query or "-",
        }
        rows.append(template.format(**fields, **more) + "\n")
    return top + "".join(rows)


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def tarred(**files):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **overrides):
        path = tmp_path / "log.gz"  # The name plays no part.
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **overrides)

    return read


CLF = lines("10.0.0.1 - - {clf} {r} {s} {b}")
EARLY, LATE = (
    "".join(part).encode() for part in (CLF.splitlines(True)[:2], CLF.splitlines(True)[2:])
)
W3C = "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem cs-uri-query sc-status sc-bytes\n"
SWAPPED = "#Fields: sc-bytes date time cs-method cs-uri-stem cs-uri-query sc-status\n"
FORMATS = {
    "flat json": lines(
        '{{"time":"{t:%FT%TZ}","request":{r},"status":"{s}","body_bytes_sent":{b}}}'
    ),
    "nested json": lines(
        '{{"ts":{unix}.25,"user":{{"id":4}},"request":{{"method":"{m}",'
        '"host":"a.org","uri":"{u}",'
        '"headers":{{"Content-Length":["3"]}}}},"size":{b},"status":{s}}}'
    ),
    "ecs": lines(
        'May 14 10:00:00 h app[3]: {{"@timestamp":"{t}","url":{{"original":"{u}"}},'
        '"http":{{"request":'
        '{{"method":"{m}","body":{{"bytes":1}}}},'
        '"response":{{"status_code":{s},"body":{{"bytes":{b}}}}}}}}}'
    ),
    "iis": lines("{t:%F %T} {m} {p} {q} {s} {b}", W3C),
    "iis with new fields": "".join(lines("{t:%F %T} {m} {p} {q} {s} {b}", W3C).splitlines(True)[:4])
    + SWAPPED
    + "".join(lines("{b} {t:%F %T} {m} {p} {q} {s}").splitlines(True)[2:]),
    "cloudfront": lines(
        "{t:%F\t%T}\t{m}\t{p}\t{q}\t{s}\t{b}\td1.net\tA b", W3C[:-1] + " cs(Host) agent\n"
    ),
    "w3c with quotes": lines('{t:%F %T} {m} {p} {q} {s} {b} "A b"', W3C[:-1] + " agent\n"),
    "squid": lines("{unix}.120    31 10.0.0.1 TCP_HIT/{s} {b} {m} {u} - NONE/- text/html"),
    "s3": lines(
        '79a5 pail {clf} 10.0.0.1 - 3E57 REST.{m}.OBJECT k {r} {s} - {b} {b} 7 6 "-" "curl" -'
    ),
    "haproxy": lines(
        "May 14 10:00:00 h haproxy[9]: 10.0.0.1:333 [{t:%d/%b/%Y:%T}.655] in web/s1 10/0/30/69/109 "
        "{s} {b} - - ---- "
        "1/1/1/1/0 0/0 {{a.org}} {r}"
    ),
    "elb": lines(
        'h2 {t:%FT%T}.1Z app/lb 10.0.0.1:28 10.0.0.2:80 0.0 0.1 0.0 {s} {s} 34 {b} {r} "curl" - -'
    ),
    "envoy": lines(
        '[{t:%FT%T}.3Z] {r} {s} - 15 {b} 22 10 "10.0.0.1" "curl" "cc21" "a.org" "10.0.0.2:80"'
    ),
    "syslog": lines('<13>May 14 10:00:00 h nginx[12]: 10.0.0.1 - - {clf} {r} {s} {b} "-" "curl"'),
    "one virtual host": lines("a.org:80 10.0.0.1 - - {clf} {r} {s} {b}"),
    "named clients": lines("c{unix}.net - John Doe {clf} {r} {s} {b}"),
    "proxied clients": lines("10.0.0.{b}, 10.0.0.9 - - {clf} 0.2 {r} {s} {b}"),
    "request line": lines("{unix},{r},{s},{b}", "time,request,status,bytes\n"),
    "filebeat": lines(
        '{{"ts":{unix},"log":{{"file":{{"path":"/{s}"}}}},"request":{r},"status":{s},"bytes":{b}}}'
    ),
    "a rewritten uri": lines(
        "{unix},/index.php,{u},{m},{s},{b}", "time,uri,request_uri,method,status,bytes\n"
    ),
    "a path beside its request line": lines(
        "{unix},{u},{r},{s},{b}", "time,uri,request,status,bytes\n"
    ),
    "a time that is a duration": lines(
        "{unix},0.{b},{m},{u},{s},{b}", "ts,time,method,url,status,bytes\n"
    ),
    "a time in six columns": lines(
        "{t:%Y,%m,%-d,%H,%-M,%S},{r},{s},{b}", "year,month,day,hour,minute,second,url,status,size\n"
    ),
    "an hour beside the time": lines(
        "{t:%H,%FT%T},{r},{s},{b}", "hour,start_time,url,status,size\n"
    ),
    "a status in words": lines("{unix},{r},{s} Some Words,{b}", "time,url,status,size\n"),
    "iis with more fields": "#Fields: date time cs-uri-stem sc-bytes\n2024-05-14 10:00:00 /x 700\n"
    + W3C
    + "".join(lines("{t:%F %T} {m} {p} {q} {s} {b}").splitlines(True)[1:]),
    "zip": zipped(README="Our logs.", late=gzip.compress(LATE, mtime=0), early=EARLY, empty=b""),
    "tar.gz": gzip.compress(tarred(early=EARLY, late=LATE), mtime=0),
    "pzstd": b"\x50\x2a\x4d\x18\x04\0\0\0\0\0\0\0"
    + pa.compress(CLF.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats_need_no_flags(read, name):
    assert rows_of(read(FORMATS[name])) == KEPT


@pytest.mark.parametrize(
    ("content", "overrides"),
    [
        (lines("{unix},7,{u},{m},{s},{b},x"), {"columns": "time,,id,method,status,size"}),
        (
            lines("{t:%d/%b/%Y;%T};{u};{m};{s};{b}"),
            {"columns": "date,time,url,method,status,bytes"},
        ),
        (
            lines("{t:%Y,%-m,%-d,%-H,%-M,%-S},{u},{m},{s},{b}"),
            {
                "time_column": "1+2+3+4+5+6",
                "id_column": 7,
                "size_column": 10,
                "where": "8=get; 9!=404,500",
            },
        ),
        (
            lines("at={t:%FT%T} lvl=info verb={m} to={u} code={s} out={b}"),
            {
                "pattern": r"at=(?P<time>\S+) (\S+) verb=(?P<method>\w+) to=(?P<id>\S+) "
                r"code=(?P<status>\d+) out=(?P<size>\d+)"
            },
        ),
    ],
)
def test_general_means_read_what_is_refused(read, content, overrides):
    with pytest.raises(InputError, match=r"--columns|--pattern"):
        read(content)
    assert rows_of(read(content, **overrides)) == KEPT


@pytest.mark.parametrize(
    "template",
    [
        '{0}:443 10.0.0.1 - - [14/May/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 {1}',
        "May 14 10:00:00 h web: {0} 10.0.0.1 - - "
        '[14/May/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 {1}',
        '10.0.0.1 {0} - [14/May/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 {1}',
        '10.0.0.1 - - [14/May/2024:10:00:00 +0000] "{0}" "GET / HTTP/1.1" 200 {1}',
        '{{"remote_addr":"10.0.0.1","host":"{0}","uri":"/","bytes":{1}}}',
    ],
)
def test_each_site_has_its_own_objects(read, template):
    log = read(
        "\n".join(template.format(*row) for row in [("a.org", 5), ("b.org", 6), ("A.org", 5)])
    )
    assert (log.ids.tolist(), log.sizes.tolist(), log.frequencies.tolist()) == (
        ["a.org/", "b.org/"],
        [5, 6],
        [2, 1],
    )


def test_traces_of_storage_keep_their_reads(read):
    ticks = (T0 + 11_644_473_600) * 10**7
    rows = [(0, 0, "Read"), (1, 0, "Write"), (2, 1, "Read")]
    log = read(
        "".join(f"{ticks + t * 10**7},hm,{disk},{op},512,4096,9\n" for t, disk, op in rows),
        format="msr",
    )
    assert rows_of(log) == [(T0, "hm|0|512", 4096, 1), (T0 + 2, "hm|1|512", 4096, 1)]
    assert rows_of(read("0,k,1,30,8,gets,0\n1,j,1,40,8,add,60\n", format="twitter")) == [
        (0, "k", 30, 1)
    ]


BY_DAY = "Article,2024-05-13,2024-05-14,2024-05-15,Total\na,4,,0,4\nb,0,0,0,0\nc,1,2,0,3\n"
BY_OBJECT = "day,a,b,c\n13.05.2024,4,0,1\n14.05.2024,,0,2\n15.05.2024,0,0,0\n"
LONG = "page,date,views\na,2024-05-13,4\nc,2024-05-13,1\nc,2024-05-14,2\nb,2024-05-15,0\n"


@pytest.mark.parametrize("content", [BY_DAY, BY_OBJECT, LONG])
def test_count_tables_keep_the_periods_and_objects_of_a_zero(read, content):
    flags = {"format": "wide"} if content == BY_OBJECT else {}
    for log in (read(content, **flags), read_log(pd.read_csv(io.StringIO(content)), **flags)):
        assert (log.ids.tolist(), log.frequencies.tolist()) == (["a", "b", "c"], [4, 0, 3])
        assert [part.tolist() for part in split(log, "1d")] == [[0, 2, 3, 3], [0, 2, 2], [4, 1, 2]]
        assert [part.tolist() for part in split(log, 4)] == [[0, 1, 2], [0, 2], [4, 3]]


@pytest.mark.parametrize(
    "content", ["time,1,2\n0,4,5\n86400,1,1\n", "Tag,1,2\n2024-05-13,4,5\n2024-05-14,1,1\n"]
)
def test_the_objects_of_a_wide_table_may_be_numbers(read, content):
    log = read(content, format="wide", time_unit="s")
    assert (log.ids.tolist(), log.frequencies.tolist()) == (["1", "2"], [5, 6])
    assert np.ptp(log.times) == np.timedelta64(1, "D")


def test_labels_name_the_rows_of_a_table_of_months(read):
    log = read("name,language,2024-05,2024-06\nA,en,1,2\nA,fr,3,4\n")
    assert (log.ids.tolist(), log.frequencies.tolist()) == (["A|en", "A|fr"], [3, 7])
    assert log.times[-1] == np.datetime64("2024-06-01")


def test_a_first_row_of_words_is_a_header_only_on_evidence(read):
    assert read("ann,x\nbob,y\ncid,x\n", id_column=2).requests == 3
    assert read("ann,x\nbob,video\ncid,x\n", columns="user,id").requests == 3
    assert read("user,item\nann,x\nbob,y\n", columns="who,id").requests == 2


def test_a_table_of_events_is_not_taken_for_counts(read):
    with pytest.raises(InputError, match=r"(?s)--format wide.*--id-column"):
        read("time,who,what\n2024-05-13 10:00:07,4,1\n2024-05-13 10:02:31,5,1\n")
    assert read(f"time,a,b\n{T0},4,1\n{T0 + 5},5,1\n", format="wide").frequencies.tolist() == [9, 2]


@pytest.mark.parametrize(
    ("content", "overrides", "message"),
    [
        ("900 8 0 0\n20 2 0 1\n900 8 1 2\n", {}, "no header"),
        (CLF, {"pattern": "(?P<id"}, "not a regular expression"),
        (CLF, {"pattern": r"\S+"}, "no named group"),
        (CLF, {"pattern": "(?P<id>nothing)"}, "--pattern"),
        (CLF, {"where": "size>=5"}, "Cannot read --where"),
        (CLF, {"where": "colour=red"}, "no column 'colour'"),
        ("1,2\n", {"columns": "time,id,size"}, "3 names"),
        ("page,views\na,0\n", {}, "no requests"),
        (zipped(**{"[Content_Types].xml": ""}), {}, "Excel"),
        (zipped(README="Hello"), {}, "no log"),
        (zipped(a="when,what\n1,b\n"), {}, "log.gz:a: No column"),
    ],
    ids=lambda value: "" if len(value) > 30 else None,
)
def test_refusals(read, content, overrides, message):
    with pytest.raises(InputError, match=message):
        read(content, **overrides)


def test_an_archive_as_a_whole_is_limited(read, monkeypatch):
    monkeypatch.setattr(stream, "ALWAYS_ALLOWED_BYTES", 3000)
    monkeypatch.setattr(stream, "MAX_EXPANSION", 1)
    assert read(zipped(a="x\n" * 1000)).requests == 1000
    with pytest.raises(InputError, match="too many bytes"):
        read(zipped(a="x\n" * 1000, b="x\n" * 1000))


@pytest.mark.parametrize("line", ['1,"open', '1,5" disk'])
def test_a_stray_quote_is_part_of_its_field(read, line):
    log = read(f"time,id\n{line}\n2,b\n2,b\n")
    assert sorted(log.ids) == sorted([line[2:], "b"])


def test_columns_may_hold_bytes_and_lists(read):
    frame = pd.DataFrame({"id": [b"\xff", b"\xff"], "user": [b"\xfe", None], "tags": [[1], [2]]})
    assert read_log(frame).ids.tolist() == read(frame.to_parquet()).ids.tolist() == ["\\xff"]


def test_a_stray_byte_keeps_its_id_apart(read):
    log = read("aé\n".encode() * 40_000 + "aé\naè\n".encode("cp1252"))
    assert dict(zip(log.ids, log.frequencies, strict=True)) == {
        "aé": 40_000,
        "a\\xe9": 1,
        "a\\xe8": 1,
    }


@pytest.mark.parametrize("last", ["time,id\n1,a\n", "when,what\n1,b\n"])
def test_an_archive_is_closed_before_its_copy_is_deleted(read, monkeypatch, last):
    """Windows deletes no open file."""
    opened, still_open = [], []
    open_file, cleanup = io.open, tempfile.TemporaryDirectory.cleanup

    def tracked(*arguments, **keywords):
        opened.append(open_file(*arguments, **keywords))
        return opened[-1]

    def checked(folder):
        still_open.extend(x for x in opened if not x.closed and folder.name in str(x.name))
        cleanup(folder)

    monkeypatch.setattr(io, "open", tracked)
    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", checked)
    with contextlib.suppress(InputError):
        read(zipped(a="time,id\n1,a\n", b=last))
    assert opened and not still_open


def test_two_stray_quotes_swallow_no_row_and_a_sound_quote_spans_lines(read):
    assert read('time\tid\n1\t"open\n2\tb\n3\t5" disk\n').ids.tolist() == ['"open', '5" disk', "b"]
    assert read('id,text\na,"one\ntwo, three"\nb,four\n').ids.tolist() == ["a", "b"]


def test_a_quote_that_swallows_rows_is_named(read):
    with pytest.raises(InputError, match="quote near line 3 is not closed"):
        read('time,id\n1,"a,b"\n1,"open\n2,b\n2,b\n3,c,d\n')


def test_commands_read_standard_input_and_warn_on_standard_error(tmp_path, monkeypatch, capsys):
    content = (CLF + "10.0.0.1 - - [14/Ma").encode()
    (empty := tmp_path / "access.log").touch()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(content))))
    main(["inspect", str(empty), "-", "--json"])
    out, err = capsys.readouterr()
    assert (json.loads(out)["requests"], "Warning: standard input: " in err) == (3, True)
    empty.write_bytes(content)
    ReaderFlags().read([empty])
    assert "skipped 1 row: not in the format" in capsys.readouterr().err


def test_split_shares_the_catalogue():
    log = read_log({"id": list("cabab"), "time": [9, 1, 2, 3, 4], "size": [70, 10, 20, 10, 20]})
    first, rest = log.split(0.6)
    assert rows_of(first) + rows_of(rest) == rows_of(log)
    assert (first.frequencies.tolist(), rest.frequencies.tolist()) == ([2, 1, 0], [0, 1, 1])
    assert first.scenario(1, "30%").capacity == rest.scenario(1, "30%").capacity == 30
    assert (rest.fit(1).skew, rest.fit(1).scenario(70).sizes.tolist()) == (
        pytest.approx(0, abs=1e-4),
        [20, 70],
    )
    assert (
        rank_frequency(rest, ax=Figure().add_subplot()).get_lines()[1].get_label()
        == "Zipf fit, ρ = 0.00"
    )
    for share in (0, 1, 50, "half", np.nan):
        with pytest.raises(InputError, match="between 0 and 1"):
            log.split(share)


def test_a_count_table_has_no_order(read):
    log = read(LONG)
    assert [part.requests for part in log.split(0.5)] == [5, 2]  # between days
    with pytest.raises(InputError, match="only one time"):
        read("page,views\na,3\nb,4\n").split()
    assert (log.ordered, read(CLF).ordered) == (False, True)


SEEDS = [
    seed.encode() if isinstance(seed, str) else seed
    for seed in (*FORMATS.values(), BY_DAY, BY_OBJECT, LONG)
]
SEEDS += [b"1 2 30\n2 2 30\n", b"a\nb\n", b'time;id;size\n1;"a\nb";1.000\n', b"0,k,1,30,8,get,0\n"]
PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t ",;:|-+./#[]{}09\\\xff'),
    b"",
    b"1e999",
    b"9" * 25,
    b"\xff\xfe",
    b"null",
]
FLAGS = [
    {"format": name}
    for name in ("csv", "wide", "jsonl", "w3c", "clf", "s3", "webcachesim", "msr", "ids")
]
FLAGS += [
    {"columns": "time,id"},
    {"id_column": "1+2"},
    {"time_column": "1+2"},
    {"where": "1!=x"},
    {"separator": "space"},
]
FLAGS += [
    {"pattern": r"(?P<id>\w+)(?P<size> \d+)?"},
    {"time_column": "none"},
    {"count_column": "3"},
]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from(SEEDS) | st.binary(max_size=40),
    st.lists(
        st.tuples(
            st.integers(0, 999), st.sampled_from([0, 0, 1, 5, 40, 9999]), st.sampled_from(PIECES)
        ),
        max_size=4,
    ),
    st.just({}) | st.sampled_from(FLAGS),
)
def test_any_input_gives_a_log_or_one_message(tmp_path_factory, content, edits, overrides):
    for at, cut, piece in edits:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + cut :]
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", r".*fuzzed\S*: ")
            log = read_log(path, **overrides)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert (
            log.requests > 0 and log.counts.min() >= 0 and set(log.files) == set(range(log.objects))
        )
        assert log.sizes.min() >= 1 and len(set(log.ids)) == log.objects
        assert log.times is None or (np.diff(log.times) >= np.timedelta64(0, "s")).all()
