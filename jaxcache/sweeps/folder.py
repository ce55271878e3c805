"""A sweep's folder: its configuration, its lock, its chunks, and the results made from them."""

import contextlib
import io
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.store import storage
from jaxcache.store.storage import digest
from jaxcache.sweeps.scenarios import as_list
from jaxcache.sweeps.table import Chunk, Table

CONFIG, RESULTS, SUMMARY, CHUNKS, PLOTS = "sweep.json", "results.nc", "summary.csv", "chunks", "plots"


@contextlib.contextmanager
def claim(folder: Path, config: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Hold the folder for this sweep, if it is free and has a part of this sweep. Gives the config as stored."""
    check_usable(folder, config)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")  # The system frees it when its process dies.
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another run is using {folder}. Wait for it to end, or choose another --out.") from None
    try:
        check_usable(folder, config)
        earlier = read_config(folder)["versions"] if (folder / CONFIG).exists() else []
        config = config | {"versions": earlier + [each for each in config["versions"] if each not in earlier]}
        storage.write_json(folder / CONFIG, config)
        (folder / CHUNKS).mkdir(exist_ok=True)
        for place in (folder, folder / CHUNKS, folder / PLOTS):
            for leftover in place.glob(f".*{storage.PARTIAL}"):
                leftover.unlink()
        yield config
    finally:
        lock.release()


def check_usable(folder: Path, config: dict[str, Any]) -> None:
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    if (folder / CONFIG).exists():
        reason = next(_conflicts(read_config(folder), config), None)
    else:
        reason = next(
            (f"it has {n} but no {CONFIG}" for n in (RESULTS, SUMMARY, CHUNKS, PLOTS) if (folder / n).exists()), None
        )
    if reason:
        raise InputError(f"{folder} holds other results: {reason}. A sweep may only grow. Choose another --out.")


def _conflicts(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    if old["axes"].keys() != new["axes"].keys():
        yield f"only one of the two sweeps sets {', '.join(sorted(old['axes'].keys() ^ new['axes'].keys()))}"
    was, now = ({**c["axes"], "policy": [entry["policy"] for entry in c["policies"]]} for c in (old, new))
    for name, values in was.items():
        if missing := set(as_list(values)) - set(as_list(now[name])):
            yield f"it has {name} = {min(missing, key=str)}, which this sweep lacks"
    for name in ("seed", "checkpoints", "baseline", "x64"):
        if old[name] != new[name]:
            yield f"it has {name} = {old[name]}, not {new[name]}"
    if old["experiments"] > new["experiments"]:
        yield f"it has {old['experiments']} experiments, more than {new['experiments']}"
    for name, mark in old["sources"].items():
        if new["sources"].get(name) != mark:
            yield f"the {name} has changed"


def read_config(folder: Path) -> dict[str, Any]:
    config = storage.read_json(folder / CONFIG)
    if not config.keys() >= {"axes", "policies", "experiments", "points", "versions"}:
        raise InputError(f"{folder / CONFIG} does not describe a sweep. Choose another folder.")
    return {key: value for key, value in config.items() if key != "format"}


def write_chunk(folder: Path, chunk: Chunk) -> None:
    cells = json.dumps({"points": chunk.points, "experiments": chunk.experiments, "policies": chunk.policies})
    content = io.BytesIO()
    arrays: dict[str, Any] = {
        "format": storage.FORMAT,
        "cells": np.frombuffer(cells.encode(), np.uint8),
        **chunk.values,
    }
    np.savez_compressed(content, **arrays)
    storage.write(folder / CHUNKS / f"{digest(cells)}.npz", content.getvalue())


def read_chunks(folder: Path, table: Table) -> list[Path]:
    """Fill the table, and return the chunks that are damaged. Zip's checksums find those."""
    damaged = []
    for path in sorted((folder / CHUNKS).glob("*.npz")):
        try:
            with zipfile.ZipFile(path) as archive:
                arrays = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()
                }
            storage.check_format(int(arrays["format"]), path)
            table.add(Chunk(**json.loads(arrays["cells"].tobytes()), values=arrays))
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError, LookupError):
            damaged.append(path)
    return damaged


def write_results(folder: Path, results: xr.Dataset) -> None:
    content = io.BytesIO()  # HDF5 does not recover from a full disk, so it never meets the disk.
    results.to_netcdf(content, engine="h5netcdf", encoding={name: {"fletcher32": True} for name in results.data_vars})
    storage.write(folder / RESULTS, content.getvalue())


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a sweep's folder, finished or not, or its results.nc. Runs that are not done are NaN."""
    path = Path(path)
    if not (path / CONFIG).exists():
        return _read_results(path / RESULTS if path.is_dir() else path)
    config = read_config(path)
    with contextlib.suppress(InputError):  # The chunks hold all that a missing or damaged results.nc does.
        results = _read_results(path / RESULTS)
        if json.loads(results.attrs["config"]) == config:
            return results
    table = Table(config)
    if damaged := read_chunks(path, table):
        warnings.warn(
            f"Left out {len(damaged)} damaged chunks in {path}. Run the sweep again to redo them.", stacklevel=2
        )
    return table.dataset()


def _read_results(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise InputError(f"There are no results at {path}. Give the folder that a sweep's --out named.")
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} is damaged, or is not netCDF. Run its sweep again to rewrite it.") from None
    storage.check_format(np.asarray(results.attrs.get("format")).item(), path)
    return results
