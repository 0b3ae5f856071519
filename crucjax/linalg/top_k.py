"""The places of each row's largest scores, by whichever way is fast for the shape and dtype."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.jaxutil import loops
from crucjax.jaxutil.batching import flat_batch, redo
from crucjax.jaxutil.sharding import n_shards

# Rows up to this long can go through a sorting network, with their places in the scores' last bits.
_NETWORK_LENGTH = 256
# `largest_of_many` first keeps the best of each this many scores.
FOLD = 16
# The last bits of a float32, which `_roughly_largest` gives up to hold a place; and the work, in
# scores read for each row, up to which its passes are faster than `top_k`.
_PLACE, _PEELED = 2**10 - 1, 2**15


def largest(scores: Float[Array, "B M"], count: int) -> Int[Array, "B T"]:
    """In order of score, and then of place."""
    length = scores.shape[1]
    if scores.dtype == jnp.float32:
        return lax.top_k(scores, count)[1]
    if length <= min(_NETWORK_LENGTH, 8 * count):
        return _by_network(scores)[:, :count]
    # `top_k` is some 40 times faster in float32. Rounding keeps the order except where it makes
    # a tie, and the few rows in which that mattered are done again in full precision.
    places = _top(scores.astype(jnp.float32), count)[1]
    found = jnp.take_along_axis(scores, places, axis=1, mode="promise_in_bounds")
    missed = (scores > found[:, -1:]).sum(1) != (found > found[:, -1:]).sum(1)
    wrong = missed | (found[:, 1:] > found[:, :-1]).any(1)
    return redo(wrong, lambda row: lax.top_k(scores[row], count)[1], places)


def largest_of_many(scores: Float[Array, "B M"], count: int) -> tuple[Array, Int[Array, "B T"]]:
    """Roughly `lax.top_k`, for finite float32 rows whose length is a multiple of `FOLD`.

    The values are rounded up to 14 bits, and no score that is left out is above the last of them.
    The best scores lie in the sets with the best maxima, and maxima are vector operations.
    """
    maxima = functools.reduce(jnp.maximum, jnp.split(scores, FOLD, axis=1))
    members = maxima.shape[1] * jnp.arange(FOLD, dtype=jnp.int32)[None, None]
    places = (_roughly_largest(maxima, count)[1][:, :, None] + members).reshape(len(scores), -1)
    pick = functools.partial(jnp.take_along_axis, axis=1, mode="promise_in_bounds")
    values, best = _roughly_largest(pick(scores, places), count)
    return values, pick(places, best)


def largest_of_all(scores: Float[Array, " M"], count: int) -> Int[Array, " T"]:
    """The places of the largest of one row of scores. On a mesh, each device offers its best."""
    parts = lax.stop_gradient(scores).reshape(n_shards(scores), -1)
    if len(parts) == 1:
        return lax.top_k(scores, min(count, len(scores)))[1]
    values, places = flat_batch(lambda rows: lax.top_k(rows, min(count, rows.shape[1])))(parts)
    places += parts.shape[1] * jnp.arange(len(parts), dtype=jnp.int32)[:, None]
    # For `top_k`, XLA would gather the lanes of a caller's `vmap` from all devices.
    return places.ravel()[jnp.argsort(values.ravel(), descending=True)[:count]]


def _top(scores: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`, which XLA would turn into a whole sort if it saw the results being sliced."""
    values, places = lax.top_k(scores, count)
    # One barrier around both crashes the compiler on a mesh.
    return lax.optimization_barrier(values), lax.optimization_barrier(places)


def _roughly_largest(scores: Float[Array, "B M"], count: int) -> tuple[Array, Int[Array, "B T"]]:
    """Of scores that are rounded up. In short rows, each pass finds the best below the last."""

    def in_order(bits: Array) -> Array:  # integers that compare as the floats do; its own inverse
        return jnp.where(bits < 0, bits ^ (2**31 - 1), bits)

    def as_keys(values: Array) -> Array:
        return in_order(lax.bitcast_convert_type(values, jnp.int32)) | _PLACE

    def as_floats(keys: Array) -> Array:
        return lax.bitcast_convert_type(in_order(keys | _PLACE), jnp.float32)

    length = scores.shape[1]
    if length > _PLACE + 1 or length * count > _PEELED:
        values, places = _top(scores, count)
        return as_floats(as_keys(values)), places
    keys = (
        lax.optimization_barrier(as_keys(scores)).T - jnp.arange(length, dtype=jnp.int32)[:, None]
    )

    def peel(last: Array, _: None) -> tuple[Array, Array]:
        best = jnp.where(keys < last[None], keys, -(2**31)).max(0)
        return best, best

    best = loops.scan(peel, jnp.full_like(keys[0], 2**31 - 1), length=count)[1].T
    return as_floats(best), _PLACE - (best & _PLACE)


def _by_network(scores: Float[Array, "B M"]) -> Int[Array, "B M"]:
    """Sort all rows at once. Scores that agree to 13 digits count as tied."""
    places = jnp.arange(scores.shape[1])[:, None]
    sizes = lax.bitcast_convert_type(jnp.abs(scores.T), jnp.int64) & -_NETWORK_LENGTH
    keys = jnp.where(scores.T > 0, -sizes, sizes) | places

    def exchange(keys: Array, partners: Array) -> tuple[Array, None]:
        others = keys.at[partners].get(mode="promise_in_bounds")
        first = places < partners[:, None]
        return jnp.where(first, jnp.minimum(keys, others), jnp.maximum(keys, others)), None

    keys = loops.scan(exchange, keys, jnp.asarray(_bitonic_partners(len(keys))))[0]
    return (keys.T & (_NETWORK_LENGTH - 1)).astype(jnp.int32)


def _bitonic_partners(length: int) -> np.ndarray:
    """Each stage's pairs in Batcher's bitonic sort. A place whose partner is missing stays put."""
    masks = [
        mask
        for level in range((length - 1).bit_length())
        for mask in (2 ** (level + 1) - 1, *(2**lower for lower in reversed(range(level))))
    ]
    places = np.arange(length)
    partners = places ^ np.array(masks, int)[:, None]
    return np.where(partners < length, partners, places)
