"""The map between a table's units and the centered, scaled columns that a model is fitted on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crucjax.tables.design.columns import Floats

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Scaling:
    """How a row z becomes u = (1, free terms, bases, target): `(z - anchor - mean) / scale`.

    Attributes:
        kept: The place in z of each entry of u.
        anchors: A row for each group, and a last one for an unknown group; 0 for the leading 1.
        mean: 0, but in models of format version 1, whose center has these two parts.
        scale: Each entry's standard deviation; 1 for a basis, or an entry that does not vary.
        varies: Whether it varies. Otherwise it is 0 in u, but for the leading 1.
    """

    kept: list[int]
    anchors: Floats
    mean: Floats
    scale: Floats
    varies: Mask

    @property
    def factors(self) -> Floats:
        """What multiplies each centered entry."""
        return self.varies / self.scale

    def features(self, z: Floats, index: NDArray[np.int64]) -> Floats:
        """u without the target, for rows of z and the group of each."""
        centered = z[:, self.kept[:-1]] - self.anchors[index, :-1] - self.mean[:-1]
        # The order in memory sets that of later sums, and so the last digit of a prediction.
        return np.asfortranarray(centered * self.factors[:-1])

    def restore(self, coef: Floats, origins: Floats) -> Floats:
        """Each group's coefficients for u, as those for z about its own origin."""
        gaps = origins[:, self.kept] - self.anchors[:-1] - self.mean
        slopes = self.scale[-1] * coef * self.factors[:-1]
        restored = np.zeros_like(origins[:, :-1])
        restored[:, self.kept[:-1]] = slopes
        restored[:, 0] += np.einsum("mi,mi->m", slopes, gaps[:, :-1]) - gaps[:, -1]
        return restored
