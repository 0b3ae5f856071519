"""The forms of Σ, and the step of its factor L, where Σ = LLᵀ.

P is the sum of the groups' marginal Gram matrices, and Q the scatter of their scores. The gradient
of the log-likelihood in L is `(Q − P)L`. The *plain* step multiplies L by
`I + T = (3P + Q)⁻¹(P + 3Q)`, a bounded stand-in for `√(Q/P)`, and is stretched where Σ is small
beside the noise. So a variance that belongs at 0 gets there geometrically, where plain EM crawls.

That step is Newton's only if the groups are alike. A large group far from the center makes it
overshoot for ever in some directions, and crawl in others. So it serves as the preconditioner of
conjugate gradients on the true curvature, in which the centers and the noise follow L.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats, feature_norms
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.batching import one_at_a_time
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.cholesky import lower_factor
from crucjax.linalg.lstsq import rank_cutoff
from crucjax.linalg.packed import unfold
from crucjax.methods.mixed.scores import Scores
from crucjax.methods.mixture.excess_error import Packed

# Conjugate gradients stop at this share of the first residual, or after this many products.
_RESIDUAL, _MOST_PRODUCTS = 0.01, 30
# The bound on a step's rounding is this generous. To damp by all of it stalls a small variance.
_JITTER_MARGIN = 4096


class Covariance(enum.IntEnum):
    """The forms of Σ."""

    SCALAR = 0
    DIAGONAL = 1
    FULL = 2


@record
class Frame:
    """What one data set fixes about L."""

    varies: Bool[Array, " d"]
    span: Float[Array, "d d"]  # projects onto what the rows can tell of the columns that vary
    first_factor: Float[Array, "d d"]  # of the inverse of all rows' Gram matrix
    units: Float[Array, " d"]  # `Packed.units`
    chance: Float[Array, ""]  # 1/√M, the size of T that sampling alone causes

    @property
    def ones(self) -> Float[Array, " d"]:
        """A scalar L is a multiple of this diagonal."""
        return self.varies.astype(self.span.dtype)

    def start(self, form: Array) -> Float[Array, "d d"]:
        """A factor of this form, whose variances are about 1 for coefficients times `units`."""
        shape = self.ones * self.units
        forms = (
            jnp.diag(ratio(shape, lax.stop_gradient(shape).max())),
            jnp.diag(self.ones),
            jnp.where(self.varies[:, None], self.first_factor, 0),
        )
        return _of_form(form, *forms)

    def restrict(self, form: Array, factor: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """L, rebuilt from the parameters of its form, so that no other entry can drift."""
        sizes = jnp.where(self.varies, diagonal(factor), 0)
        scalar = ratio(sizes.sum(), self.ones.sum()) * self.ones
        return _of_form(form, jnp.diag(scalar), jnp.diag(sizes), matmul(self.span, factor))


def _of_form(form: Array, scalar: Array, apart: Array, full: Array) -> Array:
    return jnp.stack([scalar, apart, full])[form]


def frame(stats: Stats, data: Packed, varies: Array, null: Array) -> Frame:
    """`null` is that of the varying columns of all rows."""
    scale = jnp.where(varies, 1 / feature_norms(stats), 0)
    correlations = data.gram * jnp.outer(scale, scale)
    # The ridge gives each direction that is left open a finite variance.
    correlations += eps(scale.dtype) ** 0.5 * identity_like(correlations)
    return Frame(
        varies=varies,
        span=jnp.where(varies[:, None] & varies[None], identity_like(null) - null, 0),
        first_factor=_inverse_root(correlations[None])[0],
        units=data.units,
        chance=lax.rsqrt(jnp.maximum(data.present.sum(dtype=scale.dtype), 1)),
    )


@one_at_a_time
def _inverse_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A factor of a generalized inverse."""
    scale = ratio(1, jnp.sqrt(diagonal(matrix)))
    vectors, values = lax.linalg.eigh(matrix * jnp.outer(scale, scale))
    kept = values > rank_cutoff(matrix.dtype) * values[-1]
    return scale[:, None] * vectors * ratio(1, jnp.sqrt(jnp.where(kept, values, 0)))[None]


