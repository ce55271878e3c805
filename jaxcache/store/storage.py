"""Files that are written whole or not at all, and that are set aside rather than deleted."""

import contextlib
import glob
import io
import itertools
import os
import shutil
import uuid
from pathlib import Path

from jaxcache.errors import InputError
from jaxcache.store import text

PARTIAL = ".partial"
ASIDE = "set-aside"


def write(path: Path, content: bytes | str) -> None:
    """Write beside `path` and rename, so that a kill or a full disk leaves the old file as it was.

    The file keeps its mode. A symbolic link stays, and the file that it points to is written.
    What a killed write of the same file left behind is removed.
    """
    target = Path(os.path.realpath(path))
    if os.path.lexists(target) and not target.is_file():
        kind = "a folder" if target.is_dir() else "no ordinary file"
        raise InputError(f"{str(path)!r} is {kind}. Give the path of a file.")
    if isinstance(content, str):
        content = content.encode(errors="backslashreplace")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        # If the partial file is gone, another process has just written `path`, and its write wins.
        with contextlib.suppress(FileNotFoundError):
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 8}{PARTIAL}"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def set_aside(path: Path, folder: Path) -> Path | None:
    """Move `path`, if it exists, into the first numbered folder in set-aside/ with room for it."""
    if not path.exists():
        return None
    places = (
        folder / ASIDE / str(number) / path.relative_to(folder) for number in itertools.count(1)
    )
    place = next(place for place in places if not place.exists())
    place.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(place)


def read_text(path: Path) -> str:
    """Text as editors save it: UTF-8, UTF-16 or cp1252, with any line ending."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        return text.decoded(io.BytesIO(raw), text.encoding_of(raw)).read().removeprefix("\ufeff")
    except UnicodeError:
        raise InputError(f"{path} is not text. Save it as UTF-8.") from None
