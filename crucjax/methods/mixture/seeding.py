"""New centers from the groups' own estimates, by greedy k-means++ on excess squared error."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from crucjax.jaxutil import loops
from crucjax.jaxutil.batching import map_blocks
from crucjax.jaxutil.sharding import n_shards
from crucjax.methods.mixture.excess_error import Packed

# Groups tried as each new center.
CANDIDATES = 8
# Starts are seeded side by side, in one pass over the sums, while their scores are this few.
_SCORES_AT_ONCE = 2**22


def seed(
    data: Packed, draws: Float[Array, "starts K candidates"], n_active: Array, greedy: bool
) -> tuple[Float[Array, "starts K d"], Float[Array, " starts"]]:
    """The first `n_active` centers of each start, and the total excess error that they leave."""
    n_groups, size = data.own.shape

    def one_start(draws: Array) -> tuple[Array, Array]:
        def add_center(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            center, excess = place(data, carry[1], draws[slot], greedy)
            return carry[0].at[slot].set(center), excess

        nothing = jnp.zeros((len(draws), size), draws.dtype), jnp.full_like(data.own[:, 0], jnp.inf)
        centers, excess = loops.fori_loop(jnp.int32(0), n_active, add_center, nothing)
        return centers, excess.sum()

    at_once = max(1, _SCORES_AT_ONCE // (CANDIDATES * n_groups))
    return map_blocks(jax.vmap(one_start), at_once, draws)


def place(
    data: Packed, excess: Float[Array, " M"], draws: Float[Array, " candidates"], greedy: bool
) -> tuple[Float[Array, " d"], Float[Array, " M"]]:
    """One more center, and each group's least excess error with it, given that without it.

    If `greedy`, draw several groups in proportion to their excess error, and keep the one that
    lowers the total most. Otherwise draw one, uniformly from those that no center fits yet.
    """
    weighted = greedy & jnp.isfinite(excess[0])  # the first center is drawn uniformly
    unfit = data.present & (excess > data.floor / data.n_present)
    odds = jnp.where(unfit, jnp.where(weighted, excess, 1), 0)
    picks = _draw(odds, draws if greedy else draws[:1], n_shards(data.own))
    # Where no group has any odds, the last with rows is taken, whatever empty ones follow it.
    last = jnp.where(data.present, jnp.arange(len(odds), dtype=picks.dtype), 0).max()
    candidates = data.own[jnp.minimum(picks, last)]
    outcomes = jnp.minimum(excess[None], data.rough_excess(candidates, data.rss / data.count)[0])
    best = jnp.where(weighted, outcomes.sum(1).argmin(), 0)
    return candidates[best], outcomes[best]


def _draw(odds: Float[Array, " M"], draws: Float[Array, " n"], n_parts: int) -> Int[Array, " n"]:
    """Turn uniform draws into indices with these odds. Each device adds up its own part of them."""
    running = odds.reshape(n_parts, -1).cumsum(1)
    ends = running[:, -1].cumsum()
    running = (running + jnp.pad(ends[:-1], (1, 0))[:, None]).ravel()
    return (running[None] <= (draws * ends[-1])[:, None]).sum(1, dtype=jnp.int32)
