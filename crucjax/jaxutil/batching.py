"""Control over how work is batched, whatever `vmap` the caller wraps around it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from crucjax.jaxutil import loops
from crucjax.jaxutil.platforms import by_platform
from crucjax.jaxutil.pytrees import add, put, select
from crucjax.jaxutil.sharding import n_shards, on_each_device

S = TypeVar("S")
T = TypeVar("T")

# The numbers in one array from which memory matters more than a short program, and in a part.
_HUGE, _PART = 2**22, 2**17
# The numbers in a part on an accelerator, which needs that many to be kept busy.
PLAIN_PART = 2**25
# Arrays are padded to this many groups so that one program serves them all. A loop over parts of
# this size then pays only for the groups that are there.
PADDED, _PADDED_PART = 1024, 128


def flat_batch(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` lengthen the leading axis of `function`'s arrays, not add another.

    `function` must treat the items along that axis independently. It then sees the true batch,
    so its blocks keep their size and its branches stay branches; on a mesh, it sees one device's
    part. It is not differentiable in reverse mode: call it on stopped gradients, or give it a
    `custom_jvp`.
    """
    wrapped = custom_vmap(lambda *args: on_each_device(function, *args))

    @wrapped.def_vmap
    def merge_axes(lanes: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        def flatten(leaf: Array, has_lanes: bool) -> Array:
            leaf = leaf if has_lanes else jnp.broadcast_to(leaf, (lanes, *leaf.shape))
            return leaf.reshape(lanes * leaf.shape[1], *leaf.shape[2:])

        out = compiled(*jax.tree.map(flatten, args, tuple(batched)))
        out = jax.tree.map(lambda leaf: leaf.reshape(lanes, -1, *leaf.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    compiled = jax.jit(functools.wraps(function)(lambda *args: wrapped(*args)))
    return compiled


@custom_vmap
def largest_of_lanes(count: Array) -> Array:
    """`count`, or under `vmap` the largest. A loop to there needs no masks for its lanes."""
    return count


@largest_of_lanes.def_vmap
def _over_lanes(lanes: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return largest_of_lanes(counts.max(0)), False


def shortcut(quick: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """Of two ways to one result, take `quick` for the value alone, and `plain` for derivatives."""

    def alike(way: Callable[..., T]) -> Callable[..., T]:
        return lambda *args: loops.vary(way(*args), loops.varying_axes(args))

    function = jax.custom_jvp(alike(quick))
    function.defjvp(lambda primals, tangents: jax.jvp(alike(plain), primals, tangents))
    return function


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Map `function` over the leading axis in a loop, also under `vmap`; off a CPU, in a batch.

    Every LAPACK call must go through a loop like this. jaxlib 0.10 spreads a batched call over
    the thread pool that runs the program and waits for it, so a few batched calls in one `jit`
    can block every thread for ever. A call on one matrix stays on its own thread.
    """
    in_turn = by_platform(
        lambda *args: lax.map(lambda item: function(*item), args), jax.vmap(function)
    )
    return flat_batch(functools.wraps(function)(in_turn))


def map_blocks(function: Callable[..., T], block_size: int, *args: Any) -> T:
    """Apply `function` to blocks of the leading axis, and join the results.

    Blocks are evened out, and the last overlaps the one before, so that nothing is padded.
    """
    length = len(jax.tree.leaves(args)[0])
    n_blocks = -(-length // block_size)
    if n_blocks <= 1:
        return function(*args)
    size = -(-length // n_blocks)
    size = min(block_size, size + -size % 8)
    function = jax.jit(function)  # traced once for its shapes and for the loop

    def apply(start: Array | int) -> T:
        return function(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), args))

    def fill(block: Array, out: T) -> T:
        start = jnp.minimum(block * size, length - size)
        return _write(out, apply(start), start)

    return loops.fori_loop(0, n_blocks, fill, _blank(jax.eval_shape(apply, 0), length))


def in_cache(function: Callable[..., T], block_size: int, *args: Any) -> T:
    """`map_blocks`, for blocks that only serve a CPU's cache. An accelerator gets all at once."""
    if len(jax.tree.leaves(args)[0]) <= block_size:
        return function(*args)
    return by_platform(functools.partial(map_blocks, function, block_size), function)(*args)


def in_small_or_large(work: Callable[[int], T], size: int, length: int, numbers_each: int) -> T:
    """`work(items in a block)`: `size` on a CPU, and elsewhere as many as memory allows."""
    large = min(length, PLAIN_PART // max(numbers_each, 1))
    if large <= size:
        return work(size)
    return by_platform(lambda: work(size), lambda: work(large))()


def _in_parts(work: Callable[[int], T], size: int, groups: Any) -> T:
    leaves = jax.tree.leaves(groups)
    length, numbers = len(leaves[0]), max(leaf.size for leaf in leaves)
    return (
        in_small_or_large(work, size, length, numbers // length) if is_huge(groups) else work(size)
    )


def in_parts_if_huge(function: Callable[..., T], *args: Any) -> T:
    """Apply a function that treats groups independently, in blocks if its temporaries are huge."""
    return _in_parts(lambda size: map_blocks(function, size, *args), _part_size(args), args)


def sum_parts_if_huge(
    function: Callable[[Any, Any], tuple[T, S]], shared: Any, groups: Any, filled: Any = None
) -> tuple[T, S]:
    """Like `in_parts_if_huge`, for a function that gives results by group, and sums over groups.

    A group of zeros must add nothing to the sums. `function` may close over no arrays. If `filled`
    marks the groups that have rows, those after the last are taken to be alike, and cost nothing.
    """
    length, size = len(jax.tree.leaves(groups)[0]), _part_size(groups, filled is not None)
    if size == length:
        return function(shared, groups)

    def in_parts(size: int, shared: Any, groups: Any, filled: Any) -> tuple[T, S]:
        @jax.jit
        def apply(first_new: Array) -> tuple[T, S]:
            start = jnp.minimum(first_new, length - size)
            new = start + jnp.arange(size) >= first_new

            def read(leaf: Array) -> Array:
                part = lax.dynamic_slice_in_dim(leaf, start, size)
                return jnp.where(lax.expand_dims(new, range(1, leaf.ndim)), part, False)

            return function(shared, jax.tree.map(read, groups))

        # The last part overlaps the one before, which must overwrite what it leaves there.
        def add_part(turn: Array, carry: tuple[T, S]) -> tuple[T, S]:
            first_new = (last // size - turn) * size
            results, sums = apply(first_new)
            results = _write(carry[0], results, jnp.minimum(first_new, length - size))
            return results, add(carry[1], sums)

        def extend(leaf: Array) -> Array:
            return jnp.where(lax.expand_dims(places > last, range(1, leaf.ndim)), leaf[last], leaf)

        places = jnp.arange(length, dtype=jnp.int32)
        last = (
            jnp.where(True if filled is None else filled, places + 1, 0).max().clip(0, length - 1)
        )
        results, sums = jax.eval_shape(apply, last)
        blank = _blank(results, length), jax.tree.map(jnp.zeros_like, sums)
        results, sums = loops.fori_loop(jnp.int32(0), last // size + 1, add_part, blank)
        return results if filled is None else jax.tree.map(extend, results), sums

    def quick(*given: Any) -> tuple[T, S]:
        return _in_parts(lambda size: in_parts(size, *given), size, given[1])

    return shortcut(quick, lambda *given: function(*given[:2]))(shared, groups, filled)


def is_huge(groups: Any, may_be_padded: bool = False) -> bool:
    """Whether `groups` go through the functions above in parts."""
    return _part_size(groups, may_be_padded) < len(jax.tree.leaves(groups)[0])


def _part_size(groups: Any, may_be_padded: bool = False) -> int:
    leaves = jax.tree.leaves(groups)
    length, numbers = len(leaves[0]), max(leaf.size for leaf in leaves)
    if n_shards(groups) > 1:
        return length
    if numbers <= _HUGE:
        return _PADDED_PART if may_be_padded and length == PADDED else length
    return max(1, length * _PART // numbers)


def _blank(shapes: T, length: int) -> T:
    return jax.tree.map(lambda a: jnp.zeros((length, *a.shape[1:]), a.dtype), shapes)


def _write(whole: T, part: T, start: Array) -> T:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), whole, part)


def redo(needed: Array, function: Callable[[Array], T], results: T) -> T:
    """Replace `results[i]` by `function(i)` wherever `needed[i]`, paying only for those items.

    An accelerator works out all items in one batch, if any is needed.
    """

    def next_item(carry: tuple[Array, T]) -> tuple[Array, T]:
        pending, results = carry
        index = jnp.argmax(pending)
        return pending.at[index].set(False), put(results, index, function(index))

    def in_turn(needed: Array, results: T) -> T:
        return loops.while_loop(lambda carry: carry[0].any(), next_item, (needed, results))[1]

    def at_once(needed: Array, results: T) -> T:
        def choose(index: Array, old: T) -> T:
            return select(needed[index], function(index), old)

        return when(
            needed.any(), functools.partial(jax.vmap(choose), jnp.arange(len(needed))), results
        )

    return by_platform(in_turn, at_once)(needed, results)


def apart(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, in a branch of its own, so that XLA fuses nothing else with it."""
    function = jax.jit(function)  # traced once for its shapes and for the branch
    shapes = jax.eval_shape(function, *args)
    return loops.cond(
        lax.optimization_barrier(True),
        lambda: function(*args),
        lambda: jax.tree.map(jnp.zeros_like, shapes),
    )


def when(condition: Array, function: Callable[[T], T], value: T) -> T:
    """`function(value)` if `condition`, else `value`.

    Under `vmap`, `lax.cond` always runs both branches; this loop runs only if some lane needs it.
    """
    return loops.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), function(carry[1])),
        (condition, value),
    )[1]
