"""Small array operations with the precision and the gradients that the methods need."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

# Products of this many matrices, of at most this size, are written out as sums.
_MANY, _TINY = 32, 6


def eps(dtype: DTypeLike) -> float:
    """The relative rounding error of `dtype`."""
    return float(jnp.finfo(dtype).eps)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which float32 does not get by default on GPU and TPU."""
    sizes = (*a.shape[1:], b.shape[-1])
    if a.ndim == b.ndim == 3 and len(a) >= _MANY and 1 <= min(sizes) <= max(sizes) <= _TINY:
        # A batched `dot` spends longer on starting each tiny product than on working it out.
        columns, rows = jnp.split(a, a.shape[-1], -1), jnp.split(b, b.shape[-2], -2)
        return functools.reduce(jnp.add, map(jnp.multiply, columns, rows))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(matrix: Float[Array, "... i j"], vector: Float[Array, "... j"]) -> Array:
    """Many small matrix-vector products."""
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision=lax.Precision.HIGHEST)


def dot(a: Float[Array, "... d"], b: Float[Array, "... d"]) -> Array:
    """Inner products along the last axis."""
    return jnp.sum(a * b, axis=-1)


def inner(a: Float[Array, "B i j"], b: Float[Array, "B i j"]) -> Float[Array, " B"]:
    """Inner products of matrices. XLA would fuse a `sum` with a tiny `matmul`, and crawl."""
    terms = (a * b).reshape(len(a), -1)
    return matmul(terms, jnp.ones(terms.shape[1], terms.dtype))


def diagonal(matrix: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    """The diagonals of a stack of matrices."""
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, None, size + 1, axis=-1)


def identity_like(matrix: Float[Array, "... d d"]) -> Array:
    """The identity, with as many axes as `matrix`."""
    return lax.broadcast_to_rank(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.ndim)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0. NaN stays NaN, and gradients stay finite."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def at_least(value: Array, floor: Array | float) -> Array:
    """Lift a value that only rounding can push below `floor`, and keep its derivative."""
    return lax.stop_gradient(jnp.maximum(value, floor)) + (value - lax.stop_gradient(value))


@jax.custom_jvp
def first_order_only(value: Array, condition: Array) -> Array:
    """`value`; but if `condition`, second derivatives through it are NaN, and not wrong."""
    return value


@first_order_only.defjvp
def _first_order(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return primals[0], tangents[0] * _ones(*primals)


@jax.custom_jvp
def _ones(value: Array, condition: Array) -> Array:
    return jnp.ones_like(value)


@_ones.defjvp
def _spoil(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, condition = primals
    return _ones(*primals), tangents[0] * jnp.where(condition, jnp.nan, jnp.zeros_like(value))
