"""The distribution of a stream of numbers, whatever their order and wherever chunks end."""

import numpy as np

from crucjax.tables.design.formulas.expressions import Floats

_MOST_BINS = 1 << 16


class Histogram:
    """A count of each distinct value. If they are too many, their last bits are dropped."""

    def __init__(self) -> None:
        self._keys, self._dropped = np.empty(0, np.uint64), 0
        self.counts: Floats = np.empty(0)
        self.least, self.most = np.inf, -np.inf

    def add(self, values: Floats) -> None:
        """Take in finite numbers."""
        self.least = float(values.min(initial=self.least))
        self.most = float(values.max(initial=self.most))
        keys = np.r_[self._keys, (values + 0.0).view(np.uint64) >> np.uint64(self._dropped)]
        order = np.argsort(keys, kind="stable")
        keys, counts = keys[order], np.r_[self.counts, np.ones(len(values))][order]
        while np.count_nonzero(keys[1:] != keys[:-1]) >= _MOST_BINS:
            keys, self._dropped = keys >> np.uint64(1), self._dropped + 1
        self._keys, index = np.unique(keys, return_inverse=True)
        self.counts = np.bincount(index, counts).astype(float)

    @property
    def values(self) -> Floats:
        """The middle of each bin, in the order of `counts`."""
        bits = self._keys << np.uint64(self._dropped) | np.uint64((1 << self._dropped) >> 1)
        return bits.view(np.float64).clip(self.least, self.most)

    def quantiles(self, shares: Floats, low: float, high: float) -> Floats:
        """Those of the values from `low` to `high`, interpolated as NumPy and R do by default."""
        order = np.argsort(values := self.values)
        order = order[(values[order] >= low) & (values[order] <= high)]
        if not len(order):
            return np.full(len(shares), low)
        ends = np.cumsum(self.counts[order])
        ranks = shares * (ends[-1] - 1)
        below, above = (
            values[order][np.searchsorted(ends, rank, "right")]
            for rank in (np.floor(ranks), np.ceil(ranks))
        )
        return below + (above - below) * (ranks % 1)
