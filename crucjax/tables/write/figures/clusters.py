"""The clusters: where their members lie, and how sure each one's place is."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from crucjax.tables.design.columns import Floats
from crucjax.tables.engine.results import Fitted
from crucjax.tables.write.figures.canvas import (
    cluster_labels,
    cluster_style,
    lettered,
    literal,
    new_figure,
    term_names,
)
from crucjax.tables.write.figures.groups import groups as each_group

_MOST_NAMES = 100


def clusters(model: Fitted) -> Figure:
    """The groups, by the two coefficients in which they differ most, with any centers."""
    fitted, scaling, layout = model.estimates, model.scaling, model.sums.layout
    size, center = len(layout.labels), scaling.anchors[:, -1] + scaling.mean[-1]
    units = scaling.scale[-1] / scaling.scale[:size]
    names = term_names(model)
    spread = fitted.coef[:-1, :size].std(0)
    if model.settings.group_intercepts:
        spread[0] = -1
    pair = np.sort(np.argsort(-spread, kind="stable")[:2])[::-1]

    def place(coef: Floats, level: Floats, height: Any) -> list[Any]:
        values = (coef[:, :size] * units + level[:, None] * np.eye(1, size))[:, pair].T
        return [*values] if len(pair) == 2 else [values[0], height]

    figure = new_figure(7, 4.8)
    axes = figure.subplots()
    labels, legend = cluster_labels(model)
    x, y = place(fitted.coef[:-1], center[:-1], model.sums.rows)
    for k, name in legend.items():
        members, style = labels == k, cluster_style(k)
        axes.scatter(x[members], y[members], 24, alpha=0.7, linewidths=0, label=name, **style)
    if fitted.centers is not None:
        centers = place(fitted.centers, center[-1:], np.full(len(fitted.centers), np.nan))
        if np.isfinite(centers).all(0).any():
            ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.8}
            axes.scatter(centers[0], centers[1], 130, label="center", **ring)
    axes.set_xlabel(names[pair[0]])
    axes.set_ylabel(names[pair[1]] if len(pair) == 2 else "rows")
    axes.set_title(f"Each {literal(layout.group)}'s coefficients, by {model.settings.method}")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return lettered(figure)


def membership(model: Fitted) -> Figure:
    """Each group's probability of each cluster, with the groups of a cluster together."""
    shares, groups = model.need("membership", "clusters"), model.sums.groups
    if shares.shape[1] == 1:
        return each_group(model, note="All groups are in one cluster\n")
    order = np.lexsort((-shares.max(1), shares.argmax(1)))
    n_groups, n_clusters = shares.shape
    named = n_groups <= _MOST_NAMES
    figure = new_figure(6.5, max(3.5, 1.2 + 0.11 * n_groups) if named else 6)
    axes = figure.subplots()
    extent = (0.5, n_clusters + 0.5, n_groups - 0.5, -0.5)
    image = axes.imshow(
        shares[order],
        "Blues",
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=1,
        extent=extent,
    )
    figure.colorbar(image, label="probability", shrink=min(1, 3.5 / figure.get_figheight()))
    if named:
        axes.set_yticks(range(n_groups), [literal(groups[i]) for i in order], fontsize=7)
    axes.set_xticks(range(1, n_clusters + 1))
    axes.set_xlabel("cluster")
    axes.set_ylabel(
        literal(model.sums.layout.group) + ("" if named else ", counted in order of cluster")
    )
    axes.set_title(f"Membership, by {model.settings.method}")
    return lettered(figure)
