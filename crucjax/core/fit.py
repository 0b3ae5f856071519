"""What every method returns, and predictions from it."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.family import GAUSSIAN, mean_of
from crucjax.core.observations import Likelihood, Observations, check_data, row_deviances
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
    # Whether the two methods below take `Observations`. Otherwise they get their expansion.
    _takes_rows: ClassVar[bool] = False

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

    def _with_membership(self, membership: Any, n_groups: int) -> "Fit":
        """This fit, told the membership columns of so many new groups."""
        if membership is not None:
            raise ValueError("membership is only for a fit that was made with membership.")
        return self


@record
class Parts:
    """The coefficients that each group may have, with their probabilities."""

    weights: Float[Array, "M C"]
    coef: Float[Array, "M C d"]


@record
class LinkedFit(Fit):
    """A fit whose coefficients may be on the scale of a link.

    Attributes:
        family: "gaussian", "binomial" or "poisson".
    """

    _: dataclasses.KW_ONLY
    family: str = dataclasses.field(default=GAUSSIAN, metadata={"static": True})
    # Through a link, the mean of several clusters' predictions is not that at their mean `coef`.
    _parts: Parts | None = dataclasses.field(default=None, repr=False)


def link_of(fit: Fit) -> dict[str, Any]:
    """The fields that a `LinkedFit` needs in order to predict as `fit` does."""
    return {"family": fit.family, "_parts": fit._parts} if isinstance(fit, LinkedFit) else {}


def predict(
    fit: Fit,
    x: Float[ArrayLike, "... d"],
    groups: Int[ArrayLike, " rows"] | None = None,
    *,
    offset: Float[ArrayLike, "..."] | None = None,
) -> Array:
    """Predict each row with the coefficients of its group.

    A binomial fit gives a probability, and a Poisson fit an expected count. Where a group's cluster
    is in doubt, that is the mean over its clusters. `offset` is added to the linear predictor.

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
    if offset is not None:
        offset = checks.array("offset", offset)
        checks.shape("offset", offset, x.shape[:-1] * bool(offset.ndim), "one value for each row")
    return _predict(LinkedFit(fit.coef, fit.status, **link_of(fit)), x, groups, offset)


@program()
def _predict(fit: LinkedFit, x: Array, groups: Array | None, offset: Array | None) -> Array:
    def mean_at(coef: Array) -> Array:
        linear = linear_predictor(coef, x, groups, offset)
        unknown = jnp.isnan(linear)
        return jnp.where(unknown, jnp.nan, mean_of(fit.family, jnp.where(unknown, 0, linear)))

    if fit.family == GAUSSIAN:
        return linear_predictor(fit.coef, x, groups, offset)
    if fit._parts is None:
        return mean_at(fit.coef)
    weights, means = jnp.moveaxis(fit._parts.weights, -1, 0), mean_at(_by_part(fit._parts))
    weights = weights[..., None] if groups is None else jnp.take(weights, groups, -1, mode="clip")
    mean = (weights * jnp.nan_to_num(means)).sum(0)
    return jnp.where(jnp.isnan(means).any(0), jnp.nan, mean)


def _by_part(parts: Parts) -> Float[Array, "C ... M d"]:
    return jnp.moveaxis(parts.coef, -2, 0)


def deviance(rows: Observations, fit: Fit) -> Float[Array, " M"]:
    """Each group's deviance under the predictions of `fit`: what `sse` is for Gaussian rows.

    It is twice the log-likelihood that they lose, beside predictions that equal the targets.
    """
    if not isinstance(rows, Observations):
        raise TypeError(
            f"rows must be the Observations from observe, but got {type(rows).__name__}. For "
            "Stats, use sse."
        )
    check_data(rows, "rows")
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of a method, but got {type(fit).__name__}.")
    checks.shape("fit.coef", fit.coef, (rows.n_groups, rows.n_features), "(groups, features)")
    link: Any = {"family": rows.family} | link_of(fit)
    if link["family"] != rows.family:
        raise ValueError(f"The fit is {link['family']}, but the rows are {rows.family}.")
    return _deviance(rows, LinkedFit(fit.coef, fit.status, **link))


@program()
def _deviance(rows: Observations, fit: LinkedFit) -> Array:
    likelihood = Likelihood.of(rows)
    parts = fit._parts or Parts(jnp.ones_like(fit.coef[:, :1]), fit.coef[:, None])
    means = mean_of(rows.family, jax.vmap(likelihood.linear)(_by_part(parts).astype(rows.dtype)))
    return row_deviances(rows, (likelihood.to_tiles(parts.weights).T[..., None] * means).sum(0))


def linear_predictor(coef: Array, x: Array, groups: Array | None, offset: Array | None) -> Array:
    """`x·coef + offset` for each row, or NaN if it has no finite features or no group."""
    linear = _times(coef, x, groups)
    if offset is None:
        return linear
    return linear + lax.broadcast_to_rank(offset.astype(linear.dtype), linear.ndim)


def _times(coef: Array, x: Array, groups: Array | None) -> Array:
    x = lax.expand_dims(x.astype(coef.dtype), range(coef.ndim - 2))
    # A row with NaN predicts NaN, but must not reach the gradient of `coef` if the caller masks it.
    finite = jnp.isfinite(x).all(-1)
    x = jnp.where(finite[..., None], x, 0)
    if groups is None:
        return jnp.where(finite, matvec(x, coef), jnp.nan)
    groups = groups.astype(int)
    known = lax.broadcast_to_rank((groups >= 0) & (groups < coef.shape[-2]), finite.ndim)
    return jnp.where(finite & known, dot(x, jnp.take(coef, groups, -2, mode="clip")), jnp.nan)
