"""Tables read as far as their sums, for which nothing is compiled."""

import warnings

from crucjax.tables.fitting import read_sums
from crucjax.tables.options import Modeling, ReadOptions


def sums_of(source, group="g", features=None, categorical=(), **reading):
    """The sums for the target y. What was warned of is in their `notices`."""
    with warnings.catch_warnings(action="ignore"):
        arguments = features, None, categorical, ReadOptions(**reading), 1, 0
        return read_sums(source, group, "y", *arguments)


def sums_for(source, group=None, target=None, weights=None, categorical=(), n_folds=1, **asked):
    """The same, for a family, a formula or the like."""
    with warnings.catch_warnings(action="ignore"):
        arguments = None, weights, categorical, ReadOptions(), n_folds, 0
        return read_sums(source, group, target, *arguments, asked=Modeling(**asked))


def features_of(sums):
    return [column.name for column in sums.layout.features]
