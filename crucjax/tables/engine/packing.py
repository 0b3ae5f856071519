"""A symmetric matrix for each group, as its lower triangle by rows, in half the memory.

A leading block of a matrix is then a prefix of its row. Models of format version 1 keep whole ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from crucjax.tables.design.columns import Floats


def pack(matrices: Any) -> Floats:
    """(..., d, d) as (..., d·(d + 1)/2)."""
    return np.asarray(matrices)[..., *np.tril_indices(matrices.shape[-1])]


def slots(packed: Floats, d: int) -> NDArray[np.intp]:
    """The place in a row of `packed` of each entry of its matrix, (d, d)."""
    i, j = np.indices((d, d))
    if packed.shape[-1] == d * d:
        return i * d + j
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


def quadratic(x: Floats, packed: Floats, index: Any) -> Floats:
    """`xᵀ A x` for each row and its group's A, without a copy of A for each row."""
    rows = (packed[index[:, None], places] for places in slots(packed, x.shape[1]))
    parts = (x[:, j] * np.einsum("ni,ni->n", row, x) for j, row in enumerate(rows))
    return sum(parts, np.zeros(len(x)))
