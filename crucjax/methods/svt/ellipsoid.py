"""The coefficient matrices within a budget of squared error, and the projection onto them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.iterate.fixed_point import Stopping, begin, iterate
from crucjax.jaxutil.arrays import dot, eps, first_order_only, matvec, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.jacobi import eigh
from crucjax.linalg.lstsq import Solution


@record
class Ellipsoid:
    """All G with `Σ (g_m − ĥ_m)ᵀ A_m (g_m − ĥ_m) ≤ slack`. Only the first three carry gradients."""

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
    center = lax.stop_gradient(own.coef)
    return Ellipsoid(stats.gram, stats.moment, slack, center, axes, curvatures)


@jax.custom_jvp
def project(region: Ellipsoid, point: Float[Array, "M d"]) -> Float[Array, "M d"]:
    """The nearest matrix in `region`: `(I + μA_m)⁻¹(point_m + μb_m)`, with μ just large enough."""
    return _project(region, point)[0]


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


@project.defjvp
def _project_jvp(
    primals: tuple[Ellipsoid, Array], tangents: tuple[Ellipsoid, Array]
) -> tuple[Array, Array]:
    """Differentiate the optimality conditions, and so avoid the derivative of `eigh`."""
    (region, point), (d_region, d_point) = primals, tangents
    nearest, offset, multiplier = _project(region, first_order_only(point))
    damping = 1 / (1 + multiplier * region.curvatures)
    normal = region.curvatures * offset

    d_image, away = matvec(d_region.gram, nearest), nearest - region.center
    d_excess = dot(away, d_image + matvec(d_region.gram, region.center) - 2 * d_region.moment).sum()
    free = damping * matvec(region.axes.mT, d_point + multiplier * (d_region.moment - d_image))
    overshoot = (normal * free).sum() + (d_excess - d_region.slack) / 2
    stiffness = jnp.where(multiplier == 0, 0, (normal**2 * damping).sum())
    return nearest, matvec(region.axes, free - overshoot * ratio(damping * normal, stiffness))
