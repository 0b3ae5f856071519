"""Cross-validation folds as `Stats`: a training set is then a sum of folds."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.stats import Stats, check_stats
from crucjax.core.summarize import check_rows, summarize
from crucjax.core.tiles import stable_order
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import take


def summarize_folds(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "... d"],
    y: Float[ArrayLike, "..."],
    groups: Int[ArrayLike, " rows"] | None = None,
    *,
    n_folds: int = 5,
    n_groups: int | None = None,
    weights: Float[ArrayLike, "..."] | None = None,
) -> Stats:
    """Deal each group's rows at random into folds, and summarize each fold.

    The result has a leading axis of folds, for `cross_validate` and the `choose_` functions. A
    group's folds differ by at most one row, padding apart, and a weighted row stays whole. The
    other arguments are those of `summarize`.
    """
    key, n_folds = checks.key(key), checks.count("n_folds", n_folds, least=2)
    x, y, groups, n_groups, weights = check_rows(x, y, groups, n_groups, weights)
    return _summarize_folds(key, x, y, groups, weights, n_groups, n_folds)


@program("n_groups", "n_folds")
def _summarize_folds(
    key: Array,
    x: Array,
    y: Array,
    groups: Array | None,
    weights: Array | None,
    n_groups: int,
    n_folds: int,
) -> Stats:
    if groups is None:
        groups = jnp.repeat(jnp.arange(n_groups), y.shape[1])
    x, y, groups = x.reshape(-1, x.shape[-1]), y.ravel(), groups.astype(int)
    weights = jnp.ones_like(y) if weights is None else weights.ravel()
    inside = (groups >= 0) & (groups < n_groups)

    # Shuffle, sort by group with the padding last, and deal the rows out in turn.
    shuffled = jax.random.permutation(key, len(y))
    owners = jnp.where(inside & (weights != 0), groups, n_groups)
    order = shuffled[stable_order(owners[shuffled], n_groups + 1)]
    folds = jnp.zeros_like(groups).at[order].set(jnp.arange(len(y)) % n_folds)

    cells = jnp.where(inside, folds * n_groups + groups, -1)
    stats = summarize(x, y, cells, n_groups=n_folds * n_groups, weights=weights)
    return jax.tree.map(lambda leaf: leaf.reshape(n_folds, n_groups, *leaf.shape[1:]), stats)


def check_folds(folds: Stats) -> Stats:
    """Raise unless `folds` is a stack of at least two folds; return the first."""
    check_stats(folds, "folds", folds=True)
    checks.count("The number of folds", len(folds.count), least=2)
    return take(folds, 0)


def leave_out(folds: Stats, number: Array | int) -> Stats:
    """The sums of all folds but one."""

    # Summing the others, not subtracting from the total, leaves a singular group exactly so.
    def others(leaf: Array) -> Array:
        kept = lax.expand_dims(jnp.arange(len(leaf)) != number, range(1, leaf.ndim))
        return jnp.where(kept, leaf, 0).sum(0)

    return jax.tree.map(others, folds)
