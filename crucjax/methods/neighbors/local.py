"""Local regression (LoR): each group with its nearest groups."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.fit import Fit, LinkedFit
from crucjax.core.observations import Data
from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import join, record
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.collective import collective_if_empty
from crucjax.methods.general.expansion import as_sums
from crucjax.methods.neighbors.metrics import Nearness, nearness
from crucjax.methods.neighbors.pooling import fit_path, pool


@record
class NeighborFit(LinkedFit):
    """A fit on neighborhoods. From a path, `coef` is (T, M, d), and `coef[t − 1]` is for size t.

    Attributes:
        neighbors: Each group's neighbors: itself, and then the nearest first.
    """

    neighbors: Int[Array, "M T"]
    _nearness: Nearness = dataclasses.field(repr=False)


@record
class LocalFit(NeighborFit):
    """The result of `local`, which remembers its `ridge`."""

    ridge: Float[Array, ""]

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> Fit:
        return _for_new_groups(self, stats, new_stats)


def local(
    stats: Data,
    n_neighbors: int,
    *,
    ridge: ArrayLike = 0.0,
    distance: str = "coefficients",
    shrink: bool = False,
    tree: bool = True,
) -> LocalFit:
    """Fit each group on the pooled rows of its nearest groups (LoR).

    One neighbor gives `individual`, and all of them give `collective`. Gradients hold the
    neighbors fixed.

    Args:
        stats: From `summarize`; or from `observe`, whose quadratic expansion is then fitted.
        n_neighbors: T, the group itself included.
        ridge: Adds `ridge·‖h‖²` to each group's own problem, and once to each pooled one.
        distance: "coefficients" for the paper's Euclidean distance between estimates, or
            "predictions" for that between what they predict for all rows, which does not depend
            on the features' units.
        shrink: Compare the estimates of a random-slopes model, and not those of `individual`.
            This finds better neighbors when groups are short.
        tree: Whether a CPU may search many groups with SciPy's k-d tree, on the host. The neighbors
            are the same without it. An exported program and an accelerator never use it.
    """
    stats, linked = as_sums(stats)
    n_neighbors = checks.count("n_neighbors", n_neighbors, n_groups=stats.n_groups)
    ridge = checks.setting("ridge", ridge, stats.dtype)
    return linked(run_local(stats, ridge, nearness(distance, shrink, tree), n_neighbors))


@program("n_neighbors", "n_known")
def run_local(
    stats: Stats,
    ridge: Array,
    near: Nearness,
    n_neighbors: int,
    n_known: int = 0,
    n_active: Array | None = None,
) -> LocalFit:
    """`local`, with its arguments checked; with `n_known`, for the new groups after those."""
    neighbors = near.neighbors(stats, least_squares(stats, ridge).coef, n_neighbors, n_known)
    solution = least_squares(pool(stats, neighbors, n_active), ridge)
    return LocalFit(solution.coef, solution.status, neighbors, near, ridge)


@program()
def _for_new_groups(fit: LocalFit, stats: Stats, new_stats: Stats) -> Fit:
    size = fit.neighbors.shape[1]
    new = run_local(join(stats, new_stats), fit.ridge, fit._nearness, size, stats.n_groups)
    return collective_if_empty(new, stats, new_stats, fit.ridge)


def local_path(
    stats: Data,
    max_neighbors: int,
    *,
    ridge: ArrayLike = 0.0,
    distance: str = "coefficients",
    shrink: bool = False,
    tree: bool = True,
) -> LocalFit:
    """`local` for every size from 1 to `max_neighbors`, from one running sum; `coef` is (T, M, d).

    The status is the worst of any size.
    """
    stats, linked = as_sums(stats)
    max_neighbors = checks.count("max_neighbors", max_neighbors, n_groups=stats.n_groups)
    ridge = checks.setting("ridge", ridge, stats.dtype)
    return linked(_path(stats, ridge, nearness(distance, shrink, tree), max_neighbors))


@program("max_neighbors")
def _path(stats: Stats, ridge: Array, near: Nearness, max_neighbors: int) -> LocalFit:
    def fit(pooled: Stats, size: Array, ridge: Array) -> Fit:
        solution = least_squares(pooled, ridge)
        return Fit(solution.coef, solution.status)

    neighbors = near.neighbors(stats, least_squares(stats, ridge).coef, max_neighbors)
    path = fit_path(fit, stats, neighbors, ridge, ridge, jnp.int32(0))
    return LocalFit(path.coef, path.status, neighbors, near, ridge)
