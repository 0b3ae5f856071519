"""Frozen dataclasses as pytrees, and choices between two of them."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are pytree leaves."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: T) -> T:
    """Concatenate the leaves along their leading axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def put(tree: T, index: Any, item: T) -> T:
    """Replace one item along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new), tree, item)


def repeat(tree: T, times: int) -> T:
    """Stack copies along a new leading axis."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times, *leaf.shape)), tree)


def add(first: T, second: T) -> T:
    """The leaf-by-leaf sum."""
    return jax.tree.map(jnp.add, first, second)
