"""A log is read by names and flags. Otherwise it stops, with a command that reads it."""

import csv
import datetime as dt
import functools
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tyro
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TRACES

from jaxcache.cli import main
from jaxcache.cli.inspect import Inspect, ReaderFlags
from jaxcache.errors import InputError
from jaxcache.logs import files, read_log, source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # A right reading draws no warning.
CASES = TRACES.parent / "log-cases"
T0 = 1_715_680_800  # 14 May 2024, 10:00 UTC


def filled_in(error, blanks):
    """The log that a stop's one command gives, once its capitals are replaced in order."""
    (line,) = re.findall(r"(?m)^  jaxcache inspect (.*)", str(error))
    words, blanks = shlex.split(line), iter(blanks.split())
    for at, word in enumerate(words):
        if at and words[at - 1].startswith("--"):
            words[at] = re.sub(r"COLUMN|UNIT|READS|NAME(,NAME)*", lambda _: next(blanks), word)
    assert not list(blanks)
    command = tyro.cli(Inspect, args=words, config=[tyro.conf.DisallowNone])
    return read_log(command.logs, **command.reader.given())


def totals(log):
    span = None if log.times is None else (log.times[-1] - log.times[0]) / np.timedelta64(1, "s")
    return log.requests, log.objects, log.catalogue_bytes, span


def shared_cases():
    if not CASES.exists():
        return []
    tables = [(CASES / name).read_text() for name in ("expected.csv", "expected-new.csv")]
    return [case for table in tables for case in csv.DictReader(table.splitlines())]


REQUEST_IN_TEXT = (
    r"(?P<time>\d+[/-][\w/-]+[ :]\d\d:[\d:.]+).*?(?P<method>GET|POST|HEAD) (?P<id>\S+)"
)
WHOLE_REQUEST = {"pattern": REQUEST_IN_TEXT + r" \S+\D+(?P<status>\d+)\D+(?P<size>\d+)"}
# The flags of the cases that stop. No flag reads those with None.
FLAGS = {
    "alibaba_block.csv": {"format": "alibaba"},
    "arc_blocks.lis": None,
    "block_lbn.csv": {"time_unit": "s"},
    "bunny_pipe.log": {"columns": ",status,time,size,,,,url"},
    "cachelib_kv.csv": {"time_unit": "s"},
    "counts_value.csv": {"count_column": "value"},
    "disksim_ascii.trace": {"format": "disksim", "time_unit": "ns", "id_column": "sector"},
    "docker_json.log": {"field": "log"},
    "event_date.csv": {"time_column": "eventdate"},
    "german_excel.csv": {"size_column": 3},
    "headerless_date_time.csv": {"columns": ",date,time,url,status,size"},
    "host_last.log": {"id_column": "9+id"},
    "item_user_rating.csv": {"columns": "item,user,rating,time"},
    "mixed_app.log": WHOLE_REQUEST,
    "msr_filetime.csv": {"format": "msr"},
    "nginx_pipe.log": {"columns": "time,,,request,status,,size"},
    "no_status.log": {"pattern": REQUEST_IN_TEXT},
    "one_byte_stall.tr": {"format": "webcachesim"},
    "one_movie.txt": None,
    "one_row_a_user_timed.txt": {"columns": "user,item,,time"},
    "prefix_blocks.jsonl": {"id_column": "hash_ids", "time_unit": "ms"},
    "ranges_206.log": {"where": "status=200"},
    "request_length_first.log": {"size_column": 6},
    "short_year.csv": {"year_first": True},
    "status_in_quotes.log": WHOLE_REQUEST,
    "tomcat_tab.log": {"columns": "time,status,request,,,,size"},
    "total_and_average.csv": {"where": "id!=Total,Average"},
    "twitter_kv.csv": {"format": "twitter"},
    "umass_youtube.dat": {"columns": "time,,,,id"},
    "unquoted_request.log": WHOLE_REQUEST,
    "uptime_microseconds.csv": {"time_unit": "us"},
    "user_item_plays.dat": {"columns": "user,item,plays"},
    "user_place_visits.txt": {"columns": "user,id,count"},
    "views_and_likes.csv": {"id_column": "link"},
}


