"""Bytes as text: the one decoder, for logs, sweep files and users' code."""

import codecs
import io
from typing import IO

import charset_normalizer

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def encoding_of(head: bytes) -> str:
    """The encoding of text that starts with `head`."""
    match = charset_normalizer.from_bytes(head, cp_isolation=_ENCODINGS).best()
    return codecs.lookup(match.encoding if match else "utf-8").name


def decoded(file: IO[bytes], encoding: str) -> io.TextIOWrapper:
    r"""A stream of text. A stray byte reads as \xe9, so ids that differ in one stay apart."""
    return io.TextIOWrapper(file, encoding, "backslashreplace")
