"""Curves that all groups share."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from support.stores import CENTERS, KINDS, ROLES, STORES, as_csv, design, numbers, select, stores

import crucjax as cj
from crucjax.cli import main
from crucjax.tables.design.curves import Beyond, basis
from crucjax.tables.fitting import read_sums
from crucjax.tables.options import ReadOptions

pytestmark = pytest.mark.xdist_group("tables")


def bent(seed=0, n_rows=30):
    table = stores(seed, n_rows)
    return table | {"sales": table["sales"] + 3 * np.sin(table["price"])}


def index(table):
    return np.array([STORES.index(name) for name in table["store"]])


def error(model):
    truth = (design(FRESH) * CENTERS[KINDS[index(FRESH)]]).sum(1) + 3 * np.sin(FRESH["price"])
    return np.sqrt(np.mean((model.predict(FRESH) - truth) ** 2))


def curve_of(x):
    table = {"g": np.arange(len(x)) % 4, "y": np.zeros(len(x)), "x": x}
    sums = read_sums(table, "g", "y", ["x"], None, (), ReadOptions(), 1, 0, curves=True)
    return sums.layout.features[0]


TABLE, FRESH = bent(), bent(1, 300)
OUTSIDE = rf"'price' is outside .* \({TABLE['price'].min():g} to {TABLE['price'].max():g}\)"


@pytest.fixture(scope="module")
def model():
    return cj.fit(TABLE, **ROLES, curves=True)


def test_the_basis_makes_the_penalty_a_sum_of_squares_and_has_no_straight_part():
    x = np.random.default_rng(0).lognormal(size=500).round(1)
    column = curve_of(x)
    knots, values = np.array(column.knots), basis(column, x)
    assert_allclose(knots, np.quantile(np.unique(x), np.linspace(0, 1, 10)))
    second, h = CubicSpline(knots, column.basis, bc_type="natural")(knots, 2), np.diff(knots)
    a, b, h = second[:-1], second[1:], (h * (h / h.mean()) ** 1.5)[:, None]
    penalty = (a.T @ (h * a) + b.T @ (h * b)) / 3 + (a.T @ (h * b) + b.T @ (h * a)) / 6
    assert_allclose(penalty / penalty[0, 0], np.eye(8), atol=1e-9)
    assert_allclose(np.vander(x, 2).T @ values, 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore::crucjax.TableWarning")
def test_knots_depend_on_neither_order_nor_chunks_nor_a_wild_value(monkeypatch):
    x = np.random.default_rng(0).normal(size=20_000)
    whole = curve_of(x)
    assert_allclose(whole.knots, np.quantile(x, np.linspace(0, 1, 10)), atol=0.1)
    assert_allclose(curve_of(np.r_[x, 1e9, -1e15]).knots, whole.knots, atol=0.01)
    monkeypatch.setattr("crucjax.tables.read.table.CHUNK_CELLS", 9000)
    assert curve_of(np.sort(x)) == whole
    assert curve_of(np.tile([1.0, 2, 5], 4)).knots == (1, 2, 5)
    assert curve_of(np.r_[np.tile([0.0, 1], 6), 999_999_999]).knots == ()


def test_curves_find_the_bend_and_cover_new_rows(model):
    assert error(model) < 0.2
    _, lower, upper = model.predict(FRESH, interval=0.9).T
    assert 0.85 < np.mean((lower < FRESH["sales"]) & (FRESH["sales"] < upper)) < 0.95
    value, curve, std_error = numbers(model.curves()).T
    line = np.polyfit(TABLE["price"], 3 * np.sin(TABLE["price"]), 1)
    assert (np.abs(curve - 3 * np.sin(value) + np.polyval(line, value)) < 4 * std_error).all()
    assert std_error.max() < 0.3


def test_a_prediction_is_the_line_plus_the_curve_which_is_flat_beyond_the_data(model):
    value, curve, _ = numbers(model.curves()).T
    price = np.r_[-50, value, 1000]
    rows = {"store": ["b"] * len(price), "price": price, "promo": np.full(len(price), "yes")}
    line = design(rows) @ numbers(model.coefficients())[STORES.index("b")]
    with pytest.warns(cj.TableWarning, match=rf"{OUTSIDE} in 2 rows.*flat.*intervals do not"):
        assert_allclose(model.predict(rows), line + np.r_[curve[0], curve, curve[-1]])


def priced(*prices):
    return TABLE | {"price": np.r_[prices, TABLE["price"][len(prices) :]]}


def test_an_update_beyond_the_knots_warns_and_keeps_the_notice(model):
    with pytest.warns(cj.TableWarning, match=rf"{OUTSIDE} in 3 rows.*Fit again on all rows"):
        updated = model.update(priced(0.9, 10, 11))
    assert "outside the range of its curve's knots" in updated.update(TABLE).summary()


@pytest.mark.filterwarnings("error::crucjax.TableWarning")
def test_rows_barely_beyond_the_knots_get_no_warning(model):
    model.predict(priced(0.5, 9.5), interval=0.9)
    assert not model.update(priced(0.5, 9.5)).to_dict()["notices"]


def test_the_knots_of_a_date_are_named_as_dates(model):
    layout = model._fitted.sums.layout
    dates = dataclasses.replace(layout.features[0], kind="date", knots=(0.0, 5.0, 31.5))
    beyond = Beyond(dataclasses.replace(layout, features=(dates,)))
    beyond.add(np.array([[3.0], [40.0]]))
    assert beyond.describe()[0].endswith("(1970-01-01 to 1970-02-01T12:00:00) in 1 row")


def test_curves_are_reported_drawn_and_saved(model, tmp_path):
    assert "Predictions include curves that all groups share, in 'price'" in model.summary()
    facts = json.loads(json.dumps(model.to_dict()))
    assert facts["curves"]["price"]["curve"] == model.curves()["curve"].to_list()
    assert model.plot_curves().axes[0].get_xlabel() == "price"
    assert model.plot_clusters().axes
    assert model.centers().columns[1:] == model.std_errors().columns[1:] == list(model.terms)
    model.save(tmp_path / "m.npz")
    assert cj.load(tmp_path / "m.npz").to_dict() == model.to_dict()


def test_without_curves_there_are_none_to_show():
    plain = cj.fit(TABLE, **ROLES, method="individual")
    assert plain.curves().shape == (0, 4)
    with pytest.raises(ValueError, match="no curves"):
        plain.plot_curves()
    with pytest.raises(ValueError, match="True or False"):
        cj.fit(TABLE, **ROLES, curves="price")


def test_an_update_equals_a_fit_on_all_rows_with_the_same_knots(model):
    twice = {name: np.tile(column, 2) for name, column in TABLE.items()}
    updated = model.update(select(TABLE, slice(50))).update(select(TABLE, slice(50, None)))
    expected = cj.fit(twice, **ROLES, curves=True).predict(FRESH, interval=0.9)
    assert_allclose(updated.predict(FRESH, interval=0.9), expected, atol=1e-4)


def test_another_method_fits_what_the_curves_leave_and_counts_their_error(model):
    other = cj.fit(TABLE, **ROLES, method="individual", curves=True)
    assert_allclose(numbers(other.curves()), numbers(model.curves()))
    lines = (design(TABLE) * numbers(model.coefficients())[index(TABLE)]).sum(1)
    rest = TABLE | {"sales": TABLE["sales"] - (model.predict(TABLE) - lines)}
    straight = cj.fit(rest, **ROLES, method="individual")
    assert_allclose(numbers(other.coefficients()), numbers(straight.coefficients()))
    widths = [np.diff(m.predict(FRESH, interval=0.9)[:, 1:]) for m in (other, straight)]
    assert (widths[0] > widths[1]).all()


def test_the_estimator_takes_curves(model):
    from crucjax.sklearn import ClusteredRegressor

    x = pd.DataFrame(TABLE).drop(columns="sales")
    estimator = ClusteredRegressor("store", curves=True).fit(x, TABLE["sales"])
    assert_allclose(estimator.predict(x), model.predict(TABLE))


@pytest.mark.exhaustive
def test_the_command_line_draws_the_curves(tmp_path):
    (path := tmp_path / "t.csv").write_text(as_csv(TABLE), "utf-8")
    options = "--group", "store", "--target", "sales", "--curves", "--plots", str(tmp_path)
    assert main(["fit", str(path), *options]) == 0
    assert (tmp_path / "curves.png").stat().st_size


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::crucjax.TableWarning")
@pytest.mark.parametrize(
    "options",
    [{"group_intercepts": True}, {"method": "local"}, {"method": "em", "common": "promo"}],
)
def test_curves_go_with_other_options(options):
    assert error(cj.fit(TABLE, **ROLES, curves=True, **options)) < 1.4
    wild = TABLE | {"price": np.where(np.arange(240) == 0, 1e15, TABLE["price"])}
    model = cj.fit(wild, **ROLES, curves=True, **options)
    others = select(FRESH, FRESH["store"] != TABLE["store"][0])
    limit = 1.5 if "common" in options else 0.6
    assert np.std(model.predict(others) - others["sales"]) < limit


@pytest.mark.exhaustive
def test_compare_advises_curves_only_where_they_win():
    result = cj.compare(TABLE, **ROLES)
    assert (result.best, result.curves) == ("auto", True)
    assert "--curves" in result.advice
    assert "auto with curves" in result.summary()
    assert result.curved.error < 0.35 < min(score.error for score in result.scores.values())
    assert json.loads(json.dumps(result.to_dict()))["curved"]["error"] == result.curved.error
    assert result.plot().axes[0].get_title() == "Use auto with curves"
    assert not cj.compare(stores(), **ROLES).curves
    asked = cj.compare(TABLE, **ROLES, methods=["individual", "auto"], curves=True)
    assert (asked.curves, asked.curved) == (True, None)
    assert_allclose(asked.scores["auto"].error, result.curved.error)
    assert asked.scores["individual"].error < 0.35
