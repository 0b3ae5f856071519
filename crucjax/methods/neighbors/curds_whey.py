"""Curds and whey (CW): local regression within the span of the neighbors' own estimates."""

import jax.numpy as jnp
from jaxtyping import Array

from crucjax.core.fit import Fit
from crucjax.core.observations import Data
from crucjax.core.stats import Stats, feature_norms
from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import join, record
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.collective import collective_if_empty
from crucjax.methods.general.expansion import as_sums
from crucjax.methods.neighbors.local import NeighborFit
from crucjax.methods.neighbors.metrics import Nearness, nearness
from crucjax.methods.neighbors.pooling import fit_path, pool
from crucjax.methods.neighbors.span import Span, least_squares_within, span


@record
class CurdsWheyFit(NeighborFit):
    """The result of `curds_whey`."""

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> Fit:
        return _for_new_groups(self, stats, new_stats)


def curds_whey(
    stats: Data,
    n_neighbors: int,
    *,
    distance: str = "coefficients",
    shrink: bool = False,
    tree: bool = True,
) -> CurdsWheyFit:
    """Fit each group on its nearest groups' rows, as a mix of their own estimates (CW).

    It equals `local`, whose options these are, once those estimates span all features. Gradients
    hold the neighbors fixed.
    """
    stats, linked = as_sums(stats)
    n_neighbors = checks.count("n_neighbors", n_neighbors, n_groups=stats.n_groups)
    return linked(run_curds_whey(stats, nearness(distance, shrink, tree), n_neighbors))


@program("n_neighbors", "n_known")
def run_curds_whey(
    stats: Stats, near: Nearness, n_neighbors: int, n_known: int = 0, n_active: Array | None = None
) -> CurdsWheyFit:
    """`curds_whey`, with its arguments checked; with `n_known`, for the new groups after those."""
    neighbors, spans, status = _neighborhoods(stats, near, n_neighbors, n_known)
    size = n_neighbors if n_active is None else n_active
    fit = least_squares_within(pool(stats, neighbors, n_active), spans, size)
    return CurdsWheyFit(fit.coef, worst(fit.status, status), neighbors, near)


@program()
def _for_new_groups(fit: CurdsWheyFit, stats: Stats, new_stats: Stats) -> Fit:
    size = fit.neighbors.shape[1]
    new = run_curds_whey(join(stats, new_stats), fit._nearness, size, stats.n_groups)
    return collective_if_empty(new, stats, new_stats, None)


def curds_whey_path(
    stats: Data,
    max_neighbors: int,
    *,
    distance: str = "coefficients",
    shrink: bool = False,
    tree: bool = True,
) -> CurdsWheyFit:
    """`curds_whey` for every size from 1 to `max_neighbors`; `coef` is (T, M, d).

    The status is the worst of any size.
    """
    stats, linked = as_sums(stats)
    max_neighbors = checks.count("max_neighbors", max_neighbors, n_groups=stats.n_groups)
    return linked(_path(stats, nearness(distance, shrink, tree), max_neighbors))


@program("max_neighbors")
def _path(stats: Stats, near: Nearness, max_neighbors: int) -> CurdsWheyFit:
    neighbors, spans, status = _neighborhoods(stats, near, max_neighbors, 0)
    # Once every span is complete, the rest of the path is that of `local`.
    n_bounded = spans.needs.max() - 1 if max_neighbors >= stats.n_features else max_neighbors
    path = fit_path(
        lambda sums, size, spans: least_squares_within(sums, spans, size),
        stats,
        neighbors,
        spans,
        jnp.zeros((), stats.dtype),
        jnp.int32(n_bounded),
    )
    return CurdsWheyFit(path.coef, worst(path.status, status), neighbors, near)


def _neighborhoods(
    stats: Stats, near: Nearness, n_neighbors: int, n_known: int
) -> tuple[Array, Span, Array]:
    own = least_squares(stats)
    neighbors = near.neighbors(stats, own.coef, n_neighbors, n_known)
    spans = span(own.coef, neighbors, feature_norms(stats))
    # A doubtful estimate matters where it bounds the span, that is, unless the span is everything.
    bounded = (spans.needs <= n_neighbors).sum(1) < stats.n_features
    doubtful = bounded & own.doubtful[neighbors].any(1)
    return neighbors, spans, flag(doubtful, Status.ILL_CONDITIONED)
