"""Standard errors of centers, from the observed information (Louis, 1982)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import diagonal, matmul
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import Columns, keep_columns
from crucjax.methods.mixed.basis import basis_for
from crucjax.methods.mixed.posterior import Belief, times
from crucjax.methods.mixed.sqrt_stats import Reduced


def center_std_error(
    rows: Reduced, model: Population, belief: Belief, common: Columns, grams: Array
) -> Float[Array, "K d"]:
    """What known memberships would tell about the centers, less what not knowing them loses.

    `grams` holds the former, for each cluster, in the basis of `basis_for`.
    The parameters are each cluster's center and log-odds. Where the likelihood is not curved
    downward in all of them, as when two centers coincide, the errors are infinite.
    """
    (n_clusters, size), basis = model.centers.shape, basis_for(rows, model)
    sums = belief.marginal.sums(basis.matrix)
    memberships = jnp.where((rows.count != 0)[None], belief.memberships, 0)
    shifts = basis.coordinates(model.centers - rows.origin[None])
    scores = sums.moment[None] - jnp.moveaxis(matmul(sums.gram, shifts.T[None]), -1, 0)
    scores = jnp.pad(scores, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    weighted = memberships[..., None] * scores
    flat = jnp.moveaxis(weighted, 1, 0).reshape(sums.n_groups, -1)
    missing = _blocks(matmul(weighted.mT, scores)) - matmul(flat.T, flat)

    shares, odds = model.proportions, np.arange(n_clusters) * (size + 1) + size
    complete = _blocks(jnp.pad(grams, ((0, 0), (0, 1), (0, 1))))
    multinomial = memberships.sum() * (jnp.diag(shares) - jnp.outer(shares, shares))
    complete = complete.at[np.ix_(odds, odds)].set(multinomial)

    # A common coefficient is stored with the first cluster, and the largest one's odds are fixed.
    places = np.arange(len(complete)).reshape(n_clusters, size + 1)
    places[:, list(common)] = common
    share = jax.nn.one_hot(places.ravel(), places.size, dtype=shares.dtype)
    information = matmul(
        matmul(share.T[None], jnp.stack([complete - missing, complete])), share[None]
    )
    free = (diagonal(information[1]) > 0).at[jnp.asarray(odds)[shares.argmax()]].set(False)
    zero = jnp.zeros_like(information[:, 0])
    both = least_squares(keep_columns(Stats(information, zero, zero[:, 0], zero[:, 0]), free[None]))

    blocks = both.inverse[0][places[:, :size, None], places[:, None, :size]]
    variances = diagonal(times(times(blocks, basis.matrix.T).mT, basis.matrix.T))
    flat_or_worse = (both.rank[0] < both.rank[1]) | (free & ~(diagonal(information[0]) > 0)).any()
    flat_or_worse &= jnp.isfinite(information).all()
    errors = jnp.where(flat_or_worse, jnp.inf, jnp.sqrt(variances))
    return jnp.where((shares != 0)[:, None], errors, 0)


def _blocks(stack: Float[Array, "K n n"]) -> Array:
    """The block-diagonal matrix of a stack."""
    count, size, _ = stack.shape
    on_diagonal = jnp.eye(count, dtype=bool)[:, None, :, None]
    return jnp.where(on_diagonal, stack[:, :, None, :], 0).reshape(count * size, -1)
