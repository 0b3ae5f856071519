"""Intervals for coefficients and predictions, from a normal approximation."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.family import mean_of
from crucjax.core.fit import Fit, LinkedFit, predict
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import diagonal, dot, eps, matvec
from crucjax.jaxutil.batching import in_small_or_large
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record


@record
class Interval:
    """Lower and upper bounds, of one shape."""

    lower: Array
    upper: Array


@record
class Uncertainty(LinkedFit):
    """A normal approximation to what is known about each group's coefficients.

    Attributes:
        covariance: The expected square of the error of `coef`.
        noise_var: The variance of a new row about its group's line; 0 unless it is Gaussian.
        unidentified: Its range is the directions about which the rows say nothing and the method
            borrows nothing. Intervals are infinite along them.
        center_std_error: The standard errors of the fit's centers; None if it has none.
        membership_std_error: Those of its `membership_coef`; None if it has none.
    """

    covariance: Float[Array, "M d d"]
    noise_var: Float[Array, " M"]
    unidentified: Float[Array, "M d d"]
    center_std_error: Float[Array, "K d"] | None = None
    membership_std_error: Float[Array, "K q"] | None = None

    def coef_interval(self, level: ArrayLike = 0.9) -> Interval:
        """An interval for each coefficient of each group, (M, d)."""
        unknown = diagonal(self.unidentified) > eps(self.coef.dtype) ** 0.75
        return _interval(self.coef, jnp.where(unknown, jnp.inf, diagonal(self.covariance)), level)

    def prediction_interval(
        self,
        x: Float[ArrayLike, "... d"],
        groups: Int[ArrayLike, " rows"] | None = None,
        level: ArrayLike = 0.9,
        *,
        offset: Float[ArrayLike, "..."] | None = None,
    ) -> Interval:
        """An interval for the target of each new row; the other arguments are as in `predict`.

        For a binomial or Poisson fit it is an interval for the probability or the expected count.
        """
        mean = predict(Fit(self.coef, self.status), x, groups, offset=offset)
        groups = None if groups is None else jnp.asarray(groups)
        ends = _interval(mean, _row_variances(self, jnp.asarray(x, mean.dtype), groups), level)
        return Interval(mean_of(self.family, ends.lower), mean_of(self.family, ends.upper))


def _interval(mean: Array, variance: Array, level: ArrayLike) -> Interval:
    level = checks.setting("level", level, mean.dtype, zero=False)
    if not checks.is_traced(level) and level >= 1:
        raise ValueError(f"level must be below 1, such as 0.9 for 90%, but got {level}.")
    margin = jax.scipy.special.ndtri((1 + level) / 2) * jnp.sqrt(jnp.maximum(variance, 0))
    return Interval(mean - margin, mean + margin)


@program()
def _row_variances(known: Uncertainty, x: Array, groups: Array | None) -> Array:
    def variance(row_and_group: tuple[Array, Array]) -> Array:
        row, group = row_and_group
        outside = matvec(known.unidentified[group], row)
        unknown = dot(outside, outside) > eps(x.dtype) ** 0.75 * dot(row, row)
        spread = dot(row, matvec(known.covariance[group], row)) + known.noise_var[group]
        return jnp.where(unknown, jnp.inf, spread)

    owners = jnp.repeat(jnp.arange(len(x)), x.shape[1]) if groups is None else groups
    rows = x.reshape(-1, x.shape[-1])
    # In batches, since all rows at once would gather rows×d×d numbers.
    return in_small_or_large(
        lambda size: lax.map(variance, (rows, owners), batch_size=size),
        256,
        len(rows),
        x.shape[-1] ** 2,
    ).reshape(x.shape[:-1])
