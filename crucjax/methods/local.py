"""Local regression (LoR): each group with its nearest groups."""

import functools

import jax
from jaxtyping import Array, ArrayLike, Int

from crucjax.core import checks
from crucjax.core.fit import Fit
from crucjax.core.neighbors import nearest, pool, pool_path
from crucjax.core.pytrees import record
from crucjax.core.solve import least_squares
from crucjax.core.stats import Stats, check_stats
from crucjax.core.status import worst


@record
class LocalFit(Fit):
    """A fit on neighborhoods. From a path, `coef` is (T, M, d), and `coef[t − 1]` is for size t.

    Attributes:
        neighbors: Each group's neighbors: itself, and then the nearest first.
    """

    neighbors: Int[Array, "M T"]


def local(stats: Stats, n_neighbors: int, *, ridge: ArrayLike = 0.0) -> LocalFit:
    """Fit each group on the pooled rows of its nearest groups (LoR).

    Nearness is the Euclidean distance between the groups' `individual` estimates. One neighbor
    gives `individual`, and all of them give `collective`. Gradients hold the neighbors fixed.
    """
    check_stats(stats)
    n_neighbors = checks.count("n_neighbors", n_neighbors, n_groups=stats.n_groups)
    return _local(stats, checks.setting("ridge", ridge, stats.dtype), n_neighbors)


@functools.partial(jax.jit, static_argnames="n_neighbors")
def _local(stats: Stats, ridge: Array, n_neighbors: int) -> LocalFit:
    neighbors = nearest(least_squares(stats, ridge).coef, n_neighbors)
    solution = least_squares(pool(stats, neighbors), ridge)
    return LocalFit(solution.coef, solution.status, neighbors)


def local_path(stats: Stats, max_neighbors: int, *, ridge: ArrayLike = 0.0) -> LocalFit:
    """`local` for every size from 1 to `max_neighbors`, from one running sum; `coef` is (T, M, d).

    The status is the worst of any size.
    """
    check_stats(stats)
    max_neighbors = checks.count("max_neighbors", max_neighbors, n_groups=stats.n_groups)
    return _local_path(stats, checks.setting("ridge", ridge, stats.dtype), max_neighbors)


@functools.partial(jax.jit, static_argnames="max_neighbors")
def _local_path(stats: Stats, ridge: Array, max_neighbors: int) -> LocalFit:
    def fit(pooled: Stats, size: Array) -> Fit:
        solution = least_squares(pooled, ridge)
        return Fit(solution.coef, solution.status)

    neighbors = nearest(least_squares(stats, ridge).coef, max_neighbors)
    _, path = pool_path(fit, stats, neighbors)
    return LocalFit(path.coef, worst(path.status), neighbors)
