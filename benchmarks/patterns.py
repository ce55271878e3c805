"""Made-up request patterns on which eviction rules differ. Each has about 120,000 requests."""

import zlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

import jaxcache as jc

REQUESTS = 120_000


def zipf(random: Generator, files: int, skew: float, requests: int = REQUESTS) -> np.ndarray:
    weights = np.arange(1, files + 1.0) ** -skew
    return random.choice(files, requests, p=weights / weights.sum())


def loop(length: int, requests: int) -> np.ndarray:
    return np.arange(requests) % length


def mix(random: Generator, *parts: np.ndarray) -> np.ndarray:
    """Streams with separate ids, interleaved in bursts of about 20 requests."""
    times = [np.sort(random.random(len(p) // 20 + 1)).repeat(20)[: len(p)] for p in parts]
    ids = np.concatenate([part * len(parts) + number for number, part in enumerate(parts)])
    return ids[np.argsort(np.concatenate(times), kind="stable")]


def shots(random: Generator, files: int, life: float, tail: float) -> np.ndarray:
    """Files are born, and their demand fades. `life` is a share of the whole log."""
    volume = np.minimum(random.pareto(tail, files) + 0.2, 1000)
    ids = np.repeat(np.arange(files), random.poisson(volume / volume.sum() * REQUESTS))
    lives = life * random.lognormal(0, 1, files)
    times = (random.random(files)[ids] + random.exponential(lives[ids])) % 1
    return ids[np.argsort(times)]


def stack(random: Generator, depth: float, spread: float, new: float) -> np.ndarray:
    """Each request takes a file from a random depth of LRU's stack, or a `new` one."""
    order: list[int] = []
    ids = []
    depths = random.lognormal(np.log(depth), spread, REQUESTS).astype(int)
    for down, is_new in zip(depths, random.random(REQUESTS) < new, strict=True):
        order.append(len(order) if is_new or down >= len(order) else order.pop(-1 - down))
        ids.append(order[-1])
    return np.array(ids)


def chats(random: Generator, number: int, delay: float, spread: float, again: float) -> np.ndarray:
    """Each turn asks for the blocks of a shared prompt, those of its chat, and some new ones."""
    turns = []
    unused = 1000
    for prompt in zipf(random, 50, 1.2, number):
        time = random.random()
        blocks = list(range(prompt * 20, prompt * 20 + 1 + prompt % 5))
        while time < 1:
            more = 1 + int(random.lognormal(1.7, 1))
            blocks = blocks + list(range(unused, unused + more))
            unused += more
            turns.append((time, blocks))
            time += delay * random.lognormal(0, spread) if random.random() < again else 1
    return np.concatenate([blocks for _, blocks in sorted(turns)])


def _loops_and_shots(random: Generator) -> np.ndarray:
    return mix(random, loop(1500, 40_000), loop(7000, 40_000), shots(random, 20_000, 0.01, 2))


# These were held out while AdaptiveEviction's constants were chosen. Each has its requests, and the
# standard deviation of the logarithms of its sizes.
HELD_OUT: dict[str, tuple[Callable[[Generator], np.ndarray], float]] = {
    "zipf_scan": (lambda r: mix(r, zipf(r, 20_000, 1.1, 90_000), np.arange(30_000)), 1),
    "pure_loop": (lambda r: loop(8000, REQUESTS), 0),
    "loops_shots": (_loops_and_shots, 0.5),
    "llm_slow": (lambda r: chats(r, 5000, 0.08, 0.5, 0.4), 0),
    "tiny_stack": (lambda r: stack(r, 15, 1.2, 0.004), 0),
    "huge_shots": (lambda r: shots(r, 8000, 0.03, 1.3), 2.2),
}


def log_of(name: str) -> jc.Log:
    random = np.random.default_rng(zlib.crc32(name.encode()))
    requests, spread = HELD_OUT[name]
    files = np.unique(requests(random), return_inverse=True)[1]
    sizes = np.ceil(1000 * random.lognormal(0, spread, files.max() + 1)).astype(int)
    return jc.read_log({"id": files, "size": sizes[files]})
