"""The simulated data sets of a sweep, drawn a block at a time.

A block holds a few realizations at a few noise levels. What does not depend on the noise, such as
the features and their `XᵀX`, is drawn, summed and stored once for all of its levels.
"""

import dataclasses
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from crucjax.core.gram import plain_sums
from crucjax.core.stats import Stats, check_stats
from crucjax.core.summarize import check_rows, summarize
from crucjax.jaxutil import checks
from crucjax.jaxutil.pytrees import record


@record
class Trial:
    """One data set, the truth behind it, and a key for the methods."""

    key: Array
    stats: Stats
    coef: Float[Array, "M d"]
    data: Any  # what the simulator returned, if some method asks for it


@record
class Block:
    """The leaves of many trials. Each has an axis of realizations, and some one of levels too."""

    leaves: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    has_levels: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    n_levels: int = dataclasses.field(metadata={"static": True})

    def trial(self, index: Any) -> Trial:
        """The trials are numbered through the levels of one realization, and then the next."""
        realization, level = divmod(index, self.n_levels)
        return self.structure.unflatten(
            leaf[realization, level] if has_levels else leaf[realization]
            for leaf, has_levels in zip(self.leaves, self.has_levels, strict=True)
        )

    def map(self, function: Callable[[Trial], Any]) -> Any:
        """Apply `function` in a loop. Under `vmap`, each fit would wait for the slowest."""
        shape = len(self.leaves[0]), self.n_levels
        indices = jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
        results = lax.map(lambda index: function(self.trial(index)), indices)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), results)


@dataclasses.dataclass(frozen=True)
class Source:
    """Draws trials. Each depends only on the key, its realization's number and its noise."""

    simulate: Callable[..., Any]
    keep_data: bool

    def trial(self, number: Any, key: Array, noise_std: Any) -> Trial:
        """One trial, traced or not."""
        data_key, fit_key = jax.random.split(jax.random.fold_in(key, number))
        data = self.simulate(data_key, noise_std=noise_std)
        if type(data) is not dict and jax.tree_util.all_leaves([data]):
            data = _Fields(**(data if isinstance(data, Mapping) else _attributes(data)))
        stats, coef = _stats_of(data), _field(data, "coef")
        if coef is None:
            raise TypeError("simulate must give the true coefficients too, as `coef`.")
        coef = checks.array("The coef from simulate", coef)
        checks.shape("The coef from simulate", coef, stats.moment.shape, "(groups, features)")
        return Trial(fit_key, stats, coef, data if self.keep_data else None)

    def block(self, numbers: Int[Array, " R"], key: Array, noise_stds: Float[Array, " L"]) -> Block:
        """These realizations at these levels, from a simulator that JAX can trace."""
        found: dict[str, Any] = {}

        @custom_vmap
        def watch(leaves: list[Array]) -> list[Array]:
            return leaves

        @watch.def_vmap
        def note(size: int, batched: Any, leaves: list[Array]) -> tuple[Any, Any]:
            found["has_levels"] = tuple(batched[0])
            return leaves, batched[0]

        def at_level(number: Array, noise_std: Array) -> list[Array]:
            leaves, found["structure"] = jax.tree.flatten(self.trial(number, key, noise_std))
            found["has_levels"] = (False,) * len(leaves)
            return watch(list(map(jnp.asarray, leaves)))

        def realization(number: Array) -> list[Array]:
            leaves = jax.vmap(at_level, (None, 0))(number, noise_stds)
            pairs = zip(leaves, found["has_levels"], strict=True)
            return [leaf if has_levels else leaf[0] for leaf, has_levels in pairs]

        leaves = lax.map(realization, numbers)
        return Block(leaves, found["structure"], found["has_levels"], len(noise_stds))

    def plain_block(self, numbers: np.ndarray, key: Array, noise_stds: np.ndarray) -> Block:
        """The same from any simulator, for one level."""
        (noise_std,) = noise_stds.tolist()
        trials = [self.trial(number, key, noise_std) for number in numbers]
        leaves, structure = jax.tree.flatten(jax.tree.map(lambda *all_: jnp.array(all_), *trials))
        return Block(leaves, structure, (False,) * len(leaves), 1)


class _Fields(SimpleNamespace):
    """Stands in for a simulator's result that is not a pytree."""


jax.tree_util.register_pytree_node(
    _Fields,
    lambda fields: (list(vars(fields).values()), tuple(vars(fields))),
    lambda names, values: _Fields(**dict(zip(names, values, strict=True))),
)


def _attributes(data: Any) -> dict[str, Any]:
    """Its public arrays, numbers and `Stats`."""
    values = {name: getattr(data, name) for name in dir(data) if not name.startswith("_")}
    kinds = jax.Array | np.ndarray | np.number | float | int | Stats
    return {name: value for name, value in values.items() if isinstance(value, kinds)}


def _field(data: Any, name: str) -> Any:
    return data.get(name) if isinstance(data, Mapping) else getattr(data, name, None)


def _stats_of(data: Any) -> Stats:
    if (stats := _field(data, "stats")) is not None:
        check_stats(stats, "The stats from simulate")
        return stats
    x, y, groups, weights, coef = (_field(data, n) for n in ("x", "y", "groups", "weights", "coef"))
    if x is None or y is None:
        raise TypeError(
            "simulate must return an object or a dict with `x`, `y` and `coef`, as cj.simulate "
            "does; or with `stats` and `coef`."
        )
    if groups is not None:
        return summarize(
            x, y, groups, n_groups=None if coef is None else len(coef), weights=weights
        )
    if weights is not None or not checks.is_traced(y):
        return summarize(x, y, weights=weights)
    # `summarize` would add up XᵀX again for each noise level. Plain products let them share it.
    x, y, *_ = check_rows(x, y, None, None, None)
    dtype = jnp.promote_types(jnp.result_type(x, y, float), jnp.float32)
    return plain_sums(jnp.asarray(x, dtype), y.astype(dtype), None)
