"""Curds and whey (CW): local regression within the span of the neighbors' own estimates."""

import functools

import jax
from jaxtyping import Array

from crucjax.core import checks
from crucjax.core.neighbors import nearest, pool, pool_path
from crucjax.core.solve import least_squares
from crucjax.core.span import Span, least_squares_within, span
from crucjax.core.stats import Stats, check_stats, feature_norms
from crucjax.core.status import Status, flag, worst
from crucjax.methods.local import LocalFit


def curds_whey(stats: Stats, n_neighbors: int) -> LocalFit:
    """Fit each group on its nearest groups' rows, as a mix of their own estimates (CW).

    It equals `local` once those estimates span all features. Gradients hold the neighbors fixed.
    """
    check_stats(stats)
    return _curds_whey(stats, checks.count("n_neighbors", n_neighbors, n_groups=stats.n_groups))


@functools.partial(jax.jit, static_argnames="n_neighbors")
def _curds_whey(stats: Stats, n_neighbors: int) -> LocalFit:
    neighbors, spans, status = _neighborhoods(stats, n_neighbors)
    fit = least_squares_within(pool(stats, neighbors), spans, n_neighbors)
    return LocalFit(fit.coef, worst(fit.status, status), neighbors)


def curds_whey_path(stats: Stats, max_neighbors: int) -> LocalFit:
    """`curds_whey` for every size from 1 to `max_neighbors`; `coef` is (T, M, d).

    The status is the worst of any size.
    """
    check_stats(stats)
    return _path(stats, checks.count("max_neighbors", max_neighbors, n_groups=stats.n_groups))


@functools.partial(jax.jit, static_argnames="max_neighbors")
def _path(stats: Stats, max_neighbors: int) -> LocalFit:
    neighbors, spans, status = _neighborhoods(stats, max_neighbors)
    _, path = pool_path(
        lambda sums, size: least_squares_within(sums, spans, size), stats, neighbors
    )
    return LocalFit(path.coef, worst(path.status, status), neighbors)


def _neighborhoods(stats: Stats, n_neighbors: int) -> tuple[Array, Span, Array]:
    own = least_squares(stats)
    neighbors = nearest(own.coef, n_neighbors)
    spans = span(own.coef, neighbors, feature_norms(stats))
    # A doubtful estimate matters where it bounds the span, that is, unless the span is everything.
    bounded = (spans.needs <= n_neighbors).sum(1) < stats.n_features
    doubtful = bounded & own.doubtful[neighbors].any(1)
    return neighbors, spans, flag(doubtful, Status.ILL_CONDITIONED)
