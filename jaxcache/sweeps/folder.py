"""A sweep's folder: its description, its lock, and the results that are made from its chunks."""

import collections
import contextlib
import hashlib
import io
import itertools
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np
import xarray as xr

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.store import formats, storage
from jaxcache.store.digests import digest
from jaxcache.store.migrations import migrate
from jaxcache.sweeps import chunks
from jaxcache.sweeps.chunks import CHUNKS
from jaxcache.sweeps.config import Config
from jaxcache.sweeps.description import Sweep
from jaxcache.sweeps.table import ResultTable

CONFIG, RESULTS, SUMMARY, PLOTS = "sweep.json", "results.nc", "summary.csv", "plots"
# This marker and 64 hex digits end results.nc, where readers of netCDF do not look.
_CHECKSUM = b"\njaxcache sha256 "


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the results of a sweep or a replay, finished or not, that any release stored.

    Args:
        path: the sweep's folder, or its results.nc.

    Returns:
        The Dataset that `sweep` returns, with NaN for the runs that are not done.

    Raises:
        InputError: if there are no results, or they are damaged or of a newer release.
    """
    path = checks.path("path", path)
    if not (path / CONFIG).exists():
        return _read_results(path / RESULTS if path.is_dir() else path)
    config = read_config(path)
    if _is_intact(path / RESULTS) and (results := _results_of(path, config)):
        return results
    table = ResultTable(config)
    unusable: dict[Path, str] = {}
    for stored in chunks.read_all(path, table, unusable):
        table.add(stored.chunk)
    # Damage can hang netCDF's reader, so a file without a checksum is the last resort.
    if not table.done.all() and (results := _results_of(path, config)):
        return results
    if unusable:
        reasons = collections.Counter(unusable.values())
        counts = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
        warnings.warn(
            f"Left out chunks in {path}: {counts}. Run the sweep again to fill any gaps.",
            stacklevel=2,
        )
    return table.dataset()


def read_config(folder: Path) -> Config:
    """The folder's sweep.json."""
    stored = formats.read(folder / CONFIG, "sweep")
    try:
        return Config.from_json(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder / CONFIG} does not describe a sweep ({error}). "
            "Restore it from a copy, or choose another folder."
        ) from None


def stored_config(folder: Path) -> Config | None:
    """The folder's sweep.json, if it has one."""
    return read_config(folder) if (folder / CONFIG).exists() else None


def continued(folder: Path, sweep: Sweep) -> Sweep:
    """`sweep` as it goes on from what the folder holds, which must be a part of it, or nothing."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    if old := stored_config(folder):
        if old.migrated:
            raise formats.cannot_resume(folder)
        sweep = _after(old, sweep)
        reasons = list(sweep.config.conflicts(old))
    else:
        strays = [name for name in (RESULTS, SUMMARY, CHUNKS, PLOTS) if (folder / name).exists()]
        reasons = [f"it has {name} but no {CONFIG}" for name in strays]
    if reasons:
        raise InputError(
            f"{folder} holds other results: {reasons[0]}. "
            "A sweep may only grow. Choose another --out."
        )
    return sweep


def _after(old: Config, sweep: Sweep) -> Sweep:
    """`sweep` with what it takes over from the stored one."""
    # A new, short horizon would otherwise lower the count of checkpoints for the stored runs too.
    count = sweep.config.checkpoints
    if isinstance(count, int) and old.checkpoints in range(count, sweep.most_checkpoints + 1):
        sweep = sweep.with_config(checkpoints=old.checkpoints)
    return sweep.with_config(versions=old.versions)


def default_folders(sweep: Sweep) -> Iterator[Path]:
    """Folders under results/: those that this sweep has run in, the latest first, then new ones."""
    root = Path("results")
    for path in sorted(root.glob(f"sweep-*/{CONFIG}"), key=os.path.getmtime, reverse=True):
        with contextlib.suppress(InputError):
            old = read_config(path.parent)
            if not old.migrated and _after(old, sweep).config.identity() == old.identity():
                yield path.parent
    name = f"sweep-{digest(json.dumps(sweep.config.identity()))[:8]}"
    for number in itertools.count(1):
        folder = root / (name if number == 1 else f"{name}-{number}")
        if not (folder / CONFIG).exists():
            yield folder


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, if its file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    if not _has_locks(folder):
        # Each file is still written whole, and each chunk still names the sweep that it is from.
        warnings.warn(
            f"The file system of {folder} has no locks, so another run cannot be kept out. "
            "Run only one at a time there.",
            stacklevel=1,
        )
        yield
        return
    lock = filelock.FileLock(folder / ".lock")  # The system frees the lock if the process dies.
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait for it to end, or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Some network file systems have none, which filelock can report as a lock that is taken."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # No other run knows this file, so the file system has refused.
            return False
    return True


def prepare(folder: Path, config: Config) -> None:
    """Make a locked folder this sweep's, and clear away what a kill left half written."""
    content = formats.encode(config.as_json())
    if not (folder / CONFIG).exists() or (folder / CONFIG).read_bytes() != content:
        storage.write(folder / CONFIG, content)
    (folder / CHUNKS).mkdir(exist_ok=True)
    for place in (folder, folder / CHUNKS, folder / PLOTS):
        for leftover in place.glob(f".*{storage.PARTIAL}"):
            leftover.unlink()


def has_results(folder: Path, config: Config) -> bool:
    """Whether results.nc is sound, and is that of `config`."""
    return bool(_is_intact(folder / RESULTS)) and _results_of(folder, config) is not None


def write_results(folder: Path, results: xr.Dataset) -> None:
    """Write results.nc. The summary of the earlier one goes, which marks the plots as stale too."""
    file = io.BytesIO()  # HDF5 does not recover from a full disk, so it never meets the disk.
    encoding = {name: {"fletcher32": True} for name in results.data_vars}
    # Under a Dask client, xarray would ask the scheduler to lock the buffer, which fails.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
        results.to_netcdf(file, engine="h5netcdf", encoding=encoding)
    content = file.getvalue()
    if (folder / SUMMARY).exists():
        (folder / SUMMARY).resolve().unlink()
    storage.write(folder / RESULTS, content + _CHECKSUM + _sha256(content))


def _sha256(content: bytes | memoryview) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _is_intact(path: Path) -> bool | None:
    """Whether a file matches its checksum. None if there is no file, or it has no checksum."""
    whole = memoryview(path.read_bytes() if path.is_file() else b"")
    end = -64 - len(_CHECKSUM)
    return whole[-64:] == _sha256(whole[:end]) if whole[end:-64] == _CHECKSUM else None


def _results_of(folder: Path, config: Config) -> xr.Dataset | None:
    """The folder's results.nc, if it is sound and is that of `config`."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        results = _read_results(folder / RESULTS)
        if Config.from_json(json.loads(results.attrs["config"])) == config:
            return results.assign_attrs(config=json.dumps(config.as_json()))
    return None


def _read_results(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise InputError(
            f"There are no results at {path}. Give the folder that a sweep's --out named."
        )
    damaged = InputError(
        f"{path} is damaged, or is not netCDF. "
        "Open its sweep's folder, or run the sweep again to rewrite it."
    )
    if _is_intact(path) is False:
        raise damaged
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError):
        raise damaged from None
    content = {"format": np.asarray(results.attrs.get("format")).item(), "dataset": results}
    return migrate("results", content, path)["dataset"]