@pytest.mark.parametrize("case", shared_cases(), ids=lambda case: case["files"])
def test_shared_cases(case):
    paths = [CASES / name for name in case["files"].split()]
    flags = FLAGS.get(case["files"], {})
    if flags != {}:
        assert case["must"] == "ask"
        with pytest.raises(InputError, match="jaxcache inspect"):
            read_log(paths)
    if flags is not None:
        columns = ("requests", "objects", "catalogue_bytes", "span_seconds")
        expected = tuple(float(case[name]) for name in columns if case[name])
        assert totals(read_log(paths, **flags))[: len(expected)] == expected


def clf(*ends):
    start = '10.0.0.1 - - [14/May/2024:10:00:{:02} +0000] "GET {}\n'
    return "".join(start.format(second, end) for second, end in enumerate(ends))


VIEWS = "page,date,n\na,2024-05-13,4\nc,2024-05-13,1\nc,2024-05-14,2\n"
RANGES = clf('/ HTTP/1.1" 200 800', *['/film HTTP/1.1" 206 5000'] * 3, '/ HTTP/1.1" 200 800')
# The content, a part of the cause, what fills the command in, and the totals that it then gives.
STOPS = {
    "item before user": (
        f"7\t1\t5\t{T0}\n7\t2\t3\t{T0 + 1}\n8\t3\t3\t{T0 + 2}\n",
        "no header",
        "id,,,time",
        (3, 2, 2, 2),
    ),
    "users that rise like times": (
        f"1 15 1 {T0 + 9}\n2 3 1 {T0}\n3 15 1 {T0 + 4}\n",
        "no header",
        "user,item,,time",
        (3, 2, 2, 9),
    ),
    "visits": ("0 18 2\n0 32 1\n1 18 4\n", "no header", ",id,count", (7, 2, 2, None)),
    "a row with a known word": ("1,video,5\n2,page,7\n", "no header", ",id,", (2, 2, 2, None)),
    "titles": ("red fox\nred fox\nhen\nowl\nowl\n", "one id", "", (5, 3, 3, None)),
    "no name for the id": (
        "name,views,likes\na,50,3\nb,70,9\n",
        "gives the id",
        "name none none",
        (120, 2, 2, None),
    ),
    "one column": ("wert\n1\n2\n1\n", "gives the id", "1 none none none", (3, 2, 2, None)),
    "two ids": ("key,item\nu,a\nu,b\n", "key, item", "item none none none", (2, 2, 2, None)),
    "counts": (VIEWS, "unknown: n", "none n", (7, 2, 2, 86_400)),
    "times": (
        "wann,url,size\n2024-05-13,a,1\n2024-05-14,a,1\n",
        "the time, ",
        "wann none",
        (2, 1, 1, 86_400),
    ),
    "sizes": ("key,taille\na,50\nb,7\na,50\n", "taille", "none 2 none", (3, 2, 57, None)),
    "sites": ("vhost,url,x\na.org,/,1\nb.org,/,2\n", ": x", "none none none", (2, 2, 2, None)),
    "sectors": ("lba,size\n0,8\n8,16\n0,8\n", "sector", "sectors", (3, 2, 12_288, None)),
    "unknown operations": ("key,op\na,get\nb,evict\n", "'evict'", "get", (1, 1, 1, None)),
    "uptime": ("time,id\n6000000000000,a\n6000001000000,a\n", "unit", "us", (2, 1, 1, 1)),
    "days": ("day,url\n1,a\n3,a\n", "unit", "d", (2, 1, 1, 172_800)),
    "dates": ("date,url\n01/02/2024,a\n02/02/2024,a\n", "--no-day-first", "", (2, 1, 1, 86_400)),
    "prefixes": (
        '{"timestamp": 0, "input_length": 9, "hash_ids": [0, 1, 2]}\n'
        '{"timestamp": 12500, "input_length": 7, "hash_ids": [0, 3]}\n',
        "input_length.*unit",
        "none none ms",
        (5, 4, 4, 12.5),
    ),
    "one size for a list": ('keys,bytes\n"a,b",70\na,30\n', "several ids", "", (3, 2, 2, None)),
    "ranges": (RANGES, "206 are 90% of the bytes", "", (2, 1, 800, 4)),
    "lines in a field": (
        "".join(json.dumps({"log": x}) + "\n" for x in clf('/a" 200 5', '/b" 200 6').splitlines()),
        "a log's lines",
        "",
        (2, 2, 11, 1),
    ),
    "totals": (
        "page,views\na,30\nb,40\nNews Total,70\nc,9\nGrand Total,79\nAverage,26\n",
        "total or an average",
        "",
        (79, 3, 3, None),
    ),
    "totals by day": (
        "Seite,2024-05-13,2024-05-14\na,10,20\nb,3,4\nGesamt,13,24\n",
        "'Gesamt'",
        "",
        (37, 2, 2, 86_400),
    ),
    "a total of sizes": ("id,size\na,5\nb,7\na,5\nTotal,17\n", "'Total'", "", (3, 2, 12, None)),
    "a length before the size": (
        clf('/a HTTP/1.1" 200 410 9000', '/b HTTP/1.1" 200 410 70', '/a HTTP/1.1" 200 433 9000'),
        "Column 6 is larger",
        "6",
        (3, 2, 9070, 2),
    ),
    "a last field that may be a site": (
        clf('/ HTTP/1.1" 200 5 a.org', '/ HTTP/1.1" 200 6 b.org'),
        "several domains",
        "",
        (2, 2, 11, 1),
    ),
}


