"""Figures of a model or a comparison. They need no display, and leave pyplot's state alone."""

from crucjax.tables.write.figures.clusters import clusters, membership
from crucjax.tables.write.figures.curves import curves
from crucjax.tables.write.figures.errors import comparison, sizes
from crucjax.tables.write.figures.groups import groups
from crucjax.tables.write.figures.rows import lines, residuals

__all__ = [
    "clusters",
    "comparison",
    "curves",
    "groups",
    "lines",
    "membership",
    "residuals",
    "sizes",
]
