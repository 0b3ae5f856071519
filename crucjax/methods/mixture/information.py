"""The errors of a mixture's centers and odds, from the observed information (Louis, 1982)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import diagonal, matmul, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import Columns, keep_columns
from crucjax.methods.general import membership


@record
class Covariances:
    """Of each cluster's parameters."""

    centers: Float[Array, "K d d"]
    known_centers: Float[Array, "K d d"]  # were the memberships known
    odds: Float[Array, "K q q"]  # against the first cluster
    mean: Float[Array, "d d"]  # of the centers' mean over the groups
    alive: Bool[Array, " K"]
    is_flat: Bool[Array, ""]  # whether the likelihood fails to curve downward in some direction

    def std_errors(self, covariances: Float[Array, "K n n"]) -> Float[Array, "K n"]:
        """Infinite if the likelihood is flat, as when two centers coincide; 0 for an unused one."""
        variances = diagonal(covariances)
        errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
        return jnp.where(self.alive[:, None], jnp.where(self.is_flat, jnp.inf, errors), 0)


def covariances(
    centers: Float[Array, "K d"],
    scores: Float[Array, "K M d"],
    grams: Float[Array, "K d d"],
    memberships: Float[Array, "K M"],
    priors: Float[Array, "K M"],
    traits: Float[Array, "M q"] | None,
    common: Columns,
) -> Covariances:
    """What known memberships would tell, which for the centers is `grams`, less what doubt loses.

    A group with no rows must have memberships of 0. Without `traits`, the odds are constant.
    """
    (n_clusters, n_groups, size), present = scores.shape, memberships.sum(0)
    traits = jnp.ones_like(present)[:, None] if traits is None else traits
    scores = jnp.concatenate([scores, traits[None].repeat(n_clusters, 0)], -1)
    weighted = memberships[..., None] * scores
    flat = jnp.moveaxis(weighted, 1, 0).reshape(n_groups, -1)
    missing = _blocks(matmul(weighted.mT, scores)) - matmul(flat.T, flat)

    places = np.arange(len(missing)).reshape(n_clusters, -1)
    odds, spare = places[:, size:].ravel(), (0, traits.shape[1])
    multinomial = membership.information(priors, traits, present).reshape(len(odds), -1)
    complete = _blocks(jnp.pad(grams, ((0, 0), spare, spare)))
    complete = complete.at[np.ix_(odds, odds)].set(multinomial)

    # A common coefficient is stored with the first cluster, and the largest one's odds are fixed.
    places[:, list(common)] = common
    share = jax.nn.one_hot(places.ravel(), places.size, dtype=grams.dtype)
    both = matmul(matmul(share.T[None], jnp.stack([complete - missing, complete])), share[None])
    shares = ratio(matmul(priors, present), present.sum())
    free = (diagonal(both[1]) > 0).at[jnp.asarray(places)[shares.argmax(), size:]].set(False)
    zero = jnp.zeros_like(both[:, 0])
    solved = least_squares(keep_columns(Stats(both, zero, zero[:, 0], zero[:, 0]), free[None]))
    is_flat = (solved.rank[0] < solved.rank[1]) | (free & ~(diagonal(both[0]) > 0)).any()

    def of(combinations: Array, inverse: Array = solved.inverse[0]) -> Array:
        return matmul(matmul(combinations, inverse[None]), combinations.mT)

    picks = share.reshape(n_clusters, -1, places.size)
    apart = centers[:, None] - matmul(priors.T, centers)[None]
    drift = matmul((apart * (priors * present[None])[..., None]).mT, traits[None])
    mean = shares[:, None, None] * picks[:, :size]
    mean += matmul(ratio(drift, present.sum()), picks[:, size:])
    return Covariances(
        centers=of(picks[:, :size]),
        known_centers=of(picks[:, :size], solved.inverse[1]),
        odds=of(picks[:, size:] - picks[:1, size:]),
        mean=of(mean.sum(0, keepdims=True))[0],
        alive=priors.any(1),
        is_flat=is_flat & jnp.isfinite(both).all(),
    )


def _blocks(stack: Float[Array, "K n n"]) -> Array:
    """The block-diagonal matrix of a stack."""
    count, size, _ = stack.shape
    on_diagonal = jnp.eye(count, dtype=bool)[:, None, :, None]
    return jnp.where(on_diagonal, stack[:, :, None, :], 0).reshape(count * size, -1)
