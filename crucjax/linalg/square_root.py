"""Replace the rows behind `XᵀX` and `XᵀY` by d rows that have the same products."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil.arrays import eps, identity_like, matmul, ratio
from crucjax.jaxutil.batching import shortcut
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.jacobi import eigh
from crucjax.linalg.lstsq import rank_cutoff


@record
class SquareRoot:
    """`rootᵀ·root = XᵀX` and `rootᵀ·targets = XᵀY`. Rows past the rank are negligible."""

    root: Float[Array, "B d d"]
    targets: Float[Array, "B d n"]
    rank: Float[Array, " B"]
    # Each target's squared coefficients, times their columns' squares. They magnify its rounding.
    sizes: Float[Array, "B n"]


def square_root(
    gram: Float[Array, "B d d"], cross: Float[Array, "B d n"], norms: Float[Array, "B d"]
) -> SquareRoot:
    """It has derivatives, although `eigh` has none.

    `norms` are those of X's columns. A column of zeros needs a positive stand-in.
    """
    norms = lax.stop_gradient(norms)
    gram, cross = gram / norms[:, :, None] / norms[:, None, :], cross / norms[:, :, None]
    vectors, values = eigh(lax.stop_gradient(gram))
    kept = values > rank_cutoff(gram.dtype) * values.max(1, keepdims=True)
    roots = jnp.sqrt(jnp.where(kept, values, 0))[:, :, None]
    root, targets = shortcut(_value, _with_derivatives)(gram, cross, vectors.mT, roots)
    sizes = lax.stop_gradient((ratio(targets, roots) ** 2).sum(1))
    return SquareRoot(root * norms[:, None, :], targets, kept.sum(1).astype(gram.dtype), sizes)


def _value(gram: Array, cross: Array, axes: Array, roots: Array) -> tuple[Array, Array]:
    stand_in = jnp.where(roots == 0, eps(gram.dtype), roots)
    return stand_in * axes, ratio(matmul(axes, cross), roots)


def _with_derivatives(gram: Array, cross: Array, axes: Array, roots: Array) -> tuple[Array, Array]:
    # Any fixed map of the rows onto their span loses nothing. This one whitens them at the present
    # value; a series for (I + error)^(-1/2), where the error is 0, keeps them white nearby.
    whiten, identity, spare = ratio(axes, roots), identity_like(gram), roots == 0
    error = matmul(matmul(whiten, gram), whiten.mT) - jnp.where(spare, 0, identity)
    whiten = matmul(identity - error / 2 + 3 / 8 * matmul(error, error), whiten)
    root, targets = matmul(whiten, gram), matmul(whiten, cross)

    # A change of X can give XᵀY a part outside the span. Rows of negligible weight, with a target
    # that is 0 but for its derivative, stand in the unused places and carry that part.
    outside, rounding = matmul(axes, cross - matmul(root.mT, targets)), eps(gram.dtype)
    targets = jnp.where(spare, (outside - lax.stop_gradient(outside)) / rounding, targets)
    return jnp.where(spare, rounding * axes, root), targets
