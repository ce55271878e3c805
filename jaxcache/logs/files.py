"""The files behind a path, as blocks of bytes or of numbered lines, within limits."""

import contextlib
import functools
import re
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from xopen import xopen

from jaxcache.errors import InputError
from jaxcache.store.text import decoded

BLOCK_BYTES = 2**22
MAX_LINE_BYTES = 2**20
MAX_BYTES = 32 * 2**30
MAX_EXPANSION = 500
ALWAYS_ALLOWED_BYTES = 64 * 2**20
ZIP = b"PK\x03\x04"
_PZSTD = b"\x50\x2a\x4d\x18"  # pzstd starts with a frame that xopen does not know
_NO_LOG = r"(?i)(^|/)($|__MACOSX/|\.[^/.][^/]*$|(readme|licen[cs]e|copyright)[^/]*$)"


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's failure into one message. Each library has error classes of its own."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"It is damaged, or not {kind} ({reason}). Export it again.") from None


def check_size(unpacked: int, path: Path) -> None:
    """Refuse a file that holds too much once it is unpacked."""
    allowed = max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * path.stat().st_size)
    if unpacked > min(MAX_BYTES, allowed):
        raise InputError(
            f"It holds too many bytes. The limit is {MAX_BYTES >> 30} GiB, and {MAX_EXPANSION} "
            "times the compressed size. Unpack it, or take a part."
        )


def blocks(path: Path, size: int, encoding: str | None = None) -> Iterator[Any]:
    """The decompressed content: bytes, or text in an `encoding`."""
    total = 0
    # Opened by number, so that the content names the compression, and the file's name does not.
    with (
        reading(f"{encoding} text; see --encoding" if encoding else "readable"),
        path.open("rb") as named,
        open(named.fileno(), "rb", closefd=False) as raw,
    ):
        check_size(path.stat().st_size, path)
        compression = "zst" if raw.peek().startswith(_PZSTD) else None
        file = xopen(raw, "rb", threads=0, format=compression)
        content = decoded(file, encoding) if encoding else file
        # Text starts in small blocks, as detection looks only at the first lines.
        while block := content.read(min(size, total + 2**17) if encoding else size):
            total += len(block)
            check_size(total, path)
            yield block


def lines(path: Path, encoding: str) -> Iterator[pd.Series]:
    """Blocks of lines, indexed by line number."""
    first = 1
    rest = ""
    for text in blocks(path, BLOCK_BYTES, encoding):
        text = rest + text.replace("\ufeff", "")
        split = pc.split_pattern(pa.array([text]), "\n").flatten()
        too_long = pc.greater(pc.binary_length(split), MAX_LINE_BYTES)
        if pc.any(too_long).as_py():
            number = first + pc.index(too_long, True).as_py()
            raise InputError(
                f"Line {number:,} is longer than the limit of {MAX_LINE_BYTES:,} bytes. "
                "A log has one request a line."
            )
        rest = split[-1].as_py()
        yield series(split[:-1], np.arange(first, first + len(split) - 1))
        first += len(split) - 1
    if rest:
        yield series([rest], [first])


def series(cells: Any, index: Any) -> pd.Series:
    """An Arrow array or a list of strings, as a Series whose string methods run in Arrow."""
    array = pa.array(cells, pa.string()) if isinstance(cells, list) else cells
    return pd.Series(pd.arrays.ArrowExtensionArray(array), index=index)


def files_in(path: Path) -> Generator[tuple[str, Path], None, None]:
    """The name and place of a file, of each member of an archive, or of what a pipe holds.

    The reader starts from the top more than once, so members and pipes are copied.
    """
    name = str(path)
    with contextlib.ExitStack() as stack:
        if name == "-":
            name = "standard input"
            path = stack.enter_context(_copy(_chunks(sys.stdin.buffer)))
        elif path.is_fifo():
            pipe = stack.enter_context(path.open("rb"))
            path = stack.enter_context(_copy(_chunks(pipe)))
        if not path.exists():
            raise InputError("No such file.")
        if not path.is_file():
            raise InputError("It is a folder or a device. Name the log files.")
        head = next(blocks(path, 512), b"")
        is_tar = head[257:263] in (b"ustar\0", b"ustar ")
        if not is_tar and (not head.startswith(ZIP) or zipped_format(path)):
            yield name, path
            return
        unpacked = 0
        plain = stack.enter_context(_copy(blocks(path, BLOCK_BYTES)))
        # Windows deletes no open file, so the archive is closed before its copy is deleted.
        members = stack.enter_context(contextlib.closing(_members(plain, is_tar)))
        with reading("a zip or tar without a password"):
            for member, size, file in members:
                if not re.search(_NO_LOG, member):
                    unpacked += size
                    check_size(unpacked, path)
                    with _copy(_chunks(file)) as copy:
                        yield f"{name}:{member}", copy
        if not unpacked:
            raise InputError("The archive holds no log.")


def zipped_format(path: Path) -> str | None:
    """The format of a zip that is one document, and no archive of logs."""
    if not zipfile.is_zipfile(path):
        return None
    with reading("a zip"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        check_size(sum(entry.file_size for entry in archive.infolist()), path)
    if "xl/workbook.xml" in names:
        return "xlsx"
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise InputError("It is a document, but no Excel workbook. Save it as CSV or .xlsx.")
    return "npy" if all(name.endswith(".npy") for name in names) else None


def _members(path: Path, is_tar: bool) -> Generator[tuple[str, int, IO[bytes]], None, None]:
    """Each member's name, size and content, which is closed before the next is opened."""
    if is_tar:
        with tarfile.open(path, "r:") as tar:
            for member in filter(tarfile.TarInfo.isfile, tar):
                with cast(IO[bytes], tar.extractfile(member)) as file:
                    yield member.name, member.size, file
    else:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as file:
                    yield entry.filename, entry.file_size, file


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(functools.partial(file.read, BLOCK_BYTES), b"")


@contextlib.contextmanager
def _copy(chunks: Iterable[bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log")
        with path.open("wb") as file:
            for chunk in chunks:
                file.write(chunk)
                check_size(file.tell(), path)
        yield path
