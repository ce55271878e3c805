"""Files that are written whole or not at all, and that say which format they have."""

import codecs
import hashlib
import json
import os
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxcache.errors import InputError
from jaxcache.version import __version__

FORMAT = 1
PARTIAL = ".partial"


def write(path: Path, content: bytes | str) -> None:
    """Write beside `path` and rename, so that a kill or a full disk leaves the old file as it was."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write(path, json.dumps({"format": FORMAT} | content, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """What `write_json` wrote, if this release can read its format."""
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy, or start afresh.") from None
    check_format(content.get("format") if isinstance(content, dict) else None, path)
    return content


def read_text(path: Path) -> str:
    """Text as editors save it: UTF-8 or UTF-16, with or without a BOM, or cp1252; any line ending."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not text. Save it as UTF-8.")


def check_format(found: Any, source: object) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"{source} has format {found!r}, which jaxcache never wrote. Give the bare number {FORMAT}.")
    if found > FORMAT:
        raise InputError(
            f"{source} has format {found}, and jaxcache {__version__} reads up to format {FORMAT}. Upgrade jaxcache."
        )


def digest(*contents: str | bytes) -> str:
    hashed = hashlib.sha256()
    for content in contents:
        hashed.update(hashlib.sha256(content.encode() if isinstance(content, str) else content).digest())
    return hashed.hexdigest()[:16]


def portable(values: Any) -> np.ndarray:
    """For a digest: floats rounded to 24 bits, as CPUs differ in the last bits of `**` and `exp`. Whole ones stay."""
    array = np.asarray(values)
    if array.dtype != np.float64:
        return array
    shift = np.maximum(24 - np.frexp(array)[1], 0)
    return np.ldexp(np.round(np.ldexp(array, shift)), -shift)


def versions() -> dict[str, str]:
    return {"jaxcache": __version__} | {name: metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
