"""The devices that a command runs on."""

import os
import shutil
from pathlib import Path

import jax

from jaxcache.backend import platform
from jaxcache.engine import compilation_cache


def prepare() -> None:
    """A CPU device for each core, and a compilation cache. Only commands set these globals."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 1 and not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        try:
            jax.config.update("jax_num_cpu_devices", cores or 1)
        except RuntimeError:  # A program that calls `main` has started JAX already.
            return
    compilation_cache.enable()


def describe() -> str:
    devices = platform.devices()
    text = f"{len(devices)} × {devices[0].device_kind}"
    if devices[0].platform == "cpu" and (advice := _advice_for_a_gpu()):
        text += f". This machine has a GPU that JAX cannot use: check JAX_PLATFORMS, or {advice}"
    return text


def _advice_for_a_gpu() -> str | None:
    """How to let JAX use this machine's GPU, if it has one."""
    if Path("/dev/nvidia0").exists() or shutil.which("nvidia-smi"):
        return "run: pip install -U 'jax[cuda12]'"
    if Path("/dev/kfd").exists():  # AMD's driver.
        return "install JAX for ROCm, as JAX's installation guide describes for AMD cards"
    return None