@pytest.mark.parametrize("name", STOPS)
def test_a_stop_has_a_command_that_reads_the_log(tmp_path, name):
    content, cause, blanks, expected = STOPS[name]
    path = tmp_path / "it's $(a) log"
    path.write_text(content)
    with pytest.raises(InputError, match=cause) as caught:
        read_log(path)
    assert totals(filled_in(caught.value, blanks)) == expected


def test_a_stop_shows_the_first_rows_under_numbered_columns():
    with pytest.raises(InputError) as caught:
        read_log({"url": ["a", "b\x1b"], "len": [50, 7], "time": [0, 1]})
    rows = "  1 url  2 len  3 time\n  a      50     0\n  b\\x1b  7      1\n"
    call = "jc.read_log(table, id_column='url', size_column='COLUMN', count_column='COLUMN')"
    assert rows in str(caught.value) and str(caught.value).endswith(call)


def test_every_printed_reading_lists_the_unused_columns(tmp_path, capsys):
    (path := tmp_path / "log").write_text("url,colour,user,len\na,red,1,50\n")
    main(["inspect", str(path), "--id-column", "url"])
    ReaderFlags(id_column="url").read([path])
    for printed in capsys.readouterr():
        assert re.search(r"unused columns +colour, user, len\n", printed)


@pytest.mark.parametrize("step", [7, 200, 30_000])
def test_milliseconds_from_0_stop_in_a_file_and_in_memory(tmp_path, monkeypatch, step):
    monkeypatch.setattr(source, "SAMPLE_ROWS", 10)  # The first rows need not show it.
    frame = pd.DataFrame({"time": np.arange(2001) * step, "id": "a"})
    frame.to_csv(tmp_path / "log", index=False)
    for log in (frame, tmp_path / "log"):
        with pytest.raises(InputError, match="Nothing states the unit"):
            read_log(log)
        assert totals(read_log(log, time_unit="ms"))[3] == 2 * step


def test_ranges_count_only_where_they_are_named(tmp_path):
    (path := tmp_path / "log").write_text(RANGES)
    with pytest.raises(InputError, match="206"):
        read_log(path, where="status!=404")
    assert [read_log(path, where=f"status{x}").requests for x in ("=200,206", "!=206")] == [5, 2]
    (other := tmp_path / "other").write_text(clf('/big HTTP/1.1" 200 90000'))
    log = read_log([path, other])  # The share is that of the whole log.
    assert (log.ids.tolist(), [each.rows for each in log.skipped]) == (["/", "/big"], [3])


