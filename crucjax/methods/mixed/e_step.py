"""The E-step of `mixed`, cut down to what the M-step reads, so that huge data can go in parts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import dot, matmul
from crucjax.jaxutil.batching import sum_parts_if_huge
from crucjax.jaxutil.pytrees import record
from crucjax.methods.mixed.basis import Basis
from crucjax.methods.mixed.posterior import Belief, believe, expected_errors, pool, posterior_means
from crucjax.methods.mixed.scores import EachScore
from crucjax.methods.mixed.sqrt_stats import Reduced


@record
class Groups:
    """What the M-step needs of each group."""

    sums: Stats  # of generalized least squares, in the basis
    memberships: Float[Array, "M K"]
    errors: Float[Array, " M"]  # the expected squared error

    def scores(self, centers: Float[Array, "K d"], information: Array) -> EachScore:
        """What the groups say about Σ at these centers."""
        return EachScore(self.sums.gram, self.sums.moment, centers, self.memberships)


@record
class Tally:
    """What the M-step needs of all groups together."""

    clusters: Stats  # the groups' sums, weighted by their memberships
    sizes: Float[Array, " K"]  # the weight of each cluster's groups that have rows
    log_likelihood: Float[Array, ""]
    magnitude: Float[Array, ""]  # of the terms of the log-likelihood, for its rounding
    blur: Float[Array, ""]  # Σ rank·conditioning², for the rounding of a step


def tally(
    rows: Reduced, population: Population, log_ratios: Float[Array, " M"], basis: Basis
) -> tuple[Groups, Tally]:
    """The E-step. A group's σ² is `exp(log_ratio)·σ²`."""
    return _in_parts(_tally, rows, population, log_ratios, basis)


def outcome(
    rows: Reduced, population: Population, log_ratios: Float[Array, " M"]
) -> tuple[Float[Array, "M d"], Float[Array, "M K"], Float[Array, ""]]:
    """The posterior means, the memberships and the log-likelihood."""
    (coef, memberships), log_likelihood = _in_parts(_outcome, rows, population, log_ratios)
    return coef, memberships, log_likelihood


def _in_parts(
    read: Callable[..., Any], rows: Reduced, population: Population, log_ratios: Array, *more: Any
) -> Any:
    def one_part(shared: tuple[Any, ...], groups: tuple[Array, ...]) -> Any:
        (population, origin, norms, *more), (log_ratios, *fields) = shared, groups
        rows = Reduced(*fields, origin, norms)  # type: ignore[call-arg]
        variances = population.noise_var * jnp.exp(log_ratios)
        return read(rows, population, believe(rows, population, variances), *more)

    groups = log_ratios, rows.root, rows.target, rows.rss, rows.count, rows.rank, rows.has_column
    return sum_parts_if_huge(one_part, (population, rows.origin, rows.typical_norms, *more), groups)


def _outcome(rows: Reduced, population: Population, belief: Belief) -> Any:
    return (posterior_means(rows, population, belief), belief.memberships.T), belief.log_likelihood


def _tally(
    rows: Reduced, population: Population, belief: Belief, basis: Basis
) -> tuple[Groups, Tally]:
    marginal, memberships = belief.marginal, belief.memberships
    sums = marginal.sums(basis.matrix)
    reach = marginal.conditioning + jnp.abs(marginal.target).sum(1)
    size = reach * (1 + jnp.abs(belief.mean_residuals).sum(1)) + jnp.abs(marginal.constant)
    return Groups(sums, memberships.T, expected_errors(rows, belief)), Tally(
        clusters=pool(rows, sums, memberships, basis),
        sizes=matmul(memberships, (rows.count != 0).astype(size.dtype)),
        log_likelihood=belief.log_likelihood,
        magnitude=jnp.where(rows.count != 0, size, 0).sum(),
        blur=dot(rows.rank, marginal.conditioning**2),
    )
