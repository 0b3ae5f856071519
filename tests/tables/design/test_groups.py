"""Groups that several columns name. Models have the shape of `stores()`, and share its program."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.stores import STORES, as_csv, design, own_fits, stores
from support.tables import sums_of

import crucjax as cj
from crucjax.cli import main
from crucjax.sklearn import ClusteredRegressor
from crucjax.tables.design import groups

pytestmark = [pytest.mark.xdist_group("tables"), pytest.mark.filterwarnings("error::UserWarning")]

ONE = stores()
INDEX = np.array([STORES.index(name) for name in ONE["store"]])
COEF = own_fits(ONE, STORES)
EXPECTED = (design(ONE) * COEF[INDEX]).sum(1)
REGIONS, NUMBERS = np.repeat(["a", 'b:"c"'], 4), np.tile([1, 2, 9, 10], 2)
TABLE = ONE | {"region": REGIONS[INDEX], "store": NUMBERS[INDEX]}
GROUP = ["region", "store"]


def fit(table=TABLE, group=GROUP):
    return cj.fit(table, group, "sales", method="individual")


def test_each_combination_is_a_group_and_frames_have_each_column(tmp_path):
    fit().save(tmp_path / "m.npz")
    model = cj.load(tmp_path / "m.npz")
    assert (model.group, model.groups[:2]) == (("region", "store"), ("a:1", "a:2"))
    frame = model.coefficients()
    assert frame[:, :2].rows() == list(zip(REGIONS, map(str, NUMBERS), strict=True))
    assert_allclose(frame[:, 2:].to_numpy(), COEF)
    assert model.std_errors().columns[:2] == model.to_dict()["group"] == GROUP
    respelled = TABLE | {"store": [f"{number}.0" for number in TABLE["store"]]}
    assert_allclose(model.predict(respelled), EXPECTED)
    assert model.update(respelled).groups == model.groups


def test_a_new_combination_is_a_new_group_and_a_missing_part_is_none():
    with pytest.warns(cj.TableWarning, match="not seen: 'a:3'"):
        fit().predict({"region": ["a"], "store": [3], "price": [1.0], "promo": ["no"]})
    sums = sums_of({"a": ["x", "x", None], "b": [1, None, 1], "y": [1, 2, 3]}, ["a", "b"])
    assert (sums.groups, sums.missing) == (("x:1",), {"a": 1, "b": 1})


def test_a_name_with_a_comma_is_one_column_if_the_table_has_it():
    table = {"a": [1, 1], "b": [1, 2], "y": [1, 2]}
    assert sums_of(table, "a, b").groups == ("1:1", "1:2")
    assert sums_of(table | {"a,b": [5, 5]}, "a,b").groups == ("5",)
    for group, message in (["a", "A"], "named twice"), ([], "is empty"), ("a,c", "no column 'c'"):
        with pytest.raises(ValueError, match=message):
            sums_of(table, group)


@pytest.mark.parametrize("flags", [["--group=region,store"], ["--group=region", "--group=store"]])
def test_the_command_line(tmp_path, capfd, flags):
    table, model = tmp_path / "t.csv", str(tmp_path / "m.npz")
    table.write_text(as_csv(TABLE))
    assert not main(
        ["fit", str(table), *flags, "--target=sales", "--method=individual", "-o", model]
    )
    capfd.readouterr()
    assert not main(["predict", model, str(table)])
    frame = pl.read_csv(io.StringIO(capfd.readouterr().out))
    assert frame[GROUP].equals(pl.DataFrame(TABLE)[GROUP])
    assert_allclose(frame["prediction"], EXPECTED)


@pytest.mark.exhaustive
@pytest.mark.parametrize("holdout", [{}, {"holdout": "future", "time": "price"}])
def test_compare_scores_as_it_does_with_one_column(holdout):
    one = ONE | {"store": INDEX}
    errors = [
        cj.compare(table, group, "sales", methods="individual", **holdout)
        .scores["individual"]
        .error
        for table, group in ((TABLE, GROUP), (one, "store"))
    ]
    assert errors[0] == pytest.approx(errors[1])


def test_levels_of_an_index():
    for levels in GROUP, ["store"]:
        frame = pd.DataFrame(TABLE).set_index(levels)
        model = fit(frame)
        assert_allclose(model.predict(frame), EXPECTED)
        assert_allclose(model.update(frame).predict(TABLE), EXPECTED)


def test_the_estimator():
    x = pd.DataFrame(TABLE).drop(columns="sales")
    for rows, group in (x, GROUP), (x.to_numpy(), [-1, 0]), (x.set_index("store"), [-1, "store"]):
        estimator = ClusteredRegressor(group, method="individual").fit(rows, ONE["sales"])
        assert_allclose(estimator.predict(rows), EXPECTED)


@given(st.lists(st.tuples(*[st.text(':"a\n', min_size=1, max_size=4)] * 3), min_size=1, max_size=5))
def test_an_id_gives_its_parts_back(rows):
    parts = [pl.Series(part) for part in zip(*rows, strict=True)]
    assert list(zip(*groups.split(groups.join(parts), 3), strict=True)) == rows
