"""Information criteria, with parameters counted by rank."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.stats import Stats, feature_norms
from crucjax.jaxutil.pytrees import join, record
from crucjax.linalg.partial_out import Columns, column_mask, keep_columns


@record
class Dimensions:
    """How many coefficients the data can tell apart."""

    clustered: Int[Array, ""]
    common: Int[Array, ""]  # beyond what the clustered columns already span
    variances: Int[Array, ""]  # of a diagonal Σ: a duplicated column adds none

    def of(self, n_clusters: Array) -> Int[Array, ""]:
        """The parameters of a mixture: centers, proportions, and one noise variance."""
        return n_clusters.astype(jnp.int32) * (self.clustered + 1) + self.common


def rank_problems(whole: Stats, common: Columns) -> Stats:
    """Three problems made from all rows together, whose ranks `dimensions` reads."""
    clustered = keep_columns(whole, ~column_mask(common, whole.n_features))
    norms = feature_norms(whole)
    # Variances act through the products x_j·x_j', whose Gram matrix is the elementwise square.
    squares = (clustered.gram / norms[None, :, None] / norms[None, None, :]) ** 2
    return join(Stats(squares, 0 * whole.moment, whole.energy, whole.count), clustered, whole)


def dimensions(ranks: Int[Array, " 3"]) -> Dimensions:
    """The counts that the ranks of `rank_problems` give."""
    variances, clustered, whole = ranks
    return Dimensions(clustered, whole - clustered, variances)


def bic(log_likelihood: Array, n_parameters: Array, present: Bool[Array, " M"]) -> Array:
    """BIC on the number of groups, since whole groups are what the mixture draws."""
    n_groups = jnp.maximum(present.sum(), 1).astype(log_likelihood.dtype)
    return n_parameters.astype(log_likelihood.dtype) * jnp.log(n_groups) - 2 * log_likelihood


def criteria(
    log_likelihood: Array, n_parameters: Array, memberships: Float[Array, "K M"], present: Array
) -> dict[str, Any]:
    """The fields of a fit that compare models."""
    uncertain = jnp.where(present[None] & (memberships != 0), memberships, 1)
    return {
        "n_parameters": n_parameters,
        "aic": 2 * (n_parameters.astype(log_likelihood.dtype) - log_likelihood),
        "bic": bic(log_likelihood, n_parameters, present),
        "icl": bic(log_likelihood, n_parameters, present)
        - 2 * (uncertain * jnp.log(uncertain)).sum(),
    }
