"""The E-step of `mixed`, reduced to sums over groups, so that huge data can go through in parts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import dot, matmul
from crucjax.jaxutil.batching import sum_parts_if_huge
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.partial_out import keep_columns
from crucjax.methods.mixed.posterior import Belief, believe, expected_errors
from crucjax.methods.mixed.sqrt_stats import Reduced


@record
class Tally:
    """All that the M-step needs, beside each group's expected squared error."""

    pooled: Stats  # for each cluster, the sums of generalized least squares
    columns: Float[Array, "K d"]  # the weight of its groups that have each feature
    sizes: Float[Array, " K"]  # and of those that have rows
    scatter: Float[Array, "d d"]
    log_likelihood: Float[Array, ""]
    magnitude: Float[Array, ""]  # of the terms of the log-likelihood, for its rounding
    blur: Float[Array, ""]  # Σ rank·conditioning², for the rounding of a step

    @property
    def clusters(self) -> Stats:
        """`pooled`, less the rounding in features that none of a cluster's groups has."""
        return keep_columns(self.pooled, self.columns != 0)


def tally(
    rows: Reduced, population: Population, log_ratios: Float[Array, " M"]
) -> tuple[Float[Array, " M"], Tally]:
    """Each group's expected squared error, and the sums. A group's σ² is `exp(log_ratio)·σ²`."""
    return _in_parts(_tally, rows, population, log_ratios)


def outcome(
    rows: Reduced, population: Population, log_ratios: Float[Array, " M"]
) -> tuple[Float[Array, "M d"], Float[Array, "M K"], Float[Array, ""]]:
    """The posterior means, the memberships and the log-likelihood."""
    (coef, memberships), log_likelihood = _in_parts(_outcome, rows, population, log_ratios)
    return coef, memberships, log_likelihood


def _in_parts(
    read: Callable[[Reduced, Population, Belief], Any],
    rows: Reduced,
    population: Population,
    log_ratios: Array,
) -> Any:
    def one_part(shared: tuple[Population, Array], groups: tuple[Array, ...]) -> Any:
        (population, origin), (log_ratios, *fields) = shared, groups
        rows = Reduced(*fields, origin)  # type: ignore[call-arg]
        variances = population.noise_var * jnp.exp(log_ratios)
        return read(rows, population, believe(rows, population, variances))

    groups = log_ratios, rows.root, rows.target, rows.rss, rows.count, rows.rank, rows.has_column
    return sum_parts_if_huge(one_part, (population, rows.origin), groups)


def _outcome(rows: Reduced, population: Population, belief: Belief) -> Any:
    return (belief.coef, belief.memberships.T), belief.log_likelihood


def _tally(rows: Reduced, population: Population, belief: Belief) -> tuple[Array, Tally]:
    marginal, memberships = belief.marginal, belief.memberships
    errors, scatter = expected_errors(rows, belief, population.centers - rows.origin[None])
    size = marginal.stats.energy + marginal.conditioning + jnp.abs(marginal.constant)
    return errors, Tally(
        pooled=marginal.pool(memberships),
        columns=matmul(memberships, rows.has_column.astype(errors.dtype)),
        sizes=matmul(memberships, (rows.count != 0).astype(errors.dtype)),
        scatter=scatter,
        log_likelihood=belief.log_likelihood,
        magnitude=size.sum(),
        blur=dot(rows.rank, marginal.conditioning**2),
    )
