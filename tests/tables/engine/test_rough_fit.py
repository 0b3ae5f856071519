import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stores import ROLES, STORES, stores

import crucjax as cj
from crucjax.tables.engine.methods import Task, as_stats
from crucjax.tables.engine.rough_fit import RoughCurves, rough_method

pytestmark = pytest.mark.xdist_group("tables")


@pytest.mark.parametrize("method", ["local", "curds_whey"])
def test_the_search_fits_what_the_method_fits(method):
    model = cj.fit(stores(), **ROLES, method=method, size=2)
    sums = model._fitted.sums
    task = Task.of(sums.layout, model._fitted.settings, len(STORES))
    rough = rough_method(task, sums, model._fitted.settings, RoughCurves())
    fit = rough(as_stats(sums.products[0]), 2)
    intercepts = fit.coef[:, 0] - (fit.coef * sums.origins[:, :-1]).sum(1) + sums.origins[:, -1]
    slopes = fit.coef[:, [1, 3]]  # the column between them is the baseline category's
    expected = model.coefficients()[:, 1:].to_numpy()
    assert_allclose(np.column_stack([intercepts, slopes]), expected, atol=1e-6)
