"""`compare`, against cross-validation on the raw rows."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stores import NOISE, ROLES, STORES, design, least_squares, own_fits, select, stores

import crucjax as cj
from crucjax.selection.search import Search
from crucjax.tables.design.sums import _deal
from crucjax.tables.options import METHODS

pytestmark = pytest.mark.xdist_group("tables")
TABLE = stores()
INDEX = np.array([STORES.index(name) for name in TABLE["store"]])
FOLDS = _deal(INDEX, np.zeros(len(STORES), int), 5, 0)
CHEAP = ["collective", "individual", "local"]


def test_errors_are_those_of_least_squares_on_held_out_rows():
    expected = {"collective": [], "individual": []}
    for fold in range(5):
        train, test = select(TABLE, fold != FOLDS), select(TABLE, fold == FOLDS)
        fits = least_squares(train), own_fits(train, STORES)[INDEX[fold == FOLDS]]
        for errors, coef in zip(expected.values(), fits, strict=True):
            errors.append(np.mean((test["sales"] - (design(test) * coef).sum(1)) ** 2))
    scores = cj.compare(TABLE, **ROLES, methods=CHEAP).scores
    for method, errors in expected.items():
        assert_allclose(scores[method].fold_errors, errors)
        assert_allclose(scores[method].error, np.mean(errors))
        assert_allclose(scores[method].std_error, np.std(errors, ddof=1) / np.sqrt(5))


@pytest.mark.exhaustive
def test_every_method_that_pools_comes_near_the_noise():
    result = cj.compare(TABLE, **ROLES)
    assert set(result.scores) == set(METHODS)
    assert result.to_frame()["method"][-1] == "collective"
    for method in set(METHODS) - {"collective"}:
        assert 0.7 < result.scores[method].error / NOISE**2 < 1.4, method
    assert result.scores[result.best].error < result.scores["individual"].error
    assert result.scores["em"].size == 2
    assert result.advice.startswith(f"Use {result.best}")
    assert "below that of fitting each group alone" in result.advice
    assert result.advice in repr(result)
    assert json.loads(json.dumps(result.to_dict()))["best"] == result.best


@pytest.mark.parametrize(("spread", "best"), [(0, "collective"), (5, "individual")])
def test_the_advice_is_not_to_cluster_when_there_is_nothing_to_find(spread, best):
    rng = np.random.default_rng(1)
    coef = 1 + spread * rng.normal(size=(len(STORES), 3))
    sales = (design(TABLE) * coef[INDEX]).sum(1) + rng.normal(0, 0.1, len(INDEX))
    assert cj.compare(TABLE | {"sales": sales}, **ROLES, methods=CHEAP).best == best


def test_no_test_row_takes_part_in_its_own_choice(monkeypatch):
    """Rows of fold 0 are spoiled. The fit that is scored on them must not move."""
    seen, sse = [], Search._sse
    spoiled = TABLE | {"sales": np.where(FOLDS == 0, 1e3 * np.sin(np.arange(240)), TABLE["sales"])}
    spoiled["price"] = np.where(FOLDS == 0, 50 * TABLE["price"], TABLE["price"])

    # Each table is summed about a typical row of its own, which moves only the intercepts.
    def spy(search, coef, fold):
        if fold == 0:
            seen[-1] = coef[:, 1:]
        return sse(search, coef, fold)

    monkeypatch.setattr(Search, "_sse", spy)
    scores = []
    for table in TABLE, spoiled:
        seen.append(None)
        scores.append(cj.compare(table, **ROLES, methods=["local"]).scores["local"])
    assert scores[0].fold_sizes[0] == scores[1].fold_sizes[0]
    assert scores[0].fold_sizes[1:] != scores[1].fold_sizes[1:]
    assert_allclose(*seen)
