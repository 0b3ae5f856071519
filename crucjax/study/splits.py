"""The rows that `train` works on, and those of them that a step holds out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from crucjax.core.summarize import check_rows
from crucjax.core.tiles import stable_order
from crucjax.jaxutil import checks
from crucjax.jaxutil.pytrees import record


@record
class Rows:
    """The arguments of `summarize`, before `features` is applied to `x`."""

    x: Array
    y: Array
    groups: Array | None
    weights: Array


def splitter(key: Array, rows: Rows, n_groups: int, share: Array) -> Callable[[Array], Array]:
    """A function from a key to a mask of held-out rows.

    Sorting costs as much as a small network, so each group's rows are shuffled into a ring once,
    and a step holds out a stretch of it from a random place.
    """
    n_rows = rows.y.size
    if rows.groups is None:
        groups = jnp.repeat(jnp.arange(n_groups, dtype=jnp.int32), rows.y.shape[1])
    else:
        groups = rows.groups.astype(int)
    real = (rows.weights.ravel() > 0) & (groups >= 0) & (groups < n_groups)
    owners = jnp.where(real, groups, n_groups)
    shuffled = jax.random.permutation(key, n_rows)
    order = shuffled[stable_order(owners[shuffled], n_groups + 1)]
    # Consecutive within a group, which is all that a ring needs.
    places = jnp.zeros_like(order).at[order].set(jnp.arange(n_rows))
    sizes = jnp.maximum(jnp.bincount(owners, length=n_groups + 1), 1)
    # A traced share that is out of range holds out nothing, so that the loss is NaN.
    wanted = jnp.where(share < 1, share, 0) * sizes.astype(share.dtype)

    def hold_out(key: Array) -> Array:
        start_key, rounding_key = jax.random.split(key)
        starts = jax.random.randint(start_key, sizes.shape, 0, sizes)
        # Rounding at random gives small groups their share too.
        lengths = wanted + jax.random.uniform(rounding_key, sizes.shape, share.dtype)
        lengths = lengths.astype(sizes.dtype)
        # If that leaves nothing to score, take a row from every group that can spare one.
        none = jnp.minimum(lengths, sizes - 1)[:-1].sum() == 0
        lengths = jnp.minimum(jnp.where(none & (wanted > 0), 1, lengths), sizes - 1)
        held = (places + starts[owners]) % sizes[owners] < lengths[owners]
        return (held & real).reshape(rows.y.shape)

    return hold_out


def fill_padding(rows: Rows) -> Rows:
    """Copy a real row over the padding. Zeros would not do: `features` may take a logarithm."""
    real = rows.weights.ravel() != 0

    def fill(values: Array) -> Array:
        flat = values.reshape(len(real), *values.shape[rows.y.ndim :])
        keep = lax.expand_dims(real, range(1, flat.ndim))
        return jnp.where(keep, flat, flat[real.argmax()][None]).reshape(values.shape)

    groups = None if rows.groups is None else fill(rows.groups)
    return Rows(fill(rows.x), fill(rows.y), groups, rows.weights)


def checked_rows(
    x: Any, y: Any, groups: Any, n_groups: int | None, weights: Any
) -> tuple[Any, int]:
    """The caller's rows, checked, and the number of groups."""
    x, y = checks.array("x", x), checks.array("y", y)
    if groups is None:
        checks.shape("y", y, (n_groups, None), "(groups, rows); for (rows,), pass `groups`")
    else:
        checks.shape("y", y, (None,), "(rows,) when `groups` is given")
    checks.shape("x", x, (*y.shape, ...), "one row for each value of y")
    checks.count("The number of rows", y.size, least=2)
    _, _, groups, n_groups, weights = check_rows(y[..., None], y, groups, n_groups, weights)
    weights = np.ones(y.shape, np.float32) if weights is None else weights
    if not (checks.is_traced(weights) or checks.is_traced(groups)):
        real = np.asarray(weights) > 0
        sizes = real.sum(1) if groups is None else np.bincount(groups[real], minlength=1)
        if sizes.max() < 2:
            raise ValueError("No group has two rows of positive weight, so none can be held out.")
    return Rows(x, y, groups, weights), n_groups
