"""A cache under a rule: it serves a block of requests, one after another."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Scalar, UInt32

from jaxcache import checks
from jaxcache.backend import loops, native, rng
from jaxcache.backend.native import get, put
from jaxcache.backend.ordering import in_order
from jaxcache.backend.rng import Stream
from jaxcache.errors import InputError
from jaxcache.faults import Fault
from jaxcache.policies.decisions import same_form
from jaxcache.rules.indexes import Index, Pool, Queue, Tree
from jaxcache.rules.rule import Request, Rule, RuleFacts

MAX_NOTE = 1024  # Numbers. Every file has a note.
_HIT, _LOADED = 1, 2


class Block(NamedTuple):
    """Requests in their order. Only the first `number` count."""

    number: Scalar
    times: Int[Array, " n"]
    keys: UInt32[Array, "n 2"]
    files: Int[Array, " n"]
    units: Int[Array, " n"]
    sizes: Float[Array, " n"]
    values: Float[Array, " n"]
    load_costs: Float[Array, " n"]
    admission_costs: Float[Array, " n"]
    features: Float[Array, "n d"] | None
    next: Int[Array, " n"] | None


class Setting(NamedTuple):
    """What stays fixed through an experiment."""

    rule: Rule
    facts: RuleFacts  # Those of an empty cache.
    key: PRNGKeyArray
    units: Int[Array, " files"]  # Each file's size in whole units,
    capacity: Scalar  # the capacity in those units,
    unit: Scalar  # and the size of one.


class Cache(NamedTuple):
    """What changes. As in an index, the note of the latest request is written by the next step."""

    cached: Index
    notes: PyTree  # Each leaf has an axis of files in front.
    file: Scalar
    note: PyTree
    shared: PyTree
    held: Scalar
    used: Scalar  # In whole units.
    evictions: Scalar
    faults: Scalar

    def holds(self, files: Int[Array, " n"]) -> Bool[Array, " n"]:
        return jax.vmap(self.cached.written().holds)(files)


def empty_cache(setting: Setting, block: Block) -> Cache:
    """Its index is the fastest that suits the rule's priority. `block` gives only shapes."""
    rule, files = setting.rule, len(setting.units)
    shared = _arrays(rule, "init_shared", _call(rule.init_shared, setting.facts))
    facts = dataclasses.replace(setting.facts, shared=shared)
    note = _arrays(rule, "init", _call(rule.init, facts))
    zero = jnp.int32(0)
    index: Index
    if _reads_the_time(rule, facts, note):
        index = Pool.empty(files)
    elif _is_the_time(rule, facts, note, _request(block, zero, jnp.bool_(False))):
        index = Queue.empty(files)
    else:
        index = Tree.empty(files, _rank(_priority(rule, facts, note, zero)).dtype)
    notes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (files, *leaf.shape)), note)
    return Cache(index, notes, zero, note, shared, zero, zero, zero, zero)


class _Progress(NamedTuple):
    cache: Cache
    place: Scalar  # That of the request in hand.
    waiting: Scalar  # Whether its file was admitted in an earlier step, and still lacks room.
    outcomes: Int[Array, " n"]


def serve(setting: Setting, cache: Cache, block: Block) -> tuple[Cache, Array, Array]:
    """The cache after these requests, and for each whether it hit and whether it was loaded."""
    start = _Progress(cache, jnp.int32(0), jnp.bool_(False), jnp.zeros_like(block.files))
    # Reading the block's files ahead brings their rows into the core's cache, many at a time.
    ahead = (
        jax.vmap(cache.cached.holds)(block.files),
        jax.tree.map(lambda leaf: leaf[block.files], cache.notes),
    )
    end = native.in_place(_serve_all, start, (setting, block, ahead))
    return end.cache, end.outcomes == _HIT, end.outcomes == _LOADED


def _serve_all(start: _Progress, fixed: tuple[Setting, Block, PyTree]) -> _Progress:
    setting, block, _ = fixed
    step = functools.partial(_step, setting, block)
    return jax.lax.while_loop(lambda progress: progress.place < block.number, step, start)


