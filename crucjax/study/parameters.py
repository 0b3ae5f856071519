"""Which leaves of a pytree are trained, so that it may hold a network library's modules.

A module mixes its weights with functions, flags and counters. Where an object holds any of those,
only its arrays of floats are trained: a Python float there is a setting, such as a dropout rate.
"""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from crucjax.jaxutil import checks

_ARRAY = jax.Array | np.ndarray | np.number


class _Role(enum.Enum):
    TRAINED = enum.auto()
    FIXED = enum.auto()  # an array that is passed through
    STATIC = enum.auto()  # compiled into the program


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to put the parameters together again."""

    structure: Any
    roles: tuple[_Role, ...]
    static: tuple[tuple[type, Any], ...]  # with their types, since True == 1 == 1.0

    def join(self, trained: Any, fixed: list[Array]) -> Any:
        """The whole pytree."""
        sources = {
            _Role.TRAINED: iter(jax.tree.leaves(trained)),
            _Role.FIXED: iter(fixed),
            _Role.STATIC: (leaf for _, leaf in self.static),
        }
        return self.structure.unflatten([next(sources[role]) for role in self.roles])


def take_apart(params: Any) -> tuple[Any, list[Array], Layout]:
    """The pytree with None for all that is not trained, the other arrays, and the layout."""
    roles, leaves = zip(*_classify(params), strict=True) if jax.tree.leaves(params) else ((), ())
    if leaves and _Role.TRAINED not in roles:
        raise TypeError("params holds no array of floats, so there is nothing to train.")
    pairs, structure = list(zip(roles, leaves, strict=True)), jax.tree.structure(params)
    wanted = [leaf if role is _Role.TRAINED else None for role, leaf in pairs]
    static = tuple((type(leaf), leaf) for role, leaf in pairs if role is _Role.STATIC)
    fixed = [leaf for role, leaf in pairs if role is _Role.FIXED]
    return jax.tree.unflatten(structure, wanted), fixed, Layout(structure, roles, static)


def strong(leaf: Any) -> Array:
    """Without a weak type, which a step would lose, so that going on does not compile again."""
    leaf = jnp.asarray(leaf)
    return lax.convert_element_type(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def _classify(params: Any) -> Iterator[tuple[_Role, Any]]:
    for path, node in jax.tree.leaves_with_path(params, is_leaf=_is_module):
        if _is_module(node):
            for leaf in jax.tree.leaves(node):
                if not isinstance(leaf, _ARRAY):
                    yield _Role.STATIC, leaf
                else:
                    yield (_Role.TRAINED, strong(leaf)) if _is_float(leaf) else (_Role.FIXED, leaf)
        elif callable(node):
            yield _Role.STATIC, node
        else:
            name = f"params{jax.tree_util.keystr(path)}"
            leaf = checks.array(name, node)
            if not _is_float(leaf):
                raise TypeError(
                    f"{name} must hold floats to be trained, but has dtype {leaf.dtype}."
                )
            yield _Role.TRAINED, strong(leaf)


def _is_module(node: Any) -> bool:
    """Whether it is an object, and not a plain container, that holds more than floats."""
    if isinstance(node, Mapping | list | tuple) or jax.tree_util.all_leaves([node]):
        return False
    return not all(map(_is_float, jax.tree.leaves(node)))


def _is_float(leaf: Any) -> bool:
    if isinstance(leaf, _ARRAY):
        return jax.dtypes.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)
