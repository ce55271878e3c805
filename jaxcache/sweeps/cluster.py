"""Where a sweep's batches run: in this process, or on Dask workers that need no shared disk."""

import contextlib
import itertools
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax._src.xla_bridge import backends_are_initialized  # JAX has no public way to ask.
from jax.extend.backend import clear_backends

from jaxcache.engine import batch, devices, dispatch
from jaxcache.engine.results import Result
from jaxcache.engine.tiles import Tile
from jaxcache.errors import InputError, import_extra
from jaxcache.store import user_code
from jaxcache.sweeps.description import Sweep
from jaxcache.sweeps.provenance import Cells, Digester
from jaxcache.version import __version__

PATIENCE = 5.0  # Seconds between looks at whether any worker is left.

Finished = Iterator[tuple[Tile, Result, str | None]]


def cells_of(sweep: Sweep, points: Sequence[int] | np.ndarray, policies: Sequence[int]) -> Cells:
    """What runs for some indices of points and policies."""
    scenarios = [sweep.scenarios[index] for index in dict.fromkeys(points)]
    chosen = [sweep.policies[index] for index in policies]
    return Cells(scenarios, chosen, sweep.measure.baseline, sweep.config.points[points[0]].horizon)


class Local:
    """This process, with all its devices."""

    def __str__(self) -> str:
        return devices.describe()

    def call(self, function: Callable, *arguments: Any) -> Any:
        """`function(*arguments)`, where the batches run."""
        return function(*arguments)

    def prepare(self, sweep: Sweep, tiles: list[Tile]) -> None:
        """Begin to compile, in the background."""
        dispatch.prepare(sweep.grid, tiles)

    def results(self, sweep: Sweep, tiles: list[Tile], with_digests: bool) -> Finished:
        """Each tile as it finishes, with its result and, if that is wanted, its digest."""
        digester = Digester()
        for tile, result in dispatch.results(sweep.grid, tiles):
            cells = cells_of(sweep, tile.points, tile.policies)
            yield tile, result, digester.of(cells) if with_digests else None


class Cluster:
    """A Dask client's workers. Dask reruns the tiles of one that dies."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def __str__(self) -> str:
        return f"a Dask cluster of {len(self._client.nthreads())} workers"

    def call(self, function: Callable, *arguments: Any) -> Any:
        """`function(*arguments)`, on one of the workers."""
        with _failures_worded():
            (future,) = self._some_finished([self._submit(function, *arguments)])
            return future.result()

    def prepare(self, sweep: Sweep, tiles: list[Tile]) -> None:
        """Nothing: a worker compiles when it gets its first tile."""

    def results(self, sweep: Sweep, tiles: list[Tile], with_digests: bool) -> Finished:
        """As `Local.results`. A digest is that of the worker that ran the tile."""
        running: dict[Any, Tile] = {}
        waiting = iter(tiles)
        try:
            with _failures_worded():
                while True:
                    room = 2 * sum(self._client.nthreads().values()) + 2 - len(running)
                    for tile in itertools.islice(waiting, max(room, 0)):
                        cells = cells_of(sweep, tile.points, tile.policies)
                        runs = sweep.grid.batch(tile)
                        running[self._submit(_run, runs, cells if with_digests else None)] = tile
                    if not running:
                        return
                    for future in self._some_finished(list(running)):
                        result, digest = future.result()
                        yield running.pop(future), result, digest
        finally:
            with contextlib.suppress(Exception):
                self._client.cancel(list(running))

    def _submit(self, function: Callable, *arguments: Any) -> Any:
        call = import_extra("cloudpickle", "cluster").dumps((function, arguments))
        x64 = jax.config.values["jax_enable_x64"]
        return self._client.submit(
            _on_worker, __version__, x64, user_code.SOURCES, call, pure=False
        )

    def _some_finished(self, futures: list[Any]) -> list[Any]:
        """Wait for at least one. With no worker, say so and wait on: a job queue may start one."""
        was_idle = False
        look_at = time.monotonic() + PATIENCE
        while not any(future.done() for future in futures):
            time.sleep(0.01)
            if time.monotonic() > look_at:
                look_at = time.monotonic() + PATIENCE
                is_idle = self._client.status == "running" and not self._client.nthreads()
                if is_idle and not was_idle:
                    print(
                        "\nThe cluster has no workers. Waiting for one: look in their logs, "
                        "or stop with Ctrl-C. What was stored is kept.",
                        file=sys.stderr,
                    )
                was_idle = is_idle
        return [future for future in futures if future.done()]


Machine = Local | Cluster


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give tcp://HOST:PORT."
        ) from None
    with client, sparing_the_accelerator(client):
        yield client


@contextlib.contextmanager
def sparing_the_accelerator(client: Any) -> Iterator[None]:
    """Inside, a client's JAX starts on the CPU alone. It would take 75% of a worker's card.

    Afterwards JAX is unstarted again, so the program can still use the card.
    """
    if client is None or backends_are_initialized() or _has_a_worker_here(client):
        yield
        return
    platforms = jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", "cpu")
    try:
        yield
    finally:
        clear_backends()
        jax.config.update("jax_platforms", platforms)


def _has_a_worker_here(client: Any) -> bool:
    with _failures_worded():
        return os.getpid() in client.run(os.getpid, on_error="ignore").values()


@contextlib.contextmanager
def _failures_worded() -> Iterator[None]:
    dask = import_extra("distributed", "cluster")
    try:
        yield
    except (
        dask.KilledWorker,
        dask.client.FutureCancelledError,
        dask.comm.CommClosedError,
    ) as error:
        raise InputError(
            f"The cluster failed: {error}. Restart it, and run the same command to go on."
        ) from None


def _on_worker(version: str, x64: bool, sources: dict[str, str], call: bytes) -> Any:
    if version != __version__:
        raise InputError(
            f"A worker has jaxcache {__version__}, and the client {version}. Install the same."
        )
    devices.prepare()
    jax.config.update("jax_enable_x64", x64)
    # The user's files are run first, since unpickling looks their classes up.
    for path, source in sources.items():
        user_code.import_source(path, source)
    function, arguments = pickle.loads(call)
    return function(*arguments)


def _run(runs: batch.Batch, cells: Cells | None) -> tuple[Result, str | None]:
    return batch.run_batch(runs), None if cells is None else Digester().of(cells)