def test_each_member_of_a_list_is_a_request(tmp_path):
    frame = pd.DataFrame({"time": [0, 1, 2], "key": [[5, 7], [], [5, 9, 5]]})
    frame.to_csv(tmp_path / "csv", index=False)
    frame.to_parquet(tmp_path / "parquet")
    frame.to_json(tmp_path / "jsonl", orient="records", lines=True)
    (tmp_path / "multi-get").write_text("time,keys\n0,5 7\n1,\n2,5|9|5\n")
    parquet = [
        pd.read_parquet(tmp_path / "parquet", **x) for x in ({}, {"dtype_backend": "pyarrow"})
    ]
    for each in (frame, *parquet, *tmp_path.iterdir()):
        log = read_log(each)
        assert log.ids[log.files].tolist() == list("57595")
        assert log.times.astype("datetime64[s]").astype(int).tolist() == [0, 0, 2, 2, 2]
    sized = read_log({"key": [["a", "b c"], ["a"]], "size": [[3, 4], [3]]})
    assert (sized.ids.tolist(), sized.sizes.tolist()) == (["a", "b c"], [3, 4])
    assert read_log({"op": ["MGET", "GET"], "key": ["a b", "c d"]}).ids.tolist() == [
        "a",
        "b",
        "c d",
    ]
    assert read_log({"id": ["[x] y", "a b"]}).ids.tolist() == ["[x] y", "a b"]


CERTAIN = {
    "a unit of time": ("ts_micros,id\n0,a\n5000000,a\n", (2, 1, 1, 5)),
    "a unit of size": ("id,Size (kB)\na,1.5\nb,2\n", (2, 2, 3500, None)),
    "a user and a rating": ("user,item,rating\n1,a,4\n2,a,5\n3,b,4\n4,b,1\n", (4, 2, 2, None)),
    "writes": ("key,op\na,set\na,get\nb,GET\nc,delete\n", (2, 2, 2, None)),
    "a flag for writes": ("key,is_write\na,0\nb,1\n", (1, 1, 1, None)),
    "a unit as the name": ("key,kbytes\na,3\n", (1, 1, 3000, None)),
    "days in the name": ("time_days,id\n0,a\n2,a\n", (2, 1, 1, 172_800)),
    "hhmmss beside a date": (
        "date,time,url\n2024-05-13,235958,a\n2024-05-14,000003,a\n",
        (2, 1, 1, 5),
    ),
    "am and pm apart": (
        "date,time,AM/PM,url\n2024-05-13,11:59:58,AM,a\n2024-05-13,01:00:00,PM,a\n",
        (2, 1, 1, 3602),
    ),
    "ids of other things": ("visitorid,itemid,zip\n1,3,60926\n2,6,72656\n", (2, 2, 2, None)),
    "an unknown name beside a time and a size": ("time,id,size,x\n0,a,5,9\n", (1, 1, 5, 0)),
    "a cache's hits": ("time,url,status,hits\n1,a,200,0\n2,a,200,1\n", (2, 1, 1, 1)),
    "joined quotes": (
        'video_id,tags,views,description\na,"x"|"y",5,"One\n# two"\nb,"x"|"y",7,"Plain"\n',
        (12, 2, 2, None),
    ),
    "scsi": ("lbn,op\n1,2a\n2,28\n", (1, 1, 1, None)),
    "volumes": ("disk,offset,size\n0,0,512\n1,0,512\n", (2, 2, 1024, None)),
    "a duration after the size": (
        clf('/a HTTP/1.1" 200 900 412', '/b HTTP/1.1" 200 70 38', '/a HTTP/1.1" 200 900 977'),
        (3, 2, 970, 2),
    ),
    "means": ("page,2024-05-13,2024-05-14,Mean\na,4,1,2.5\nb,2,2,2\n", (9, 2, 2, 86_400)),
    "two labels": ("project,page,2024-05-13\nen,P,4\nfr,P,1\n", (5, 2, 2, 0)),
    "a stray zero byte": ("object_id,object_size\na\0b,5\nc,7\n", (2, 2, 12, None)),
}


