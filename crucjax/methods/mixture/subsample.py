"""A sample of very many groups, on which starts and models can be compared."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from crucjax.core.stats import Stats
from crucjax.jaxutil.pytrees import take
from crucjax.linalg.top_k import largest_of_all
from crucjax.methods.mixture.excess_error import Packed

_SAMPLE = 2**15
# The groups that the fit to all rows misses most are always drawn: a rare cluster may be there.
_FARTHEST = 32


def is_many(stats: Stats) -> bool:
    """Whether a search on a sample saves more time than it takes to compile."""
    return stats.n_groups > 2 * _SAMPLE


def sample(key: Array, stats: Stats, data: Packed) -> Stats:
    """Groups drawn without replacement; empty ones only if there are too few others."""
    stats, data = jax.lax.stop_gradient((stats, data))
    distance = (data.offsets / data.spread).astype(jnp.float32)
    far = distance > distance[largest_of_all(distance, _FARTHEST + 1)].min()
    luck = jax.random.uniform(key, distance.shape, jnp.float32)
    return take(stats, largest_of_all(jnp.where(data.present, luck + far, -1), _SAMPLE))
