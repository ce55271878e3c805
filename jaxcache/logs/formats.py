"""The formats that servers and traces write with no header."""

from typing import NamedTuple


class LineFormat(NamedTuple):
    """Free text. A file has this format if most lines hold `pattern`, whose groups are columns."""

    pattern: str
    sites: tuple[str, ...] = ()  # the places where a line may name its virtual host
    mixed: bool = False  # whether lines of other kinds are usual


class TableFormat(NamedTuple):
    """The names that --format gives to the columns of a table with no header."""

    columns: str
    id_column: str | None = None
    usual_time_unit: str | None = None


# Asking for the protocol or a path spares ids such as "GET LUCKY".
REQUEST_LINE = r"(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT) +(?:/|\w+://|.* HTTP/).*"
DOMAIN = r"(?:[\w-]+\.)+[A-Za-z][\w-]*(?::\d+)?"
_TIME = r"\[(?P<time>[^\[\]]+)\]"
_REQUEST = r'"(?P<method>[^ ]*?)(?: +(?P<id>.*?))??(?: +HTTP/[\d.]+)? *"'
_START = r"(?:^|: )"  # of the line, or after syslog's prefix

# Common Log Format comes after the formats whose lines hold it too, with another number as size.
LINES = {
    "s3": LineFormat(
        rf"{_TIME} \S+ \S+ \S+ [A-Z0-9]+\.[A-Z_.]+ \S+ "
        rf"(?:{_REQUEST}|-) (?P<status>\d{{3}}|-) \S+ (?P<size>\d+|-) ",
        sites=(r"^\S+ (?P<cell>\S+) \[",),
    ),
    "envoy": LineFormat(
        rf"{_START}{_TIME} {_REQUEST} (?P<status>\d+) [A-Z,-]+ "
        r'(?:\S+ \S+ "[^"]*" )?\d+ (?P<size>\d+) \d+ ',
        sites=(r'"[^"]*" "[^"]*" "[^"]*" "(?P<cell>[^"]*)" "[^"]*"(?:$| [^"])',),
    ),
    "haproxy": LineFormat(
        rf"{_TIME} \S+ \S+/\S+ (?:[+-]?\d+/){{4}}[+-]?\d+ (?P<status>-?\d+) \+?(?P<size>\d+) "
        rf'[^"]*{_REQUEST}(?:\s|$)'
    ),
    "elb": LineFormat(
        r"^(?:\w+ )?(?P<time>\d{4}-\S+Z) \S+ \S+:\d+ \S+ (?:[\d.-]+ ){3}(?P<status>\d+|-) \S+ "
        rf"\d+ (?P<size>\d+) {_REQUEST}(?:\s|$)"
    ),
    "squid": LineFormat(
        rf"{_START}\s*(?P<time>\d+\.\d+)\s+-?\d+\s+\S+\s+[A-Z_]+/(?P<status>\d+)\s+"
        r"(?P<size>\d+)\s+(?P<method>\S+)\s+(?P<id>\S+)"
    ),
    "clf": LineFormat(
        rf'{_TIME} +(?:(?:[^"\[\]\s]+|"[^" ]*") +)*{_REQUEST} +(?P<status>\d{{3}}) +'
        r"(?P<size>\d+|-)(?:\s|$)",
        sites=(
            rf"(?:^|\s)(?P<cell>{DOMAIN}|[\w-]+:\d+) [^\s-]\S* \S+ \S+ \[",  # as in Apache
            rf"{_START}[\d.:a-f]+ (?P<cell>{DOMAIN})(?: \S+)? \[",  # as in lighttpd
            rf'\] "?(?P<cell>{DOMAIN})"? "[A-Z]+ ',  # before the request
        ),
    ),
    "ibm": LineFormat(
        r"^(?P<time_ms>\d+) (?P<operation>REST\.[A-Z]+\.OBJECT) (?P<id>\S+)"
        r"(?: (?P<size>\d+)(?: (?P<range_start>\d+) (?P<range_end>\d+))?)?\s*$"
    ),
    # blkparse prints each request several times. D is the moment when it is issued.
    "blkparse": LineFormat(
        r"^\s*(?P<volume>\d+,\d+)\s+\d+\s+\d+\s+(?P<time_s>\d+\.\d+)\s+\d+\s+D\s+"
        r"F?(?P<operation>[A-Z])[A-Z]*\s+(?P<sector>\d+) \+ (?P<size_sectors>\d+)",
        mixed=True,
    ),
}

TABLES = {
    "twitter": TableFormat("time_s,key,key_size,size,client,operation,ttl"),
    "msr": TableFormat("time,server,disk,operation,offset,size,duration", "server+disk+offset"),
    "alibaba": TableFormat("volume,operation,offset,size,time_us"),
    "movielens": TableFormat("userId,movieId,rating,timestamp"),
    "disksim": TableFormat("time,volume,sector,size_sectors,is_read"),
    "webcachesim": TableFormat("time,id,size", usual_time_unit="s"),
}


def field_after_size(number: int) -> str:
    """A pattern for a further field of Common Log Format, from 0, less any quotes or `name=`."""
    any_field = r'(?:[^\s"]*"(?:[^"\\]|\\.)*"|[^\s"]+)'
    return rf'" +\d{{3}} +\S+(?: +{any_field}){{{number}}} +(?:\w+=)?"?(?P<cell>[^\s"]*)'


def field_before_request(number: int) -> str:
    """Likewise for a field between the time and the request."""
    request = r'"[A-Z]+ \S+ HTTP'
    return rf'\](?: +\S+){{{number}}} +(?:\w+=)?"?(?P<cell>[^\s"]+)"? +(?:\S+ +)*?{request}'
