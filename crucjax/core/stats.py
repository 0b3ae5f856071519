"""The sums that stand in for a group's rows, and the arithmetic on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import at_least, diagonal, dot, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import add, record


@record
class Stats:
    """All that any method needs to know about each group's rows.

    Attributes:
        gram: `XᵀX` for each group.
        moment: `Xᵀy`.
        energy: `yᵀy`.
        count: The number of rows, or the sum of their weights.
    """

    gram: Float[Array, "M d d"]
    moment: Float[Array, "M d"]
    energy: Float[Array, " M"]
    count: Float[Array, " M"]

    @property
    def n_groups(self) -> int:
        """M, the number of groups."""
        return self.moment.shape[-2]

    @property
    def n_features(self) -> int:
        """d, the number of features."""
        return self.moment.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        """The floating-point type of the sums, and of every fit made from them."""
        return jax.dtypes.canonicalize_dtype(self.moment.dtype)

    def __getitem__(self, index: Any) -> "Stats":
        """The `Stats` of some groups, chosen by a slice, by integers or, outside `jit`, by a mask.

        One integer gives `Stats` of one group. Any leading axes, such as that of folds, are kept.
        An index out of range raises an error, or under `jit` gives NaN sums.

        >>> import crucjax as cj
        >>> cj.summarize([[1.0], [2.0], [3.0]], [0.0] * 3, [0, 0, 1])[[1, 0]].count.tolist()
        [1.0, 2.0]
        """
        index, axis = _group_numbers(index, self.n_groups), self.count.ndim - 1
        if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves((self, index))):
            return jax.tree.map(lambda leaf: leaf.take(index, axis), self)
        return _take(self, index)

    # Python would otherwise iterate by indexing, and under `jit` a loop over groups is a mistake.
    __iter__ = None


def _group_numbers(index: Any, n_groups: int) -> Any:
    """An index of groups as a row of integers."""
    if isinstance(index, slice):
        return np.arange(*index.indices(n_groups), dtype=np.int32)
    if isinstance(index, tuple | str) or index is None or index is ...:
        raise TypeError(
            f"Stats take one index of groups: a slice, integers or a mask, but got {index!r}."
        )
    if not isinstance(index, jax.Array):
        traced = any(map(checks.is_traced, jax.tree.leaves(index)))
        index = jnp.asarray(index) if traced else np.asarray(index)
    if index.dtype == bool:
        if checks.is_traced(index):
            raise TypeError(
                "A traced mask would set the number of groups. Under jit, index with integers, or "
                "give the other groups' rows a weight of 0."
            )
        if index.shape != (n_groups,):
            raise IndexError(f"A mask needs shape ({n_groups},), but has shape {index.shape}.")
        return np.flatnonzero(index).astype(np.int32)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"An index of groups must hold integers, but has dtype {index.dtype}.")
    if index.ndim > 1:
        raise IndexError(f"An index of groups has one axis, but got shape {index.shape}.")
    if not checks.is_readable(index):
        return index.reshape(-1)
    index = np.array(index, ndmin=1)
    if (outside := (index < -n_groups) | (index >= n_groups)).any():
        raise IndexError(f"There is no group {index[outside][0]} among {n_groups} groups.")
    return index.astype(np.int32)


@program()
def _take(stats: Stats, index: Array) -> Stats:
    axis = stats.count.ndim - 1
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis, mode="fill"), stats)


def check_stats(stats: Any, name: str = "stats", *, folds: bool = False) -> None:
    """Raise unless `stats` is one data set's `Stats`, or with `folds` a stack of its folds."""
    maker = "summarize_folds" if folds else "summarize"
    if not isinstance(stats, Stats):
        raise TypeError(f"{name} must be the Stats from {maker}, but got {type(stats).__name__}.")
    lead, axes = ((None,), "folds, groups") if folds else ((), "groups")
    hint = f"as {maker} gives (use vmap for a batch of data sets)"
    checks.shape(f"{name}.moment", stats.moment, (*lead, None, None), f"({axes}, features) {hint}")
    *sizes, d = stats.moment.shape
    checks.shape(f"{name}.gram", stats.gram, (*sizes, d, d), f"({axes}, features, features)")
    checks.shape(f"{name}.energy", stats.energy, tuple(sizes), f"({axes})")
    checks.shape(f"{name}.count", stats.count, tuple(sizes), f"({axes})")
    for field in ("moment", "gram", "energy", "count"):
        dtype = jax.dtypes.canonicalize_dtype(getattr(stats, field).dtype)
        if dtype != stats.dtype or dtype not in (jnp.float32, jnp.float64):
            raise TypeError(
                f"The sums must be all float32 or all float64, but {name}.{field} has dtype "
                f"{dtype}."
            )


def merge(stats_a: Stats, stats_b: Stats) -> Stats:
    """The statistics of two sets of rows of the same groups, taken together."""
    check_stats(stats_a, "stats_a")
    check_stats(stats_b, "stats_b")
    checks.shape(
        "stats_b.moment", stats_b.moment, stats_a.moment.shape, "stats_a's (groups, features)"
    )
    return _merge(stats_a, stats_b)


_merge = jax.jit(add)


def sse(stats: Stats, coef: Float[ArrayLike, "... M d"]) -> Float[Array, "... M"]:
    """Each group's sum of squared errors under `coef`, on the rows that `stats` sums up.

    Leading axes of `coef`, such as those of a path, carry over. The result is never negative,
    and is exact to about `yᵀy` times the precision of the dtype.
    """
    check_stats(stats)
    coef = checks.array("coef", coef)
    checks.shape("coef", coef, (..., *stats.moment.shape), "(groups, features)")
    return _sse(stats, coef)


@program()
def _sse(stats: Stats, coef: Array) -> Array:
    coef = coef.astype(stats.dtype)
    stats = jax.tree.map(lambda leaf: lax.expand_dims(leaf, range(coef.ndim - 2)), stats)
    return at_least(stats.energy + dot(coef, matvec(stats.gram, coef) - 2 * stats.moment), 0)


def total(stats: Stats) -> Stats:
    """All groups pooled into one."""
    return jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True), stats)


def feature_norms(stats: Stats) -> Float[Array, " d"]:
    """Each feature's Euclidean norm over all finite groups; 1 for a feature that is always 0.

    Coefficients times these are in the target's units, so they can be compared with each other.
    """
    squares = lax.stop_gradient(diagonal(stats.gram))
    squares = jnp.where(jnp.isfinite(squares), squares, 0).sum(0)
    return jnp.where(squares > 0, jnp.sqrt(squares), 1)
