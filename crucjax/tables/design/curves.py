"""The shared curves' knots and basis: natural cubic splines, flat beyond their ends."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from crucjax.tables.design.columns import Column, Floats, Layout
from crucjax.tables.design.infer import Survey
from crucjax.tables.design.rows import encode
from crucjax.tables.messages import plural, quote

MOST_KNOTS = 10
_SAMPLE, _ENDS = 4096, 8
# An end value is wild if the gap before it is this many times the range of the rest.
_WILD_GAP = 10
# Long intervals, where the values are sparse, are made stiffer by this power of their length.
_STIFFNESS = 1.5
# Any new rows may lie a little beyond the knots. This share of their range earns no warning.
_MARGIN = 0.1


class _Distinct:
    """A bounded sample of a column's distinct values, with the total weight of each.

    It keeps those at the ends and those with the least hashes, so the order of rows has no part.
    """

    def __init__(self) -> None:
        self.values: Floats = np.empty(0)
        self.weights: Any = np.empty(0)
        self.sampled = np.empty(0, bool)

    def add(self, cells: Floats, weights: Floats) -> None:
        values, index = np.unique(np.r_[self.values, cells + 0.0], return_inverse=True)
        totals = np.bincount(index, np.r_[self.weights, weights], len(values))
        sampled = np.ones(len(values), bool)
        if len(values) > _SAMPLE:
            hashes = values.view(np.uint64)
            for _ in range(3):
                hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
            sampled = hashes < np.partition(hashes, _SAMPLE)[_SAMPLE]
        kept = sampled.copy()
        kept[:_ENDS] = kept[-_ENDS:] = True
        self.values, self.weights, self.sampled = values[kept], totals[kept], sampled[kept]

    def tame(self) -> tuple[Floats, Floats]:
        """The sample and its weights, from the least to the greatest value that is not wild."""
        values, n = self.values, len(self.values)
        depth, first, last = min(_ENDS - 1, (n + 1) // 4), 0, n - 1
        for k in range(1, depth + 1):
            inner = min(depth, n - k - 2)
            if values[k] - values[k - 1] > _WILD_GAP * (values[-1 - inner] - values[k]):
                first = k
            if values[-k] - values[-k - 1] > _WILD_GAP * (values[-k - 1] - values[inner]):
                last = n - k - 1
        place = np.arange(n)
        kept = (self.sampled & (first < place) & (place < last)) | np.isin(place, (first, last))
        return values[kept], self.weights[kept]


def with_curves(layout: Layout, survey: Survey) -> Layout:
    """The layout, with a curve for each number or date that has three or more values."""
    found = {j: _Distinct() for j in list(layout.measured)[:-1]}
    for rows in encode(survey, layout) if found else ():
        for j, distinct in found.items():
            distinct.add(rows.values[rows.used, j - 1], rows.weights[rows.used])
    bent = {c.name: _bend(c, *found[j].tame()) for j, c in layout.measured.items() if j in found}
    return dataclasses.replace(layout, features=tuple(bent.get(c.name, c) for c in layout.features))


def _bend(column: Column, values: Floats, weights: Floats) -> Column:
    """The column with a basis in which the penalty on bending is a plain sum of squares."""
    if len(values) < 3:
        return column
    knots = np.unique(np.quantile(values, np.linspace(0, 1, MOST_KNOTS)))
    knots = values if len(values) <= MOST_KNOTS else knots
    places, x = ((v - knots[0]) / (knots[-1] - knots[0]) for v in (knots, values))
    if (lengths := np.diff(places)).min() <= 0:
        return column

    def overlap(h: Floats) -> Floats:
        """The integral of the squared second derivative, in its values at the inner knots."""
        return np.diag(h[:-1] + h[1:]) / 3 + (np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6

    # Whitening the second derivatives and integrating them stays exact for very uneven knots,
    # where the eigenvalues of the penalty on the heights would be lost in rounding.
    penalty = overlap(lengths * (lengths / lengths.mean()) ** _STIFFNESS)
    kinks = overlap(lengths) @ np.linalg.inv(np.linalg.cholesky(penalty)).T
    heights = np.maximum(places[:, None] - places[1:-1], 0) @ kinks
    root = np.sqrt(weights / weights.sum())[:, None]
    lines, shapes = root * np.vander(x, 2), root * _spline(places, heights, x)
    straight = np.linalg.lstsq(lines, shapes)[0]
    heights -= np.vander(places, 2) @ straight
    heights /= np.linalg.norm(shapes - lines @ straight)
    basis = tuple(map(tuple, heights.tolist()))
    return dataclasses.replace(column, knots=tuple(knots.tolist()), basis=basis)


def _spline(places: Floats, heights: Floats, x: Floats) -> Floats:
    from scipy.interpolate import CubicSpline  # late, since it is slow to import

    return CubicSpline(places, heights, bc_type="natural")(x.clip(0, 1))


def basis(column: Column, cells: Floats) -> Floats:
    """The basis of a column's curve at these cells, (cells, knots − 2)."""
    knots = np.array(column.knots)
    places, x = ((v - knots[0]) / (knots[-1] - knots[0]) for v in (knots, cells))
    return _spline(places, np.array(column.basis), x)


def expand(layout: Layout, terms: Floats) -> Floats:
    """Rows of z without the target: the 1, the terms, and the curves' bases."""
    bases = (basis(c, terms[:, j - 1]) for j, c in layout.measured.items() if c.knots)
    return np.column_stack([np.ones(len(terms)), terms, *bases])


class Beyond:
    """A count of the rows that lie outside each curve's knots."""

    def __init__(self, layout: Layout) -> None:
        self._columns = {j: column for j, column in layout.measured.items() if column.knots}
        self._counts: Counter[int] = Counter()
        self._far: set[int] = set()

    def add(self, terms: Floats) -> None:
        """Take in rows, as for `expand`."""
        for j, column in self._columns.items():
            low, high = column.knots[0], column.knots[-1]
            gaps = np.maximum(low - terms[:, j - 1], terms[:, j - 1] - high)
            self._counts[j] += int((gaps > 0).sum())
            if (gaps > _MARGIN * (high - low)).any():
                self._far.add(j)

    def describe(self) -> list[str]:
        """For each feature with a row far outside, "'x' is outside ... (1 to 9) in 3 rows"."""
        return [
            f"{quote(column.name)} is outside the range of its curve's knots ({_range(column)}) "
            f"in {plural(self._counts[j], 'row')}"
            for j, column in self._columns.items()
            if j in self._far
        ]


def _range(column: Column) -> str:
    ends = column.knots[0], column.knots[-1]
    if column.kind != "date":
        return " to ".join(f"{end:.12g}" for end in ends)
    times = (str(np.datetime64(round(end * 86_400), "s")) for end in ends)
    return " to ".join(time.removesuffix("T00:00:00") for time in times)
