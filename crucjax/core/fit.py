"""What every method returns, and predictions from it."""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import dot, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record

if TYPE_CHECKING:
    from crucjax.core.intervals import Uncertainty


@record
class Fit:
    """A coefficient vector for each group.

    To give a method of your own new groups or intervals, return a subclass that defines
    `for_new_groups` or `with_uncertainty`. Users call those through `new_groups` and
    `uncertainty`, which check the arguments first.

    Attributes:
        coef: One row for each group.
        status: 0 if all is well; `explain` puts any other value in words.
    """

    coef: Float[Array, "M d"]
    status: Int[Array, ""]

    # Rounds that a group's own noise variance needs to settle, if `_population` gives it one.
    _noise_rounds: ClassVar[int] = 0

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> "Fit | None":
        """A fit with a row for each group of `new_stats`. This one was made from `stats`."""
        return None

    def with_uncertainty(self, stats: Stats, new_stats: Stats | None) -> "Uncertainty | None":
        """The `Uncertainty` of this fit to `stats`, or if `new_stats` is given, of those groups."""
        return None

    @property
    def has_uncertainty(self) -> bool:
        """Whether `uncertainty` takes this fit."""
        return type(self).with_uncertainty is not Fit.with_uncertainty

    def _population(self, stats: Stats) -> Population | None:
        """Where groups come from. `inference` works from this if the methods above give None."""
        return None


def predict(
    fit: Fit, x: Float[ArrayLike, "... d"], groups: Int[ArrayLike, " rows"] | None = None
) -> Array:
    """Predict each row with the coefficients of its group.

    `x` is padded, (groups, rows, features), or long, (rows, features), with `groups`. The result
    is shaped like `x` without its last axis; a path adds its own axis in front. An index out of
    range raises an error, or under `jit` gives NaN in that row.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of a method, but got {type(fit).__name__}.")
    n_groups, n_features = fit.coef.shape[-2:]
    x = checks.array("x", x)
    if groups is None:
        layout = "the fit's (groups, rows, features); for (rows, features), pass `groups`"
        checks.shape("x", x, (n_groups, None, n_features), layout)
    else:
        checks.shape("x", x, (None, n_features), "(rows, the fit's features)")
        groups = checks.group_indices(groups, len(x), n_groups)
    return _predict(fit.coef, x, groups)


@program()
def _predict(coef: Array, x: Array, groups: Array | None) -> Array:
    x = lax.expand_dims(x.astype(coef.dtype), range(coef.ndim - 2))
    # A row with NaN predicts NaN, but must not reach the gradient of `coef` if the caller masks it.
    finite = jnp.isfinite(x).all(-1)
    x = jnp.where(finite[..., None], x, 0)
    if groups is None:
        return jnp.where(finite, matvec(x, coef), jnp.nan)
    groups = groups.astype(int)
    known = lax.broadcast_to_rank((groups >= 0) & (groups < coef.shape[-2]), finite.ndim)
    return jnp.where(finite & known, dot(x, jnp.take(coef, groups, -2, mode="clip")), jnp.nan)
