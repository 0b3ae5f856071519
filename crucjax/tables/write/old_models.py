"""Models of release 0.1.0: files of format version 1, and pickles of its own classes."""

import dataclasses
import sys
from typing import Any

import numpy as np

from crucjax.tables.design import columns, scaling, sums
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine import results
from crucjax.tables.engine.results import Estimates, Fitted
from crucjax.tables.options import Settings

# A pickle names `Model` first, so this module is loaded before any of these is looked for.
_MOVED = {"layout": columns, "scaling": scaling, "sums": sums, "estimates": results}
sys.modules.update({f"crucjax.tables.{name}": module for name, module in _MOVED.items()})


def from_version_1(old: Sums, settings: Settings, estimates: Estimates) -> Fitted:
    """A model whose groups share one origin, and whose scaling follows from its sums.

    The arithmetic is that of the release, so that predictions agree to the last digit.
    """
    shift, kept, total = old.origins, old.layout.kept, old.products[0].sum(0)
    moments = total[np.ix_(kept, kept)] / (total[0, 0] or 1)
    mean, square = moments[0].copy(), moments.diagonal()
    varies = square - mean**2 > 64 * np.finfo(float).eps * square
    scale = np.sqrt(np.where(varies, square - mean**2, 1))
    mean[0], varies[0] = 0, True
    n_rows = len(old.groups) + 1
    matrices: dict[str, Any] = {
        name: array.reshape(n_rows, -1)
        for name in ("covariance", "unidentified")
        if (array := getattr(estimates, name)) is not None
    }
    return Fitted(
        dataclasses.replace(old, origins=np.tile(shift, (n_rows - 1, 1))),
        settings,
        Scaling(kept, np.tile(shift[kept], (n_rows, 1)), mean, scale, varies),
        dataclasses.replace(estimates, **matrices),
    )


def from_pickle(state: dict[str, Any]) -> Fitted:
    """The model whose attributes these were."""
    fields = dict(vars(state["_sums"]))
    old = Sums(origins=fields.pop("shift"), **fields)
    return from_version_1(old, state["_settings"], state["_estimates"])
