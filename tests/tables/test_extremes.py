"""Tables whose values are far apart: no digit is lost, and a notice names the cause."""

import dataclasses
import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stores import CENTERS, KINDS, ROLES, STORES, design, numbers, own_fits, select, stores

import crucjax as cj
from crucjax.tables.design import products
from crucjax.tables.fitting import read_sums
from crucjax.tables.options import METHODS, ReadOptions
from crucjax.tables.read import limits

pytestmark = [
    pytest.mark.xdist_group("tables"),
    pytest.mark.filterwarnings("ignore::crucjax.TableWarning", "error::RuntimeWarning"),
]
TABLE = stores()
INDEX = np.array([STORES.index(name) for name in TABLE["store"]])
OFFSETS = np.random.default_rng(0).normal(size=len(STORES))[INDEX]
ROW = int(np.flatnonzero(TABLE["store"] == "b")[3])
OTHERS = np.array(STORES) != "b"
SIZES = {"clusters": 2, "neighbors": 2, "bandwidth": 0.1, "slack": 0.001, None: None}
EVERY_METHOD = [
    pytest.param(name, marks=() if name == "individual" else pytest.mark.exhaustive)
    for name in METHODS
    if name != "collective"
]


def fit(table, method="individual", **options):
    return cj.fit(table, **ROLES, method=method, size=SIZES[METHODS[method]], **options)


def notices(model):
    return " ".join(model.to_dict()["notices"])


def spoiled(column, value):
    return TABLE | {column: np.where(np.arange(240) == ROW, value, TABLE[column])}


def recordings(apart=3e7):
    """The price as a time: up to 9 seconds after a start that is each store's own."""
    microseconds = (apart * OFFSETS).round() * 1e6 + (TABLE["price"] * 1e6).round()
    return TABLE | {"price": np.datetime64("2022-01-01") + microseconds.astype("timedelta64[us]")}


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_seconds_within_groups_that_are_years_apart_give_the_slope(method, own):
    table = recordings()
    model = fit(table, method, group_intercepts=own)
    coef = numbers(model.coefficients())
    assert_allclose(coef[:, 1] / 86_400, CENTERS[KINDS, 1], atol=0.15)
    assert ("from its own mean: 'price'" in notices(model)) != own
    days = table["price"].astype(np.int64) / 86_400e6
    lines = (design(table | {"price": days}) * coef[INDEX]).sum(1)
    assert_allclose(model.predict(table), lines, atol=1e-4)
    unknown = model.predict(table | {"store": np.full(240, "new")})
    assert TABLE["sales"].min() < unknown.min() <= unknown.max() < TABLE["sales"].max()


@pytest.mark.parametrize("apart", [3e3, 3e7])
def test_one_fit_for_all_keeps_the_slope_within_groups_and_that_between_them(apart):
    table = recordings(apart)
    seconds = (table["price"] - table["price"].min()) / np.timedelta64(1, "s")
    for sales in 2 * TABLE["price"], 2 * seconds:
        model = fit(table | {"sales": sales}, "collective", group_intercepts=False)
        assert_allclose(model.coefficients()["price"] / 86_400, 2, rtol=0.01)
    assert_allclose(model.predict(table | {"store": np.full(240, "new")}), sales, atol=0.01)


@pytest.mark.parametrize("spread", [1e6, 1e12])
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_far_apart_levels_change_only_the_intercepts(method, spread):
    model = fit(TABLE | {"sales": TABLE["sales"] + spread * OFFSETS}, method)
    assert_allclose(numbers(model.coefficients())[:, 1], CENTERS[KINDS, 1], atol=0.15)
    assert "so far apart that each group has its own intercept" in notices(model)
    if method == "individual":
        assert_allclose(numbers(model.std_errors()), numbers(fit(TABLE).std_errors()), rtol=1e-3)


