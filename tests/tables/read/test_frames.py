"""Tables in memory, and how a table's columns and groups are matched with a model's."""

import numpy as np
import pandas as pd
import pytest
from support.sales import HEADER, ROWS, assert_clean, columns_of, means, read

import crucjax as cj
from crucjax.sklearn import ClusteredRegressor

pytestmark = [
    pytest.mark.filterwarnings("ignore::crucjax.TableWarning"),
    pytest.mark.xdist_group("tables"),
]
FRAME = pd.DataFrame(ROWS, columns=HEADER)


def test_a_masked_cell_of_any_type_is_missing():
    def masked(values, row):
        return np.ma.array(values, mask=np.arange(7) == row)

    table = {
        "store": masked(list("aaaaabb"), 0),
        "sales": masked([1.0, -999, 2, 3, 4, 5, 7], 1),
        "count": masked([1, 2, -999, 4, 5, 6, 10], 2),
        "day": masked(np.arange(7).astype("M8[D]"), 3),
        "listed": list(masked([1.0, 1, 1, 1, -999, 1, 2], 4)),
    }
    sums = read(table, ["count", "day", "listed"])
    assert sums.missing == dict.fromkeys(table, 1)
    np.testing.assert_allclose(means(sums), [8, 5.5, 1.5, 6])


def test_the_estimator_heeds_masks_too():
    rows = np.arange(24)
    x = np.ma.masked_equal(np.c_[rows % 8, np.where(rows == 3, -999, rows)], -999)
    y = np.ma.masked_equal(np.where(rows == 5, -999, 2.0 * rows), -999)
    found = ClusteredRegressor(group=0, method="collective").fit(x, y).predict(x)
    np.testing.assert_allclose(found, np.where(rows == 3, np.nan, 2.0 * rows), atol=1e-9)


def test_series_are_paired_by_label_or_refused():
    table = dict(FRAME.items()) | {"sales": FRAME.sales[::-1]}
    assert_clean(read(table))
    long = {"store": pd.Series([2**53 + 1, 5], [1, 2]), "sales": pd.Series([3.0, 4], [0, 1])}
    assert columns_of(long, "store", "sales")[0][0] == [None, 2**53 + 1, 5]
    with pytest.raises(ValueError, match="differ in their index, and other columns have none"):
        read(table | {"price": FRAME.price.to_numpy()})
    with pytest.raises(ValueError, match="labels repeat"):
        read(table | {"price": FRAME.price.set_axis([0, 0, 1, 2, 3])})


def test_levels_of_an_index_are_columns_only_when_named():
    assert_clean(read(FRAME.set_index(["store", "day"]), ["price", "day", "kind"]))
    assert_clean(read(FRAME.set_index("store", drop=False)))
    assert_clean(read(FRAME.assign(wave=[3, 1, 4, 1, 5]).set_index(["wave", "store"])))


def test_a_column_never_stands_in_for_two():
    rng = np.random.default_rng(0)
    big, small = rng.normal(size=(2, 24))
    table = {"g": np.arange(24) % 8, "T": big, "t": small, "y": big - small, "Y": big}
    both = cj.fit(table, "g", "y", ["T", "t"], "collective")
    np.testing.assert_allclose(both.predict(table), table["y"], atol=1e-9)
    for use in both.predict, both.update:
        with pytest.raises(ValueError, match=r"no column 'T'\. Its 't' cannot stand in"):
            use({name: table[name] for name in "gty"})
    lagged = cj.fit(table, "g", "y", ["Y", "t"], "collective")
    with pytest.raises(ValueError, match=r"no column 'Y'\. Its 'y' cannot stand in"):
        lagged.predict({name: table[name] for name in "gty"})
    assert np.isfinite(lagged.predict({"G": table["g"], "Y": big, "T": small})).all()


def test_queries_without_ids_are_new_groups(write):
    x = np.random.default_rng(0).random((8, 4, 2))
    write("4\n" * 8, "train.query")
    lines = (f"{q + a} 1:{a} 2:{b}\n" for q, rows in enumerate(x) for a, b in rows)
    model = cj.fit(write("".join(lines), "train"), method="individual")
    write("1\n" * 3, "test.query")
    test = write("0 1:0.5 2:0.5\n" * 3, "test")
    with pytest.warns(cj.TableWarning, match="no ids, so they are new groups"):
        found = model.predict(test)
    unknown = model.predict({"qid": ["other"], "f1": [0.5], "f2": [0.5]})
    np.testing.assert_allclose(found, unknown.repeat(3))
    assert model.update(test).groups == tuple(map(str, range(1, 12)))
