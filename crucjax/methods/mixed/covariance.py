"""The forms of Σ, and the step of its factor L, where Σ = LLᵀ.

P is the sum of the groups' marginal Gram matrices, and Q the scatter of their scores. The
likelihood is stationary where `QL = PL`. A step multiplies L by `I + T = (3P + Q)⁻¹(P + 3Q)`, a
bounded stand-in for `√(Q/P)`. So a variance that belongs at 0 gets there geometrically, where plain
EM crawls.

That step is Newton's if every group can fit its own coefficients. Where Σ is small beside the
noise it is too short, by a factor that grows as √M. So it is stretched by as much as would be safe
if every group were as informative as the best.
"""

import enum

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats, feature_norms, total
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, ratio
from crucjax.jaxutil.batching import one_at_a_time
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import invert
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.mixture.excess_error import Packed


class Covariance(enum.IntEnum):
    """The forms of Σ."""

    NONE = 0
    SCALAR = 1
    DIAGONAL = 2
    FULL = 3


@record
class Frame:
    """What one data set fixes about L. Like L, it is for coefficients times `Packed.units`."""

    varies: Bool[Array, " d"]
    scalar_shape: Float[Array, " d"]  # a scalar L is a multiple of this diagonal
    first_factor: Float[Array, "d d"]  # of the inverse of all rows' scaled Gram matrix
    envelope: Float[Array, "d d"]  # at least as large as each group's XᵀX
    diagonal_envelope: Float[Array, " d"]  # the same, as a diagonal matrix
    chance: Float[Array, ""]  # 1/√M, the size of T that sampling alone causes

    def start(self, form: Array) -> Float[Array, "d d"]:
        """A factor of this form, whose variances are about 1."""
        forms = [
            jnp.zeros_like(self.first_factor),
            jnp.diag(self.scalar_shape),
            jnp.diag(self.varies.astype(self.chance.dtype)),
            jnp.where(self.varies[:, None], self.first_factor, 0),
        ]
        return jnp.stack(forms)[form]


def frame(
    stats: Stats, data: Packed, varies: Array, inverse: Float[Array, "d d"], standardized: bool
) -> Frame:
    """`inverse` is that of all rows' XᵀX. For `standardized`, see `varying.prepare`."""
    squares = jnp.where(varies, diagonal(total(stats).gram)[0], 1)
    shape = jnp.where(varies, lax.rsqrt(squares) if standardized else 1, 0) * data.units
    grams, inverse, norms = lax.stop_gradient((stats.gram, inverse, feature_norms(stats)))
    scale = jnp.where(varies, 1 / norms, 0)
    first_factor = _inverse_root((data.gram * jnp.outer(scale, scale))[None])[0]
    # A trace is at least the largest eigenvalue.
    largest = matmul(grams.reshape(len(grams), -1), inverse.ravel()).max()
    largest_diagonal = dot(diagonal(grams), scale[None] ** 2).max()
    return Frame(
        varies=varies,
        scalar_shape=ratio(shape, lax.stop_gradient(shape).max()),
        first_factor=first_factor,
        envelope=largest * data.gram / jnp.outer(data.units, data.units),
        diagonal_envelope=largest_diagonal * (norms / data.units) ** 2,
        chance=lax.rsqrt(jnp.maximum(data.present.sum(dtype=norms.dtype), 1)),
    )


@one_at_a_time
def _inverse_root(correlations: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A factor of the inverse, roughly: it only starts the iteration."""
    identity = identity_like(correlations)
    factor = lax.linalg.cholesky(correlations + eps(identity.dtype) ** 0.5 * identity)
    return solve_triangular(factor, identity, lower=True).T


def move_factor(
    frame: Frame, form: Array, factor: Array, information: Array, scatter: Array, noise_var: Array
) -> Float[Array, "d d"]:
    """The next L, from P, Q and the least noise variance of any group.

    Each form is rebuilt from its own parameters, so that the step has no neutral direction. The
    stretch multiplies a step that is 0 at the solution, and so needs no derivative.
    """
    kept = frame.varies[:, None] & frame.varies[None]
    above = jnp.where(kept, information + 3 * scatter, 0)
    below = jnp.where(kept, 3 * information + (scatter + scatter.T) / 2, 0)

    def damping(size: Array) -> Array:
        """For a T of this size, what keeps the stretched step within two thirds of L."""
        return jnp.clip(1.5 * lax.stop_gradient(size), frame.chance, 1)

    def stretch(sizes: Array, turn: Array, seen: Array) -> Array:
        least = damping(jnp.abs(turn))
        return sizes * (1 + turn + turn * (1 - least) / lax.stop_gradient(seen / noise_var + least))

    zero = jnp.zeros_like(factor[:1])
    inverse = least_squares(Stats(below[None], zero, zero[:, 0], zero[:, 0] + jnp.inf)).inverse[0]
    turn = matmul(inverse, above - below)
    twice = matmul(turn, turn)
    least = damping(jnp.abs((twice * twice.T).sum()) ** 0.25)
    seen = lax.stop_gradient(matmul(factor.T, matmul(frame.envelope, factor)) / noise_var)
    # The second term keeps rounding from making it indefinite.
    seen += (least + eps(factor.dtype) ** 0.5 * jnp.trace(seen)) * identity_like(seen)
    further = (1 - least) * matmul(matmul(turn, factor), invert(seen[None])[0][0])
    full = matmul(inverse, matmul(above, factor)) + further

    above, below, sizes = diagonal(above), diagonal(below), diagonal(factor)
    shape = frame.scalar_shape
    scalar = ratio(dot(sizes, shape), dot(shape, shape)) * shape
    growth = ratio(dot(above - below, shape**2), dot(below, shape**2))
    scalar = stretch(scalar, growth, (frame.diagonal_envelope * scalar**2).max())
    apart = stretch(sizes, ratio(above - below, below), frame.diagonal_envelope * sizes**2)
    forms = [jnp.zeros_like(factor), jnp.diag(scalar), jnp.diag(jnp.where(below == 0, 0, apart))]
    return jnp.stack([*forms, full])[form]
