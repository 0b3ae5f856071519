"""The rows themselves, for the families whose likelihood no sums can give."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crucjax.tables.design.columns import Floats

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Kept:
    """The rows that are fitted, in the table's order. They are never saved.

    Attributes:
        index: Each row's place among the groups of its sums.
        z: As `expand` gives it: the 1, the terms with their baselines, and no target.
        target: A count, or 0 or 1.
        weights: Above 0, and scaled as those in the sums are.
        fold: As in the sums.
    """

    index: Integers
    z: Floats
    target: Floats
    weights: Floats
    trials: Floats | None
    offset: Floats | None
    fold: Integers

    @classmethod
    def joined(cls, parts: Sequence["Kept"]) -> "Kept":
        """The rows of one or more chunks."""
        return cls(
            **{
                name: None if first is None else np.concatenate([vars(p)[name] for p in parts])
                for name, first in vars(parts[0]).items()
            }  # type: ignore[arg-type]
        )

    def over(self, places: Integers, slots: Integers) -> "Kept":
        """For other groups and columns.

        Args:
            places: The new place of each group, or −1 to drop its rows.
            slots: The old place of each column, or −1 for one of zeros.
        """
        stays = places[self.index] >= 0
        rows = {name: a[stays] for name, a in vars(self).items() if a is not None}
        rows["index"], rows["z"] = places[rows["index"]], rows["z"][:, slots] * (slots >= 0)
        return dataclasses.replace(self, **rows)
