"""A sample of very many groups, on which starts and models can be compared."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from crucjax.jaxutil.pytrees import take
from crucjax.linalg.top_k import largest_of_all

T = TypeVar("T")

_SAMPLE = 2**15
# The groups that the fit to all rows misses most are always drawn: a rare cluster may be there.
_FARTHEST = 32


def is_many(n_groups: int) -> bool:
    """Whether a search on a sample saves more time than it takes to compile."""
    return n_groups > 2 * _SAMPLE


def sample(key: Array, groups: T, distance: Array, present: Array) -> T:
    """Groups drawn without replacement; empty ones only if there are too few others."""
    distance = distance.astype(jnp.float32)
    far = distance > distance[largest_of_all(distance, _FARTHEST + 1)].min()
    luck = jax.random.uniform(key, distance.shape, jnp.float32)
    return take(groups, largest_of_all(jnp.where(present, luck + far, -1), _SAMPLE))