def _step(setting: Setting, block: Block, progress: _Progress) -> _Progress:
    """Either finish the request in hand, or evict one file to make room for it."""
    rule = setting.rule
    cache, place, waiting, outcomes = progress
    index = cache.cached.written()
    notes = jax.tree.map(lambda leaf, own: put(leaf, cache.file, own), cache.notes, cache.note)
    file, size = get(block.files, place), get(block.units, place)
    hit = index.holds(file)
    used = cache.used.astype(float) * setting.unit

    def facts_with(shared: PyTree) -> RuleFacts:
        return dataclasses.replace(setting.facts, held=cache.held, used=used, shared=shared)

    def note_of(file: Scalar) -> PyTree:
        return jax.tree.map(lambda leaf: get(leaf, file), notes)

    def take_note(before: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        request, old = _request(block, place, hit), note_of(file)
        shared = _call(rule.update_shared, facts_with(before[1]), old, _with_key(request, 1))
        shared = same_form(rule, "update_shared", before[1], shared)
        note = _call(rule.update, facts_with(shared), old, _with_key(request, 2))
        return same_form(rule, "update", old, note), shared

    def admit(_: Scalar) -> Scalar:
        request = _request(block, place, hit)
        return _flag(rule, "admit", _call(rule.admit, facts_with(shared), note, request))

    def find_victim(before: tuple) -> tuple[Scalar, Scalar, PyTree, Scalar]:
        shared = before[2]
        request, facts = _request(block, place, hit), facts_with(shared)

        def priority_of(note: PyTree) -> Scalar:
            return _priority(rule, facts, note, request.time)

        def ranks(files: Array) -> Array:
            return jax.vmap(lambda file: _rank(priority_of(note_of(file))))(files)

        def draw() -> Array:
            counter = cache.evictions + request.time  # It rises at every search for a victim.
            return rng.pairwise_independent(setting.key, Stream.SOLVER, counter, rule.sample)

        victim, rank = index.lowest(ranks, draw)
        priority = _from_rank(rank, jax.eval_shape(priority_of, note).dtype)
        evicts = _flag(
            rule,
            "replaces",
            _call(
                rule.replaces, facts, note, note_of(victim), _with_key(request, 3 + cache.evictions)
            ),
        )
        after = same_form(
            rule, "on_eviction", shared, _call(rule.on_eviction, facts, note_of(victim), priority)
        )
        return victim, evicts, loops.select(evicts, after, shared), jnp.isnan(priority)

    no = jnp.bool_(False)
    note, shared = loops.branch(~waiting, take_note, (cache.note, cache.shared))
    admitted = loops.branch(~waiting & ~hit & (size <= setting.capacity), admit, waiting)
    crowded = admitted & (size > setting.capacity - cache.used)
    victim, evicts, shared, nan = loops.branch(crowded, find_victim, (file, no, shared, no))

    loads = admitted & ~crowded
    priority = _priority(rule, facts_with(shared), note, get(block.times, place))
    if not isinstance(index, Pool):
        nan |= jnp.isnan(priority) & (hit | loads)
    cache = Cache(
        cached=index.change(jnp.where(evicts, victim, file), hit | loads, _rank(priority)),
        notes=notes,
        file=file,
        note=note,
        shared=shared,
        held=cache.held + loads - evicts,
        used=cache.used + jnp.where(evicts, -get(setting.units, victim), jnp.where(loads, size, 0)),
        evictions=cache.evictions + evicts,
        faults=cache.faults | Fault.PRIORITY.where(nan),
    )
    outcomes = put(outcomes, place, jnp.where(hit, _HIT, jnp.where(loads, _LOADED, 0)))
    return _Progress(cache, place + ~evicts, evicts, outcomes)


def _request(block: Block, place: Scalar, hit: Scalar) -> Request:
    prices = (get(each, place) for each in (block.values, block.load_costs, block.admission_costs))
    value, load_cost, admission_cost = prices
    time = get(block.times, place)
    return Request(
        time=time,
        size=get(block.sizes, place),
        hit=hit,
        value=value,
        load_cost=load_cost,
        admission_cost=admission_cost,
        key=rng.as_quick_key(get(block.keys, place)),
        given_features=None if block.features is None else get(block.features, place),
        given_next=None if block.next is None else get(block.next, place),
    )


def _with_key(request: Request, use: int | Scalar) -> Request:
    """The request with a key of its own for each use, so that no two methods draw alike."""
    return dataclasses.replace(request, key=jax.random.fold_in(request.key, use))


def _call(method: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Each call gets its own containers, so that a method may change a dictionary in place."""
    return method(*jax.tree.map(lambda leaf: leaf, arguments))


def _priority(rule: Rule, facts: RuleFacts, note: PyTree, time: Scalar) -> Scalar:
    """As a float, or as a signed integer if it is a whole number."""
    name = f"{type(rule).__name__}.priority returned"
    priority = checks.shaped(name, _call(rule.priority, facts, note, time), ())
    if priority.dtype.itemsize >= 4:
        return priority
    return priority.astype(float if jnp.issubdtype(priority.dtype, jnp.floating) else jnp.int32)


def _rank(priority: Scalar) -> Scalar:
    """An unsigned integer in the order of the priorities. A NaN is the lowest, so that it shows."""
    if jnp.issubdtype(priority.dtype, jnp.unsignedinteger):
        return priority
    if jnp.issubdtype(priority.dtype, jnp.floating):
        return jnp.where(jnp.isnan(priority), 0, in_order(priority))
    width = 8 * priority.dtype.itemsize
    bits = jax.lax.bitcast_convert_type(priority, jnp.dtype(f"uint{width}"))
    return bits ^ bits.dtype.type(1 << (width - 1))


def _from_rank(rank: Scalar, dtype: jnp.dtype) -> Scalar:
    if jnp.issubdtype(dtype, jnp.unsignedinteger):
        return rank
    sign = rank.dtype.type(1 << (8 * rank.dtype.itemsize - 1))
    if jnp.issubdtype(dtype, jnp.integer):
        return jax.lax.bitcast_convert_type(rank ^ sign, dtype)
    value = jax.lax.bitcast_convert_type(jnp.where(rank >= sign, rank - sign, -rank), dtype)
    return jnp.where(rank == 0, jnp.nan, value)


def _reads_the_time(rule: Rule, facts: RuleFacts, note: PyTree) -> bool:
    jaxpr = jax.make_jaxpr(functools.partial(_priority, rule, facts, note))(jnp.int32(0)).jaxpr
    read = [*jaxpr.outvars, *(each for equation in jaxpr.eqns for each in equation.invars)]
    return any(each is jaxpr.invars[0] for each in read)


def _is_the_time(rule: Rule, facts: RuleFacts, note: PyTree, request: Request) -> bool:
    """Whether a file's priority is the time of its latest request, unchanged."""

    def priority_after(time: Scalar) -> Scalar:
        updated = _call(rule.update, facts, note, dataclasses.replace(request, time=time))
        return _priority(rule, facts, same_form(rule, "update", note, updated), request.time)

    jaxpr = jax.make_jaxpr(priority_after)(request.time).jaxpr
    return jaxpr.outvars[0] is jaxpr.invars[0]


def _flag(rule: Rule, method: str, answer: object) -> Scalar:
    name = f"{type(rule).__name__}.{method} returned"
    flag = checks.shaped(name, answer, ())
    if flag.dtype != bool:
        raise InputError(f"{name} a number of type {flag.dtype}. Return True or False.")
    return flag


def _arrays(rule: Rule, method: str, state: PyTree) -> PyTree:
    """What `init` or `init_shared` returned, with Python's numbers as arrays."""
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(state))
    if method == "init" and numbers > MAX_NOTE:
        raise InputError(
            f"{type(rule).__name__}.init returned {numbers:,} numbers, and the limit is "
            f"{MAX_NOTE:,}. Return the note of one file: the engine keeps a copy for each."
        )
    return state
