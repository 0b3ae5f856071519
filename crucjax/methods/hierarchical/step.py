"""One step of the iteration, and the model's evidence.

A scale's step is the ratio of the variance that was seen to the number of coefficients, or rows,
that in effect measured it (MacKay, 1992). That goes much faster than EM.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.iterate.squarem import Point
from crucjax.jaxutil.arrays import diagonal, dot, eps, inner, matmul, matvec, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.methods.hierarchical.covariance import Evidence, move_factor
from crucjax.methods.hierarchical.noise import Residuals, move_noise, scale_cost
from crucjax.methods.hierarchical.posterior import (
    Model,
    Posterior,
    Rows,
    believe,
    coefficients,
    variance_of,
)
from crucjax.methods.hierarchical.problem import TAIL_FREEDOM, Groups
from crucjax.methods.hierarchical.state import FIRST_PENALIZED, MEAN, Local, Shared, State

# Keeps a prior's variance from reaching 0, where it would have no derivative.
_FAINT = 0.1


@record
class Findings:
    """What one pass says about each group."""

    residuals: Residuals
    log_weight: Float[Array, " M"]
    coef: Float[Array, "M D"]
    memberships: Float[Array, "M K"]

    def local(self, dispersion: Array, noise_change: Array | float = 1.0) -> Local:
        """The groups' next values, once the typical variance has changed by this factor."""
        residuals = dataclasses.replace(self.residuals, error=self.residuals.error / noise_change)
        return Local(residuals.infer(dispersion)[0], self.log_weight, roots_of(self.memberships))


def roots_of(memberships: Array) -> Array:
    """Square roots, with a derivative at 0."""
    return jnp.where(memberships == 0, 0, jnp.sqrt(jnp.where(memberships == 0, 1, memberships)))


@record
class Totals:
    """And its sums over groups. The first two are parts of the log-evidence."""

    of_noise: Float[Array, ""]
    of_rows: Float[Array, ""]
    members: Evidence
    toll: Float[Array, ""]  # what the members' weights add to the noise's squared error
    signal: Float[Array, ""]  # the target's square in units of the noise, which sets rounding
    leverage: Float[Array, ""]  # the same for the terms of the mean prediction
    cancelled: Float[Array, ""]  # and the part of it that the shared columns take out of `rest`


def examine(model: Model, rows: Rows, found: Posterior) -> tuple[Findings, Totals]:
    """Split each group's residual between its deviation and its noise."""
    belief, local, groups = believe(rows, found), rows.local, rows.groups
    loadings, size = rows.whitening.loadings, groups.context.shape[1]
    unsure = variance_of(rows.design, found, belief)
    deviation = matvec(loadings.mT, belief.residual)
    overlaps = matmul(loadings, loadings.mT)
    hidden, revealed = matmul(unsure, loadings), matmul(overlaps, loadings)
    by_column = (loadings**2).sum(1)
    n_own, in_doubt = by_column.sum(1), inner(loadings, hidden)

    shared = slice(size, size + groups.rest.shape[1] - 1)
    coef = jnp.append(found.mean[shared], -1)
    squares = jnp.outer(coef, coef) + jnp.pad(found.covariance[shared, shared], (0, 1))
    rest = matmul(groups.rest.reshape(len(n_own), -1), squares.ravel())
    rest = rows.precision * jnp.maximum(rest, eps(rest.dtype) * groups.rest[:, -1, -1])
    misfit, doubt = matvec(rows.whitening.matrix.mT, belief.residual), diagonal(unsure).sum(1)
    error = dot(misfit, misfit) + jnp.maximum(doubt - in_doubt, 0) + rest
    freedom = jnp.maximum(groups.count - n_own, 0)

    length = (dot(deviation, deviation) + jnp.maximum(in_doubt, 0)) * jnp.exp(-local.log_weight)
    log_weight = jnp.log((TAIL_FREEDOM + n_own) / (TAIL_FREEDOM + length))
    residuals = Residuals(
        rows.present * error * jnp.exp(-local.log_precision), freedom, groups.count - groups.rank
    )

    def together(left: Array, right: Array) -> Array:
        return matmul(left.reshape(-1, size).T, right.reshape(-1, size))

    dispersion, weights = model.shared.dispersion, belief.memberships
    of_noise = groups.count * jnp.log(rows.precision * model.frame.factors[-1] ** 2 / (2 * jnp.pi))
    of_noise += 2 * (residuals.infer(dispersion)[2] - residuals.log_likelihood(local.log_precision))
    odds = jnp.where(weights == 0, 1, ratio(found.proportions[None], weights))
    cost = dot(belief.residual, belief.residual) + doubt + rest + rows.whitening.logdet
    information = inner(loadings, revealed)
    cost += scale_cost(local.log_weight, 1 / TAIL_FREEDOM, information)
    # That cost grows with Σ over the noise. Left out of their steps, it would let Σ take the noise.
    growth = 2 * TAIL_FREEDOM / (TAIL_FREEDOM + information) ** 2
    toll = growth[:, None, None] * matmul(overlaps, loadings - revealed)
    gradient = together(deviation, deviation) + together(loadings, hidden - loadings - toll)
    members = Evidence(gradient, together(loadings, revealed), together(by_column, by_column))
    return Findings(
        residuals, log_weight, coefficients(model, rows, found, belief), weights
    ), Totals(
        of_noise=dot(rows.present, of_noise) / 2,
        of_rows=dot(rows.present, dot(weights, jnp.log(odds)) - cost / 2),
        members=members,
        toll=inner(loadings, toll).sum(),
        signal=dot(rows.precision, (groups.rows[..., -1] ** 2).sum(1)),
        leverage=dot(
            rows.precision, matmul((groups.rows[..., :size] ** 2).sum(1), found.mean[:size] ** 2)
        ),
        cancelled=ratio(rows.precision * groups.rest[:, -1, -1], error + 1).sum(),
    )