@pytest.mark.parametrize("value", [999_999_999, 1e15])
@pytest.mark.parametrize("column", ["price", "sales"])
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_one_wild_cell_leaves_the_other_groups_intact(method, column, value):
    model = fit(spoiled(column, value), method)
    assert_allclose(numbers(model.coefficients())[OTHERS, 1], CENTERS[KINDS[OTHERS], 1], atol=0.15)
    assert f"'b' has the value {value:.12g} in '{column}' (row {ROW + 1})" in notices(model)
    assert "each is fitted alone" in notices(model)
    if method == "individual":
        assert_allclose(numbers(model.coefficients())[OTHERS], own_fits(TABLE, STORES)[OTHERS])
        assert numbers(model.std_errors())[OTHERS].max() < 0.5


def test_a_wild_cell_spares_the_only_other_group():
    pair = np.isin(TABLE["store"], ["a", "b"])
    model = fit(select(spoiled("price", 999_999_999), pair))
    assert_allclose(numbers(model.coefficients())[:1], own_fits(TABLE, ["a"]), rtol=1e-6)
    assert "'b' has the value 999999999" in notices(model)


def test_own_intercepts_for_single_rows_leave_the_noise_unknown():
    table = TABLE | {"store": np.arange(240)}
    model = fit(table, "collective", group_intercepts=True)
    assert np.isinf(model.predict(table, interval=0.9)[:, 1:]).all()


def test_a_wild_cell_does_not_decide_a_comparison():
    result = cj.compare(spoiled("price", 1e15), **ROLES, methods=["collective", "individual"])
    assert result.best == "individual"
    assert result.scores["individual"].error < 0.4


def test_a_wild_target_is_named_in_a_fit_and_once_in_updates():
    table, first = spoiled("sales", 999), np.arange(240) != ROW
    with pytest.warns(cj.TableWarning, match=rf"'b' has the value 999 in 'sales' \(row {ROW + 1}"):
        model = fit(table)
    assert_allclose(numbers(model.coefficients()), own_fits(table, STORES))
    later = fit(select(table, first)).update(select(table, ~first)).update(stores(1))
    assert notices(later).count("far from") == 1
    assert "'b' has the value 999 in 'sales' (row 1)" in notices(later)


def test_skewed_and_sparse_columns_seldom_get_a_notice():
    rng, shape = np.random.default_rng(0), (20, 480)
    sparse = rng.exponential(size=shape) * (rng.random(shape) < 0.03)
    columns = [*rng.lognormal(0, 1.5, shape), *rng.standard_t(3, shape), *sparse, *(sparse > 0) * 1]
    table = {"g": np.arange(480) % 40, "y": rng.normal(size=480)}
    table |= {f"x{j}": column for j, column in enumerate(columns)}
    assert len(read_sums(table, "g", "y", None, None, (), ReadOptions(), 1, 0).notices) <= 2


@pytest.mark.parametrize(
    "method",
    [
        "collective",
        "individual",
        *(pytest.param(m, marks=pytest.mark.exhaustive) for m in ("auto", "mixed", "em", "kmeans")),
    ],
)
def test_what_group_intercepts_absorb_is_not_identified(method):
    # The second is as an age, which is the year less one's own year of birth.
    for table, lost in (
        (TABLE | {"price": OFFSETS}, [True, False]),
        (TABLE | {"promo": TABLE["price"] - OFFSETS}, [True, True]),
    ):
        with pytest.warns(cj.TableWarning, match="not identified.*'price'"):
            model = fit(table, method, group_intercepts=True)
        assert (np.isinf(numbers(model.std_errors())[:, 1:]) == lost).all()
        assert np.isfinite(model.predict(table, interval=0.9)).all()


@pytest.mark.parametrize("method", ["collective", "individual"])
def test_an_interval_is_infinite_at_another_value_of_an_absorbed_feature(method):
    kinds = np.array(["no", "yes"])
    for name, own, other in (
        ("price", OFFSETS, OFFSETS + 0.01),
        ("promo", kinds[KINDS[INDEX]], kinds[1 - KINDS[INDEX]]),
    ):
        model = fit(TABLE | {name: own}, method, group_intercepts=True)
        moved = np.arange(240) % 2 == 0
        rows = TABLE | {name: np.where(moved, other, own)}
        assert (np.isinf(model.predict(rows, interval=0.9)) == np.outer(moved, [0, 1, 1])).all()
        assert np.isfinite(model.predict(rows | {"store": ["new"] * 240}, interval=0.9)).all()


