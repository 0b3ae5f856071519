"""The ridge on a clustering's centers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.linalg.partial_out import Columns, column_mask


def penalties(ridge: Array, common: Columns, n_clusters: int, size: int) -> Float[Array, " d"]:
    """What each center adds to the squared error, for the square of each of its coefficients.

    Every center holds a copy of a common coefficient, and together they pay for it once.
    """
    return jnp.where(column_mask(common, size), ridge / n_clusters, ridge)