@pytest.mark.parametrize("name", CERTAIN)
def test_certain_readings_need_no_flag(tmp_path, name):
    content, expected = CERTAIN[name]
    (tmp_path / "log").write_text(content)
    assert totals(read_log(tmp_path / "log")) == expected


def test_a_point_between_commas_groups_no_thousands(tmp_path):
    (tmp_path / "log").write_text("id,size\na,1.250\nb,2.125\n")
    with pytest.raises(InputError, match="--size-unit"):
        read_log(tmp_path / "log")
    assert read_log(tmp_path / "log", size_unit="MB").sizes.tolist() == [1_250_000, 2_125_000]


def test_an_object_may_be_named_as_a_total():
    assert read_log({"page": ["Sum", "b"], "views": [3, 4]}, where="id=*").requests == 7


def test_a_pattern_passes_over_other_lines_and_applies_to_a_field(tmp_path):
    lines = ["got a", *["idle"] * 500, "got b", "got a"]
    (tmp_path / "log").write_text("".join(f'{{"ts": {T0}, "msg": "{x}"}}\n' for x in lines))
    log = read_log(tmp_path / "log", field="msg", pattern=r"got (?P<id>\w)")
    assert totals(log) == (3, 2, 2, 0)
    assert [each.rows for each in log.skipped] == [500]


def test_a_pattern_may_first_match_after_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_BYTES", 50)
    (tmp_path / "log").write_text("idle\n" * 300 + "got a\n")
    assert read_log(tmp_path / "log", pattern=r"got (?P<id>\w)").requests == 1


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "log.npy", np.array([{"id": 1}, None], object))
    with pytest.raises(InputError, match="no pickle"):
        read_log(tmp_path / "log.npy")


def test_one_of_several_arrays_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "log.npz", trace=[3, 4, 3], weights=np.ones((2, 2)) / 3, n=5)
    with pytest.raises(InputError, match="'trace', 'weights'") as caught:
        read_log(tmp_path / "log.npz")
    assert totals(filled_in(caught.value, "trace")) == (3, 2, 2, None)


def write_lines(template, path, rows, top=""):
    lines = []
    for second, id, size in rows:
        time = dt.datetime.fromtimestamp(second, dt.UTC)
        ticks = (second + 11_644_473_600) * 10**7
        lines.append(template.format(s=second, t=time, id=id, size=size, ticks=ticks, end=size - 1))
    path.write_text(top + "\n".join(lines) + "\n")


def write_frame(method, path, rows):
    frame = pd.DataFrame(rows, columns=["timestamp", "object_id", "size"])
    with path.open("wb") as file:
        method(frame, file)


def write_records(path, rows):
    records = [(*row, -1) for row in rows]
    np.array(records, "<u4,<u8,<u4,<i8").tofile(path)


def text(template, top=""):
    return functools.partial(write_lines, template, top=top)


def frame(method):
    return functools.partial(write_frame, method)


