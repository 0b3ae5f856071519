"""The coefficient matrices within a budget of squared error, and the projection onto them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.iterate.fixed_point import Stopping, begin, iterate
from crucjax.iterate.root import root
from crucjax.jaxutil.arrays import dot, eps, matvec, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.jacobi import eigh
from crucjax.linalg.lstsq import Solution


@record
class Ellipsoid:
    """All G with `Σ (g_m − ĥ_m)ᵀ A_m (g_m − ĥ_m) ≤ slack`. The last two carry no gradient."""

    gram: Float[Array, "M d d"]
    moment: Float[Array, "M d"]
    slack: Float[Array, ""]
    center: Float[Array, "M d"]  # ĥ
    axes: Float[Array, "M d d"]  # the eigenvectors of each A_m, as columns
    curvatures: Float[Array, "M d"]  # and its eigenvalues


def ellipsoid(stats: Stats, own: Solution, slack: Array) -> Ellipsoid:
    """The matrices whose squared error is at most `slack` above that of the `own` fits."""
    axes, curvatures = eigh(lax.stop_gradient(stats.gram))
    n_smaller = (curvatures[:, None, :] < curvatures[:, :, None]).sum(2, dtype=jnp.int32)
    null = n_smaller < (stats.n_features - own.rank)[:, None]
    curvatures = jnp.where(null, 0, jnp.maximum(curvatures, 0))
    return Ellipsoid(stats.gram, stats.moment, slack, own.coef, axes, curvatures)


def project(region: Ellipsoid, point: Float[Array, "M d"]) -> Float[Array, "M d"]:
    """The nearest matrix in `region`: `(I + μA_m)⁻¹(point_m + μb_m)`, with μ just large enough."""
    fixed = lax.stop_gradient(region)
    nearest, offset, multiplier = _project(fixed, lax.stop_gradient(point))
    binding = multiplier != 0
    # Both are 0 but for their derivatives. Sums about the present ĥ do not cancel.
    pull, drift = region.moment - matvec(region.gram, fixed.center), region.center - fixed.center
    pull -= lax.stop_gradient(pull)

    # The optimality conditions give the derivatives, so that of `eigh` is not needed.
    def conditions(unknown: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, multiplier = unknown
        away = nearest - fixed.center
        slope = matvec(region.gram, away) - pull
        excess = (dot(away, slope - pull) + dot(drift, pull)).sum()
        balance = nearest - point + jnp.where(binding, multiplier, 0) * slope
        return balance, jnp.where(binding, (excess - region.slack) / 2, multiplier)

    damping = 1 / (1 + multiplier * fixed.curvatures)
    normal = jnp.where(binding, fixed.curvatures * offset, 0)
    stiffness = jnp.where(binding, (normal**2 * damping).sum(), -1)

    def solve(rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        free = damping * matvec(fixed.axes.mT, rhs[0])
        growth = ((normal * free).sum() - rhs[1]) * ratio(1, stiffness)
        return matvec(fixed.axes, free - growth * damping * normal), growth

    return root(conditions, (nearest, multiplier), solve)[0]


def _project(region: Ellipsoid, point: Array) -> tuple[Array, Array, Array]:
    """The projection, its offset from the center along the axes, and μ."""
    offset = matvec(region.axes.mT, point - region.center)
    excess = ratio(region.curvatures * offset**2, region.slack)

    # Newton's method on 1/√excess, which is concave in μ, rises to the root without overshooting.
    def newton(multiplier: Array) -> tuple[Array, Array]:
        damping = 1 / (1 + multiplier * region.curvatures)
        left = excess * damping**2
        left, fall = jnp.stack([left, left * region.curvatures * damping]).sum((1, 2))
        overshoot = jnp.maximum(jnp.sqrt(left) - 1, 0)
        return multiplier + overshoot * ratio(left, fall), overshoot

    # Convergence is quadratic, so the step after this tolerance is met lands within rounding.
    stop = Stopping(jnp.array(eps(point.dtype) ** 0.7, point.dtype), jnp.int32(100))
    multiplier = iterate(newton, begin(jnp.zeros((), point.dtype), point.dtype), stop).state
    offset /= 1 + multiplier * region.curvatures
    nearest = region.center + matvec(region.axes, offset)
    return jnp.where(multiplier == 0, point, nearest), offset, multiplier
