"""A model's standardized sums again, as its method saw them."""

import dataclasses

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Mask
from crucjax.tables.design.standard import Standard, standardize
from crucjax.tables.engine.results import Fitted


def standard_sums(model: Fitted) -> Standard:
    """Those of the groups that were pooled, less any curves, under the model's own scaling."""
    sums, scaling, own = model.sums, model.scaling, model.settings.group_intercepts
    anchors, zeros = scaling.anchors + scaling.mean, np.zeros_like(scaling.mean)
    scaling = dataclasses.replace(scaling, anchors=anchors, mean=zeros)
    if model.remarks:  # every departure from the usual scaling earns one
        table = dataclasses.replace(standardize(sums, own), scaling=scaling)
    else:
        wild, rows = np.zeros(len(sums.groups), bool), np.arange(len(sums.groups))
        products = sums.all_folds
        given = sums.layout, sums.origins, products, products[:, 0, 0] * sums.rows_per_weight
        table = Standard(*given, scaling, own, zeros.astype(bool), zeros, wild, rows)
    table, bends = table.only(~table.wild), model.estimates.coef[-1, len(sums.layout.labels) :]
    return table.less(bends) if len(bends) else table


def common_terms(model: Fitted) -> Mask:
    """The terms that have one coefficient for all groups."""
    return model.sums.layout.among(model.settings.common)


def to_units(model: Fitted) -> Floats:
    """The matrix that takes a change in the standardized coefficients to the user's units."""
    scaling, size = model.scaling, len(model.sums.layout.labels)
    matrix = np.diag(scaling.scale[-1] * scaling.factors[:size])
    matrix[0, 1:] = -(scaling.anchors[-1] + scaling.mean)[1:size] * matrix.diagonal()[1:]
    return matrix


def squared_errors(products: Floats, coef: Floats) -> Floats:
    """Each group's, under its own row of `coef` or under one row for all."""
    residual = np.concatenate([-coef, np.ones_like(coef[..., :1])], -1)
    return (residual * (products @ residual[..., None])[..., 0]).sum(-1)
