"""Chunks on disk. Each has one batch's results, its sweep's terms, and its digest."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcache.errors import InputError
from jaxcache.store import storage
from jaxcache.store.digests import digest
from jaxcache.store.migrations import FORMAT, migrate
from jaxcache.sweeps.config import TERMS, Config
from jaxcache.sweeps.table import Chunk, ResultTable

CHUNKS = "chunks"
DAMAGED, FOREIGN, OUTSIDE = "damaged", "from another sweep", "outside this sweep's grid"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)

Terms = dict[str, int | list[int] | str | None]


class ChunkFile(NamedTuple):
    """A chunk as it was read from its file."""

    path: Path
    checksum: str
    chunk: Chunk
    terms: Terms | None  # Format 1 has none.
    digest: str | None  # None if its program called back into Python, or in an older format.


def write(folder: Path, chunk: Chunk, config: Config, run_digest: str | None) -> None:
    """Store a chunk in a file that is named after its cells."""
    cells = json.dumps({name: each for name, each in chunk._asdict().items() if name != "values"})
    origin = {"terms": _terms(config), "digest": run_digest, "variables": list(chunk.values)}
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "cells": np.frombuffer(cells.encode(), np.uint8),
        "origin": np.frombuffer(json.dumps(origin).encode(), np.uint8),
        **chunk.values,
    }
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    storage.write(folder / CHUNKS / f"{digest(cells)}.npz", content.getvalue())


def read_all(folder: Path, table: ResultTable, unusable: dict[Path, str]) -> Iterator[ChunkFile]:
    """The chunks that belong in `table`. The others go into `unusable`, each with the reason."""
    config = table.config
    for path in sorted((folder / CHUNKS).glob("*.npz")):
        try:
            stored = _read(path)
        except InputError:  # A chunk of a newer release is not damaged, and must not be moved.
            raise
        except (*_ZIP_ERRORS, ValueError, LookupError, TypeError):
            unusable[path] = DAMAGED
            continue
        if not table.covers(stored.chunk):
            unusable[path] = OUTSIDE
            continue
        periods = config.periods(table.points[stored.chunk.points[0]])
        has_its_checkpoints = stored.chunk.values["reward"].shape[2] == len(periods)
        if has_its_checkpoints and stored.terms in (None, _terms(config)):
            yield stored
        else:
            unusable[path] = FOREIGN


def _read(path: Path) -> ChunkFile:
    content = path.read_bytes()
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            member = archive.read(name)  # Only a whole read tests the member's checksum.
            arrays[name.removesuffix(".npy")] = np.load(io.BytesIO(member))
    origin = json.loads(arrays["origin"].tobytes()) if "origin" in arrays else {}
    origin = migrate("chunk", origin | {"format": int(arrays["format"])}, path)
    values = {name: arrays[name] for name in origin["variables"]}
    chunk = Chunk(**json.loads(arrays["cells"].tobytes()), values=values)
    return ChunkFile(path, digest(content), chunk, origin["terms"], origin["digest"])


def _terms(config: Config) -> Terms:
    """What decides a chunk's numbers, apart from its cells and the code."""
    return {name: getattr(config, name) for name in TERMS} | config.sources
