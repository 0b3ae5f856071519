"""What the user should know about the weights, the features and how they were scaled."""

import dataclasses
from collections.abc import Mapping
from itertools import compress

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.products import moments
from crucjax.tables.design.standard import Standard
from crucjax.tables.design.sums import Sums
from crucjax.tables.messages import listing, option, quote

# The mean weights between which counts are plausible, and the most if they are not whole numbers.
_LEAST_WEIGHT, _MOST_WEIGHT, _MOST_FRACTIONAL = 2 / 3, 10.0, 1.5
# A copy in float32 leaves less than this share of the target's variance, and real data leave more.
_EXACT = 1e-11
# With fewer rows to spare, an exact fit may be chance.
_SPARE_ROWS = 4
# Years and timestamps lie over this many of their own deviations from zero.
_TIME_LIKE = 100
# Pearson's χ² for each degree of freedom, from which it is worth a remark.
_DISPERSED = 1.5
# Log-likelihoods that are this close may differ by chance.
_CHANCE = 10


def remarks(table: Standard, sums: Sums, group_intercepts: bool) -> tuple[str, ...]:
    """A sentence or two for each departure from the usual, and for each term that is lost."""
    layout, groups = table.layout, sums.groups
    said = [*_on_weights(sums), *_on_offset(sums), *_on_copies(table, sums)]
    names, size = [name for name, _ in layout.free_terms], len(layout.labels)
    if table.wild.any():
        said.append(
            "These groups have a value so far out that it would decide the fit of the others, so "
            "each is fitted alone, and takes no part in cross-validation: "
            f"{listing([*compress(groups, table.wild)])}."
        )
    if not group_intercepts and (local := [*compress(names, table.local[1:size])]):
        said.append(
            "These features differ a lot between groups and very little within them, so each group "
            f"measures them from its own mean: {listing(local)}. For a group that the model has "
            "not seen, predictions follow the trend from group to group."
        )
    if table.own and not group_intercepts:
        said.append(
            f"The groups' levels of {quote(layout.target)} are so far apart that each group has "
            f"its own intercept, as with {option('group_intercepts')}."
        )
    means = (table.origins + moments(table.products, table.origins)[0])[:, layout.kept[1:size]]
    flat = ~table.scaling.varies[1:size]
    between = table.own & (means != means[0]).any(0)
    if constant := [*dict.fromkeys(compress(names, flat & ~between))]:
        said.append(f"These features are constant, and get the coefficient 0: {listing(constant)}.")
    if absorbed := [*dict.fromkeys(compress(names, flat & between))]:
        said.append(
            "These features are constant within each group, so the groups' own intercepts absorb "
            f"them. They are not identified, and get the coefficient 0: {listing(absorbed)}."
        )
    if mixed := [*dict.fromkeys(compress(names, table.absorbed.diagonal()[1:] > 1e-12))]:
        said.append(
            "A combination of these features is constant within each group, so the groups' own "
            f"intercepts absorb it. Their coefficients are not identified: {listing(mixed)}."
        )
    return tuple(said)


def on_dispersion(sums: Sums, measures: Mapping[str, float]) -> list[str]:
    """A remark if the rows vary much more about a fit than their family allows. 0 and 1 cannot."""
    kept, layout = sums.kept, sums.layout
    if kept is None or (
        layout.family == "binomial" and (kept.trials is None or kept.trials.max() <= 1)
    ):
        return []
    if (ratio := measures["dispersion"]) <= max(_DISPERSED, 1 + 3 * (2 / len(kept.index)) ** 0.5):
        return []
    return [
        f"{quote(layout.target)} is overdispersed: it varies {ratio:.1f} times as much about this "
        f"fit as a {layout.family} target should. Standard errors are then too small by about the "
        "root of that, and clusters may be spurious. A missing feature or offset is a common cause."
    ]


def _on_weights(sums: Sums) -> list[str]:
    """A remark if the weights are unlikely to be counts, which is what they are taken for."""
    totals, n_rows = sums.products[:, :, 0, 0].sum(0), int(sums.rows.sum())
    total, whole = totals.sum(), np.allclose(totals, totals.round(), rtol=0, atol=1e-6)
    if _LEAST_WEIGHT <= total / n_rows < (_MOST_WEIGHT if whole else _MOST_FRACTIONAL):
        return []
    effect = (
        f"only {total:.3g}, and groups are pooled more"
        if total < n_rows
        else f"{total:,.0f}, so groups are pooled less and intervals are narrower"
    )
    return [
        f"Weights count as repetitions, so these {n_rows:,} rows count as {effect}. If the weights "
        f"are only relative, as those of a survey are, set {option('relative_weights')}."
    ]


def _on_offset(sums: Sums) -> list[str]:
    """A remark if counts follow their offset itself far better than its exponential."""
    kept = sums.kept
    if sums.layout.family != "poisson" or kept is None or kept.offset is None:
        return []
    if kept.offset.min() <= 0 or not (seen := kept.target > 0).any():
        return []
    counts = (kept.weights * kept.target)[seen]

    def misfit(offset: Floats) -> float:
        """Half the deviance of one rate for all rows."""
        log_rate = np.log(counts.sum()) - np.logaddexp.reduce(offset + np.log(kept.weights))
        return float(counts @ (np.log(kept.target[seen]) - offset[seen] - log_rate))

    if not 2 * misfit(np.log(kept.offset)) + _CHANCE < misfit(kept.offset):
        return []
    return [
        f"The offset {quote(sums.layout.offset)} looks like an exposure, such as a time. "
        "An offset is added to the log of the count, so it should be the exposure's logarithm."
    ]


def _is_trend(table: Standard, term: int, slope: float) -> bool:
    """Whether the target grows with time at some rate. No time is such a target in other units."""
    scale = table.scaling.scale
    far = np.abs(table.scaling.anchors[-1]) > _TIME_LIKE * scale
    rate = abs(slope) * scale[-1] / scale[term]  # it is 1 for an age beside a year of birth
    return bool(far[term] and not far[-1] and not np.isclose(rate, 1))


def _on_copies(table: Standard, sums: Sums) -> list[str]:
    """A remark if the target follows from a single feature, as from a copy of it in other units."""
    layout, tame = table.layout, table.only(~table.wild)
    owners = np.array([name for name, _ in layout.free_terms], object)
    copies = {}
    # A copy may also differ from the target by a constant in each group.
    for own in {table.own, True}:
        gram = dataclasses.replace(tame, own=own).total()[0][0]
        if not own:
            gram = gram - np.outer(gram[0], gram[0]) / gram[0, 0]
        spare = sums.rows[tame.rows].sum() - (len(tame.rows) if own else 1) - _SPARE_ROWS
        for name in dict.fromkeys(owners) if table.scaling.varies[-1] and gram[-1, -1] > 0 else ():
            if len(terms := 1 + np.flatnonzero(owners == name)) <= spare:
                slopes = np.linalg.lstsq(gram[np.ix_(terms, terms)], gram[terms, -1])[0]
                exact = slopes @ gram[terms, -1] > (1 - _EXACT) * gram[-1, -1]
                if exact and not _is_trend(table, terms[0], slopes[0]):
                    copies[name] = True
    if not copies:
        return []
    return [
        f"These features each reproduce the target {quote(layout.target)} exactly: "
        f"{listing([*copies])}. If one was computed from it, leave it out of {option('features')}."
    ]