def test_a_group_that_is_fitted_alone_is_listed_in_no_cluster(tmp_path):
    fit(spoiled("price", 999_999_999), "kmeans").save(tmp_path / "m.npz")
    clusters = str(cj.load(tmp_path / "m.npz").summary()).split("Clusters")[1]
    assert "'b'" not in clusters
    assert "3 groups" in clusters
    assert clusters.count("4 groups") == 1


def test_the_notice_of_several_wild_cells_counts_its_groups():
    table = spoiled("sales", 9999)
    table["sales"][np.argmax(TABLE["store"] == "c")] = 9998
    assert "The group 'c' has one too." in notices(fit(table))
    table["sales"][np.argmax(TABLE["store"] == "d")] = 9997
    assert "The groups 'c', 'd' have such values too." in notices(fit(table))


@pytest.mark.parametrize(
    ("description", "text"),
    [
        ("100.0% em: 2 clusters", "The fit is one model: em: 2 clusters."),
        (" 97.7% em: 2 clusters\n  2.3% mixed: 1 cluster", "The fit is an average of these models"),
    ],
)
def test_the_summary_tells_the_intercepts_from_the_average(description, text):
    fitted = fit(TABLE, group_intercepts=True)._fitted
    estimates = dataclasses.replace(fitted.estimates, description=description)
    report = cj.Model(dataclasses.replace(fitted, estimates=estimates)).summary()
    assert f"each group has its own intercept.\n{text}" in str(report)


def test_an_update_loses_no_digits_either():
    table, first = recordings(), np.arange(240) < 100
    model = fit(select(table, first)).update(select(table, ~first))
    assert_allclose(numbers(model.coefficients()), numbers(fit(table).coefficients()), rtol=1e-9)


def test_blocks_of_groups_change_nothing(monkeypatch):
    whole = fit(TABLE).predict(TABLE, interval=0.9)
    monkeypatch.setattr(products, "_BLOCK_NUMBERS", 50)
    assert_allclose(fit(TABLE).predict(TABLE, interval=0.9), whole)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["collective", "individual"])
def test_a_fit_takes_under_three_times_its_sums(method):
    rng, n_rows = np.random.default_rng(0), 30_000
    table = {"store": np.arange(n_rows) % 6000, "sales": rng.normal(size=n_rows)}
    table["kind"] = rng.integers(0, 50, n_rows)
    tracemalloc.start()
    try:
        fit(table, method, categorical="kind")
        assert tracemalloc.get_traced_memory()[1] < 3 * 8 * 6000 * 52**2
    finally:
        tracemalloc.stop()


def test_the_limit_counts_what_the_method_needs(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 3 * 8 * len(STORES) * 5**2)
    model = fit(TABLE)
    with pytest.raises(ValueError, match=r"would take about .* of memory"):
        fit(TABLE, "auto")
    with pytest.raises(ValueError, match="of memory"):
        model.update(TABLE | {"store": np.arange(240) % 8})


def test_a_wild_cell_is_named_beside_a_far_cluster_and_its_noise_is_told_apart():
    rng, g = np.random.default_rng(0), np.arange(24).repeat(20)
    x = rng.uniform(0, 6, len(g))
    y = np.array([10, 1000, 50_000])[g % 3] + 2 * x + rng.normal(size=len(g))
    y[3] = 999
    with pytest.warns(cj.TableWarning) as seen:
        model = cj.fit({"g": g, "x": x, "y": y}, "g", "y")
    (notice,) = (str(one.message) for one in seen if "far from" in str(one.message))
    assert "'0' has the value 999 in 'y' (row 4)" in notice
    typical = re.search(r"a typical group has ([\d.]+), and '0' has", str(model.summary()))
    assert float(typical[1]) == pytest.approx(1, abs=0.15)
