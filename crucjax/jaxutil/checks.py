"""Argument checks. What is known while tracing raises; a traced bad value turns into NaN."""

import inspect
import operator
from collections.abc import Collection
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array


def is_traced(value: Any) -> bool:
    """Whether `value` is hidden by `jit`, `vmap` or `grad`."""
    return isinstance(value, jax.core.Tracer)


def is_readable(value: Any) -> bool:
    """Whether this process can look at `value`: it is not traced, nor partly in other processes."""
    return not is_traced(value) and getattr(value, "is_fully_addressable", True)


def array(name: str, value: Any) -> Any:
    """`value` as a real array. Host data stays on the host, where int64 is not yet cut short."""
    _refuse_masked(name, value)
    if not isinstance(value, jax.Array):
        traced = any(is_traced(leaf) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"{name} is not a rectangular array. For groups of different sizes, stack all "
                "rows and pass `groups`."
            ) from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, but has dtype {value.dtype}.")
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        # Without x64, `jit` would wrap a large integer, such as a time in milliseconds, around.
        narrow = jax.dtypes.canonicalize_dtype(value.dtype)
        if narrow != value.dtype and (value.astype(narrow) != value).any():
            return value.astype(np.float64)
    return value


def _refuse_masked(name: str, value: Any) -> None:
    """Conversion would drop the mask, and take what lies under it for data."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(
            f"{name} is a masked array. Fill it in, and give the masked rows a weight of 0."
        )


def shape(name: str, value: Any, expected: tuple[Any, ...], meaning: str) -> None:
    """Raise unless `value` has the shape `expected`, in which None is any size and ... any axes."""
    try:
        chex.assert_shape(value, expected)
    except AssertionError:
        sizes = ", ".join({None: "any", ...: "..."}.get(size, str(size)) for size in expected)
        meaning, *advice = meaning.split("; ")
        raise ValueError(
            f"{name} must have shape ({sizes}), that is {meaning}, but has shape {value.shape}"
            + "; ".join(["", *advice])
            + "."
        ) from None


def count(name: str, value: Any, *, n_groups: int | None = None, least: int = 1) -> int:
    """A static whole number from `least` up, and at most `n_groups` if that is given."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of an array, so it cannot be traced. Under jit, list it in "
            "static_argnames or close over it."
        )
    try:
        number = operator.index(jax.device_get(value) if isinstance(value, jax.Array) else value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if n_groups is not None and not least <= number <= n_groups:
        raise ValueError(
            f"{name} must be from {least} to the number of groups, {n_groups}, but got {number}."
        )
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but got {number}.")
    return number


def setting(
    name: str, value: Any, dtype: DTypeLike, *, zero: bool = True, infinite: bool = False
) -> Array:
    """A continuous setting as a scalar of `dtype`: positive, or zero or infinite if allowed."""
    value = array(name, value)
    shape(name, value, (), "one number (use vmap for several)")
    known = value if is_traced(value) else jax.device_get(value)
    valid = (known >= 0 if zero else known > 0) & (infinite | (known < np.inf))
    if is_traced(value):
        return jnp.where(valid, value.astype(dtype), jnp.nan)
    if not valid:
        allowed = ("" if infinite else "finite and ") + ("at least 0" if zero else "above 0")
        raise ValueError(f"{name} must be {allowed}, but got {value}.")
    return value.astype(dtype)


def option(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, but got {value!r}.")
    return value


def call(name: str, function: Any, *arguments: str) -> None:
    """Raise unless `function` can be called with these positional arguments."""
    listed = ", ".join(arguments)
    if not callable(function):
        found = type(function).__name__
        raise TypeError(f"{name} must be a function of ({listed}). A {found} is not a callable.")
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:
        pass  # a built-in whose signature is unknown
    except TypeError as error:
        raise TypeError(
            f"{name} is called as {name}({listed}), which fails: {error}. "
            f"Wrap it in `lambda {listed}: ...`."
        ) from None


def key(value: Any) -> Array:
    """One random key, of either the typed or the raw kind."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None:
        typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
        if (typed and value.ndim == 0) or (not typed and dtype == np.uint32 and value.ndim == 1):
            return value
    found = type(value).__name__ + (f" of shape {value.shape}" if dtype is not None else "")
    raise TypeError(f"key must be one random key, such as jax.random.key(0), but got {found}.")


def group_indices(groups: Any, n_rows: int, n_groups: int | None, weights: Any = None) -> Any:
    """Integer indices from 0 to `n_groups` − 1, one a row. Rows of weight 0 may hold any index."""
    _refuse_masked("groups", groups)
    groups = groups if isinstance(groups, jax.Array) else np.asarray(groups)
    if not jnp.issubdtype(groups.dtype, jnp.integer):
        raise TypeError(
            f"groups must hold integer indices, but has dtype {groups.dtype}. Encode other ids "
            "with numpy.unique(ids, return_inverse=True)."
        )
    shape("groups", groups, (n_rows,), "one index for each row of x")
    if not is_readable(groups):
        return groups
    indices = jax.device_get(groups)
    limit = np.iinfo(np.int32).max if n_groups is None else n_groups
    outside = (indices < 0) | (indices.astype(np.uint64) >= limit)
    if not outside.any():
        return indices
    if is_readable(weights):
        used = outside if weights is None else outside & (np.asarray(jax.device_get(weights)) != 0)
        if used.any():
            row = int(used.argmax())
            highest = "the number of groups less 1" if n_groups is None else limit - 1
            raise ValueError(
                f"groups must lie from 0 to {highest}, but row {row} has the group index "
                f"{indices[row]}. Encode ids with numpy.unique(ids, return_inverse=True)."
            )
    return np.where(outside, -1, indices.astype(np.int64))
