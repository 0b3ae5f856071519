"""Ids and categories across sources. Models have the shape of `stores()`, and share its program."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support.stores import ROLES, STORES, design, own_fits, stores
from support.tables import sums_of

import crucjax as cj

pytestmark = [pytest.mark.xdist_group("tables"), pytest.mark.filterwarnings("error::UserWarning")]

TABLE = stores()
INDEX = np.array([STORES.index(name) for name in TABLE["store"]])
COEF = own_fits(TABLE, STORES)
EXPECTED = (design(TABLE) * COEF[INDEX]).sum(1)
N = np.arange(1, 9)
DAYS = [datetime.datetime(2024, 1, 12 + n) for n in N]


def table(ids=None, levels=None):
    columns = dict(TABLE)
    for name, values, index in ("store", ids, INDEX), ("promo", levels, TABLE["promo"] == "yes"):
        if isinstance(values, pl.Series | np.ndarray):
            columns[name] = values[index.astype(int)]
        elif values is not None:
            columns[name] = [values[i] for i in index.astype(int)]
    return columns


def fit(columns, **options):
    return cj.fit(columns, **(ROLES | options), method="individual")


def spelled(form, values=N):
    return [form.format(value) for value in values]


IDS = {
    "point": (N, spelled("{}.0")),
    "text": (spelled("{}"), spelled("{}.00")),
    "R": (N * 100_000, spelled("{}e+05")),
    "savetxt": (N / 10, spelled("{:.18e}", N / 10)),
    "Stata": (N / 10, spelled(".{}")),
    "comma": (N + 0.5, spelled("{},5")),
    "decimal": (N, [Decimal(f"{n}.00") for n in N]),
    "15 digits": (N / 11, spelled("{:.15g}", N / 11)),
    "float32": (N / 11, pl.Series(N / 11, dtype=pl.Float32)),
    "widened": (N + 0.1, (N + 0.1).astype("f4").astype("f8")),
    "midnight": (pl.Series(DAYS).dt.date(), spelled("{}", DAYS)),
    "zone": (pl.Series(DAYS), spelled("{:%Y-%m-%d}T02:00:00+02:00", DAYS)),
    "worded": (pl.Series(DAYS), spelled("{:%d%b%Y}", DAYS)),
    "bytes": (STORES, pl.Series([name.encode() for name in STORES])),
    "NumPy bytes": (STORES, np.char.encode(STORES, "cp1252")),
    "printed bytes": (STORES, [str(name.encode()) for name in STORES]),
}


@pytest.mark.parametrize("kind", IDS)
def test_an_id_matches_in_another_spelling(kind):
    for old, new in IDS[kind], IDS[kind][::-1]:
        model = fit(table(old))
        assert_allclose(model.predict(table(new)), EXPECTED)
        updated = model.update(table(new))
        assert (updated.groups, updated.to_dict()["n_rows"]) == (model.groups, 480)


@pytest.mark.parametrize(
    "pair",
    [
        (np.array([False, True]), np.array([0, 1])),
        (["FALSE", "True"], ["0.0", "1.0"]),
        (np.array([1.0, 2.0]), ["1.0", "2.0"]),
        (pl.Series([b"no", b"yes"]), ["no", "yes"]),
    ],
)
def test_a_category_matches_in_another_spelling(pair):
    for old, new in pair, pair[::-1]:
        model = fit(table(levels=old), categorical="promo")
        assert_allclose(model.predict(table(levels=new)), EXPECTED)
        assert model.update(table(levels=new)).terms == model.terms


def test_true_and_false_match_a_feature_of_ones_and_zeros():
    model = fit(table(levels=np.array([0, 1])))
    assert_allclose(model.predict(table(levels=["FALSE", "TRUE"])), EXPECTED)


def test_zeros_that_a_reader_dropped_match_and_others_do_not():
    model = fit(table(spelled("00{}")))
    assert_allclose(model.predict(table(N)), EXPECTED)
    with pytest.warns(cj.TableWarning, match="Took '1' .* for the model's '001'"):
        assert_allclose(model.predict(table(spelled("{}"))), EXPECTED)
    with pytest.warns(cj.TableWarning, match="1 group that the model has not seen: '8'"):
        model.predict(table([*spelled("00{}")[:7], "8"]))


def test_close_values_stay_apart():
    for old, new in (2**53 + 2 * N, 2**53 + 2 * N + 1), (N + 0.123456781, N + 0.123456782):
        with pytest.warns(cj.TableWarning, match="8 groups that the model has not seen"):
            fit(table(old)).predict(table(new))


def test_a_version_1_model_keeps_its_ids_and_tells_007_from_7():
    model = cj.load(Path(__file__).parents[1] / "data" / "version1.npz")
    rows = {"price": [2.0, 2.0, 2.0], "promo": ["no"] * 3}
    padded, plain, pointed = model.predict(rows | {"store": ["007", "7", "7.0"]})
    assert padded != plain == pointed


@pytest.mark.parametrize(
    ("labels", "notice"),
    [
        (["Store 1", "Store\xa01"], "differ only in spaces or case"),
        (["Store 1", "Store  1"], "differ only in spaces or case"),
        (["flyer", "Fly\u200ber"], "differ only in spaces or case"),
        (["radio", "radio."], "differ only by a mark at the end"),
        (["1", "1.0"], "one value in two spellings"),
        (["2024-01-01", "2024-01-01 00:00"], "one value in two spellings"),
        (["007", "7", "1.1", "1.10", "1e3", "1000"], None),
    ],
)
def test_labels_of_one_table_stay_apart_and_lookalikes_get_a_notice(labels, notice):
    columns = {"g": labels, "c": labels, "y": range(2, len(labels) + 2)}
    sums = sums_of(columns, categorical="c")
    assert set(sums.groups) == set(sums.layout.features[0].levels) == set(labels)
    assert [notice in said for said in sums.notices] == ([True, True] if notice else [])


def test_an_unseen_id_is_told_its_lookalike():
    with pytest.warns(cj.TableWarning, match="'A' differs only in spaces or case from 'a'"):
        fit(TABLE).predict(table([name.replace("a", "A") for name in STORES]))


@pytest.mark.parametrize("mark", ["NA", ".", ".a", ".Z", "._", "#N/A"])
def test_a_missing_mark_among_numbers_is_missing(tmp_path, mark):
    path = tmp_path / "t.csv"
    path.write_text(f"g,c,x,y\n1,1,1,1\n2,2,2,2\n{mark},1,3,3\n1,{mark},4,4\n2,1,{mark},5\n")
    sums = sums_of(path, categorical="c")
    assert (sums.groups, sums.layout.features[0].levels) == (("1", "2"), ("1", "2"))
    assert sums.missing == {"g": 1, "c": 1, "x": 1}


def test_na_in_a_file_is_no_new_category_for_a_model_from_a_frame(tmp_path):
    (tmp_path / "t.csv").write_text("store,price,promo,sales\na,1,NA,2\na,2,no,3\n")
    with pytest.warns(cj.TableWarning, match="'NA' in 'promo' for a missing value"):
        facts = fit(TABLE).update(tmp_path / "t.csv").to_dict()
    assert (facts["n_rows"], facts["missing"]) == (241, {"promo": 1})


def test_a_mark_that_may_be_meant_stays_with_a_notice():
    columns = {"g": ["007", "NA", "7"], "dose": ["1", "none", "2"], "y": [1, 2, 3]}
    sums = sums_of(columns, categorical="dose")
    assert (len(sums.groups), sums.layout.features[0].levels) == (3, ("1", "2", "none"))
    assert sorted(notice.split("'")[1] for notice in sums.notices) == ["NA", "none"]


def test_a_model_remembers_a_date_format_that_no_table_reveals(tmp_path):
    days = np.datetime64("2024-12-25") + (TABLE["price"] * 100).round().astype(int)
    digits = TABLE | {"price": np.char.replace(days.astype(str), "-", "").astype(int)}
    fit(digits, date_format="%Y%m%d").save(tmp_path / "m.npz")
    for rows in digits, TABLE | {"price": days}:
        assert_allclose(cj.load(tmp_path / "m.npz").predict(rows), EXPECTED)
