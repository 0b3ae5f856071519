"""Figures of a model or a comparison. They need no display, and leave pyplot's state alone."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from crucjax.tables.comparison import Comparison
from crucjax.tables.model import Model


def groups(model: Model, terms: Sequence[str] | None = None) -> Figure:
    """Each group's estimate and interval in order, beside what its own rows alone would give."""
    return model.plot_groups(terms)


def lines(model: Model, table: Any, terms: Sequence[str] | None = None, **reading: Any) -> Figure:
    """A table's rows with the groups' lines over them, colored by cluster."""
    return model.plot_lines(table, terms, **reading)


def residuals(model: Model, table: Any, **reading: Any) -> Figure:
    """A table's residuals against the predictions, and against a normal distribution."""
    return model.plot_residuals(table, **reading)


def clusters(model: Model) -> Figure:
    """The groups, by the two coefficients in which they differ most, with any centers."""
    return model.plot_clusters()


def membership(model: Model) -> Figure:
    """Each group's probability of each cluster, with the groups of a cluster together."""
    return model.plot_membership()


def curves(model: Model) -> Figure:
    """What each feature's shared curve adds to the line of every group."""
    return model.plot_curves()


def sizes(model: Model) -> Figure:
    """Held-out error against size; for `auto`, the weights of the models that it averaged."""
    return model.plot_sizes()


def comparison(result: Comparison) -> Figure:
    """Each method's error, and error against size for those that have one."""
    return result.plot()
