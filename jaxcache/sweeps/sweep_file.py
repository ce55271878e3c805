"""A sweep's settings from a TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxcache.errors import InputError
from jaxcache.store import storage
from jaxcache.store.migrations import FORMAT, migrate
from jaxcache.sweeps.config import as_list

MAX_BYTES = 16_000_000
MAX_DEPTH = 4
# tomllib's time is quadratic in the number of a key's dots.
_DEEP_KEY = re.compile(r"^[ \t]*\[*(?:[\w-]*\.){100}", re.MULTILINE)


def read_sweep_file(path: Path) -> dict[str, Any]:
    """The file's settings. One that gives an older `format` has the defaults of that format."""
    size = path.stat().st_size if path.is_file() else 0
    if size > MAX_BYTES:
        raise InputError(f"{path} has {size:,} bytes, and a sweep file's limit is {MAX_BYTES:,}.")
    # Text that is copied from a web page can have no-break spaces.
    text = storage.read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    content = _parsed(text, path)
    settings = {key.lower().replace("-", "_"): value for key, value in content.items()}
    if len(settings) < len(content):
        raise InputError(f"{path} sets one key twice, written in two ways. Keep one.")
    settings = migrate("sweep file", {"format": FORMAT} | settings, path)
    del settings["format"]
    if not settings:
        raise InputError(f"{path} has no settings. Give at least one, such as skew = [0.2, 1.0].")
    if "log" in settings:
        settings["log"] = [path.parent / str(log) for log in as_list(settings["log"])]
    return settings


def _parsed(text: str, path: Path) -> dict[str, Any]:
    too_deep = InputError(f"{path} nests more than {MAX_DEPTH} levels deep. Give flat lists.")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        problem = str(error)
        if place := re.search(r"at line (\d+)", problem):
            line = text.split("\n")[int(place[1]) - 1]
            problem += f", in {line[:60]!r}"
        raise InputError(
            f"{path} is not valid TOML: {problem}. Write key = value, with text in straight "
            'quotes, as in capacity = "4%", and decimals with a point.'
        ) from None
    if _is_deeper(content, MAX_DEPTH):
        raise too_deep
    return content


def _is_deeper(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_deeper(item, depth - 1) for item in items)
