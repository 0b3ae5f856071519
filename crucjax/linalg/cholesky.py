"""Cholesky factors: `square_root` for very many small systems, and one factor with derivatives."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import eps
from crucjax.jaxutil.batching import flat_batch, in_cache, when
from crucjax.linalg.lstsq import rank_cutoff
from crucjax.linalg.square_root import SquareRoot, square_root

_BLOCK_NUMBERS = 20_000


@flat_batch
def triangular_root(
    gram: Float[Array, "B d d"], cross: Float[Array, "B d n"], norms: Float[Array, "B d"]
) -> SquareRoot:
    """It has no derivative. A block with a system that may be singular goes to `square_root`."""
    size = gram.shape[-1]
    width = _BLOCK_NUMBERS // (size * (2 * size + cross.shape[-1])) // 16 * 16 + 8
    return in_cache(_root_of_block, width, gram, cross, norms)


def _add(rows: Array) -> Array:
    """A sum that is written out, which XLA vectorizes better than a reduction."""
    return functools.reduce(jnp.add, rows)


def _root_of_block(gram: Array, cross: Array, norms: Array) -> SquareRoot:
    size, scale = gram.shape[-1], 1 / norms.T
    places = jnp.arange(size)[:, None]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=gram.dtype)[..., None], (size, *scale.shape))
    matrix = jnp.moveaxis(gram, 0, -1) * scale[:, None] * scale[None]
    # A column of zeros gets a unit pivot, and its row is dropped afterwards.
    absent = (gram[:, places[:, 0], places[:, 0]] == 0).T
    matrix = jnp.where(absent[None], identity, matrix)
    table = jnp.hstack([matrix, identity, jnp.moveaxis(cross, 0, -1) * scale[:, None]])

    # A turn takes out the row for the next one, so that the table can be updated in place.
    def clear_column(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, pivots, row, shares = carry
        table -= shares[:, None] * row[None]
        row = lax.dynamic_index_in_dim(table, j, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, 0, allow_negative_indices=False)
        shares = jnp.where(places > j, row[:size] / pivot, 0)
        return table, jnp.where(places == j, pivot, pivots), row, shares

    start: tuple[Array, ...] = table, 0 * scale, jnp.zeros_like(table[0]), 0 * scale
    table, pivots, *_ = loops.fori_loop(0, size, clear_column, start)
    table *= jnp.where(absent, 0, lax.rsqrt(pivots))[:, None]
    root, inverse, targets = jnp.split(table, [size, 2 * size], axis=1)

    coef: Any = sum(inverse[j, :, None] * targets[j, None] for j in range(size))
    inflation: Any = _add(_add(inverse**2))
    regular = inflation * size * rank_cutoff(gram.dtype) < 0.5
    quick = SquareRoot(
        root=jnp.moveaxis(root, -1, 0) * norms[:, None],
        targets=jnp.moveaxis(targets, -1, 0),
        rank=size - _add(absent.astype(gram.dtype)),
        sizes=_add(coef**2).T,
    )
    return when(~regular.all(), lambda _: square_root(gram, cross, norms), quick)


def lower_factor(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor of one positive definite matrix of about unit size, with derivatives.

    It calls no LAPACK, so it is safe under `vmap`. A pivot lost in rounding is lifted to that.
    """
    places = jnp.arange(len(matrix))

    def take_column(rest: Array, j: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(jnp.maximum(rest[j, j], eps(matrix.dtype)))
        column = jnp.where(places > j, rest[:, j] / root, jnp.where(places == j, root, 0))
        return rest - jnp.outer(column, column), column

    return loops.scan(take_column, matrix, places)[1].T
