import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support.stores import STORES, design, own_fits, stores

from crucjax.sklearn import ClusteredClassifier, ClusteredRegressor

pytestmark = [
    pytest.mark.xdist_group("tables"),
    pytest.mark.filterwarnings("ignore::crucjax.TableWarning"),
]
TABLE = stores()
X, Y = pd.DataFrame(TABLE).drop(columns="sales"), TABLE["sales"]
INDEX = np.array([STORES.index(name) for name in TABLE["store"]])
EXPECTED = (design(TABLE) * own_fits(TABLE, STORES)[INDEX]).sum(1)


@pytest.mark.parametrize(
    ("x", "group"),
    [
        (X, "store"),
        (pl.DataFrame(TABLE).drop("sales"), 0),
        (X.to_numpy(), 0),
        (np.column_stack([design(TABLE)[:, 1:], INDEX]), -1),
    ],
)
def test_frames_and_arrays_give_least_squares(x, group):
    assert_allclose(ClusteredRegressor(group, method="individual").fit(x, Y).predict(x), EXPECTED)


def test_in_a_pipeline_a_search_and_cross_validation():
    scale = make_column_transformer(
        (StandardScaler(), ["price"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scale, ClusteredRegressor("store", method="individual"))
    assert cross_val_score(pipeline, X, Y, cv=3).min() > 0.99
    grid = {"clusteredregressor__method": ["collective", "individual"]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(X, Y)
    assert search.best_params_ == {"clusteredregressor__method": "individual"}
    assert_allclose(search.predict(X), EXPECTED)


@pytest.mark.exhaustive
def test_the_classifier_is_logistic_regression_with_the_users_labels():
    rng = np.random.default_rng(5)
    x = np.column_stack([np.arange(90) % 3, rng.normal(size=90)])
    y = np.where(x[:, 1] + rng.logistic(size=90) > 0, "yes", "no")
    ours = ClusteredClassifier(method="collective").fit(x, y)
    theirs = LogisticRegression(C=1e12, tol=1e-10).fit(x[:, 1:], y)
    assert_allclose(ours.predict_proba(x), theirs.predict_proba(x[:, 1:]), atol=1e-6)
    assert (ours.predict(x) == theirs.predict(x[:, 1:])).all()
    with pytest.raises(ValueError, match="Row 0 of X has a missing feature"):
        ours.predict(np.ma.array([[0, 1.0]], mask=[[0, 1]]))


def test_a_wrong_group_is_named():
    with pytest.raises(ValueError, match="no column 'shop'"):
        ClusteredRegressor("shop").fit(X, Y)


# The checks use many shapes, so they get the method that compiles fastest.
@pytest.mark.exhaustive
@parametrize_with_checks(
    [kind(method="collective") for kind in (ClusteredRegressor, ClusteredClassifier)]
)
def test_estimator_checks(estimator, check):
    check(estimator)
