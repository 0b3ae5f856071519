"""The bootstrap test of a table's last cluster."""

import dataclasses
from typing import Any

import numpy as np

import crucjax as cj
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.compiling import key_of
from crucjax.tables.engine.general import padded_traits
from crucjax.tables.engine.lines import Arrays, data_of
from crucjax.tables.engine.methods import Task
from crucjax.tables.options import Settings


def test_clusters(
    task: Task, table: Standard, settings: Settings, arrays: Arrays
) -> dict[str, float]:
    """Test the fit's number of clusters against one fewer; or if it has only one, two against one.

    It tests the model of `mixed` if the fit's members vary, and otherwise that of `em`.
    """
    size = max(len(arrays["centers"]), 2)
    if size > len(table.rows):
        raise ValueError("Testing for clusters needs at least two groups.")
    varies = task.method == "mixed" or "mixed:" in arrays.get("description", "").partition("\n")[0]
    task = dataclasses.replace(task, method="mixed" if varies else "em")
    data = data_of(task, table)
    options: dict[str, Any] = {"method": task.method, "n_draws": settings.likelihood_ratio}
    options |= {"common": task.common, "membership": padded_traits(table, data.n_groups)}
    if varies:
        options["covariance"] = task.covariance_form(data)
    if varies or task.noise != "group":
        options["noise"] = task.noise
    test = cj.likelihood_ratio(key_of(np.int64(settings.seed)), data, size, **options)
    return {
        "test_clusters": float(size),
        "test_members_vary": float(varies),
        "test_statistic": float(test.statistic),
        "test_p_value": float(test.p_value),
    }
