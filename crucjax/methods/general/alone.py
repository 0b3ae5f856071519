"""Generalized linear models: each group's own, or one for all rows."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Likelihood, Observations, first_expansion, pull_gram
from crucjax.core.stats import Stats, total
from crucjax.core.status import Status, flag, or_unbounded, worst
from crucjax.iterate.newton import Local, ascend, newton_point
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like
from crucjax.jaxutil.compile import program
from crucjax.linalg.lstsq import Solution, least_squares
from crucjax.linalg.partial_out import (
    Columns,
    Joint,
    column_mask,
    joint_least_squares,
    joint_null,
    subtract,
)


@program("as_one", "common")
def fit_alone(rows: Observations, ridge: Array, as_one: bool, common: Columns) -> Uncertainty:
    """The maximum of each group's likelihood, or of that of all rows, with its covariance.

    `ridge·‖h‖²` is added to the deviance, and is read as a prior. Without one, the `common`
    coefficients can be equal in all groups. What the groups leave open of those is as for all rows.
    """
    likelihood, count, fixed = Likelihood.of(rows), rows.count, lax.stop_gradient(rows)
    first, pulls = first_expansion(fixed), pull_gram(fixed)
    if as_one:
        likelihood, count = likelihood.as_one(), count.sum(keepdims=True)
        first, pulls = total(first), pulls.sum(0, keepdims=True)
    params = likelihood, count, ridge
    look = functools.partial(_look, common, *lax.stop_gradient(params))
    if common:  # then the groups are one problem
        pooled = fit_alone(fixed, ridge, True, ()).coef[0] * column_mask(common, rows.n_features)
        start = pooled[None] + joint_least_squares(subtract(first, pooled), common).coef
        start = start.reshape(1, -1)
    else:
        start = least_squares(first, lax.stop_gradient(ridge)).coef
    coef, settled = ascend(look, start)
    coef = newton_point(functools.partial(_update, common), params, coef.reshape(len(count), -1))

    sums = likelihood.expand(likelihood.linear(coef), count)
    last = _solve(sums, ridge, common)
    null = last.null if isinstance(last, Solution) else joint_null(sums, common)
    # No number of steps would give a separated group's coefficients a meaning.
    separated = _holds(last.inverse, pulls)
    status = worst(last.status, flag(~settled & ~separated, Status.NOT_CONVERGED))
    status = or_unbounded(status, separated)
    noise = jnp.zeros_like(count)
    return Uncertainty(coef, status, last.inverse, noise, null, family=rows.family)


def is_separated(grams: Array, pulls: Array, common: Columns) -> Bool[Array, " B"]:
    """Whether the smoothing of the targets supplies the information in some direction."""
    zero = jnp.zeros_like(grams[:, 0])
    sums = Stats(grams, zero, zero[:, 0], jnp.full_like(zero[:, 0], jnp.inf))
    return _holds(joint_least_squares(sums, common).inverse, pulls)


def _holds(inverse: Float[Array, "B d d"], pulls: Float[Array, "B d d"]) -> Bool[Array, " B"]:
    return (inverse * pulls).sum((1, 2)) > 0.1


def _solve(sums: Stats, ridge: Array | None, common: Columns) -> Solution | Joint:
    return joint_least_squares(sums, common) if common else least_squares(sums, ridge)


def _look(common: Columns, rows: Likelihood, count: Array, ridge: Array, point: Array) -> Local:
    coef = point.reshape(len(count), -1)
    each = rows.at(rows.linear(coef))
    fit, slope = rows.total(each.value), rows.total(rows.x * each.mean[None]) - ridge * coef
    gram = rows.gram(each.variance)
    gram += ridge * identity_like(gram)
    solution = _solve(Stats(gram, slope, count, count), None, common)
    rounding = 8 * eps(fit.dtype) * (jnp.abs(fit) + rows.size)
    inflation = dot(diagonal(gram), diagonal(solution.inverse))
    # Where the rows are separated, the curvature is as small as the smoothing.
    left = eps(fit.dtype) ** 0.9 + 8 * eps(fit.dtype) * rounding * inflation
    parts = fit - ridge * dot(coef, coef) / 2, rounding, dot(solution.coef, slope) - left
    value, rounding, excess = (part.sum(keepdims=True) if common else part for part in parts)
    return Local(value, rounding, solution.coef.reshape(point.shape), ~(excess > 0))


def _update(common: Columns, params: tuple[Likelihood, Array, Array], coef: Array) -> Array:
    rows, count, ridge = params
    return _solve(rows.expand(rows.linear(coef), count), ridge, common).coef
