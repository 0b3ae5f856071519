"""Anderson acceleration: mix the last few steps of an iteration so that their residuals cancel."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from crucjax.jaxutil.arrays import eps, matmul, ratio
from crucjax.jaxutil.batching import flat_batch
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import eliminate

_eliminate = flat_batch(eliminate)


@record
class Memory:
    """The last step, and the differences between the steps before it."""

    image: Float[Array, " n"]
    residual: Float[Array, " n"]
    image_changes: Float[Array, "depth n"]
    residual_changes: Float[Array, "depth n"]  # each of unit length, or zero
    overlap: Float[Array, "depth depth"]  # their inner products
    n_seen: Int[Array, ""]


def forget(like: Float[Array, " n"], depth: int) -> Memory:
    """A memory that holds nothing."""
    blank = jnp.zeros((depth, len(like)), like.dtype)
    overlap = jnp.zeros((depth, depth), like.dtype)
    return Memory(jnp.zeros_like(like), jnp.zeros_like(like), blank, blank, overlap, jnp.int32(0))


def extrapolate(memory: Memory, image: Array, residual: Array) -> tuple[Array, Memory]:
    """The next point to try, given `image = f(point)` and `residual = image − point`.

    Setting `n_seen` to 0 restarts it.
    """
    depth = len(memory.image_changes)
    slot = (memory.n_seen - 1) % depth
    change = residual - memory.residual
    scale = ratio(1, jnp.linalg.norm(change))
    residuals = memory.residual_changes.at[slot].set(change * scale)
    images = memory.image_changes.at[slot].set((image - memory.image) * scale)

    slots, newest = jnp.arange(depth, dtype=jnp.int32), matmul(residuals, change * scale)
    overlap = jnp.where(slots[None] == slot, newest[:, None], memory.overlap)
    overlap = jnp.where(slots[:, None] == slot, newest[None], overlap)

    known = slots < memory.n_seen
    matrix = jnp.where(known[:, None] & known[None], overlap, 0)
    matrix += 100 * eps(image.dtype) * jnp.eye(depth, dtype=image.dtype)
    target = jnp.where(known, matmul(residuals, residual), 0)
    mixture = _eliminate(matrix[None], target[None])[0][0]
    following = image - matmul(mixture, images)
    return following, Memory(image, residual, images, residuals, overlap, memory.n_seen + 1)
