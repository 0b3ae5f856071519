"""Least squares in two stages: fit some columns first, and the others on what they leave."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.stats import Stats, total
from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import Solution, least_squares

Columns = tuple[int, ...]


def check_columns(name: str, columns: Any, n_features: int) -> Columns:
    """Static column indices, sorted; a negative one counts from the end."""
    values = np.atleast_1d(np.asarray(columns)).tolist()
    if any(isinstance(value, bool) or not isinstance(value, int) for value in values):
        raise TypeError(f"{name} must hold the indices of columns, but got {columns!r}.")
    for value in values:
        if not -n_features <= value < n_features:
            raise ValueError(f"{name} names column {value}, but there are {n_features} features.")
    return tuple(sorted({operator.index(value) % n_features for value in values}))


def column_mask(columns: Columns, n_features: int) -> Bool[np.ndarray, " d"]:
    """True at `columns`."""
    return np.isin(np.arange(n_features), columns)


def keep_columns(stats: Stats, kept: Any) -> Stats:
    """The statistics of the same rows with the other features set to zero; `kept` broadcasts."""
    kept = jnp.broadcast_to(kept, stats.moment.shape)
    gram = jnp.where(kept[:, :, None] & kept[:, None, :], stats.gram, 0)
    return Stats(gram, jnp.where(kept, stats.moment, 0), stats.energy, stats.count)


def subtract(stats: Stats, coef: Float[Array, " d"]) -> Stats:
    """The statistics of the same rows, with `y − X·coef` for a target."""
    moment = stats.moment - matvec(stats.gram, coef[None])
    energy = stats.energy - dot(coef[None], stats.moment + moment)
    return Stats(stats.gram, moment, energy, stats.count)


def rounding_scale(stats: Stats, coef: Float[Array, " d"]) -> Float[Array, " M"]:
    """The size of the terms that cancel in `subtract`, to which its rounding is proportional."""
    return jnp.maximum(stats.energy, dot(diagonal(stats.gram), coef[None] ** 2))


@record
class Partial:
    """Each group with some columns partialled out (Frisch, Waugh and Lovell)."""

    rest: Stats  # the residuals of the target and of the other columns
    first: Solution  # the fit on the partialled columns alone
    lift: Float[Array, "M d d"]  # from a fit of `rest` to the change in all the coefficients
    status: Int[Array, ""]

    def complete(self, coef: Float[Array, "... M d"]) -> Float[Array, "... M d"]:
        """All the coefficients, given those of the other columns."""
        extra = (None,) * (coef.ndim - 2)
        return self.first.coef[extra] + matvec(self.lift[extra], coef)

    def complete_covariance(self, covariance: Array, noise_var: Array) -> Float[Array, "M d d"]:
        """The covariance of `complete(coef)`, given that of `coef`."""
        carried = matmul(matmul(self.lift, covariance), self.lift.mT)
        return carried + noise_var[:, None, None] * self.first.inverse


def partial_out(stats: Stats, columns: Any) -> Partial:
    """Regress the target and the other features on the features where `columns` is true."""
    first = least_squares(keep_columns(stats, columns))
    lift = jnp.where(
        columns[None, None], 0, identity_like(stats.gram) - matmul(first.inverse, stats.gram)
    )
    gram = matmul(matmul(lift.mT, stats.gram), lift)
    moment = matvec(lift.mT, stats.moment)
    energy = stats.energy - dot(first.coef, stats.moment)
    count = stats.count - first.rank.astype(stats.dtype)
    rest = Stats(gram, moment, jnp.maximum(energy, 0), jnp.where(count <= 0, 0, count))

    # What is left of a column that the first ones explain is rounding, and must not be fitted.
    rounding, before, after = eps(stats.dtype), diagonal(stats.gram), diagonal(gram)
    explained = after <= rounding**0.75 * before
    mattered = moment**2 > rounding**1.5 * before * stats.energy[:, None]
    doubtful = jnp.where(explained, mattered, after < 256 * rounding * before)
    status = worst(first.status, flag(doubtful, Status.ILL_CONDITIONED))
    return Partial(keep_columns(rest, ~explained), first, lift, status)


@record
class Joint:
    """Least-squares solutions that may have some coefficients in common."""

    coef: Float[Array, "B d"]
    inverse: Float[Array, "B d d"]  # each solution's covariance, for a noise variance of 1
    status: Int[Array, ""]

    def jitter(self, stats: Stats) -> Float[Array, ""]:
        """The squared change in all predictions that rounding in these solves can cause."""
        squares = diagonal(stats.gram)
        size = dot(squares, self.coef**2) * dot(squares, diagonal(self.inverse))
        return (2 * eps(stats.dtype)) ** 2 * size.sum()


def joint_least_squares(stats: Stats, common: Columns) -> Joint:
    """Minimize the total squared error, with the `common` coefficients equal in all problems."""
    if not common:
        alone = least_squares(stats)
        return Joint(alone.coef, alone.inverse, alone.status)
    parts = partial_out(stats, ~column_mask(common, stats.n_features))
    shared = least_squares(total(parts.rest))
    inverse = parts.complete_covariance(shared.inverse, jnp.ones_like(stats.count))
    return Joint(parts.complete(shared.coef), inverse, worst(parts.status, shared.status))


def joint_null(stats: Stats, common: Columns) -> Float[Array, "B d d"]:
    """For each solution of `joint_least_squares`, a matrix that spans what the rows leave open."""
    held = column_mask(common, stats.n_features)
    parts = partial_out(stats, ~held)
    shared = least_squares(total(parts.rest)).null * np.outer(held, held)[None]
    own = parts.first.null * np.outer(~held, ~held)[None]
    return own + matmul(matmul(parts.lift, shared), parts.lift.mT)
