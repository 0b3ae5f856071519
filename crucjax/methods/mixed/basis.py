"""Coordinates for the coefficients, in which sums over groups keep their digits.

Along a direction in which Σ is 10¹² times the noise, the groups say 10⁻¹² as much about a center
as along the others. Unless that direction is an axis, a Gram matrix rounds it away. So a shear
makes it one.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, eps, identity_like, matmul, matvec
from crucjax.jaxutil.pytrees import record
from crucjax.methods.mixed.sqrt_stats import Reduced


@record
class Basis:
    """`h = matrix·z`. It mixes only coefficients that Σ correlates, so never a common one."""

    matrix: Float[Array, "d d"]
    inverse: Float[Array, "d d"]

    def coordinates(self, coef: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The z of each h."""
        return matmul(coef, self.inverse.T)

    def coefficients(self, coordinates: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The h of each z."""
        return matmul(coordinates, self.matrix.T)


def basis_for(rows: Reduced, population: Population) -> Basis:
    """The shear that makes Σ, plus the error of a typical group's own fit, diagonal.

    Where few digits are at stake it is the identity, so that a center which its rows leave open
    has the least norm. No other result depends on it, and it has no derivative.
    """
    scale, factor = lax.stop_gradient(
        (rows.typical_norms * lax.rsqrt(population.noise_var), population.factor)
    )
    loadings, identity = scale[:, None] * factor, identity_like(factor)

    # The largest variance that is left goes first, so that no multiplier exceeds 1.
    def eliminate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, matrix, inverse, left = carry
        pivot = jnp.where(left, dot(table, table), 0).argmax()
        left, overlaps = left.at[pivot].set(False), matvec(table, table[pivot])
        shares = jnp.where(left, overlaps / overlaps[pivot], 0)
        table, inverse = (part - jnp.outer(shares, part[pivot]) for part in (table, inverse))
        return table, matrix.at[:, pivot].add(shares), inverse, left

    needed = dot(loadings, loadings).max() > eps(factor.dtype) ** (-1 / 3)
    start: tuple[Array, ...] = (
        jnp.hstack([loadings, identity]),
        identity,
        identity,
        jnp.ones(len(scale), bool),
    )
    _, matrix, inverse, _ = loops.fori_loop(
        0, jnp.where(needed, len(scale) - 1, 0), eliminate, start
    )
    units = jnp.where(identity == 1, 1, scale[None] / scale[:, None])
    return Basis(matrix * units, inverse * units)
