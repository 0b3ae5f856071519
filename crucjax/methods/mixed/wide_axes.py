"""Starts for clusters that differ in one direction, while all groups differ more in others.

By the rows' own metric `em` splits the widest direction. By that of the total covariance, a split
of a normal spread looks almost as good as a true one. So only the wide directions are evened out.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from crucjax.core.population import Population
from crucjax.jaxutil.arrays import identity_like, matmul, matvec, ratio
from crucjax.methods.mixed.covariance import spectrum
from crucjax.methods.mixed.posterior import believe
from crucjax.methods.mixed.step import Problem

# Kurtosis less squared skewness is 3 for a normal, this for a uniform, and 1 for two points.
_UNIFORM = 1.8
# Along an axis on which the groups' rows show less of the variance than this, no lumps can show.
_LEAST_SEEN = 0.25


def deviations(problem: Problem, model: Population, variances: Array) -> Float[Array, "M d"]:
    """Each group's expected u, where `h = μ + L·u`. That of a group with no rows is 0."""
    belief = believe(problem.rows, model, variances)
    return matvec(belief.marginal.white.loadings.mT, belief.mean_residuals)


def wide_part(problem: Problem, factor: Array, u: Float[Array, "M d"]) -> Float[Array, "d d"]:
    """A factor of Σ's widest axis, and of the next ones down to one on which groups form lumps."""
    axes = spectrum(-matmul(factor.T, matmul(problem.gram, factor))[None])[0][0]
    along, places = matmul(u, axes), jnp.arange(len(axes))
    second, third, fourth = ((along**n).sum(0) * problem.frame.chance**2 for n in (2, 3, 4))
    smoothness = ratio(fourth, second**2) - ratio(third**2, second**3)
    smoothness = jnp.where((places > 0) & (second > _LEAST_SEEN), smoothness, jnp.inf)
    lumpy = jnp.maximum(smoothness, _UNIFORM).argmin()
    return jnp.where(places[None] < lumpy, matmul(factor, axes), 0)


def within(
    problem: Problem, whole: Population, u: Float[Array, "M d"], labels: Int[Array, " M"]
) -> Float[Array, "d d"]:
    """A factor of what these clusters leave of the total covariance, which is that of `whole`.

    The Σ of `step.start` is as wide as the widest axis all round, and would hide the clusters.
    """
    members = jax.nn.one_hot(labels, len(whole.centers), dtype=u.dtype, axis=0)
    sums, sizes = matmul(members, u), jnp.where(problem.data.present[None], members, 0).sum(1)
    between = matmul(sums.T, ratio(sums, sizes[:, None])) * problem.frame.chance**2
    axes, shares = (part[0] for part in spectrum((identity_like(between) - between)[None]))
    # A variance that starts at 0 would stay there.
    return matmul(whole.factor, matmul(axes * jnp.sqrt(jnp.maximum(shares, 1e-4))[None], axes.T))
