"""Loops and branches in each platform's form: as long as the data asks, or of a fixed length."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxcache.backend import platform

T = TypeVar("T")


@custom_vmap
def batch_max(x: Array) -> Array:
    """`x`, or under `vmap` its largest value in the batch.

    A loop or branch on this is not batched, so XLA need not mask its whole state at each step.
    """
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    if batched[0]:
        x = jnp.max(x, axis=0, initial=x.dtype.type(0))
    return batch_max(x), False


def select(condition: Array, new: T, old: T) -> T:
    def either(new: Array, old: Array) -> Array:
        return jnp.asarray(new) if new is old else jnp.where(condition, new, old)

    return jax.tree.map(either, new, old)


def unless_padding(due: Array, new: T, old: T) -> T:
    """`new`, in a step that is `due`. Only a fixed-length loop has other steps."""
    return select(due, new, old) if platform.current().fixed_length else new


def branch(due: Array, work: Callable[[T], T], state: T) -> T:
    """`work(state)` if it is `due`, and otherwise `state`.

    Unlike `cond`, it skips the work under `vmap` too, if no run needs it. On a CPU it copies
    nothing, and may be used in a native loop. On an accelerator it costs a wait.
    """
    if platform.current().fixed_length:
        return jax.lax.cond(batch_max(due), lambda: select(due, work(state), state), lambda: state)

    traced, form = jax.make_jaxpr(work, return_shape=True)(state)

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        # XLA moves work that does not depend on a loop's state out of the loop, where it would
        # always run. So all that the work reads is tied to that state.
        _, known = jax.lax.optimization_barrier((carry[0], traced.consts))
        leaves = jax.core.eval_jaxpr(traced.jaxpr, known, *jax.tree.leaves(carry[1]))
        return jnp.bool_(False), jax.tree.unflatten(jax.tree.structure(form), leaves)

    return jax.lax.while_loop(lambda carry: carry[0], once, (due, state))[1]


def branch_or_select(due: Array, work: Callable[[T], T], state: T) -> T:
    """`branch` for work that is often due. An accelerator does it anyway, to spare the wait."""
    if platform.current().fixed_length:
        return select(due, work(state), state)
    return branch(due, work, state)


def branch_or_run(due: Array, work: Callable[[T], T], state: T) -> T:
    """`branch` for work that does no harm when it is not due. An accelerator always runs it."""
    return work(state) if platform.current().fixed_length else branch(due, work, state)


def repeat(going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Take steps while `going`, or one block of a fixed length. A step too many must do nothing."""
    blocks = platform.current()
    if not blocks.fixed_length:
        return jax.lax.while_loop(going, step, state)

    # Counters travel as one array, since each array that a step writes costs a kernel.
    is_counter = jax.tree.map(lambda leaf: leaf.shape == () and leaf.dtype == jnp.int32, state)
    structure = jax.tree.structure(eqx.filter(state, is_counter))

    def pack(state: T) -> tuple[Array, T]:
        counters, rest = eqx.partition(state, is_counter)
        return jnp.stack(jax.tree.leaves(counters)), rest

    def unpack(packed: tuple[Array, T]) -> T:
        counters, rest = packed
        return eqx.combine(jax.tree.unflatten(structure, list(counters)), rest)

    return unpack(_times(blocks.steps, lambda packed: pack(step(unpack(packed))), pack(state)))


def converge(going: Callable[[T], Array], step: Callable[[T], T], state: T, most: int) -> T:
    """Take steps while `going`, but at `most` so many."""
    if platform.current().fixed_length:
        return _times(most, lambda state: select(going(state), step(state), state), state)

    def more(carry: tuple[Array, T]) -> Array:
        return (carry[0] < most) & going(carry[1])

    start = (jnp.int32(0), state)
    return jax.lax.while_loop(more, lambda carry: (carry[0] + 1, step(carry[1])), start)[1]


def until(done: Callable[[T], Array], block: Callable[[T], T], state: T) -> T:
    """Run blocks until the whole batch is `done`. A block too many must do nothing."""
    blocks = platform.current().blocks
    return jax.lax.while_loop(
        lambda state: batch_max(~done(state)), lambda state: _times(blocks, block, state), state
    )


def _times(number: int, step: Callable[[T], T], state: T) -> T:
    if number == 1:
        return step(state)
    return jax.lax.scan(lambda state, _: (step(state), None), state, length=number)[0]


def portion(total: Array, block: int) -> tuple[Array, ArrayLike]:
    """How much of `total` one step takes on, and how much it leaves."""
    if platform.current().fixed_length:
        return jnp.minimum(total, block), jnp.maximum(total - block, 0)
    return total, jnp.int32(0)


def over_portion(total: Array, block: int, body: Callable[[Array, Array, T], T], state: T) -> T:
    """`for_blocks` for a `portion`, which on an accelerator needs no loop."""
    if platform.current().fixed_length:
        indices = jnp.arange(block, dtype=jnp.int32)
        return body(indices, indices < total, state)
    return for_blocks(total, block, body, state)


def for_blocks(total: Array, block: int, body: Callable[[Array, Array, T], T], state: T) -> T:
    """Call `body(indices, valid, state)` on blocks of indices that cover 0, ..., total − 1."""

    def visit(carry: tuple[Array, T]) -> tuple[Array, T]:
        first, state = carry
        indices = first + jnp.arange(block, dtype=jnp.int32)
        return first + block, body(indices, indices < total, state)

    most = batch_max(total)
    return jax.lax.while_loop(lambda carry: carry[0] < most, visit, (jnp.int32(0), state))[1]


def by_batch(choose: Callable[[int], Callable[..., Array]], runs: int = 1) -> Callable[..., Array]:
    """The function `choose(runs)`, where `runs` is the size of all the `vmap`s around it."""

    @custom_vmap
    def call(*arrays: Array) -> Array:
        return choose(runs)(*arrays)

    @call.def_vmap
    def add_axis(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = [0 if each else None for each in batched]
        return by_batch(lambda runs: jax.vmap(choose(runs), axes), runs * size)(*arrays), True

    return call


def once_if_equal(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap` on a CPU, a run with the arguments of the run before takes over its vector."""
    if platform.current().fixed_length:
        return function

    @custom_vmap
    def call(*arrays: Array) -> Array:
        return function(*arrays)

    @call.def_vmap
    def run_by_run(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        each, common = eqx.partition(list(arrays), batched)
        runs = jnp.arange(size, dtype=jnp.int32)
        changed = jnp.zeros(size, bool)
        for array in jax.tree.leaves(each):
            changed = changed.at[1:].max((array[1:] != array[:-1]).any(range(1, array.ndim)))

        def result_of(run: Array) -> Array:
            own = jax.tree.map(lambda array: array[run], each)
            return call(*eqx.combine(own, common))

        def fill_from(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            run, results = carry
            results = jnp.where((runs >= run)[:, None], result_of(run)[None], results)
            return jnp.min(jnp.where(changed & (runs > run), runs, size)), results

        form = jax.eval_shape(result_of, jnp.int32(0))
        start = jnp.int32(0), jnp.zeros((size, *form.shape), form.dtype)
        return jax.lax.while_loop(lambda carry: carry[0] < size, fill_from, start)[1], True

    return lambda *arrays: call(*jax.lax.stop_gradient(arrays))
