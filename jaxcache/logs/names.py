"""The column names that the reader knows."""

import re
from collections.abc import Sequence

from jaxcache.errors import InputError

Roles = dict[str, list[int]]  # the positions of each role's columns

BLOCKS = "lbn lba offset sector block blockid blocknumber"
# These name the object only if no other column does: a `path` may be that of the log itself.
WEAK_IDS = """path filepath key keys filename file item page article video movie content resource
    asset pagetitle target request"""
TOTAL = (
    r"(?i)(?:(?:.* |sub)?totals?|sum|all|overall|average|avg|mean|median|gesamt|summe|totale)"
    r":?(?:\|.*)?"
)

# Best first: a table with both `url` and `id` numbers its rows with the second.
_ROLES = {
    "id": f"""objectid objid object cachekey requesturl requesturi url uri csuristem csuri
        clientrequesturi urlpath requestpath movieid itemid videoid contentid fileid productid asin
        pagepath pageurl urloriginal requestline hashedpathquery hashids blockids itemids objectids
        {WEAK_IDS} id ids {BLOCKS}""",
    "time": """timestamp datetime requesttimestamp eventtime timelocal timeiso8601 ts time times
        timestamps unixtime epoch timestamputc timeutc createdat accesstime edgestarttimestamp
        starttime startutc timegenerated relativeunix unixreviewtime optime msec hour date day""",
    "size": "objectsize objsize filesize size sizes bytes valuesize",
    "sent": """bodybytessent bytessent scbytes responsesize responsebytes edgeresponsebytes
        responsebodybytes responsebodysize downstreamcontentsize sentbytes contentlength""",
    "range_start": "rangestart",
    "range_end": "rangeend",
    "count": """count counts requests requestcount views pageviews viewcount hits downloads plays
        opcount playcount""",
    "method": "method httpmethod requestmethod csmethod verb clientrequestmethod reqmethod",
    "status": """status statuscode httpstatus scstatus responsecode responsestatus response
        edgeresponsestatus responsestatuscode downstreamstatus httpstatuscode httpcode
        elbstatuscode""",
    "operation": """op operation optype opcode command cmd iotype rw requesttype action event
        eventtype isread iswrite""",
    "site": """vhost virtualhost httphost xhostheader cshost clientrequesthost requesthost
        urldomain domain servername authority""",
    "volume": "volume volumeid vol disk diskid disknumber drive device deviceid dev lun asu",
    "client": "remoteaddr remoteip clientip client clientaddr ip",
    "query": "csuriquery querystring",
}
# A name that ends in one of these words is no time, size or count.
_OTHER = """user username client customer visitor session reviewer ip addr address port rating
    score overall stars price cost ttl latency duration taken elapsed version protocol referer
    referrer agent useragent age gender rank index pid thread seq label level logname lat latitude
    lon longitude country city region pop zip language genre genres category tag tags title
    description text summary comment comments remark remarks note notes"""
_UNITS = {
    "time": {
        "s": "s sec secs seconds",
        "ms": "ms msec millis milliseconds",
        "us": "us µs μs usec micros microseconds",
        "ns": "ns nsec nanos nanoseconds",
        "min": "min minutes",
        "h": "h hours",
        "d": "days",
    },
    "size": {
        "B": "b bytes",
        "sectors": "sectors",
        "kB": "kb kbytes kilobytes",
        "MB": "mb mbytes megabytes",
        **{unit: unit.lower() for unit in ("GB", "KiB", "MiB", "GiB")},
    },
}


def words(name: str) -> list[str]:
    """The words of a column's name, less the type that RecBole puts after it."""
    name = re.sub(r":(?:token|float)(?:_seq)?$", "", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", name.lower())


def plain(name: str) -> str:
    """A name with no case, spaces or punctuation."""
    return "".join(words(name))


def unit_in(name: str, role: str) -> str | None:
    """The unit that ends a name, as in time_ms or "Size (kB)"."""
    parts = words(name)
    if parts in (["times"], ["timestamps"]):
        return None
    for unit, aliases in _UNITS[role].items():
        for alias in aliases.split():
            stands_alone = alias.endswith("bytes") and unit != "B"
            is_last_word = parts[-1:] == [alias] and (len(parts) > 1 or stands_alone)
            if is_last_word or parts in ([role + alias], ["timestamp" + alias]):
                return unit
    return None


def named_roles(names: Sequence[str]) -> Roles:
    """The columns whose names give each role, best first."""
    places: dict[str, list[int]] = {}
    by_depth = sorted(enumerate(names), key=lambda pair: pair[1].count("."))
    for at, name in by_depth:
        for key in _keys(name):
            places.setdefault(key, []).append(at)
    roles = {}
    for role, known in _ROLES.items():
        found = [at for name in known.split() for at in places.get(name, [])]
        if found:
            roles[role] = list(dict.fromkeys(found))
    if "host" in places and "client" in roles:  # Alone, a host is as often the client as the site.
        roles.setdefault("site", places["host"])
    if "sent" in roles:
        roles.setdefault("size", roles["sent"])
    return roles


def is_known(name: str) -> bool:
    """Whether a name gives a role, or says that its column has none, as user_id does."""
    last_word = "".join(words(name)[-1:])
    is_row_number = name == "Unnamed: 0"  # as pandas calls an index that it reads back
    is_other = last_word in _OTHER.split() or last_word.endswith("id") or is_row_number
    return is_other or bool(named_roles([name]))


def names_lists(name: str) -> bool:
    """Whether a name says that each cell holds several ids, as `keys` does."""
    return words(name)[-1:] in (["ids"], ["keys"]) or name.endswith(":token_seq")


def _keys(name: str) -> list[str]:
    """The known names that a column's may be: itself, less its unit, or the end of its path."""
    if name.startswith("/") or len(name) > 80:
        return []
    parts = words(name)
    keys = ["".join(parts)]
    for role in _UNITS:
        if unit_in(name, role):
            stem = "".join(parts[:-1]).removesuffix("in") or role
            known = _ROLES[role].split() + (_ROLES["sent"].split() if role == "size" else [])
            if stem in known or stem in ("t", "length", "len"):
                keys.append(stem if stem in known else role)
    path = name.split(".")
    if not re.search(r"(?i)header|request\.body|user|client|agent|^log\b", ".".join(path[:-1])):
        ends = [plain(" ".join(path[start:])) for start in range(1, len(path))]
        keys += [end for end in ends if end not in ("id", "ids", "key")]
    return keys


def label(at: int, names: Sequence[str]) -> str:
    """How a flag names a column: by its name if that is plain, and else by its position."""
    name = names[at]
    is_plain = re.fullmatch(r"\w[\w .()-]{0,40}", name) and names.count(name) == 1
    return name if is_plain and name != "none" else str(at + 1)


def same_name(one: str, other: str) -> bool:
    """Whether two column names differ only in case, spaces and punctuation."""
    return plain(one) == plain(other) != ""


def position(choice: str, names: Sequence[str], flag: str) -> int:
    """The column that the user means by a name, or by a number from 1."""
    if choice in names:
        return names.index(choice)
    for at, name in enumerate(names):
        if same_name(name, choice) or choice.strip() == str(at + 1):
            return at
    listed = ", ".join(label(at, names) for at in range(min(30, len(names))))
    raise InputError(f"There is no column {choice!r}. Set {flag} to one of: {listed}.")
