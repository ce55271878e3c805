"""Which platform's program is built, and how it cuts work into blocks.

A CPU wants the least work, so its loops stop when they are done. On an accelerator the host
waits at each test of such a loop. So there loops have a fixed length, and are padded with steps
that do nothing. No choice here changes a decision.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.experimental

from jaxcache.errors import InputError, unknown


class Platform(NamedTuple):
    """What is fixed in a program before it is compiled."""

    fixed_length: bool
    native: bool  # Whether a `native_loop` goes run by run. Otherwise it is plain `vmap`.
    period_block: int  # Periods whose users are counted at once.
    request_block: int  # Requests drawn at once.
    tile_cells: int  # Runs × files that one device works on at once.
    steps: int = 1  # In one block of a fixed-length loop,
    blocks: int = 1  # and blocks between two waits.
    whole_epochs: bool = False  # Whether one step is sure to cover an epoch.
    table_width: int | None = None  # Of the knapsack's table, if the capacities are known.
    exact_baseline: bool | None = None  # Whether that table takes them, if all or none.
    requests: int = 0  # The most that a run can have, if a rule needs them all at once.
    prune: bool = True  # Whether it pays to rule files out before the table is built.


CPU = Platform(
    fixed_length=False, native=True, period_block=1, request_block=32, tile_cells=32 * 400
)
PLAIN_CPU = CPU._replace(native=False, period_block=16, request_block=64)
ACCELERATOR = Platform(
    fixed_length=True,
    native=False,
    period_block=16,
    request_block=512,
    tile_cells=16_384 * 400,
    steps=32,
    blocks=2,
)

# Native loops rest on an undocumented part of XLA, so an untested JAX goes without.
NATIVE_TESTED_UP_TO = (0, 12)

# It moved after JAX 0.7.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

_tracing: contextvars.ContextVar[Platform | None] = contextvars.ContextVar("platform", default=None)


def current() -> Platform:
    return _tracing.get() or default()


def devices() -> list[jax.Device]:
    """The local devices of the kind that JAX now runs on."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def backend() -> str:
    """The kind of those devices: "cpu", "gpu" or "tpu"."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def name() -> str:
    """The platform whose program is built: the backend, unless JAXCACHE_PLATFORM gives another."""
    return _forced() or backend()


def has_host() -> bool:
    """Whether JAX runs on an accelerator, and may use the host's cores as well."""
    platforms = jax.config.values["jax_platforms"] or "cpu"
    return backend() != "cpu" and "cpu" in platforms and not _forced()


def on_host(wanted: bool = True) -> contextlib.AbstractContextManager:
    """Inside, if it is `wanted`, programs are built for the host's cores and run there."""
    if not wanted:
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def _forced() -> str:
    given = os.environ.get("JAXCACHE_PLATFORM", "").lower()
    if given not in ("", "cpu", "gpu", "tpu"):
        raise unknown("JAXCACHE_PLATFORM", given, ("cpu", "gpu", "tpu"))
    return given


def default() -> Platform:
    if name() == "tpu" and x64():
        raise InputError(
            "JAX's 64-bit mode is on, and a TPU cannot compare 64-bit scores by their bits. "
            "Turn jax_enable_x64 off, or set JAX_PLATFORMS=cpu."
        )
    if name() != "cpu":
        return ACCELERATOR
    tested = jax.__version_info__[:2] <= NATIVE_TESTED_UP_TO
    wanted = os.environ.get("JAXCACHE_KERNELS") != "0"
    return CPU if tested and wanted and backend() == "cpu" else PLAIN_CPU


def x64() -> bool:
    """Whether floats have 64 bits in this thread."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


@contextlib.contextmanager
def tracing_for(platform: Platform) -> Iterator[None]:
    """For use inside a jitted function whose cache tells platforms apart."""
    token = _tracing.set(platform)
    try:
        yield
    finally:
        _tracing.reset(token)
