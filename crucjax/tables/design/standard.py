"""Choosing a scaling that loses no digits, and the groups' sums under it."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from crucjax.tables.design.columns import Floats, Layout
from crucjax.tables.design.kept import Kept
from crucjax.tables.design.outliers import stand_out
from crucjax.tables.design.products import blocks, blur, moments, moved
from crucjax.tables.design.scaling import Mask, Scaling
from crucjax.tables.design.sums import Sums

# About a center this many of its own deviations away, a group's sums keep under half their digits.
_LOST = 3e4
# From this many, a slope is lost too if following it to the center would far overshoot the target.
_NARROW, _OVERSHOOT = 100.0, 30.0
# A group this many times as far out as the others sets no scale; at the second, it joins no pool.
_ROBUST, _WILD = 30.0, 1000.0
_NULL = 1e-12


@dataclass(frozen=True, eq=False)
class Standard:
    """Some groups' sums, standardized only when they are asked for.

    Attributes:
        counts: How many rows each group counts as, which sets its degrees of freedom.
        own: Whether each group is centered on its own means, which fits its intercept.
        local: The entries of u that a common center would lose, and so have one in each group.
        trend: For the features among those, the standardized slope between groups.
        wild: The groups with a value so far out that they must not be pooled.
        rows: The groups that are given out.
        bends: Coefficients of the bases. If given, the curves are taken from the target.
        traits: As in the sums, like `kept`.
    """

    layout: Layout
    origins: Floats
    products: Floats
    counts: Floats
    scaling: Scaling
    own: bool
    local: Mask
    trend: Floats
    wild: Mask
    rows: NDArray[np.intp]
    bends: Floats | None = None
    traits: Floats | None = None
    kept: Kept | None = None

    def only(self, groups: Mask) -> "Standard":
        """These groups alone."""
        return dataclasses.replace(self, rows=np.flatnonzero(groups))

    def less(self, bends: Floats) -> "Standard":
        """What the curves with these coefficients leave."""
        return dataclasses.replace(self, bends=bends)

    @property
    def width(self) -> int:
        """The length of the rows whose products are given out."""
        return len(self.scaling.kept) - (0 if self.bends is None else len(self.bends))

    def blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few groups' places, their products, and their count less any intercept's."""
        kept, factors = np.array(self.scaling.kept), self.scaling.factors
        for block in blocks(len(self.rows), len(kept)):
            rows = self.rows[block]
            raw = self.products[rows].take(kept, 1).take(kept, 2)
            anchors = None if self.own else self.scaling.anchors[rows]
            products = moved(raw, self.origins[rows][:, kept], anchors)
            products *= factors[:, None] * factors
            if self.bends is not None:
                mix = np.delete(np.eye(len(kept)), np.s_[self.width - 1 : -1], 0)
                mix[-1, self.width - 1 : -1] = -self.bends
                products = mix @ products @ mix.T
                products = (products + products.mT) / 2
            yield block, products, np.maximum(self.counts[rows] - self.own, 0)

    def total(self) -> tuple[Floats, Floats]:
        """The products and the weight of all the groups as one."""
        products, weight = np.zeros((1, self.width, self.width)), np.zeros(1)
        for _, part, weights in self.blocks():
            products += part.sum(0)
            weight += weights.sum()
        return products, weight

    @cached_property
    def absorbed(self) -> Floats:
        """The projector onto the mixtures of terms that vary, but only between groups."""
        size = len(self.layout.labels)
        if not self.own:
            return np.zeros((size, size))
        gram = self.only(~self.wild).total()[0][0, :size, :size]
        used = gram.diagonal() > 0
        norms = np.sqrt(np.where(used, gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None] + np.diag(~used))
        null = np.linalg.qr(vectors[:, values < _NULL * size] / norms[:, None])[0]
        return null @ null.T


