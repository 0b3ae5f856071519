"""Symmetric matrices in packed storage: their upper triangles alone."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float


def fold(gram: Float[Array, "M d d"]) -> Array:
    """The upper triangles, row by row."""
    i, j = np.triu_indices(gram.shape[-1])
    return gram[:, i, j]


def unfold(rows: Any, size: int) -> Float[Array, "M d d"]:
    """The symmetric matrices whose upper triangles begin `rows`."""
    places = np.zeros((size, size), np.int32)
    i, j = np.triu_indices(size)
    places[i, j] = places[j, i] = np.arange(len(i))
    return rows[:, places]
