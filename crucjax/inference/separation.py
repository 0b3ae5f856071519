"""Coefficients that are not clustered: each group's own, or common to all."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.population import shares_of_groups
from crucjax.core.stats import Stats, check_stats, total
from crucjax.core.status import worst
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import matmul, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import (
    Columns,
    Partial,
    check_columns,
    column_mask,
    joint_least_squares,
    keep_columns,
    partial_out,
    subtract,
)

F = TypeVar("F", bound=Fit)


@record
class _Setup:
    """What the training groups settle, for themselves and for new groups."""

    own: Bool[Array, " d"]
    common: Bool[Array, " d"]
    common_coef: Float[Array, " d"]
    common_inverse: Float[Array, "d d"]  # its covariance, for a noise variance of 1
    # The groups' own coefficients are `first + lift·coef`. These describe them across the groups.
    mean_first: Float[Array, " d"]
    mean_lift: Float[Array, "d d"]
    own_covariance: Float[Array, "d d"]
    status: Int[Array, ""]


@record
class Separation:
    """The result of `separate`.

    Attributes:
        stats: What is left for a method to fit. It has the shape of the original, with the
            separated columns zero, and a row less in `count` for each own coefficient fitted.
    """

    stats: Stats
    _parts: Partial = dataclasses.field(repr=False)
    _setup: _Setup = dataclasses.field(repr=False)

    def restore(self, result: F) -> F:
        """Fill the separated coefficients into a fit of `stats`, or into its `Uncertainty`.

        Only `coef` changes, with its covariance: centers stay zero in those columns. Call
        `new_groups` and `uncertainty` on the fit before it is restored.
        """
        if not isinstance(result, Fit):
            raise TypeError(
                f"restore takes a fit or an Uncertainty, but got {type(result).__name__}."
            )
        checks.shape(
            "coef", result.coef, (..., *self.stats.moment.shape), "that of a fit to `stats`"
        )
        return _restore(self._parts, self._setup, result)

    def apply(self, new_stats: Stats) -> "Separation":
        """The same for new groups. With no rows, own coefficients are the others' mean."""
        check_stats(new_stats, "new_stats")
        shape = (None, self.stats.n_features)
        checks.shape("new_stats.moment", new_stats.moment, shape, "(groups, the same features)")
        return _apply(self._setup, new_stats)

    def apply_to_folds(self, folds: Stats) -> Stats:
        """Folds for the `choose_` functions. Each fold gets own coefficients of its own."""
        check_stats(folds, "folds", folds=True)
        return jax.vmap(lambda fold: self.apply(fold).stats)(folds)


def separate(stats: Stats, *, own: Sequence[int] = (), common: Sequence[int] = ()) -> Separation:
    """Take some coefficients out of the pooling, for any method.

    Fit the result's `stats`, and `restore` the fit. With the intercept among `own`, groups cluster
    by slope and not by level, and the restored fit is that of least squares with group dummies.

    Args:
        stats: From `summarize`.
        own: The columns for which every group has a free coefficient.
        common: The columns for which all groups have one. These are estimated first, with every
            other coefficient free in each group; what that leaves open comes from `collective`.
            The `common` option of `em`, `kmeans`, `mixed` and `auto` estimates them jointly with
            the clusters, which is more accurate when groups are short.
    """
    check_stats(stats)
    own, common = (
        check_columns("own", own, stats.n_features),
        check_columns("common", common, stats.n_features),
    )
    if both := sorted(set(own) & set(common)):
        raise ValueError(
            f"Column {both[0]} is in both own and common, but can be only one of them."
        )
    return _separate(stats, own, common)


@program("own", "common")
def _separate(stats: Stats, own: Columns, common: Columns) -> Separation:
    is_own, is_common = (jnp.asarray(column_mask(c, stats.n_features)) for c in (own, common))
    coef, inverse, status = (
        jnp.zeros_like(stats.moment[0]),
        jnp.zeros_like(stats.gram[0]),
        jnp.int32(0),
    )
    if common:
        pooled = least_squares(total(stats)).coef[0]
        joint = joint_least_squares(subtract(stats, pooled), common)
        coef, status = jnp.where(is_common, pooled + joint.coef[0], 0), joint.status
        inverse = jnp.where(is_common[:, None] & is_common[None], joint.inverse[0], 0)
    parts = _partial(stats, is_own, is_common, coef)

    shares = shares_of_groups(stats)
    mean_first, mean_lift = (
        jnp.tensordot(shares, leaf, 1, precision="highest")
        for leaf in (parts.first.coef, parts.lift)
    )
    slopes = least_squares(total(parts.rest)).coef
    apart = parts.first.coef - mean_first[None] + matvec(parts.lift - mean_lift[None], slopes)
    apart = jnp.where(is_own[None], apart, 0)
    covariance = matmul(apart.T, shares[:, None] * apart)
    setup = _Setup(is_own, is_common, coef, inverse, mean_first, mean_lift, covariance, status)
    return Separation(parts.rest, parts, setup)


def _partial(stats: Stats, own: Array, common: Array, common_coef: Array) -> Partial:
    return partial_out(keep_columns(subtract(stats, common_coef), ~common), own)


@program()
def _apply(setup: _Setup, stats: Stats) -> Separation:
    parts = _partial(stats, setup.own, setup.common, setup.common_coef)
    return Separation(parts.rest, parts, setup)


@program()
def _restore(parts: Partial, setup: _Setup, result: F) -> F:
    # Where a group's rows say nothing about an own coefficient, the other groups' mean stands in.
    open_ = jnp.where(setup.own[None, :, None] & setup.own[None, None, :], parts.first.null, 0)
    first = parts.first.coef + matvec(open_, setup.mean_first[None]) + setup.common_coef[None]
    parts = dataclasses.replace(
        parts,
        first=dataclasses.replace(parts.first, coef=first),
        lift=parts.lift + matmul(open_, setup.mean_lift[None]),
    )
    status = worst(result.status, parts.status, setup.status)
    result = dataclasses.replace(result, coef=parts.complete(result.coef), status=status)
    if not isinstance(result, Uncertainty):
        return result
    covariance = parts.complete_covariance(result.covariance, result.noise_var)
    covariance += matmul(matmul(open_, setup.own_covariance[None]), open_)
    covariance += result.noise_var[:, None, None] * setup.common_inverse[None]
    pooled = ~(setup.own | setup.common)
    unknown = jnp.where(pooled[None, :, None] & pooled[None, None, :], result.unidentified, 0)
    unknown = matmul(matmul(parts.lift, unknown), parts.lift.mT)
    return dataclasses.replace(result, covariance=covariance, unidentified=unknown)
