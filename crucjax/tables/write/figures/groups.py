"""Each group's estimate and interval in order, beside what its own rows alone would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.findings.pooled import common_terms, standard_sums
from crucjax.tables.engine.findings.unpooled import own_fits
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import listing, quote
from crucjax.tables.write.figures import canvas

_MOST_PANELS, _MOST_GROUPS, _MOST_NAMES = 6, 150, 70
_Z = 1.96


def choose_terms(model: Fitted, named: Sequence[str] | None, merit: Floats, most: int) -> list[int]:
    """The places of the terms or features named; or else of those with the most merit above 0."""
    layout = model.sums.layout
    if named is None:
        return sorted(int(j) for j in np.argsort(-merit, kind="stable")[:most] if merit[j] > 0)
    owners = [layout.labels[0], *(name for name, _ in layout.free_terms)]
    if not named or (unknown := [n for n in named if n not in (*layout.labels, *owners)]):
        what = f"The model has no term {quote(unknown[0])}" if named else "Name at least one term"
        raise ValueError(f"{what}. It has {listing(layout.labels, 12)}.")
    return [j for n in named for j, label in enumerate(layout.labels) if n in (label, owners[j])]


def groups(model: Fitted, terms: Sequence[str] | None = None, note: str = "") -> Figure:
    """A panel for each term; by default for those in which the groups differ most."""
    table, layout, size = standard_sums(model), model.sums.layout, len(model.sums.layout.labels)
    varying = model.scaling.varies[:size] & ~common_terms(model)
    varying[0] = not table.own or not varying[1:].any()  # own intercepts are not pooled
    merit = varying * (1 + model.estimates.coef[table.rows, :size].std(0))
    shown = choose_terms(model, terms, merit, _MOST_PANELS)
    (n_rows, n_columns), n_groups = canvas.grid(len(shown)), len(table.rows)
    height = max(2.6, 0.8 + 0.115 * n_groups) if n_groups <= _MOST_NAMES else 4.5
    figure = canvas.new_figure(max(6.5, 3.7 * n_columns), 1.1 + height * n_rows)
    for place, term in enumerate(shown):
        axes = figure.add_subplot(n_rows, n_columns, place + 1)
        _panel(axes, model, table, term)
        if place % n_columns == 0:
            axes.set_ylabel(canvas.literal(layout.group) + ", in order")
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    intervals = "" if model.estimates.covariance is None else ", with 95% intervals"
    some = f"\n{_MOST_GROUPS} of the {n_groups:,} groups, evenly spaced in the order"
    title = f"Each {canvas.literal(layout.group)}'s estimates by {model.settings.method}{intervals}"
    figure.suptitle(note + title + some * (n_groups > _MOST_GROUPS))
    return canvas.lettered(figure)


def _panel(axes: Axes, model: Fitted, table: Standard, term: int) -> None:
    coef, scaling = model.estimates.coef, table.scaling
    unit, zero = scaling.scale[-1] * scaling.factors[term], scaling.anchors[:, -1] * (term == 0)
    values = coef[:, term] * unit + zero
    ranks = np.linspace(0, len(table.rows) - 1, min(len(table.rows), _MOST_GROUPS)).round()
    chosen = table.rows[np.argsort(values[table.rows], kind="stable")][ranks.astype(int)]
    estimates, heights, half = values[chosen], ranks + 1, np.zeros(len(chosen))
    if model.estimates.covariance is not None:
        picks = np.tile(np.eye(1, coef.shape[1], term), (len(chosen), 1))
        half = _Z * np.sqrt(model.variance(picks, chosen)) * (unit or 1)
    alone = _unpooled(model, table, chosen, term) * unit + zero[chosen]

    # One group with hardly any rows must not squeeze all the others into a line.
    ends = np.concatenate([estimates - half, estimates + half, alone, estimates])
    low, high = np.quantile(ends[np.isfinite(ends)], [0.05, 0.95])
    low, high = min(2 * low - high, estimates[0]), max(2 * high - low, estimates[-1])
    ends = ends[np.isfinite(ends)].clip(low, high)
    low, high = ends.min(), ends.max()

    axes.axvline(values[-1], color="0.3", linewidth=0.8, linestyle="--", label="population")
    inside = alone.clip(low, high)
    plain: dict[str, Any] = {"color": "0.45", "linestyle": "", "ms": 4, "fillstyle": "none"}
    axes.plot(np.where(alone == inside, alone, np.nan), heights, "o", label="fitted alone", **plain)
    for beyond, marker in ((alone < low, "<"), (alone > high, ">")):
        axes.plot(inside[beyond], heights[beyond], marker, **plain)
    labels, names = canvas.cluster_labels(model)
    for k, name in names.items():
        mine, style = labels[chosen] == k, canvas.cluster_style(k)
        left, right = ((estimates + sign * half)[mine].clip(low, high) for sign in (-1, 1))
        axes.hlines(heights[mine], left, right, colors=style["color"], linewidth=1, alpha=0.6)
        name = name if len(names) > 1 else "estimate"
        axes.plot(estimates[mine], heights[mine], linestyle="", ms=3.5, label=name, **style)
    if len(table.rows) <= _MOST_NAMES:
        axes.set_yticks(heights, [canvas.literal(model.sums.groups[i]) for i in chosen], fontsize=7)
    axes.margins(y=0.02 + 0.3 / len(chosen))
    axes.set_xlabel(canvas.term_names(model)[term])


def _unpooled(model: Fitted, table: Standard, chosen: Any, term: int) -> Floats:
    """These groups' own standardized coefficient, or NaN where their rows do not settle it."""
    coef, parts = model.estimates.coef[:, : table.width - 1], []
    if model.estimates.alone is not None:
        return model.estimates.alone[chosen, term]
    if term == 0 and table.own:
        return coef[chosen, 0]
    for _, products, _ in table.only(np.isin(np.arange(len(table.wild)), chosen)).blocks():
        own, inverse = own_fits(products, coef[-1], common_terms(model))
        known = np.isfinite(inverse.variances(np.eye(1, table.width - 1, term)))[:, 0]
        parts.append(np.where(known, own[:, term], np.nan))
    return np.concatenate(parts)[np.argsort(np.argsort(chosen))]
