"""Inverses of Gram and information matrices, which may be singular."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats

# An eigenvalue below this is rounding, in a matrix whose diagonal is 1.
_NULL = 1e-11
# A combination is unknown if this share of its squared length is in the null space.
_OUTSIDE = 1e-10


@dataclass(frozen=True)
class Inverse:
    """Of one matrix or of a stack.

    Attributes:
        root: `root·rootᵀ` is a generalized inverse.
        null: Its columns that are not zero span the null space.
        norms: The roots of the diagonal, or 1 in place of 0.
    """

    root: Floats
    null: Floats
    norms: Floats

    @staticmethod
    def of(matrix: Floats) -> "Inverse":
        """Invert a positive semidefinite matrix, whatever the units of its columns."""
        squares = matrix.diagonal(0, -2, -1)
        norms = np.sqrt(np.where(squares > 0, squares, 1))[..., None]
        values, vectors = np.linalg.eigh(matrix / norms / norms.mT)
        real, vectors = values[..., None, :] > _NULL, vectors / norms
        root = vectors * real / np.sqrt(np.where(real, values[..., None, :], 1))
        return Inverse(root, vectors * ~real, norms)

    @property
    def rank(self) -> Any:
        return self.root.any(-2).sum(-1)

    def solve(self, right: Floats) -> Floats:
        """A solution for one vector, or for one with each matrix."""
        return (self.root @ (self.root.mT @ right[..., None]))[..., 0]

    def variances(self, combinations: Floats) -> Floats:
        """`c·inverse·cᵀ` for each row c; infinite if the matrix says nothing of it."""
        known, outside = (((combinations @ part) ** 2).sum(-1) for part in (self.root, self.null))
        lengths = ((combinations / self.norms.mT) ** 2).sum(-1)
        return np.where(outside > _OUTSIDE * lengths, np.inf, known)
