"""Relative weights, weights that are no counts, and features that give the target away."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support.stores import ROLES, STORES, as_csv, design, numbers, stores

import crucjax as cj
from crucjax.cli import main
from crucjax.sklearn import ClusteredRegressor

pytestmark = [pytest.mark.xdist_group("tables"), pytest.mark.filterwarnings("error::UserWarning")]

TABLE = stores()
WEIGHTS = np.random.default_rng(0).uniform(500, 3000, 240)
LEVELS = np.array([STORES.index(name) for name in TABLE["store"]])
RELATIVE = {"weights": "w", "relative_weights": True}


def fit(table, **options):
    return cj.fit(table, **ROLES, method="individual", **options)


def assert_same(model, other):
    assert_allclose(numbers(model.coefficients()), numbers(other.coefficients()))
    assert_allclose(numbers(model.std_errors()), numbers(other.std_errors()))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_relative_weights_give_the_standard_errors_of_weighted_least_squares(unit):
    model = cj.fit(TABLE | {"w": WEIGHTS * unit}, **ROLES, method="collective", **RELATIVE)
    x, y = design(TABLE) * WEIGHTS[:, None] ** 0.5, TABLE["sales"] * WEIGHTS**0.5
    coef, error = np.linalg.lstsq(x, y)[:2]
    assert_allclose(numbers(model.coefficients())[0], coef)
    variances = error / (240 - 3) * np.linalg.inv(x.T @ x).diagonal()
    assert_allclose(numbers(model.std_errors())[0], variances**0.5)
    rows = norm.logpdf(TABLE["sales"], design(TABLE) @ coef, np.sqrt(error / 240 / WEIGHTS))
    assert model.log_likelihood == pytest.approx(rows.sum())


def test_a_group_with_small_relative_weights_still_has_all_its_rows():
    weights = WEIGHTS * 3.0**LEVELS
    model = fit(TABLE | {"w": weights}, **RELATIVE)
    x = (np.eye(8)[LEVELS, :, None] * design(TABLE)[:, None]).reshape(240, 24)
    x, y = x * weights[:, None] ** 0.5, TABLE["sales"] * weights**0.5
    variances = np.linalg.lstsq(x, y)[1] / (240 - 24) * np.linalg.inv(x.T @ x).diagonal()
    assert_allclose(numbers(model.std_errors()).ravel(), variances**0.5)


def test_a_saved_model_updates_its_relative_weights_as_one_fit_would(tmp_path):
    first, second = TABLE | {"w": WEIGHTS}, stores(1) | {"w": WEIGHTS * 3}
    both = {name: np.r_[first[name], second[name]] for name in first}
    fit(first, **RELATIVE).save(tmp_path / "m.npz")
    updated = cj.load(tmp_path / "m.npz").update(second)
    assert_same(updated, fit(both, **RELATIVE))
    assert updated.log_likelihood == pytest.approx(fit(both, **RELATIVE).log_likelihood)


def test_relative_weights_on_the_command_line_and_in_the_estimator(tmp_path):
    expected = fit(TABLE | {"w": WEIGHTS}, **RELATIVE)
    table, model = tmp_path / "t.csv", str(tmp_path / "m.npz")
    table.write_text(as_csv(TABLE | {"w": WEIGHTS}), "utf-8")
    flags = ["--group=store", "--target=sales", "--method=individual", "--weights=w"]
    assert not main(["fit", str(table), *flags, "--relative-weights", "-o", model])
    assert_same(cj.load(model), expected)
    x = pd.DataFrame(TABLE).drop(columns="sales")
    estimator = ClusteredRegressor(method="individual", relative_weights=True)
    assert_same(estimator.fit(x, TABLE["sales"], WEIGHTS).model_, expected)
    with pytest.raises(ValueError, match="needs a column"):
        fit(TABLE, relative_weights=True)


@pytest.mark.parametrize(("weight", "total"), [(1000, "240,000"), (0.1, "only 24"), (2.51, "602")])
def test_implausible_counts_get_a_notice(weight, total):
    with pytest.warns(cj.TableWarning, match=f"count as {total}.*--relative-weights"):
        model = fit(TABLE | {"w": np.full(240, weight)}, weights="w")
    assert "count as" in model.summary()
    fit(TABLE | {"w": 1 + np.arange(240) % 5}, weights="w")


@pytest.mark.exhaustive
def test_compare_treats_weights_as_fit_does():
    table, options = TABLE | {"w": np.full(240, 0.1)}, ROLES | {"methods": ["individual"]}
    with pytest.warns(cj.TableWarning, match="count as only 24"):
        cj.compare(table, **options, weights="w")
    relative, plain = cj.compare(table, **options, **RELATIVE), cj.compare(TABLE, **options)
    assert relative.scores["individual"].error == pytest.approx(plain.scores["individual"].error)


@pytest.mark.parametrize(
    ("columns", "name"),
    [
        ({"price": TABLE["sales"]}, "price"),
        ({"price": 1e6 - TABLE["sales"]}, "price"),
        ({"price": (32 - 1.8 * TABLE["sales"]).astype("f4")}, "price"),
        ({"price": TABLE["sales"] - 10 * LEVELS}, "price"),
        ({"sales": 3.0 * (TABLE["promo"] == "yes")}, "promo"),
    ],
)
def test_a_feature_that_reproduces_the_target_gets_a_notice(columns, name):
    with pytest.warns(cj.TableWarning, match=f"the target 'sales' exactly: '{name}'\\."):
        fit(TABLE | columns)


def test_a_feature_that_only_predicts_well_gets_none():
    fit(TABLE | {"price": TABLE["sales"].round(1)})
