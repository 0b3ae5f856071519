"""Sums of statistics over each group's neighbors, and a fit at every size of the neighborhood."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats
from crucjax.core.status import worst
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import identity_like
from crucjax.jaxutil.batching import flat_batch, in_cache, largest_of_lanes, shortcut
from crucjax.jaxutil.pytrees import add, put
from crucjax.linalg.lstsq import is_clearly_regular
from crucjax.linalg.packed import fold

P = TypeVar("P")

# Neighbors that are added in one pass over the sums.
_ADDED_AT_ONCE = 8
# The most features for which elimination is written out, and the systems that it solves at once.
_WRITTEN_OUT = 8
_SYSTEMS = 1024


def _gather(stats: Stats, members: Array) -> Stats:
    return jax.tree.map(lambda leaf: leaf.at[members].get(mode="promise_in_bounds"), stats)


def pool(stats: Stats, neighbors: Int[Array, "M T"], n_active: Array | None = None) -> Stats:
    """Each group's statistics summed over its neighbors, or over the first `n_active` of them.

    That number may be traced, but the sum then has no reverse derivative.
    """
    if n_active is not None:
        return loops.fori_loop(
            1, n_active, lambda t, sums: add(sums, _gather(stats, neighbors[:, t])), stats
        )

    def add_up(columns: Array) -> Stats:
        return functools.reduce(add, (_gather(stats, members) for members in columns))

    first = (neighbors.shape[1] - 1) % _ADDED_AT_ONCE + 1
    rest = neighbors.T[first:].reshape(-1, _ADDED_AT_ONCE, len(neighbors))
    start = add_up(neighbors.T[:first])
    return loops.scan(lambda sums, columns: (add(sums, add_up(columns)), None), start, rest)[0]


def fit_path(
    fit: Callable[[Stats, Array, P], Fit],
    stats: Stats,
    neighbors: Int[Array, "M T"],
    params: P,
    ridge: Array,
    n_special: Array,
) -> Fit:
    """Add one neighbor at a time, and stack `fit(sums so far, their number, params)`.

    One running sum serves every size, so memory is that of `stats` plus the results. Past the
    first `n_special` sizes, `fit` must be least squares with this `ridge`. It may close over no
    arrays. The status is the worst of any size.
    """

    def every_size(stats: Stats, neighbors: Array, params: P, *_: Array) -> Fit:
        def add_next(pooled: Stats, column: tuple[Array, Array]) -> tuple[Stats, Fit]:
            pooled = add(pooled, _gather(stats, column[0]))
            return pooled, fit(pooled, column[1], params)

        sizes = jnp.arange(1, neighbors.shape[1] + 1, dtype=jnp.int32)
        path = loops.scan(add_next, jax.tree.map(jnp.zeros_like, stats), (neighbors.T, sizes))[1]
        return Fit(path.coef, worst(path.status))

    def hard_sizes_only(
        stats: Stats, neighbors: Array, params: P, ridge: Array, n_special: Array
    ) -> Fit:
        ridged = stats.gram, stats.moment, ridge * identity_like(stats.gram)[0], neighbors
        coef, clear = (part[0] for part in _plain_paths(*(part[None] for part in ridged)))
        sizes = jnp.arange(1, len(clear) + 1, dtype=jnp.int32)
        n_hard = jnp.where(clear & (sizes > n_special), 0, sizes).max()

        def add_next(t: Array, carry: tuple[Stats, Fit]) -> tuple[Stats, Fit]:
            pooled, path = add(carry[0], _gather(stats, neighbors[:, t])), carry[1]
            one = fit(pooled, t + 1, params)
            return pooled, Fit(put(path.coef, t, one.coef), worst(path.status, one.status))

        start = jax.tree.map(jnp.zeros_like, stats), Fit(coef, jnp.int32(0))
        return loops.fori_loop(jnp.int32(0), largest_of_lanes(n_hard), add_next, start)[1]

    run = shortcut(hard_sizes_only, every_size) if stats.n_features <= _WRITTEN_OUT else every_size
    return run(stats, neighbors, params, ridge, n_special)


@flat_batch
def _plain_paths(
    gram: Array, moment: Array, penalty: Array, neighbors: Int[Array, "sets M T"]
) -> tuple[Float[Array, "sets T M d"], Bool[Array, "sets T"]]:
    """Least squares at every size, and the sizes at which all systems were clearly regular."""

    def some_sets(
        gram: Array, moment: Array, penalty: Array, neighbors: Array
    ) -> tuple[Array, Array]:
        n_sets, n_groups, size = moment.shape
        table = jnp.hstack([fold(gram.reshape(-1, size, size)), moment.reshape(-1, size)]).T
        start = jnp.pad(fold(penalty), ((0, 0), (0, size))).repeat(n_groups, 0).T
        members = neighbors + n_groups * jnp.arange(n_sets, dtype=jnp.int32)[:, None, None]

        def add_next(sums: Array, members: Array) -> tuple[Array, tuple[Array, Array]]:
            sums += table.at[:, members].get(mode="promise_in_bounds")
            coef, clear = _solve_written_out(list(sums), size)
            return sums, (coef.reshape(moment.shape), clear.reshape(n_sets, -1).all(1))

        coef, clear = loops.scan(add_next, start, members.reshape(n_sets * n_groups, -1).T)[1]
        return coef.swapaxes(0, 1), clear.T

    return in_cache(some_sets, max(1, _SYSTEMS // gram.shape[1]), gram, moment, penalty, neighbors)


def _solve_written_out(sums: list[Array], size: int) -> tuple[Float[Array, "B d"], Array]:
    """Solve from each entry of the upper triangle and of Xᵀy, given as a vector over the batch."""
    places = [(i, j) for i in range(size) for j in range(i, size)]
    entries, rhs = dict(zip(places, sums, strict=False)), sums[len(places) :]
    squares = [entries[i, i] for i in range(size)]
    determinant = jnp.ones_like(rhs[0])  # of the matrix scaled to a unit diagonal
    for k in range(size):
        determinant *= jnp.maximum(entries[k, k], 0) / squares[k]
        for i in range(k + 1, size):
            factor = entries[k, i] / entries[k, k]
            rhs[i] -= factor * rhs[k]
            for j in range(i, size):
                entries[i, j] -= factor * entries[k, j]
    # XLA stores a quotient, where it would work out a product again for each of its uses.
    for k in reversed(range(size)):
        known = sum(entries[k, i] * rhs[i] for i in range(k + 1, size))
        rhs[k] = (rhs[k] - known) / entries[k, k]
    return jnp.stack(rhs, 1), is_clearly_regular(determinant, size) & jnp.isfinite(rhs[0])