@one_at_a_time
def spectrum(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The eigenvectors and the ascending eigenvalues of each of a stack."""
    return lax.linalg.eigh(matrix)


@one_at_a_time
def square_factor(wide: Float[Array, "d n"]) -> Float[Array, "d d"]:
    """For each of a stack, a square L with `L·Lᵀ = wide·wideᵀ` and no negative diagonal."""
    factor = jnp.linalg.qr(wide.T, mode="r").T
    return jnp.where(diagonal(factor)[None] < 0, -factor, factor)


def em_change(frame: Frame, form: Array, factor: Array, gap: Array) -> Float[Array, "d d"]:
    """The change of L in a step of EM, given `Q − P`. It is slow, but has an exact derivative."""
    # The groups' mean expected uuᵀ, where `h = μ + L·u`.
    identity = identity_like(factor)
    moments = identity + matmul(factor.T, matmul(gap, factor)) * frame.chance**2
    squares = jnp.maximum(diagonal(moments), eps(gap.dtype))
    mean = 1 + ratio(dot(squares - 1, frame.ones), frame.ones.sum())
    full = lower_factor(moments)
    growth = _of_form(form, jnp.sqrt(mean) * identity, jnp.diag(jnp.sqrt(squares)), full)
    return matmul(factor, growth - identity)


@record
class Noise:
    """What the step of L needs to know of the noise."""

    slope: Float[Array, ""]  # of the log-likelihood, in log σ²
    count: Float[Array, ""]  # of all rows
    follows: Bool[Array, ""]  # whether σ² is one parameter, and free to move with L
    jitter: Float[Array, ""]  # the squared step, in standard errors, that rounding can cause


def move_factor(
    frame: Frame,
    form: Array,
    factor: Array,
    scores: Scores,
    information: Array,
    precision: Array,
    noise: Noise,
    newton: bool,
) -> tuple[Float[Array, "d d"], Float[Array, " d"], Float[Array, ""]]:
    """The change of L; and with it that of all centers, and that of log σ² beyond EM's.

    `information` is P, and `precision` is that of a shift of all centers: P, plus any ridge.

    Only the plain step, without `newton`, has a derivative: that of the gradient, which is 0 at
    the solution and so is all that counts there.
    """
    scatter = scores.scatter
    gradient = matmul(scatter - information, factor)
    factor, scores, information, scatter = lax.stop_gradient((factor, scores, information, scatter))
    precision, noise = lax.stop_gradient((precision, noise))
    kept = frame.varies[:, None] & frame.varies[None]
    below = jnp.where(kept, (3 * information + scatter) / 2, 0)
    gap = jnp.where(kept, scatter - information, 0)
    root, center_root = _inverse_root(jnp.stack([below, precision]))
    vectors, turns = (part[0] for part in spectrum(matmul(root.T, matmul(gap, root))[None]))
    inverse = matmul(root, root.T)

    def least(size: Array) -> Array:
        """For a T of this size, what keeps the stretched step within two thirds of L."""
        return jnp.clip(1.5 * jnp.abs(size), frame.chance, 1)

    def shortening(size: Array, seen: Array) -> Array:
        return least(size) + (1 - least(size)) * seen

    # The share of its deviation that a group can see, on average by what it weighs in P.
    typical = scores.typical(information, inverse)
    seen, floor = matmul(factor.T, matmul(typical, factor)), least(jnp.abs(turns).max())
    axes, shares = (part[0] for part in spectrum(seen[None]))
    stretch = matmul(axes / (floor + (1 - floor) * jnp.clip(shares, 0, 1))[None], axes.T)

    gaps, belows, seen = diagonal(gap), diagonal(below), diagonal(seen)
    apart = belows * shortening(ratio(gaps, belows), seen)
    growth = ratio(gaps.sum(), belows.sum())
    together = dot(belows, shortening(growth, seen))

    def plain(gradient: Array) -> Array:
        slopes = diagonal(gradient)
        return _of_form(
            form,
            jnp.diag(frame.ones * ratio(dot(slopes, frame.ones), together)),
            jnp.diag(ratio(slopes, apart)),
            matmul(matmul(inverse, gradient), stretch),
        )

    if not newton:
        return plain(gradient), jnp.zeros_like(gaps), jnp.zeros_like(growth)

    # The curvature has a term P − Q. At a maximum that has no negative part; elsewhere its size
    # stands in for it, so that a variance that should grow from near 0 is not drawn to 0.
    image = matmul(below, matmul(root, vectors))
    slack = _of_form(
        form,
        jnp.diag(jnp.sign(growth) * gaps),
        jnp.diag(jnp.abs(gaps)),
        matmul(image * jnp.abs(turns)[None], image.T),
    )
    # Far from the solution the curvature misleads, and gives way to that of the plain step. So it
    # does where the gradient is mostly rounding, which would spin L about with no effect on Σ.
    length = jnp.abs((gradient * plain(gradient)).sum())
    far = jnp.sqrt(
        jnp.maximum(length * frame.chance**2, ratio(noise.jitter / _JITTER_MARGIN, length)).clip(
            max=1
        )
    )
    bend, follow = _curvature(scores, matmul(center_root, center_root.T), far)

    def widening(change: Array) -> Array:
        half = matmul(change, factor.T)
        return half + half.T

    # In short groups σ² and Σ can stand in for each other, and steps of each alone would crawl.
    # To scale both at once has a simple curvature, so that direction is solved for, as in lme4.
    share, bent = jnp.where(noise.follows, 1 - far, 0), noise.count / 2
    pull, slope = share * matmul(information, factor), noise.slope + (gradient * factor).sum() / 2

    def curvature(change: Array) -> Array:
        half = bend(widening(change))
        at_one_scale = matmul(half + half.T, factor) + (1 - far) * matmul(slack, change)
        return at_one_scale - pull * (pull * change).sum() / bent

    change = _conjugate_gradients(curvature, plain, far, gradient - pull * slope / bent)
    scaling = share * jnp.clip((slope - (pull * change).sum()) / bent, -1, 1)
    beyond = scaling - share * jnp.clip(noise.slope / bent, -1, 1)
    return change + scaling / 2 * factor, follow(widening(change)), beyond


def _curvature(
    scores: Scores, center_covariance: Array, far: Array
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """For a change of Σ: minus the Hessian's product with it, and how the best centers shift.

    The Hessian is that at fixed memberships. Its part that can turn it upward fades with `far`.
    """
    size, kept = len(center_covariance), 1 - far / 2
    # One side is made dimensionless, as fourth powers of the units could overflow.
    scale = jnp.sqrt(diagonal(center_covariance))
    units = ratio(1, scale)

    each, (cross, summed) = scores.curvature_terms(scale, far)
    if each is None:
        summed = unfold(unfold(summed, size).reshape(-1, size**2).T, size).reshape((size,) * 4)

    def follow(change: Array) -> Array:
        return -matvec(center_covariance, matvec(cross, (change * units[None]).ravel()))

    def bend(change: Array) -> Array:
        scaled = change * units[None]
        if each is None:
            fixed = (summed * scaled[None, :, :, None]).sum((1, 2))
        else:
            grams, moments = each
            turned = jnp.einsum("mij,jk->mik", grams, scaled, precision="highest")
            fixed = jnp.einsum("mik,mkl->il", turned, moments, precision="highest")
        return (fixed + kept * matmul(follow(change), cross).reshape(size, size)) * units[None]

    return bend, follow


def _conjugate_gradients(
    curvature: Callable[[Array], Array], plain: Callable[[Array], Array], damping: Array, rhs: Array
) -> Array:
    """Roughly solve `(curvature + damping·plain⁻¹)(x) = rhs`, with `plain` as preconditioner."""

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, direction, image, size, _ = carry
        pushed = curvature(direction) + damping * image  # `image` is plain⁻¹(direction)
        bent, usual = (direction * pushed).sum(), (direction * image).sum()
        # Where the likelihood is not curved downward, go as far as the plain step would, and stop.
        concave = bent > damping / 2 * usual
        length = ratio(size, jnp.where(concave, bent, usual))
        residual -= length * pushed
        following = plain(residual)
        left = (residual * following).sum()
        turn, going = ratio(left, size), concave & (left > _RESIDUAL**2 * whole)
        x += length * direction
        return (
            count + 1,
            x,
            residual,
            following + turn * direction,
            residual + turn * image,
            left,
            going,
        )

    first = plain(rhs)
    whole = (rhs * first).sum()
    start: Any = jnp.int32(0), jnp.zeros_like(rhs), rhs, first, rhs, whole, jnp.array(True)
    return loops.while_loop(lambda c: c[-1] & (c[0] < _MOST_PRODUCTS), advance, start)[1]
