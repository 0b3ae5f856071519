"""Each group as d equivalent rows: the square root of its statistics."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats, feature_norms
from crucjax.jaxutil.arrays import diagonal, dot, eps, matvec
from crucjax.jaxutil.batching import in_parts_if_huge, shortcut
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.cholesky import triangular_root
from crucjax.linalg.partial_out import rounding_scale, subtract
from crucjax.linalg.square_root import SquareRoot, square_root

_FEWEST_GROUPS, _MOST_FEATURES = 2**14, 10


@record
class Reduced:
    """`SSE_m(origin + h) = rss_m + ‖root_m·h − target_m‖²`.

    Likelihoods in this form add squares, where those written with `XᵀX` subtract large terms.
    """

    root: Float[Array, "M d d"]
    target: Float[Array, "M d"]
    rss: Float[Array, " M"]
    count: Float[Array, " M"]
    rank: Float[Array, " M"]
    has_column: Bool[Array, "M d"]
    origin: Float[Array, " d"]
    typical_norms: Float[Array, " d"]  # of the features in one group

    @property
    def freedom(self) -> Float[Array, " M"]:
        """The degrees of freedom of `rss`."""
        return jnp.where(self.count <= self.rank, 0, self.count - self.rank)


def is_many_small(stats: Stats) -> bool:
    """Whether kernels for many groups with few features save more than they take to compile."""
    return stats.n_groups >= _FEWEST_GROUPS and stats.n_features <= _MOST_FEATURES


def reduce(stats: Stats, origin: Float[Array, " d"]) -> Reduced:
    """Reduce the rows of `y − X·origin`."""
    squares = lax.stop_gradient(diagonal(stats.gram))
    has_column = squares != 0
    norms = jnp.where(has_column, jnp.sqrt(squares), feature_norms(stats)[None])
    root_of = shortcut(triangular_root, square_root) if is_many_small(stats) else square_root
    reduce_part = functools.partial(_reduce, root_of, origin, has_column.any(0, keepdims=True))
    root, target, rss, rank, rounding = in_parts_if_huge(reduce_part, stats, norms)
    # An error that rounding could have caused is none. But if the groups' errors together stand
    # out from it, to drop the small ones would bias the noise.
    real = (rss.sum() > rounding.sum()) & (stats.count > rank)
    rss = jnp.where(rss <= jnp.where(real, 0, rounding), 0, rss)
    typical_norms = (
        feature_norms(stats) / jnp.maximum((stats.count != 0).sum(dtype=rss.dtype), 1) ** 0.5
    )
    return Reduced(root, target, rss, stats.count, rank, has_column, origin, typical_norms)


def lost_moments(stats: Stats, rows: Reduced, coef: Float[Array, "M d"]) -> Float[Array, "M d"]:
    """The part of `Xᵀy` along directions that the rows span, but were taken for rounding."""
    squares, shifts = diagonal(stats.gram), coef - rows.origin[None]
    lost = subtract(stats, rows.origin).moment - matvec(rows.root.mT, rows.target)
    size = rounding_scale(stats, rows.origin) + dot(squares, shifts**2)
    real = (lost**2 > (32 * eps(lost.dtype)) ** 2 * squares * size[:, None]).any(1)
    cut = rows.rank < jnp.minimum(rows.count, rows.has_column.sum(1, dtype=lost.dtype))
    return jnp.where((real & cut)[:, None], lost, 0)


def factor_of(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """An L with `L·Lᵀ = matrix`, differentiable while the rank stays the same."""
    squares = diagonal(matrix)
    norms = jnp.sqrt(jnp.where(squares == 0, 1, squares))
    root = square_root(matrix[None], matrix[None, :, :1], norms[None]).root[0]
    return jnp.where(squares[:, None] == 0, 0, root.T)


def _reduce(
    root_of: Callable[..., SquareRoot], origin: Array, used: Array, stats: Stats, norms: Array
) -> tuple[Array, ...]:
    shifted = subtract(stats, origin)
    found = root_of(stats.gram, shifted.moment[..., None], norms)
    # Even a row of negligible weight would pin down what no true row does.
    root = jnp.where((used & (stats.count != 0)[:, None])[:, None], found.root, 0)
    target, size = found.targets[..., 0], rounding_scale(stats, origin) + found.sizes[:, 0]
    return (
        root,
        target,
        shifted.energy - dot(target, target),
        found.rank,
        4 * eps(root.dtype) * size,
    )