def partition_prior(proportions: Float[Array, " K"], n_groups: Array) -> Float[Array, ""]:
    """The log-prior of K, which goes as 1/K², and the Occam factor of uniform proportions.

    The clusters could be numbered in K! ways, and each of those is an optimum as good.
    """
    alive = proportions != 0
    numbers = jnp.arange(1, len(alive) + 1, dtype=proportions.dtype)
    n_clusters, n_groups = alive.sum(dtype=numbers.dtype), jnp.maximum(n_groups, 1)
    ways = jnp.log(numbers * (numbers + 1) / (n_groups + numbers))
    widths = jnp.log(2 * jnp.pi * jnp.where(alive, proportions * n_groups, 1))
    occam = (jnp.where(alive, widths, 0).sum() - jnp.log(2 * jnp.pi * n_groups)) / 2
    return occam + jnp.where(numbers < n_clusters, ways, 0).sum() - 2 * jnp.log(n_clusters)


def _move_priors(model: Model, found: Posterior) -> tuple[Array, Array]:
    """The next log-variances, and how many coefficients each prior leaves free."""
    old, signal = model.shared.log_priors, model.scales.signal
    variances, priors, numbers = model.prior_variances, model.priors, jnp.arange(len(old))
    squares = matmul(priors, found.mean**2 / variances)
    n_free = matmul(priors, jnp.maximum(1 - diagonal(found.covariance) / variances, 0))
    # The mean's prior imagines one more coefficient, with its share of the target's variance.
    imagined = signal / jnp.maximum(priors[MEAN].sum(), 1)
    of_mean = (squares + imagined * jnp.exp(-old)) / (n_free + 1)
    # A penalized block pays for one coefficient more than it uses, so chance alone earns it none.
    price = jnp.where(numbers >= FIRST_PENALIZED, 1 + jnp.exp(old) / signal, jnp.exp(old))
    change = jnp.where(numbers == MEAN, of_mean, (squares + _FAINT) / (n_free + price))
    return old + jnp.log(change), n_free


def conclude(
    model: Model, groups: Groups, local: Local, found: Posterior, seen: Findings, totals: Totals
) -> tuple[Point[State], Array]:
    """The next state, with minus the present one's log-evidence; and the relative change."""
    old, n_groups = model.shared, (groups.count != 0).sum(dtype=groups.count.dtype)
    log_pivots, slants, length, occam = move_factor(model, totals.members)
    share = jnp.exp(old.log_noise) / model.scales.signal
    noise_change, log_dispersion = move_noise(
        seen.residuals, old.log_dispersion, share, totals.toll
    )
    log_priors, n_free = _move_priors(model, found)
    shared = Shared(
        log_pivots, slants, old.log_noise + jnp.log(noise_change), log_dispersion, log_priors
    )
    following = seen.local(shared.dispersion, noise_change)

    evidence = totals.of_noise + totals.of_rows - found.divergence + occam
    evidence += partition_prior(found.proportions, n_groups) - jnp.log1p(n_free).sum() / 2

    # Logarithms and memberships, as a root mean square, less what rounding can cause.
    moves = (following.log_precision - local.log_precision) ** 2
    moves += (following.log_weight - local.log_weight) ** 2
    moves += ((following.memberships - local.memberships) ** 2).sum(1)
    moved = ratio(jnp.where(groups.count != 0, moves, 0).sum(), n_groups) + length**2
    moved += jnp.log(noise_change) ** 2 + dot(
        n_free / (n_free + 1), (log_priors - old.log_priors) ** 2
    )
    rounding = eps(moved.dtype)
    blur = jnp.sqrt(ratio(totals.signal, n_groups) * found.inflation) + ratio(
        totals.cancelled, n_groups
    )
    # A far-out row blurs its own group alone, and must not excuse the others from converging.
    blur += jnp.minimum(jnp.sqrt(ratio(totals.leverage, n_groups)), 1e-4 / rounding)
    change = jnp.maximum(jnp.sqrt(moved) - 4 * rounding * (blur + found.inflation + 8), 0)
    size = jnp.abs(totals.of_noise) + jnp.abs(totals.of_rows)
    return Point(State.of(shared, following), -evidence, 8 * rounding * size, jnp.int32(0)), change
