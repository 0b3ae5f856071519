"""`fit` and `Model`, against least squares on the raw rows. Most tables share one shape."""

import pickle
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.stores import (
    CENTERS,
    KINDS,
    ROLES,
    STORES,
    design,
    least_squares,
    numbers,
    own_fits,
    select,
    stores,
)

import crucjax as cj

pytestmark = [pytest.mark.xdist_group("tables"), pytest.mark.filterwarnings("error::UserWarning")]
TABLE = stores()


def fit(table=TABLE, method="individual", **options):
    return cj.fit(table, **ROLES, method=method, **options)


def test_coefficients_are_in_the_users_names_and_units():
    model = fit()
    assert model.groups == tuple(STORES)
    assert model.coefficients().columns == ["store", "(intercept)", "price", "promo[yes]"]
    assert_allclose(numbers(model.coefficients()), own_fits(TABLE, STORES), rtol=1e-10)
    assert model.coefficients(pandas=True)["store"].tolist() == STORES


@pytest.mark.parametrize("origin", [2015, 1_700_000_000_000])
def test_years_and_timestamps_lose_nothing_whatever_jax_is_set_to(x64_off, origin):
    steps = np.arange(len(TABLE["price"])) % 10
    table = TABLE | {"price": origin + steps, "sales": 3 + 0.5 * steps}
    model = fit(table)
    assert_allclose(model.coefficients()["price"], 0.5, rtol=1e-11)
    assert_allclose(model.predict(table), table["sales"], rtol=1e-11)
    assert not jax.config.jax_enable_x64


def test_predict_keeps_the_order_and_handles_what_is_unknown_or_missing():
    rows = pd.DataFrame(
        {
            "PROMO": ["yes", "no", "yes", "no", "maybe"],
            "other": 0,
            "price": [2.0, 3.0, 4.0, np.nan, 1.0],
            "store": ["b", "007", "new", "b", "b"],
        }
    )
    with pytest.warns(cj.TableWarning) as caught:
        predicted = fit().predict(rows)
    b, first = own_fits(TABLE, ["b", "007"])
    expected = [b @ [1, 2, 1], first @ [1, 3, 0], least_squares(TABLE) @ [1, 4, 1], np.nan, np.nan]
    assert_allclose(predicted, expected)
    assert "'new'" in str(caught[0].message)
    assert "'promo' is 'maybe'" in str(caught[1].message)
    assert "no prediction for 2 rows" in str(caught[2].message)
    with pytest.warns(cj.TableWarning, match=r"for 1 row, where a feature is missing\.$"):
        fit().predict(rows[3:4])
    assert fit().predict(rows[:0]).shape == (0,)


def test_intervals_and_standard_errors_are_the_classical_ones():
    model, x = fit(), design(TABLE)
    index = np.array([STORES.index(name) for name in TABLE["store"]])
    mean = (x * own_fits(TABLE, STORES)[index]).sum(1)
    noise = ((TABLE["sales"] - mean) ** 2).sum() / (len(x) - 3 * len(STORES))
    inverses = np.array([np.linalg.inv(x[index == m].T @ x[index == m]) for m in range(8)])
    variance = noise * (1 + np.einsum("ni,nij,nj->n", x, inverses[index], x))
    half = NormalDist().inv_cdf(0.9) * np.sqrt(variance)
    assert_allclose(model.predict(TABLE, interval=0.8).T, [mean, mean - half, mean + half])
    assert_allclose(numbers(model.std_errors()), np.sqrt(noise * np.einsum("mii->mi", inverses)))
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict(TABLE, interval=90)


def test_an_interval_is_infinite_where_a_groups_rows_say_nothing():
    model = fit(select(TABLE, (TABLE["store"] != "a") | (TABLE["promo"] == "no")))
    rows = {"store": ["a", "a"], "price": [2, 2], "promo": ["no", "yes"]}
    assert np.isinf(model.predict(rows, interval=0.9)[:, 2]).tolist() == [False, True]
    assert np.isinf(numbers(model.std_errors())[4]).tolist() == [False, False, True]


def test_rows_with_missing_values_are_left_out_and_counted():
    holes = np.arange(240) < 7
    model = fit(TABLE | {"price": np.where(holes, np.nan, TABLE["price"])})
    assert_allclose(numbers(model.coefficients()), own_fits(select(TABLE, ~holes), STORES))
    assert "233 rows in 8 groups" in model.summary()
    assert "Left out 7 rows with missing values ('price' 7)" in model.summary()


def test_weights_are_repetitions():
    weights = np.arange(240) % 3
    repeated = select(TABLE, np.repeat(np.arange(240), weights))
    model = fit(TABLE | {"w": weights}, weights="w")
    assert_allclose(numbers(model.coefficients()), own_fits(repeated, STORES))
    assert_allclose(numbers(model.std_errors()), numbers(fit(repeated).std_errors()))
    with pytest.warns(cj.TableWarning, match="count as only 2.4"):
        fit(TABLE | {"w": weights / 100}, weights="w")


def test_a_named_constant_feature_gets_the_coefficient_zero():
    with pytest.warns(cj.TableWarning, match="constant.*'price'"):
        model = fit(TABLE | {"price": np.full(240, 0.1)}, features=["price", "promo"])
    assert (model.coefficients()["price"] == 0).all()


