"""The devices that a command runs on."""

import os
import shutil
from pathlib import Path

import jax


def prepare() -> None:
    """For commands only, since these settings are global: a CPU device for each core, and a compilation cache."""
    if jax.config.values["jax_num_cpu_devices"] < 1 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        try:
            jax.config.update("jax_num_cpu_devices", cores or 1)
        except RuntimeError:  # A program that calls `main` has started JAX already.
            return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcache"
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def describe() -> str:
    devices = jax.local_devices()
    text = f"{len(devices)} × {devices[0].device_kind}"
    if devices[0].platform == "cpu" and _has_gpu():
        text += (
            ". This machine has a GPU that JAX cannot use: check JAX_PLATFORMS, or run: pip install -U 'jax[cuda12]'"
        )
    return text


def _has_gpu() -> bool:
    return any(Path(node).exists() for node in ("/dev/nvidia0", "/dev/kfd")) or bool(shutil.which("nvidia-smi"))
