"""Groups and cells that lie far from all the others."""

import numpy as np
from numpy.typing import NDArray

from crucjax.tables.design.columns import Floats, Layout
from crucjax.tables.design.products import moments
from crucjax.tables.messages import listing, quote
from crucjax.tables.read.table import Places, Table

# The least gap that earns a notice in a column with light tails, and in one with the heaviest.
NOTICED = 6.0, 1000.0
# So many groups that lie far out with all their rows, if they are a tenth of all, are no mistake.
_FEWEST_AT_A_LEVEL = 3


def stand_out(sizes: Floats, least: float, most: float | None = None) -> NDArray[np.bool_]:
    """The few sizes, if any, that are over `least` times all the others.

    A skewed column has large values but no such gap below them. With `most`, the gap that is needed
    grows up to that with the skew of the others. Zeros, as in a sparse column, say nothing.
    """
    ranked = np.sort(sizes[sizes > 0])
    upper = ranked if most and len(ranked) == 2 else ranked[len(ranked) // 2 :]
    if len(upper) < 2:
        return np.zeros(len(sizes), bool)
    # The skew of a handful of sizes cannot be told.
    skew = np.minimum(upper[:-1] / upper[0], 1e3) ** 2 + 60 / np.arange(1, len(upper)) ** 2.5
    below = upper[:-1][upper[1:] > np.clip(skew, least, most or least) * upper[:-1]]
    return sizes > below.min(initial=np.inf)


class Extremes:
    """Each group's least and greatest cell of each number or date, and where they stand."""

    def __init__(self, layout: Layout, n_groups: int) -> None:
        # Terms that are computed from columns have long tails by nature, as a rare success has.
        *terms, target = layout.measured.items()
        own = {j: column for j, column in terms if column in layout.features}
        self._columns = own if layout.family == "binomial" else own | dict([target])
        # The least is kept negated, so that both are maxima.
        self._values = np.full((len(self._columns), 2, n_groups), -np.inf)
        self._places = np.zeros(self._values.shape, np.int64)

    def add(self, index: Places, z: Floats, places: Places) -> None:
        """Take in rows, given the group of each."""
        for values, where, column in zip(self._values, self._places, self._columns, strict=True):
            for side, cells in enumerate((-z[:, column], z[:, column].copy())):
                np.maximum.at(values[side], index, cells)
                holders = cells == values[side][index]
                where[side][index[holders]] = places[holders]

    def note(
        self, table: Table, groups: tuple[str, ...], origins: Floats, products: Floats
    ) -> None:
        """Give a notice for each column with a wild cell. The sums may hold earlier rows too."""
        present = products[:, 0, 0] > 0
        offsets, variances = moments(products, origins)
        for i, (j, column) in enumerate(self._columns.items()):
            means, ends = origins[:, j] + offsets[:, j], self._values[i] * [[-1], [1]]
            told = np.zeros(len(groups), bool)
            # A cell may be far from all others, or only from those of its own group.
            for center, whose in (np.median(means[present]), "column"), (means, "group"):
                reach = np.where(np.isfinite(ends), np.abs(ends - center), 0)
                apart, spread = np.abs(means - center), np.sqrt(variances[:, j])
                sizes = np.maximum(reach.max(0), apart + spread) * present
                if center is means:
                    sizes *= variances[:, j] > 0
                wild = stand_out(sizes, *NOTICED) & (2 * reach.max(0) >= sizes) & ~told
                whole = wild & (spread > 0) & (apart > NOTICED[0] * spread)
                if whole.sum() >= max(_FEWEST_AT_A_LEVEL, present.sum() / 10):
                    wild &= ~whole
                if not wild.any():
                    continue
                told |= wild
                worst, *others = np.flatnonzero(wild)[np.argsort(-sizes[wild], kind="stable")]
                side = reach[:, worst].argmax()
                value = "a date" if column.kind == "date" else f"the value {ends[side, worst]:.12g}"
                also = "The groups {} have such values" if others[1:] else "The group {} has one"
                more = f" {also.format(listing([groups[m] for m in others]))} too." * bool(others)
                table.note(
                    f"The group {quote(groups[worst])} has {value} in {quote(column.name)} "
                    f"({table.unit} {self._places[i, side, worst]}), far from the {whose}'s other "
                    f"values.{more} If it is a mistake or a code for a missing value, empty the "
                    "cell."
                )