def test_group_intercepts_and_common_coefficients_match_dummies():
    dummies = TABLE["store"][:, None] == np.array(STORES)
    x, y = design(TABLE), TABLE["sales"]
    within = np.linalg.lstsq(np.hstack([dummies, x[:, 1:]]), y)[0]
    expected = np.column_stack([within[:8], np.tile(within[8:], (8, 1))])
    assert_allclose(
        numbers(fit(method="collective", group_intercepts=True).coefficients()), expected
    )
    partly = np.linalg.lstsq(np.hstack([dummies, dummies * x[:, 1:2], x[:, 2:]]), y)[0]
    expected = np.column_stack([partly[:8], partly[8:16], np.full(8, partly[16])])
    assert_allclose(numbers(fit(common="Promo").coefficients()), expected)
    with pytest.raises(ValueError, match="'cost' cannot have a common coefficient"):
        fit(common=["cost"])


def assert_finds_the_two_kinds(model):
    labels = model.membership()["cluster"].to_numpy()
    assert ((labels == labels[0]) == (KINDS == 0)).all()
    members = [np.isin(TABLE["store"], np.array(STORES)[kind == KINDS]) for kind in (0, 1)]
    pooled = np.array([least_squares(select(TABLE, rows)) for rows in members])
    assert_allclose(numbers(model.centers())[labels[:2] - 1], pooled, atol=0.02)
    assert_allclose(numbers(model.coefficients()), CENTERS[KINDS], atol=0.3)


def test_the_default_finds_the_clusters_and_covers_new_rows():
    model, fresh = cj.fit(TABLE, **ROLES), stores(1, n_rows=300)
    assert_finds_the_two_kinds(model)
    assert "Method: auto" in model.summary()
    assert "2 clusters" in model.summary()
    _, lower, upper = model.predict(fresh, interval=0.9).T
    assert 0.85 < np.mean((lower < fresh["sales"]) & (fresh["sales"] < upper)) < 0.95
    assert model.plot_sizes().axes[0].patches[0].get_width() > 0.5


def test_a_size_left_out_is_chosen_and_kept_by_update():
    model = fit(method="em")
    assert model.size == 2
    assert_finds_the_two_kinds(model)
    assert "2 clusters, chosen by cross-validation" in model.summary()
    more = stores(1)
    both = {name: np.concatenate([TABLE[name], more[name]]) for name in TABLE}
    refit = fit(both, "em", size=2)
    assert_allclose(numbers(model.update(more).centers()), numbers(refit.centers()), rtol=1e-8)


def test_a_fit_that_did_not_converge_warns_with_the_remedy():
    with pytest.warns(cj.FitWarning, match="did not converge.*--max-steps"):
        model = fit(method="svt", size=0.01, max_steps=1)
    assert "did not converge" in model.summary()
    with pytest.raises(ValueError, match="svt gives no intervals"):
        model.predict(TABLE, interval=0.9)
    with pytest.raises(ValueError, match="svt gives no clusters"):
        model.centers()


def test_update_takes_new_groups_and_a_new_baseline_category():
    first = (TABLE["promo"] == "yes") & ~np.isin(TABLE["store"], ["007", "c"])
    before = fit(select(TABLE, first), features=["price", "promo"])
    model = before.update(select(TABLE, ~first))
    assert (before.terms, len(before.groups)) == (("(intercept)", "price"), 6)
    assert model.groups == tuple(STORES)
    assert_allclose(numbers(model.coefficients()), own_fits(TABLE, STORES))
    assert model.summary() == fit().summary()
    with pytest.warns(cj.TableWarning, match="no complete row"):
        assert model.update(select(TABLE, slice(0))).summary() == model.summary()


def test_a_ranking_model_remembers_its_columns(tmp_path):
    lines = (
        f"{y} qid:{store} 0:{price} 1:{int(promo == 'yes')}\n"
        for store, price, promo, y in zip(*TABLE.values(), strict=True)
    )
    (tmp_path / "train.txt").write_text("".join(lines), "utf-8")
    (tmp_path / "test.txt").write_text("0 qid:7 1:1\n")
    model = cj.fit(tmp_path / "train.txt", method="individual")
    assert_allclose(model.predict(tmp_path / "test.txt"), own_fits(TABLE, ["7"]) @ [1, 0, 1])


def test_the_users_text_stays_text_in_summaries():
    name = "<script>\x1b[31m"
    model = fit({name if key == "price" else key: column for key, column in TABLE.items()})
    assert "<script>\\x1b[31m" in model.summary()
    assert "\x1b" not in model.summary()
    assert "<td" in model._repr_html_()
    assert "&lt;script&gt;" in model._repr_html_()
    assert "<script>" not in model._repr_html_()
    assert pickle.loads(pickle.dumps(model.summary()))._repr_html_() == model._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kmean"}, "Did you mean kmeans"),
        ({"method": "auto", "size": 2}, "takes no size"),
        ({"method": "em", "size": 2.5}, "whole number"),
        ({"method": "em", "size": 9}, "9 clusters are more than the table's 8 groups"),
        ({"method": "svt", "size": -1}, "0 or more"),
        ({"method": "em", "table": select(TABLE, slice(9))}, "at least 10 complete rows"),
        ({"seed": -1}, "The seed"),
        ({"decimal": ";"}, "decimal mark"),
    ],
)
@pytest.mark.filterwarnings("ignore::crucjax.TableWarning")
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
