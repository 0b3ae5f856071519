"""Each group's noise variance, and the prior that those share.

A group's precision, relative to the typical one, is Gamma with mean 1 and shape ν/2. That shrinks
its variance as if by ν rows of the typical one. But there is a small chance that a group is
exceptional, with any variance at all. So one that is far louder or quieter than the rest gets its
own variance, and has no say in theirs.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil.arrays import dot, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.methods.hierarchical.problem import TAIL_FREEDOM

# The prior density of an exceptional log-variance: a chance of 1 in 20, over 10 units.
_EXCEPTIONAL = 0.005
# With fewer spare rows than about this, an odd residual is more likely luck, or a line that happens
# to fit a curve. Trusting it too soon overfits, so the fit asks for more rows than intervals do.
_ROWS_TO_FIT, ROWS_FOR_INTERVALS = 30, 4


def scale_cost(log_ratio: Array, dispersion: Array | float, information: Array) -> Array:
    """−2·log of the Occam factor of one group's scale, which is Gamma with shape 1/2·dispersion."""
    return (jnp.expm1(log_ratio) - log_ratio) / dispersion + jnp.log1p(dispersion * information)


@record
class Residuals:
    """What each group's rows say about its noise."""

    error: Float[Array, " M"]  # the expected squared residual, over the typical variance
    freedom: Float[Array, " M"]  # the rows that its own deviation leaves to measure that
    spare: Float[Array, " M"]  # and those beyond its rank, which alone can show it exceptional

    def log_likelihood(self, log_precision: Array) -> Float[Array, " M"]:
        return (self.freedom * log_precision - jnp.exp(log_precision) * self.error) / 2

    def shrunk(self, dispersion: Array) -> Float[Array, " M"]:
        """The log-precision of a group that is not exceptional."""
        return jnp.log1p(dispersion * self.freedom) - jnp.log1p(dispersion * self.error)

    def infer(self, dispersion: Array, few_rows: int = _ROWS_TO_FIT) -> tuple[Array, Array, Array]:
        """Each group's log-precision, its chance of being ordinary, and its log-evidence."""
        shrunk, some = (
            self.shrunk(dispersion),
            (self.spare > 0) & (self.freedom > 0) & (self.error > 0),
        )
        freedom, spare = (jnp.where(some, rows, 1) for rows in (self.freedom, self.spare))
        own = jnp.log(freedom / jnp.where(some, self.error, 1))
        ordinary = self.log_likelihood(shrunk) - scale_cost(shrunk, dispersion, self.freedom) / 2
        prior = math.log(_EXCEPTIONAL) - jax.nn.softplus(6 * jnp.log(few_rows / spare))
        odds = self.log_likelihood(own) + prior + jnp.log(4 * math.pi / freedom) / 2 - ordinary
        chance = jnp.where(some, jax.nn.sigmoid(-odds), 1)
        evidence = ordinary + jnp.where(some, jax.nn.softplus(odds), 0)
        return chance * shrunk + (1 - chance) * own, chance, evidence


def move_noise(
    seen: Residuals, log_dispersion: Array, share: Array, more: Array
) -> tuple[Array, Array]:
    """The factor by which the typical variance changes, and the next log(1/ν).

    `share` is that variance over the target's, and `more` adds to the groups' errors.
    """
    dispersion = jnp.exp(log_dispersion)
    shrunk, ordinary = seen.shrunk(dispersion), seen.infer(dispersion)[1]
    # Exceptions are few. If most groups look like one, it is the typical variance that is off.
    present = (seen.error > 0).astype(ordinary.dtype)
    ordinary += (1 - ordinary) * ratio(dot(present, 1 - ordinary), present.sum()) ** 4
    trust = ordinary / (1 + dispersion * seen.error)
    # The added terms are a weak prior, for when Σ could pass through every row.
    change = (dot(trust, seen.error) + more + 1) / (dot(trust, seen.freedom) + share)

    # Newton's step, damped. The added 1 keeps the dispersion from reaching 0.
    known = dispersion * seen.freedom / (1 + dispersion * seen.freedom)
    slope = dot(ordinary, (jnp.expm1(shrunk) - shrunk) / dispersion - known) + 1
    step = slope / lax.stop_gradient(dot(known, known) + 1 + jnp.abs(slope))
    return change, jnp.minimum(log_dispersion + step, -math.log(TAIL_FREEDOM))
