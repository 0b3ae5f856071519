"""Moves of one group to another cluster, after which all centers are fitted anew.

The alternation of `kmeans` ignores that a group pulls its center toward itself, and so stalls
where such a move still gains.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, eps, identity_like, matmul, matvec, ratio
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.packed import fold
from crucjax.linalg.partial_out import Joint, column_mask, partial_out
from crucjax.linalg.top_k import largest_of_all
from crucjax.methods.mixture.excess_error import Packed

# Moves that are solved together.
_AT_ONCE = 16


def transfer(
    data: Packed,
    labels: Int[Array, " M"],
    excess: Float[Array, "K M"],
    pooled: Float[Array, "K sums"],
    fit: Joint,
    active: Bool[Array, " K"],
    thorough: Array,
) -> Float[Array, "K d"]:
    """The centers after a move that lowers the error, or else those of `fit`.

    A bound rules out most moves. The likeliest of the others are solved; and if `thorough`, all of
    them, until one gains.
    """
    slots, least = jnp.arange(len(active))[:, None], data.floor / 4
    own, excess = slots == labels[None], jnp.maximum(excess, 0)
    here = jnp.where(own, excess, 0).sum(0)
    ruled_out = _most_gain(data, own, excess, pooled, fit, active) <= least
    possible = ~ruled_out & active[:, None] & ~own & data.present[None]

    # Hartigan's gain, which is exact if all groups have one design.
    rows, sizes = data.table[-1], pooled[:, -1]
    relief = here * ratio(sizes[labels], sizes[labels] - rows)
    promise = relief[None] - excess * ratio(sizes[:, None], sizes[:, None] + rows[None])
    promise = jnp.where(possible, promise / data.spread, -jnp.inf).astype(jnp.float32)
    errors = dot(data.terms(fit.coef), pooled)

    def try_likeliest(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        promise = carry[0]
        highest, targets = promise.max(0), promise.argmax(0)
        movers = largest_of_all(highest, min(_AT_ONCE, len(labels)))
        centers, after = _refit(
            data, pooled, data.table[:, movers].T, labels[movers], targets[movers]
        )
        gains = (errors[None] - after).sum(1)
        gains = jnp.where(jnp.isfinite(gains + highest[movers]), gains, 0)
        found = gains.max() > least
        tried = (jnp.arange(len(labels))[None] == movers[:, None]).any(0)
        promise = jnp.where(tried[None] & (slots == targets[None]), -jnp.inf, promise)
        going = thorough & ~found & (promise > -jnp.inf).any()
        return promise, jnp.where(found, centers[gains.argmax()], fit.coef), going

    start: tuple[Array, ...] = promise, fit.coef, possible.any()
    return loops.while_loop(lambda carry: carry[2], try_likeliest, start)[1]


def _most_gain(
    data: Packed, own: Array, excess: Array, pooled: Array, fit: Joint, active: Array
) -> Float[Array, "K M"]:
    """A bound on the gain of each move.

    A change of the centers that costs the present clusters t² changes a group's residuals under
    one of them by at most `t·√leverage`. The bound is the most that any t could then gain.
    """
    weights = fold(fit.inverse * (2 - identity_like(fit.inverse)))
    weights = jnp.pad(weights, ((0, 0), (0, len(data.table) - weights.shape[1])))
    leverages = jnp.maximum(matmul(weights, data.table), 0)
    here, at_home = (jnp.where(own, part, 0).sum(0)[None] for part in (excess, leverages))
    pull = jnp.sqrt(at_home * here) + jnp.sqrt(leverages * excess)
    # A center that its rows leave open can change at no cost.
    size = active.sum(dtype=jnp.int32)
    pinned = (weights * pooled).sum() + 0.5 > (data.dimensions.of(size) - size).astype(pull.dtype)
    return jnp.where(pinned & (at_home < 1), here - excess + pull**2 / (1 - at_home), jnp.inf)


def _refit(
    data: Packed, pooled: Array, moved: Float[Array, "T sums"], sources: Array, targets: Array
) -> tuple[Float[Array, "T K d"], Float[Array, "T K"]]:
    """After each move, the clusters' centers and their excess errors."""
    left = pooled[sources] - moved
    left = jnp.where(jnp.abs(left) <= 8 * eps(left.dtype) * jnp.abs(moved), 0, left)
    sums = jnp.concatenate([pooled, left, pooled[targets] + moved])
    # Where in `sums` each move finds each of its clusters.
    slots, first = jnp.arange(len(pooled))[None], len(pooled) + jnp.arange(len(moved))[:, None]
    places = jnp.where(slots == sources[:, None], first, slots)
    places = jnp.where(slots == targets[:, None], first + len(moved), places)

    if data.common:
        parts = partial_out(data.unpack(sums), ~column_mask(data.common, len(data.origin)))
        shared = least_squares(jax.tree.map(lambda leaf: leaf[places].sum(1), parts.rest))
        centers = parts.first.coef[places] + matvec(parts.lift[places], shared.coef[:, None])
        terms = data.terms(centers.reshape(places.size, -1)).reshape(*places.shape, -1)
        errors = dot(terms, sums[places])
        doubtful = parts.first.doubtful[places] | shared.doubtful[:, None]
    else:
        alone = least_squares(data.unpack(sums))
        centers, errors = alone.coef[places], dot(data.terms(alone.coef), sums)[places]
        doubtful = alone.doubtful[places] & (places != slots)
    return centers, jnp.where(doubtful, jnp.inf, errors)
