"""Standard errors of the centers of a `Population`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.jaxutil.arrays import matmul
from crucjax.linalg.partial_out import Columns
from crucjax.methods.mixed.basis import basis_for
from crucjax.methods.mixed.posterior import Belief, times
from crucjax.methods.mixed.sqrt_stats import Reduced
from crucjax.methods.mixture.information import covariances


def center_std_error(
    rows: Reduced, model: Population, belief: Belief, common: Columns, grams: Array
) -> Float[Array, "K d"]:
    """What known memberships would tell about the centers, less what not knowing them loses.

    `grams` holds the former, for each cluster, in the basis of `basis_for`.
    The parameters are each cluster's center and log-odds. Where the likelihood is not curved
    downward in all of them, as when two centers coincide, the errors are infinite.
    """
    basis = basis_for(rows, model)
    sums = belief.marginal.sums(basis.matrix)
    memberships = jnp.where((rows.count != 0)[None], belief.memberships, 0)
    shifts = basis.coordinates(model.centers - rows.origin[None])
    scores = sums.moment[None] - jnp.moveaxis(matmul(sums.gram, shifts.T[None]), -1, 0)
    priors = jnp.broadcast_to(model.proportions[:, None], memberships.shape)
    found = covariances(shifts, scores, grams, memberships, priors, None, common)
    return found.std_errors(times(times(found.centers, basis.matrix.T).mT, basis.matrix.T))
