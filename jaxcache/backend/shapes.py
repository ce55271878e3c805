"""How work is cut up on each platform. No choice here changes a result."""

import os
from typing import NamedTuple

import jax


class Shapes(NamedTuple):
    kernels: bool  # Whether a `kernel` is a native loop over runs.
    search_ways: int  # Parts that one pass over the files cuts the range of the greedy threshold into.
    period_block: int  # Periods whose users are counted in one step.
    request_block: int  # Requests drawn in one step.
    tile_cells: int  # Runs × files that one device works on at once.


# A CPU wants the least work, inside its cache. An accelerator wants the fewest sequential steps.
CPU = Shapes(kernels=True, search_ways=2, period_block=2, request_block=32, tile_cells=64 * 400)
ACCELERATOR = Shapes(kernels=False, search_ways=16, period_block=512, request_block=512, tile_cells=8192 * 400)

# Kernels rest on an undocumented part of XLA, so an untested JAX goes without. So does JAXCACHE_KERNELS=0.
KERNELS_TESTED_UP_TO = (0, 12)
PLAIN_CPU = CPU._replace(kernels=False, period_block=16, request_block=64)


def current() -> Shapes:
    if jax.default_backend() != "cpu":
        return ACCELERATOR
    native = jax.__version_info__[:2] <= KERNELS_TESTED_UP_TO and os.environ.get("JAXCACHE_KERNELS") != "0"
    return CPU if native else PLAIN_CPU