REQUEST = '"GET {id} HTTP/1.1"'
WRITERS = {
    "clf": text("h - - [{t:%d/%b/%Y:%T %z}] " + REQUEST + ' 200 {size} "-" "curl"'),
    "clf with a length": text("h - - [{t:%d/%b/%Y:%T %z}] " + REQUEST + " 200 4{t:%S} {size}"),
    "w3c": text("{t:%F %T} {id} {size}", "#Fields: date time cs-uri-stem sc-bytes\n"),
    "squid": text("{s}.000 5 10.0.0.1 TCP_HIT/200 {size} GET {id} - NONE/- a/b"),
    "s3": text("o b [{t:%d/%b/%Y:%T %z}] ip - r REST.GET.OBJECT k " + REQUEST + " 200 - {size} 1"),
    "envoy": text("[{t:%FT%T}Z] " + REQUEST + ' 200 - 0 {size} 2 1 "-" "c" "x" "a.org" "h"'),
    "haproxy": text("h [{t:%d/%b/%Y:%T}.000] in w/s 1/0/3/6/9 200 {size} - - ---- " + REQUEST),
    "elb": text("{t:%FT%T}Z lb 10.0.0.1:2 - 0.0 0.1 0.0 200 200 34 {size} " + REQUEST),
    "jsonl": text('{{"ts": {s}000, "request": {{"uri": "{id}"}}, "bytes": {size}}}'),
    "docker": text(r'{{"log": "h - - [{t:%d/%b/%Y:%T %z}] \"GET {id} HTTP/1.1\" 200 {size}\n"}}'),
    "application": text("{t:%F %T} INFO GET {id} HTTP/1.1 status=200 len={size}\nINFO idle"),
    "csv": text("{size};{t:%d.%m.%Y %T};{id}", "Export\n\nBytes;Time;URL\n"),
    "unknown names": text("{t:%FT%T},{id},{size}", "quand,quoi,taille\n"),
    "recbole": text("{id}\t{s}\t{size}", "item_id:token\ttimestamp:float\tsize:float\n"),
    "webcachesim": text("{s} {id} {size}"),
    "size before id": text("{s} {size} {id}"),
    "twitter": text("{s},{id},9,{size},1,get,0\n{s},9,9,{size},1,set,0"),
    "msr": text("{ticks},h,0,Read,{id},{size},7"),
    "ibm": text("{s}000 REST.GET.OBJECT {id} {size} 0 {end}\n{s}000 REST.DELETE.OBJECT 9"),
    "alibaba": text("0,R,{id},{size},{s}000000\n0,W,9,512,{s}000000"),
    "oraclegeneral": write_records,
    "parquet": frame(pd.DataFrame.to_parquet),
    "xlsx": frame(lambda table, file: table.to_excel(file, index=False, startrow=2)),
    "npy": frame(lambda table, file: np.save(file, table.to_records(index=False))),
    "npz": frame(lambda table, file: np.savez(file, **table)),
    "mat": frame(lambda table, file: scipy.io.savemat(file, table.astype(float).to_dict("list"))),
    "savetxt": frame(lambda table, file: np.savetxt(file, table, header="time id size")),
}
NEEDED = {
    "clf with a length": {"size_column": 6},
    "docker": {"field": "log"},
    "application": {"pattern": r"(?P<time>.{19}) INFO GET (?P<id>\S+) .*len=(?P<size>\d+)"},
    "unknown names": {"time_column": "quand", "id_column": "quoi", "size_column": "taille"},
    "size before id": {"columns": "time,size,id"},
    **{format: {"format": format} for format in ("webcachesim", "twitter", "msr", "alibaba")},
}


@st.composite
def requests(draw):
    """Rows of a time, an id and its size, in which at least two objects come twice."""
    sizes = draw(st.lists(st.integers(600, 10**8), min_size=2, max_size=6, unique=True))
    more = draw(st.lists(st.integers(0, len(sizes) - 1), max_size=20))
    objects = draw(st.permutations([0, 1, 0, 1, *more]))
    gaps = draw(st.lists(st.integers(1, 59), min_size=len(objects), max_size=len(objects)))
    seconds = (T0 + np.cumsum(gaps)).tolist()
    return [(s, 11 + 37 * at, sizes[at]) for s, at in zip(seconds, objects, strict=True)]


@pytest.mark.parametrize("format", WRITERS)
@settings(derandomize=True, max_examples=4, deadline=None)
@given(requests())
def test_random_logs_come_back(tmp_path_factory, format, rows):
    path = tmp_path_factory.getbasetemp() / "random"
    WRITERS[format](path, rows)
    if format in NEEDED:
        with pytest.raises(InputError, match="jaxcache inspect"):
            read_log(path)
    log = read_log(path, **NEEDED.get(format, {}))
    seconds = log.times.astype("datetime64[s]").astype(int).tolist()
    ids = [int(id.rpartition("|")[2]) for id in log.ids[log.files]]
    assert list(zip(seconds, ids, log.sizes[log.files].tolist(), strict=True)) == rows
