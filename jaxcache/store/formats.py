"""The door for stored files. Each says which format it has, and is read as today's."""

import json
from importlib import metadata
from pathlib import Path
from typing import Any

from jaxcache.errors import InputError
from jaxcache.store import storage
from jaxcache.store.migrations import FORMAT, migrate
from jaxcache.version import __version__


def write(path: Path, content: dict[str, Any]) -> None:
    """Write `content` as a JSON file of today's format."""
    storage.write(path, encode(content))


def encode(content: dict[str, Any]) -> bytes:
    """The bytes that `write` writes."""
    text = json.dumps({"format": FORMAT} | content, indent=1, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")  # A path's stray byte becomes a JSON escape.


def read(path: Path, kind: str) -> dict[str, Any]:
    """A JSON file that any release wrote, in today's format. `kind` is as for `migrate`."""
    try:
        content = json.loads(storage.read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Restore it from a copy, or start afresh."
        ) from None
    return migrate(kind, content if isinstance(content, dict) else {}, path)


def cannot_resume(path: Path, fix: str = "Choose another --out") -> InputError:
    """The error for going on with what an older release stored."""
    return InputError(
        f"{path} is from an older release of jaxcache. Its results still open, but this release "
        f"cannot go on with its runs. {fix}."
    )


def versions() -> dict[str, str]:
    """Those of the libraries that decide a run's numbers."""
    libraries = ("jax", "jaxlib", "equinox", "numpy")
    return {"jaxcache": __version__} | {name: metadata.version(name) for name in libraries}
