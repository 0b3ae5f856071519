"""The prior on Σ = L·Lᵀ, and the step of L.

Σ is inverse Wishart, as if d + 1 more groups had shown uncorrelated deviations: of one variance in
the intercept, and of another in every slope. Those two variances are learned, under half-Cauchy
priors on their roots. So Σ is nearly free where groups far outnumber coefficients, nearly a
multiple of the identity where they do not, and never singular.

All matrices here are in the coordinates in which the present Σ is the identity.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import diagonal, dot, identity_like, matmul, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import invert
from crucjax.methods.hierarchical.posterior import Model

# With more coefficients than this, the prior counts for more groups. The iteration finds Σ's mode,
# whose many entries would otherwise line up with the noise and explain it away.
_FEW = 10


@record
class Evidence:
    """What the groups say about Σ. B is the share of a deviation that its group's rows reveal."""

    gradient: Float[Array, "d d"]  # of the log-likelihood
    information: Float[Array, "d d"]  # ΣB²
    by_entry: Float[Array, "d d"]  # ΣB_jj·B_ll


def _triangular_inverse(lower: Float[Array, "d d"]) -> Array:
    """Newton's iteration, which for a triangular matrix ends exactly, and needs only products."""

    def double(_: Array, inverse: Array) -> Array:
        return 2 * inverse - matmul(inverse, matmul(lower, inverse))

    return loops.fori_loop(0, (len(lower) - 1).bit_length(), double, jnp.diag(1 / diagonal(lower)))


def move_factor(model: Model, seen: Evidence) -> tuple[Array, Array, Array, Array]:
    """L's next log-pivots and slants; the step's length; and the log of Σ's Occam factor."""
    used, intercept = model.frame.used & model.kind.varies, model.frame.context.intercept
    kept, identity = used[:, None] & used[None], identity_like(seen.gradient)
    factor = jnp.where(kept, model.shared.factor, identity)
    inverse = _triangular_inverse(factor)
    blocks = jnp.stack([used & intercept, used & ~intercept]).astype(factor.dtype)
    sizes = blocks.sum(1)
    n_prior = (sizes.sum() + 1) * jnp.maximum(sizes.sum() / _FEW, 1) ** 2
    variances = jnp.where(sizes == 0, 1, ratio(sizes, matmul(blocks, (inverse**2).sum(0))))
    relative = variances / model.scales.spread
    pull = ratio((1 - relative) / (1 + relative), sizes)
    imagined = matmul(inverse * matmul(variances * (n_prior + pull), blocks)[None], inverse.T)
    gradient = jnp.where(kept, seen.gradient + imagined - n_prior * identity, 0)

    # Fisher scoring, damped so that no step is longer than two thirds of L.
    information, slope = lax.stop_gradient((seen.information, gradient))
    stiffness = 2 * information + jnp.diag(2 * n_prior + 1.5 * jnp.abs(slope).sum(1))
    turn = matmul(invert(stiffness[None])[0][0], gradient)
    # The prior does not resist a change of a whole block's scale, so that can go further.
    scalings = lax.stop_gradient(matmul(inverse[None] * blocks[:, None, :], factor))
    push = (scalings * gradient[None]).sum((1, 2))
    curvature = 2 * (scalings * matmul(information[None], scalings)).sum((1, 2)) + 2
    loose = curvature + 1.5 * lax.stop_gradient(jnp.abs(push))
    further = matmul(push / loose - push / (loose + 2 * n_prior * sizes), blocks)

    step = jnp.tril(turn + turn.T, -1) + jnp.diag(jnp.exp(diagonal(turn)))
    following = matmul(factor, step)
    pivots = diagonal(following)
    slants = jnp.where(kept, jnp.tril(jnp.arcsinh(following / pivots[:, None]), -1), 0)
    length = jnp.sqrt(ratio((turn**2).sum() + dot(further, further), sizes.sum()))

    # Laplace's approximation: the prior's density at Σ, times the width that the data leave.
    shape = n_prior * (dot(sizes, jnp.log(variances)) / 2 - jnp.log(diagonal(factor)).sum())
    narrowing = jnp.log1p(jnp.where(kept, seen.by_entry, 0) / n_prior)
    shape -= jnp.tril(narrowing).sum() / 2
    shape += ratio(matmul(blocks, diagonal(narrowing)), sizes).sum() / 2  # those are the scales
    widths = jnp.pi / (matmul(blocks, diagonal(seen.information)) + 1)
    scale = jnp.log(2 / jnp.pi * jnp.sqrt(relative * widths) / (1 + relative))
    occam = shape + jnp.where(sizes == 0, 0, scale).sum()
    return jnp.where(used, jnp.log(pivots) + further, 0), slants, length, occam
