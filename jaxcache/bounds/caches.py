"""Send requests one by one through a rule's caches: libCacheSim's, our ARC, or the user's own."""

import ctypes
import importlib.util
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcache.bounds.arc import ARC
from jaxcache.bounds.requests import Requests
from jaxcache.errors import InputError, import_extra

# These rules admit only files that are smaller than their first queue: its setting and share.
_FIRST_QUEUE = {
    "S3-FIFO": ("small_size_ratio", 0.1),
    "Clock2QPlus": ("fifo_size_ratio", 0.1),
    "TwoQ": ("a_in_size_ratio", 0.25),
    "WTinyLFU": ("window_size", 0.01),
    "FlashProb": ("ram_size_ratio", 0.05),
}
# With room for fewer typical files than this, these rules cache nothing, hang or abort.
_LEAST_ROOM = {"Cacheus": 2, "LIRS": 2, "SLRU": 4, "LFUDA": 8, "WTinyLFU": 8}
_LEAST_ROOM |= {"GLCache": 1000}  # It evicts a hundred files at a time.
# These rules admit every file, and cannot say what they hold. Asking BeladySize can evict a file.
_NO_LOOK_UP = ("LRB", "ThreeLCache", "BeladySize")
# With unequal sizes these rules keep only small files, and serve far fewer bytes than LRU.
_ONE_SIZE = ("LIRS", "WTinyLFU")
# These rules draw from libCacheSim's generator.
_RANDOM = ("Random", "LHD", "LeCaR", "Cacheus", "BeladySize", "LRUProb", "FlashProb", "Hyperbolic")
_ADMIT_ALL = ("LRU", "LFU", "ARC", *_NO_LOOK_UP)  # So there is no need to ask.
_HIT, _LOADED = 1, 2  # The bits of a request's outcome.
_NEVER = 2**63 - 1  # libCacheSim's time of the next request, where there is none.

_Server = Callable[[int, int], int]


class OutsideRule(NamedTuple):
    """One of libCacheSim's rules, or a user's `function` from a capacity to a cache."""

    name: str
    function: Callable[[int], Any] | None = None

    @property
    def may_be_random(self) -> bool:
        return self.function is not None or self.name in _RANDOM


def check_named(name: str) -> None:
    """Refuse a rule of libCacheSim that is broken in every cache, or cannot follow the seed."""
    if name == "ClockPro":
        raise InputError(
            "libCacheSim's ClockPro is broken: it fills half of the cache, and does worse than "
            "FIFO. Give Clock or Clock2QPlus instead."
        )
    if name in _RANDOM and _seeder() is None:
        raise InputError(
            f"{name} makes random choices, and this build of libCacheSim cannot be given a seed. "
            "Leave it out."
        )


def _seeder() -> Callable[[ctypes.c_uint64], object] | None:
    """The C function that seeds libCacheSim. Its Python package does not wrap it."""
    path = import_extra("libcachesim", "eviction").libcachesim_python.__file__
    return getattr(ctypes.CDLL(path), "set_rand_seed", None)


def _seed_library(seed: Sequence[int]) -> None:
    if importlib.util.find_spec("libcachesim") and (seeder := _seeder()):
        state = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        seeder(ctypes.c_uint64(state | 1))  # Its Lehmer generator needs an odd state.