def standardize(sums: Sums, own: bool, products: Floats | None = None) -> Standard:
    """Center and scale by the mean and the standard deviation, unless that would lose something.

    Given the `products` of only some folds, it uses those alone.
    """
    layout, origins = sums.layout, sums.origins
    products = sums.all_folds if products is None else products
    kept, weights = layout.kept, products[:, 0, 0]
    present = weights > 0
    offsets, within = (part[:, kept] for part in moments(products, origins))
    means, noise = origins[:, kept] + offsets, blur(origins[:, kept], offsets) ** 2
    *features, target = (kept.index(j) for j in layout.measured)
    local, wild = np.zeros(len(kept), bool), np.zeros(len(weights), bool)
    # The weight that each group has in each column's center and scale.
    shares = np.repeat(weights[:, None], len(kept), 1)

    def inspect(j: int, levels: Floats) -> None:
        far = np.abs(levels - np.median(levels[present])) * present
        spread = np.sqrt(within[:, j])
        if (varied := spread > 0).any():
            typical = np.quantile(spread[varied], 0.5, method="lower")
            usual = np.median(far[present])
            local[j] = (far > _LOST * np.maximum(spread, typical))[varied].any()
            if j != target and usual > _NARROW * typical:
                raw = products[:, kept[j], -1] - weights * offsets[:, j] * offsets[:, target]
                slope = _slope_within(weights, raw, within[:, j], within[:, target])
                heights = np.abs(means[:, target] - np.median(means[present, target]))
                reach = np.median(np.hypot(heights, np.sqrt(within[:, target]))[present])
                local[j] |= slope * usual > _OVERSHOOT * reach
        sizes = spread if local[j] else np.hypot(far, spread)
        out, squares = stand_out(sizes, _ROBUST), weights * sizes**2
        if squares[out].sum() > 10 * squares[~out].sum():
            shares[out, j] = 0
            # A group that lies far off as a whole, and varies as usual, may well be a cluster.
            wild[stand_out(sizes, _WILD) & (~varied | (10 * spread > sizes))] = True

    # Through a link, no target can be shifted or scaled, and no group can be taken out of the pool.
    inspected = present.any() and layout.family == "gaussian"
    for j in features if inspected else ():
        inspect(j, means[:, j])
    from_zero = np.flatnonzero(layout.uncentered)
    local[from_zero] = False
    trend, drift = np.zeros(len(kept)), np.zeros(len(weights))
    if local.any():
        # What these features explain between groups stays, as one slope for all.
        trend = local * _pooled_slopes(origins, products, kept, means, present & ~wild)
        drift = (means - _average(means, shares)) @ trend
    if inspected:
        inspect(target, means[:, target] - drift)
    if 2 * wild.sum() >= present.sum():
        wild[:] = False

    own = own or bool(local[target])
    levels = means.copy()
    levels[:, target] -= drift
    center = _average(levels, shares)
    center[from_zero] = 0
    inside = _average(within, shares)
    variance = inside + ~local * _average((levels - center) ** 2, shares)
    varies = inside > 0 if own else variance > _average(noise, shares)
    varies[target] = variance[target] > _average(noise, shares)[target] or inside[target] > 0
    scale = np.sqrt(np.where(varies, variance, 1))
    scale[len(layout.labels) : target] = 1  # a curve's prior is on its basis as it stands
    if layout.family != "gaussian":
        center[target], scale[target], varies[target] = 0, 1, True
    if own:
        center = _average(means, np.sign(shares))
    anchors = np.tile(center, (len(weights) + 1, 1))
    anchors[:-1] = np.where(present[:, None] & (local | own), means, center)
    if not own:
        anchors[:-1, target] += drift * present
    anchors[:, 0], scale[0], varies[0] = 0, 1, True
    scaling = Scaling(kept, anchors, np.zeros(len(kept)), scale, varies)
    trend *= scale / scale[target]
    rows, counts = np.arange(len(weights)), weights * sums.rows_per_weight
    given = layout, origins, products, counts, scaling, own, local, trend, wild, rows
    return Standard(*given, traits=sums.traits, kept=sums.kept)


def _average(values: Floats, shares: Floats) -> Floats:
    """The weighted mean of each column, which is exact if the column is constant."""
    base = np.take_along_axis(values, shares.argmax(0)[None], 0)[0]
    totals = shares.sum(0)
    return base + (shares * (values - base)).sum(0) / np.where(totals > 0, totals, 1)


def _slope_within(weights: Floats, cross: Floats, x_var: Floats, y_var: Floats) -> float:
    """The size of the target's slopes on one feature within groups; 0 if they may be noise."""
    used = x_var > 0
    cross, squares, total = cross[used], (weights * x_var)[used], (weights * y_var)[used].sum()
    freedom = weights[used].sum() - len(cross)
    # Of one slope for all groups, and then of one for each.
    for explained, n in (
        (cross.sum() ** 2 / squares.sum(), 1),
        (cross @ (cross / squares), len(cross)),
    ):
        if freedom > n and explained / n > (2 + 20 / n**0.5) * (total - explained) / (freedom - n):
            return float(np.sqrt(explained / squares.sum()))
    return 0.0


def _pooled_slopes(
    origins: Floats, products: Floats, kept: list[int], means: Floats, groups: Mask
) -> Floats:
    """The slopes of one least-squares fit to these groups, with a 0 for the target."""
    weights = products[:, 0, 0] * groups
    gaps = means - _average(means, np.broadcast_to(weights[:, None], means.shape))
    total = gaps.T @ (weights[:, None] * gaps)
    for block in blocks(len(weights), products.shape[1]):
        scatter = moved(products[block], origins[block], None)[groups[block]].sum(0)
        total += scatter[np.ix_(kept, kept)]
    norms = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1))
    total /= norms * norms[:, None]
    slopes = np.linalg.lstsq(total[:-1, :-1], total[:-1, -1], rcond=_NULL)[0]
    return np.append(slopes / norms[:-1] * norms[-1], 0)
