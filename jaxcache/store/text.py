"""Bytes as text: the one decoder, for logs, sweep files and users' code."""

import codecs
import io
from typing import IO

import charset_normalizer

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def encoding_of(head: bytes) -> str:
    """The encoding of text that starts with `head`: one of Unicode's, or else Windows' own."""
    # Ids are no words, so the library must judge by what decodes, and not by what looks like prose.
    allowed = _WIDE if 20 * head.count(0) > len(head) else ["utf_8"]
    match = charset_normalizer.from_bytes(head, cp_isolation=allowed, threshold=10).best()
    return codecs.lookup(match.encoding if match else "cp1252").name


def decoded(file: IO[bytes], encoding: str) -> io.TextIOWrapper:
    r"""A stream of text. A stray byte reads as \xe9, so ids that differ in one stay apart."""
    return io.TextIOWrapper(file, encoding, "backslashreplace")
