"""`lax`'s control flow, fit for a caller's `jax.shard_map`.

There an array's type says along which axes of the mesh it varies. A loop that starts from zeros
and adds a device's data would change the type of its carry, and two branches could differ in
theirs. These functions give all such values the axes of everything that goes into them. Outside
`shard_map` they are `lax`'s own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")
Axes = frozenset[Any]


def varying_axes(tree: Any) -> Axes:
    """The axes of a caller's `shard_map` along which any leaf differs between devices."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def vary(tree: T, axes: Axes) -> T:
    """The same values, typed as varying along `axes`."""

    def cast(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf))), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def vary_alike(tree: T) -> T:
    """The same arrays, each typed as varying wherever one of them does. Other leaves stay."""
    if not (axes := varying_axes(tree)):
        return tree
    return jax.tree.map(lambda a: vary(a, axes) if isinstance(a, jax.Array) else a, tree)


def varying(function: Callable[..., T], axes: Axes) -> Callable[..., T]:
    """`function`, with its results typed as varying along `axes`."""
    return (lambda *args: vary(function(*args), axes)) if axes else function


def axes_of(given: Any, work: Callable[[], Any]) -> Axes:
    """The axes along which `given` varies, or any array that `work` closes over."""
    if not (possible := _checked_axes()):
        return possible
    if (axes := varying_axes(given)) == possible:  # the usual case, which saves a trace
        return axes
    return axes | varying_axes(jax.make_jaxpr(work)().consts)


def _checked_axes() -> Axes:
    """The axes of the enclosing `shard_map`, unless it has `check_vma=False`."""
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return manual and varying_axes(vary(0, manual))


def while_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    axes = axes_of(start, lambda: (unfinished(start), body(start)))
    return lax.while_loop(unfinished, varying(body, axes), vary(start, axes))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`lax.fori_loop`."""
    axes = axes_of((lower, upper, start), lambda: body(jnp.asarray(lower), start))
    if varying_axes((lower, upper)):
        lower, upper = vary((lower, upper), axes)
    return lax.fori_loop(lower, upper, varying(body, axes), vary(start, axes))


def scan(
    body: Callable[[T, Any], tuple[T, Any]], start: T, items: Any = None, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`."""

    def one_turn() -> Any:
        return body(start, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), items))

    axes = axes_of((start, items), one_turn)
    return lax.scan(varying(body, axes), vary(start, axes), items, **options)


def cond(condition: Any, if_true: Callable[..., T], if_false: Callable[..., T], *args: Any) -> T:
    """`lax.cond`."""
    axes = axes_of((condition, args), lambda: (if_true(*args), if_false(*args)))
    return lax.cond(condition, varying(if_true, axes), varying(if_false, axes), *args)
