"""The other ways to find neighbors."""

import numpy as np
import pytest
from support import cases, reference
from support.cases import K, M, Rows, T
from support.compare import assert_close

import crucjax as cj

pytestmark = pytest.mark.xdist_group("local")


def test_prediction_distance_compares_predictions_for_all_rows():
    rows = cases.clustered(design=lambda x: x * [1e-3, 1, 1, 10, 1e3])
    predictions = reference.individual(rows) @ rows.x.reshape(-1, cases.D).T
    fit = cj.local(rows.stats(), T, distance="predictions")
    assert (fit.neighbors == reference.neighbors(predictions, T)).all()


def test_prediction_distance_does_not_depend_on_how_features_are_mixed():
    rows = cases.clustered()
    mixing = np.random.default_rng(0).normal(size=(cases.D, cases.D)) * [1e-2, 1, 1, 1, 1e2]
    mixed = cj.local(Rows(rows.x @ mixing, *rows[1:]).stats(), T, distance="predictions")
    plain = cj.local(rows.stats(), T, distance="predictions")
    assert_close(np.asarray(mixed.coef) @ mixing.T, plain.coef, 1e-7)


def test_shrunken_estimates_find_more_true_neighbors_for_short_groups():
    def purity(fit):
        return np.mean(np.asarray(fit.neighbors)[:, 1:] % K == np.arange(M)[:, None] % K)

    data = [cases.clustered(seed, noise=0.4).keep(5).stats() for seed in range(10)]
    plain, shrunken = (
        np.mean([purity(cj.local(s, T, shrink=flag)) for s in data]) for flag in (False, True)
    )
    assert shrunken > plain + 0.1


def test_a_group_with_nan_spoils_no_other():
    rows = cases.clustered()
    rows.x[3, 0, 0] = np.nan
    for options in ({"shrink": True}, {"distance": "predictions"}):
        finite = np.isfinite(cj.local(rows.stats(), T, **options).coef).all(1)
        assert np.flatnonzero(~finite).tolist() == [3]


def test_an_unknown_distance_is_named():
    with pytest.raises(ValueError, match="distance must be one of coefficients, predictions"):
        cj.curds_whey(cases.clustered().stats(), T, distance="cosine")