def outcomes(
    rule: OutsideRule, requests: Requests, seed: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each request: the link that it took (or −1), whether it hit, and whether it loaded.

    A request goes to the first cache in reach that holds its file, or else to the nearest.
    Links are numbered through the regions' lists of caches.
    """
    if rule.function is None and rule.name in _NO_LOOK_UP and max(map(len, requests.coverage)) > 1:
        raise InputError(
            f"{rule.name} cannot say which files it holds, so it cannot serve regions that reach "
            "several caches. Leave it out."
        )
    sizes, capacities = _in_units(rule, requests)
    foresees = rule.function is not None or rule.name.startswith("Belady")
    future = _next_requests(requests.files) if foresees else None
    if rule.may_be_random:  # Some rules draw as soon as they are built.
        _seed_library(seed)
    caches = [_cache(rule, capacity, sizes[requests.files], future) for capacity in capacities]
    size_of = sizes.tolist()
    admits_all = rule.function is None and rule.name in _ADMIT_ALL
    servers = [
        _server(cache, size_of, capacity, admits_all)
        for cache, capacity in zip(caches, capacities, strict=True)
    ]

    files = np.ascontiguousarray(requests.files, np.int32).data  # It yields plain ints.
    links = np.zeros(len(files), np.int32)
    if requests.regions is None:
        served: Iterator[int] = map(servers[0], files, itertools.count())
    else:
        served = _routed(caches, servers, files, requests.regions, requests.coverage, links)
    bits = np.fromiter(served, np.uint8, len(files))

    for cache, capacity in zip(caches, capacities, strict=True):
        if rule.function is not None and isinstance(cache, _PythonCache):
            _check_room(rule, cache, size_of, capacity)
    return links, (bits & _HIT) > 0, (bits & _LOADED) > 0


def _server(cache: "_Cache", sizes: list[int], capacity: int, admits_all: bool) -> _Server:
    """A function from a file and its request's number to the outcome."""
    serve = cache.serve
    admitted = bytearray(len(sizes))  # Whether each file was held after its last request.

    def outcome(file: int, now: int) -> int:
        size = sizes[file]
        if size > capacity:
            return 0
        if not serve(file, size, now):
            held = admitted[file] = admits_all or file in cache
            return _LOADED if held else 0
        if admitted[file]:
            return _HIT
        admitted[file] = True  # No miss left it there, so the cache has fetched it by itself.
        return _HIT | _LOADED

    return outcome


def _routed(
    caches: "list[_Cache]",
    servers: list[_Server],
    files: Iterable[int],
    regions: np.ndarray,
    coverage: list[list[int]],
    links: np.ndarray,
) -> Iterator[int]:
    """Each request's outcome on a network. Its link is written to `links`."""
    numbers = itertools.count()
    routes = [[(next(numbers), cache) for cache in near] for near in coverage]
    for now, (file, region) in enumerate(zip(files, regions, strict=True)):
        route = routes[region]
        if not route:
            links[now] = -1
            yield 0
            continue
        holders = (each for each in route if file in caches[each[1]])
        links[now], index = next(holders, route[0]) if len(route) > 1 else route[0]
        yield servers[index](file, now)


def _in_units(rule: OutsideRule, requests: Requests) -> tuple[np.ndarray, list[int]]:
    """Whole sizes and capacities. A named rule gets the same ones, whatever the user's unit."""
    sizes = np.asarray(requests.sizes, np.int64)
    capacities = np.asarray(requests.capacities, np.int64)
    fits = sizes <= capacities.max()
    if rule.function is not None or not fits.any():
        return sizes, capacities.tolist()
    unit = np.gcd.reduce(sizes[fits])
    sizes, capacities = -(-sizes // unit), capacities // unit
    if rule.name in _FIRST_QUEUE:  # Quarters let a queue be a little larger than one file.
        return 4 * sizes, (4 * capacities + 3).tolist()
    return sizes, capacities.tolist()


def _next_requests(files: np.ndarray) -> np.ndarray:
    """The number, from 1, of the next request for each request's file."""
    order = np.argsort(files, kind="stable")
    again = np.diff(files[order]) == 0
    future = np.full(len(files), _NEVER)
    future[order[:-1][again]] = order[1:][again] + 1
    return future


class _PythonCache:
    """A cache with `request(file, size)` and `file in cache`."""

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __contains__(self, file: int) -> bool:
        return file in self.cache

    def serve(self, file: int, size: int, now: int) -> bool:
        hit = file in self.cache
        self.cache.request(file, size)
        return hit


class _LibraryCache:
    """One of libCacheSim's. With `future`, each request says when its file is next wanted."""

    def __init__(self, cache: Any, future: np.ndarray | None) -> None:
        self.cache = cache
        self.future = future
        self.request = import_extra("libcachesim", "eviction").Request()

    def __contains__(self, file: int) -> bool:
        self.request.obj_id = file
        return self.cache.find(self.request, update_cache=False) is not None

    def serve(self, file: int, size: int, now: int) -> bool:
        request = self.request
        request.obj_id = file
        request.obj_size = size
        request.clock_time = now
        if self.future is not None:
            request.next_access_vtime = self.future[now]
        return self.cache.get(request)


_Cache = _PythonCache | _LibraryCache | ARC


def _cache(
    rule: OutsideRule, capacity: int, requested_sizes: np.ndarray, future: np.ndarray | None
) -> _Cache:
    if rule.function is not None:
        cache = rule.function(capacity)
        if hasattr(cache, "request") and hasattr(cache, "__contains__"):
            return _PythonCache(cache)
        if hasattr(cache, "get") and hasattr(cache, "find"):
            return _LibraryCache(cache, future)
        raise InputError(
            f"The eviction rule {rule.name} gave {cache!r:.60}. Return one of libCacheSim's "
            "caches, or an object with request(file, size) and __contains__(file)."
        )
    fitting = requested_sizes[requested_sizes <= capacity]
    if rule.name == "ARC" or not fitting.size:  # With nothing that fits, no cache is ever asked.
        return ARC(capacity)
    if rule.name in _ONE_SIZE and fitting.min() < fitting.max():
        raise InputError(
            f"libCacheSim's {rule.name} is broken where sizes differ: it keeps only small files. "
            "Leave it out, or give all files one size."
        )
    typical = float(np.quantile(fitting, 0.5, method="lower"))
    if capacity < typical * _LEAST_ROOM.get(rule.name, 0):
        raise InputError(
            f"libCacheSim's {rule.name} needs room for {_LEAST_ROOM[rule.name]} typical files, and "
            f"this cache has room for {int(capacity / typical)}. Leave it out."
        )
    options = {}
    if rule.name in _FIRST_QUEUE:
        setting, share = _FIRST_QUEUE[rule.name]
        options[setting] = max(share, (typical + 1.5) / capacity)
    kind = getattr(import_extra("libcachesim", "eviction"), rule.name.replace("-", ""))
    try:
        return _LibraryCache(kind(capacity, hashpower=16, **options), future)
    except (ImportError, RuntimeError) as error:
        raise InputError(f"libCacheSim cannot run {rule.name} ({error}). Leave it out.") from None


def _check_room(rule: OutsideRule, cache: _PythonCache, sizes: list[int], capacity: int) -> None:
    held = sum(size for file, size in enumerate(sizes) if file in cache)
    if held > capacity:
        raise InputError(
            f"The eviction rule {rule.name} ends with files of size {held:,} in a cache of "
            f"{capacity:,}. Evict until the new file fits."
        )
