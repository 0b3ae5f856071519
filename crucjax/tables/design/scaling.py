"""Centered, scaled columns, reached from the sums by a linear map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats, Layout

# A sum of squares below this share of the terms that cancel in it is rounding.
_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Scaling:
    """How a shifted row z = (1, terms, target) becomes u = (1, free terms, target), standardized.

    Attributes:
        kept: The place in z of each entry of u.
        mean: Each entry's mean, less its shift; 0 for the leading 1.
        scale: Its standard deviation; 1 for an entry that does not vary.
        varies: Whether it varies. Otherwise it is 0 in u, but for the leading 1.
    """

    kept: list[int]
    mean: Floats
    scale: Floats
    varies: np.ndarray

    @classmethod
    def of(cls, layout: Layout, products: Floats) -> "Scaling":
        """The scaling of the rows whose products, (groups, len(z), len(z)), these are."""
        free = set(layout.free_terms)
        kept = [0, *(i for i, term in enumerate(layout.terms, 1) if term in free), -1]
        total = products.sum(0)
        moments = total[np.ix_(kept, kept)] / (total[0, 0] or 1)
        mean, square = moments[0].copy(), moments.diagonal()
        varies = square - mean**2 > _ROUNDING * square
        scale = np.sqrt(np.where(varies, square - mean**2, 1))
        mean[0], varies[0] = 0, True
        return cls(kept, mean, scale, varies)

    @property
    def _matrix(self) -> Floats:
        matrix = np.eye(len(self.kept))
        matrix[:, 0] -= self.mean
        return matrix * (self.varies / self.scale)[:, None]

    def products(self, products: Floats) -> Floats:
        """The products of u, from those of z."""
        raw, matrix = products[:, np.array(self.kept)[:, None], self.kept], self._matrix
        scaled = matrix @ raw @ matrix.T
        # A column that equals its overall mean throughout a group must be exactly zero there.
        real = np.einsum("mii->mi", scaled) > _ROUNDING * np.einsum("mii->mi", raw) @ (matrix**2).T
        return (scaled + scaled.mT) / 2 * real[:, :, None] * real[:, None, :]

    def features(self, terms: Floats, shift: Floats) -> Floats:
        """u without the target, for rows of terms in the user's units."""
        z = np.column_stack([np.ones(len(terms)), terms]) - shift[:-1]
        return (z[:, self.kept[:-1]] - self.mean[:-1]) * (self.varies / self.scale)[:-1]

    def restore(self, coef: Floats, width: int) -> Any:
        """Coefficients for u as those for the first `width` entries of z: all but the target."""
        restored = np.zeros((len(coef), width))
        restored[:, self.kept[:-1]] = self.scale[-1] * coef @ self._matrix[:-1, :-1]
        restored[:, 0] += self.mean[-1]
        return restored

    def to_units(self, shift: Floats) -> tuple[Floats, Floats]:
        """The matrix and offset that put coefficients in the user's units: `coef @ A + b`."""
        center = shift[self.kept] + self.mean
        matrix = np.eye(len(self.kept) - 1)
        matrix[:, 0] -= center[:-1]
        offset = np.zeros(len(matrix))
        offset[0] = center[-1]
        return self.scale[-1] * matrix * (self.varies / self.scale)[:-1, None], offset
