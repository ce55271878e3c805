"""The way in: files, a DataFrame or arrays become a Log."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcache.errors import InputError, import_extra, unknown
from jaxcache.logs.log import Log
from jaxcache.logs.options import EmptyFile, Options, Stop


def read_log(
    source: Any, *, objects: Any = None, keep: str | Iterable[str] | None = None, **flags: Any
) -> Log:
    """Read a request log by its format or the names of its columns, or stop and say what is open.

    Args:
        source: a path or several, a DataFrame, a mapping of arrays, or an array of ids. A path may
            be a zip or tar of logs, or "-" for standard input.
        objects: the catalogue, with the objects that nobody requested. A number n declares the ids
            0 to n - 1 (1 to n if the log has n and no 0). A list gives the ids in the order that
            they will have, and a mapping also their sizes.
        keep: further columns to keep, which `Log.scenario` can use as features or prices.
        **flags: any flag of `jaxcache inspect` that says how to read, such as `format="clf"`,
            `columns="time,id,,size"`, `id_column="host+path"` or `time_unit="ms"`.

    Returns:
        The requests in time order.

    Raises:
        InputError: if the log cannot be read, or names and flags leave its reading open. The
            message then shows the first rows, the cause, and a call to fill in.

    Example:
        >>> import jaxcache as jc
        >>> jc.read_log({"id": ["a", "b", "a"], "time": [0, 30, 90], "size": [10, 90, 10]})
        Log(requests=3, objects=2, catalogue_bytes=100)
        >>> jc.read_log([2, 0, 2], objects=4).frequencies.tolist()
        [1, 0, 2, 0]
    """
    if isinstance(keep, Iterable) and not isinstance(keep, str):
        keep = ",".join(map(str, keep))
    known = [field.name for field in dataclasses.fields(Options)]
    if strays := flags.keys() - set(known):
        raise unknown("keyword of read_log", min(strays), known)
    log = read(source, Options(keep=keep, **flags), objects)
    for warning in log.warnings:
        warnings.warn(warning, stacklevel=2)
    return log


def read(source: Any, options: Options, objects: Any = None) -> Log:
    """`read_log`, which leaves the warnings of flawed rows to its caller."""
    # Imported here so that importing jaxcache loads neither pandas nor pyarrow.
    from jaxcache.logs import collect, stops
    from jaxcache.logs.source import table_source
    from jaxcache.logs.wide import melted

    collector = collect.Collector()
    paths = _paths(source)
    table = None

    @contextlib.contextmanager
    def explained(name: str) -> Iterator[None]:
        with _named(name):
            try:
                yield
            except EmptyFile:
                collector.detected[name] = {"format": "empty"}
            except Stop as stop:
                raise InputError(stops.explain(stop, table, options, paths)) from None

    if not paths:
        with explained("table"):
            table = melted(table_source(source).named(options.columns), options)
            collector.add("table", table, options)
    else:
        for module in ("pyarrow", "xopen"):
            import_extra(module, "logs")
        from jaxcache.logs.binary import file_source

        with contextlib.closing(_files(paths)) as files:
            for name, path in files:
                with explained(name):
                    table = None  # A stop must not show the rows of the file before.
                    table = melted(file_source(path, options).named(options.columns), options)
                    collector.add(name, table, options)
    with explained(", ".join(collector.detected)):
        log = collector.log()
        collect.check_totals(log, options.where)
        return collect.with_catalogue(log, objects)


def _paths(source: Any) -> list[str]:
    """The paths that a source names, or none if it is data."""
    if isinstance(source, str | os.PathLike):
        return [os.path.expanduser(source)]
    if hasattr(source, "keys") or hasattr(source, "__array__"):
        return []
    is_list = isinstance(source, list | tuple | range) and len(source) > 0
    if is_list and isinstance(source[0], int | float | np.number):
        return []
    paths = list(source) if isinstance(source, Iterable) else []
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "Give paths, a DataFrame, ids, or arrays as in {'id': ids, 'time': times}."
        )
    return [os.path.expanduser(path) for path in paths]


def _files(paths: list[str]) -> Generator[tuple[str, Path], None, None]:
    """The name and place of each file, with an archive's members in its place."""
    from jaxcache.logs.files import files_in

    seen = set()
    for path in map(Path, paths):
        with _named(str(path)):
            if path.resolve() in seen:
                raise InputError("It is named twice, which would double its requests.")
            seen.add(path.resolve())
            yield from files_in(path)


@contextlib.contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
