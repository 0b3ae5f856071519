"""Each group's odds of each cluster, as a multinomial logit on the group's own columns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import diagonal, eps, matmul, ratio
from crucjax.linalg.partial_out import keep_columns

# So many groups' worth of weight is spread evenly over the clusters. It keeps the odds finite where
# the columns separate the clusters, and moves no other fit by a visible amount.
_PRIOR = 1e-4
# If it supplies this share of the information in some direction, it made the optimum.
HELD = 0.01


def check_membership(membership: Any, n_groups: int, dtype: jnp.dtype) -> Any:
    """The caller's columns, as (M, q)."""
    if membership is None:
        return None
    values = checks.array("membership", membership)
    values = values[:, None] if values.ndim == 1 else values
    checks.shape("membership", values, (n_groups, None), "(groups, columns)")
    if checks.is_readable(values) and len(bad := np.argwhere(~np.isfinite(jax.device_get(values)))):
        raise ValueError(f"membership must be finite, but membership{bad[0].tolist()} is not.")
    return values.astype(dtype)


def standardizer(columns: Float[Array, "M q"], present: Array) -> Float[Array, "q+1 q+1"]:
    """The matrix that centers and scales rows of (1, columns). A constant column becomes 0."""
    columns = lax.stop_gradient(columns)
    shares = ratio(present.astype(columns.dtype), present.sum(dtype=columns.dtype))
    mean = matmul(shares, columns)
    spread = jnp.sqrt(matmul(shares, (columns - mean[None]) ** 2))
    scale = ratio(1, jnp.where(spread <= 16 * eps(mean.dtype) * jnp.abs(mean), 0, spread))
    return jnp.diag(jnp.append(jnp.ones_like(mean, shape=1), scale)).at[0, 1:].set(-mean * scale)


def standardize(columns: Float[Array, "M q"], matrix: Array) -> Float[Array, "M q+1"]:
    """The traits: a 1, and then the columns, centered and scaled."""
    return jnp.pad(columns, ((0, 0), (1, 0))) * diagonal(matrix)[None] + matrix[:1]


def log_priors(odds: Float[Array, "K q"], traits: Array, alive: Array) -> Float[Array, "K M"]:
    """The log of each cluster's probability for each group; 0 for a cluster that takes no part."""
    logits = jnp.where(alive[:, None], matmul(odds, traits.T), -jnp.inf)
    return jnp.where(alive[:, None], logits - jax.nn.logsumexp(logits, 0, keepdims=True), 0)


def prior_weights(alive: Array, present: Bool[Array, " M"], dtype: Any) -> Float[Array, "K M"]:
    """What the guard adds to the memberships."""
    cells = (alive[:, None] & present[None]).astype(dtype)
    return ratio(max(_PRIOR, 1000 * eps(dtype)) * cells, cells.sum())


def information(
    priors: Float[Array, "K M"], traits: Array, weights: Array
) -> Float[Array, "K q K q"]:
    """About the odds, were the memberships known. `weights` are those of the groups."""
    (n_clusters, _), size = priors.shape, traits.shape[1]
    spread = priors[..., None] * traits[None]
    own = matmul(spread.mT, (weights[:, None] * traits)[None].repeat(n_clusters, 0))
    flat = jnp.moveaxis(spread, 1, 0).reshape(len(traits), -1)
    shared = matmul(flat.T, weights[:, None] * flat).reshape(n_clusters, size, n_clusters, size)
    same = jnp.eye(n_clusters, dtype=bool)[:, None, :, None]
    return jnp.where(same, own[:, :, None, :], 0) - shared


def newton_sums(priors: Float[Array, "K M"], traits: Array, targets: Float[Array, "K M"]) -> Stats:
    """The sums whose least squares is Newton's step. The largest cluster's odds stay fixed."""
    weights, sizes = targets.sum(0), lax.stop_gradient(targets.sum(1))
    score = matmul(targets - priors * weights[None], traits).reshape(1, -1)
    gram = lax.stop_gradient(information(priors, traits, weights)).reshape(1, score.size, -1)
    free = ((jnp.arange(len(sizes)) != sizes.argmax()) & (sizes != 0)).repeat(traits.shape[1])
    return keep_columns(Stats(gram, score, 0 * sizes[:1], sizes.sum(keepdims=True)), free[None])
