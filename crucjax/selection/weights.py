"""How `auto` weighs its models.

BIC is right when one of the models is true, and when groups barely differ. On real tables none is
true: BIC then grows certain about features of the data that do not help to predict, and a blend of
random-slopes models beats the one that it picks. So BIC is trusted only so far.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixture.criteria import Dimensions

# The models with one cluster, as (form of Σ, a noise variance for each group). They come first.
ONE_CLUSTER = [(Covariance.NONE, False)] + [
    (form, group_noise)
    for form in (Covariance.SCALAR, Covariance.DIAGONAL, Covariance.FULL)
    for group_noise in (False, True)
]

# The BIC by which groups must differ for the blend to count as much as BIC's own weights.
_CLEAR_EVIDENCE = 50
# The blend's share for a scalar Σ, and the most that it gives to a noise variance for each group.
_SCALAR_SHARE = 0.1
_GROUP_NOISE_SHARE = 1 / 3
# Clusters start at these odds, and their evidence counts as that of this many average groups.
_CLUSTER_ODDS = 0.1
_TRUSTED_GROUPS = 10
# A model with less weight is left out.
_NEGLIGIBLE = 1e-3


def model_weights(
    scores: Float[Array, " models"], dimensions: Dimensions, n_groups: Array
) -> Float[Array, " models"]:
    """From the BICs of `ONE_CLUSTER` and then of the clustered models, infinite if not fitted."""
    # A finite stand-in for infinity keeps every difference, and its gradient, a number.
    fitted = jnp.isfinite(scores)
    scores = jnp.where(
        fitted, scores, lax.stop_gradient(scores).max(where=fitted, initial=-jnp.inf) + 1e6
    )
    one, many = scores[: len(ONE_CLUSTER)], scores[len(ONE_CLUSTER) :]
    n_groups = jnp.maximum(n_groups, 1).astype(scores.dtype)

    shared, by_group = one[1::2].min(), one[2::2].min()
    evidence = jnp.maximum(one[0] - shared, 0)
    trust = _CLEAR_EVIDENCE / (_CLEAR_EVIDENCE + evidence)
    group_noise = _GROUP_NOISE_SHARE * jax.nn.sigmoid((shared - by_group) / 2)
    # A full Σ gets more as the groups come to outnumber its entries.
    full = n_groups / (
        n_groups + (dimensions.clustered * (dimensions.clustered + 1)).astype(scores.dtype)
    )
    forms = jnp.stack(
        [jnp.full_like(full, _SCALAR_SHARE), *(1 - _SCALAR_SHARE) * jnp.stack([1 - full, full])]
    )
    blend = jnp.pad(jnp.outer(forms, jnp.stack([1 - group_noise, group_noise])).ravel(), (1, 0))
    within_one = trust * jax.nn.softmax(-one / 2) + (1 - trust) * blend

    log_odds = (one.min() - many.min()) / 2
    tempered = log_odds * jnp.minimum(_TRUSTED_GROUPS / n_groups, 1) + jnp.log(_CLUSTER_ODDS)
    clustered = jax.nn.sigmoid(jnp.minimum(log_odds, tempered))
    weights = jnp.concatenate([(1 - clustered) * within_one, clustered * jax.nn.softmax(-many / 2)])
    weights = jnp.where(~fitted | (weights < _NEGLIGIBLE), 0, weights)
    return weights / weights.sum()
