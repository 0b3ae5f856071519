"""Files as people save them. These tests stop at the sums, so nothing is compiled."""

import datetime
import gzip
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.sales import CLEAN, HEADER, ROWS, assert_clean, columns_of, means, read
from support.stores import as_csv, stores

import crucjax as cj
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import delimited, limits
from crucjax.tables.read.open import open_table

pytestmark = pytest.mark.filterwarnings("ignore::crucjax.TableWarning")

GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def with_dates(form):
    def rewrite(match):
        return datetime.date.fromisoformat(match[0]).strftime(form)

    return re.sub(r"\d{4}-\d\d-\d\d", rewrite, CLEAN)


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("ü", "u\u0308").replace("é", "e\u0301", 1),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "space after commas": CLEAN.replace(",", ", "),
    "declared separator": "sep=^\n" + CLEAN.replace(",", "^"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("2345", "2\u00a0345"),
    "thousands commas": CLEAN.replace("1200.25", '"$1,200.25"'),
    "accounting": CLEAN.replace("-4.5", "(4.5)").replace("0.25,2023", "25%,2023"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "".join("".join(f"{cell!s:>12}" for cell in row) + " \n" for row in [HEADER, *ROWS]),
    "spaces and tabs": CLEAN.replace(",", " ", 7).replace(",", " \t"),
    "row names": re.sub(r"\n(?=.)", lambda at: f"\n{CLEAN.count(chr(10), 0, at.end())},", CLEAN),
    "comments": "# a note\n" * 150 + CLEAN.replace("\n7", '\n#7,1,1,2024-01-01,x\n # "so\n7'),
    "commented header": "# " + CLEAN.replace(",", " "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "empty rows": CLEAN.replace("\n7", "\n\n  \n,,,,\n7") + "\n,,,,\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "title": '"Weekly" sales; by store\nstore,all\n\n' + CLEAN,
    "totals": CLEAN + "Total,3606.5,,,\n",
    "names": CLEAN.replace("store,sales", " Store ,SALES"),
    "day first": with_dates("%d/%m/%Y"),
    "month first": with_dates("%m/%d/%y"),
    "month names": with_dates("%d %b %Y"),
    "time zone": with_dates("%Y-%m-%dT02:00:00+02:00"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_file_gives_the_sums_of_its_rows(write, form):
    assert_clean(read(write(FORMS[form])))


def test_frames_and_parquet_give_the_same_sums(tmp_path):
    frame = pl.DataFrame(ROWS, HEADER, orient="row")
    frame.write_parquet(tmp_path / "[a]*.parquet")
    pandas = pd.DataFrame(ROWS, columns=HEADER)
    typed = pandas.astype({"day": "datetime64[ns]", "kind": "category", "price": "Float64"})
    for source in frame, frame.lazy(), tmp_path / "[a]*.parquet", pandas, typed, frame.to_dict():
        assert_clean(read(source))


def test_pandas_missing_values_of_every_type_are_missing():
    frame = pd.DataFrame({"store": [1.0, 1, 2, 2, 2, 2, np.nan], "sales": np.arange(7.0)})
    frame["count"] = pd.array([None, 1, 2, 4, 4, 5, 6], "Int64")
    frame["flag"] = pd.array([True, None, True, False, True, True, True], "boolean")
    frame["day"] = pd.to_datetime(["2024-01-01"] * 2 + [None] + ["2024-01-03"] * 4, utc=True)
    frame["word"] = ["NA", "b", "b", None, "NA", "b", "b"]
    sums = read(frame)
    assert sums.missing == dict.fromkeys(["store", "count", "flag", "day", "word"], 1)
    assert sums.groups == ("2",)
    np.testing.assert_allclose(means(sums), [4.5, 1, 19725, 0.5, 0.5, 4.5])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_searched_for_its_sheet_and_header(tmp_path):
    data = [["Sales report"], [], HEADER, *ROWS[:2], [], *ROWS[2:]]
    assert_clean(read(workbook(tmp_path / "a.xlsx", notes=[["Read", "me"]], data=data)))
    twice = workbook(tmp_path / "b.xlsx", old=[HEADER, ["a", "oops"], *ROWS], new=data)
    with pytest.raises(ValueError, match=r"'old', 'new'. Choose one with --sheet"):
        read(twice)
    with pytest.raises(ValueError, match="sheet 'old', row 2: 'oops'"):
        read(twice, sheet="old")
    assert_clean(read(twice, sheet="new"))


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "NULL", "None", "#N/A", "-", "."])
def test_a_missing_number_leaves_its_row_out(write, spelling):
    sums = read(write(CLEAN + f"new,5,{spelling},2024-01-01,rare\n"))
    assert (sums.n_left_out, sums.missing) == (1, {"price": 1})
    assert_clean(sums)


ERRORS = {
    "line 3: 'three' in the column 'price' is not a number": CLEAN.replace("3.0", "three"),
    "line 7: 'x' in the column 'sales'": CLEAN.replace("Zürich", '"Z\nh"').replace("3.75", "x"),
    "line 4: 'soon' in the column 'day' is not a date": CLEAN.replace("2023-12-01", "soon"),
    "line 3: 'inf' in the column 'price' is too large": CLEAN.replace("3.0", "inf"),
    "line 3: '3,5' .* decimal mark '.'": CLEAN.replace("3.0", '"3,5"'),
    "line 3: .* 6 fields, but the header has 5": CLEAN.replace("3.0", "3,5"),
    "line 6: .* 3 fields, but the header has 5": CLEAN[:-18],
    "line 3: cannot read the row": CLEAN.replace("Zürich", '"Zürich'),
    "line 7: found bytes that are not utf-8.*--encoding": CLEAN.encode() + b"\xe9,1,1,,\n",
    "mixes the currencies": CLEAN.replace("17.0", "$17").replace("40.0", "€40"),
    "columns 3 and 5 are both named 'price'": CLEAN.replace("kind", "price"),
    "no column 'sales'. Did you mean 'sale'": CLEAN.replace("sales", "sale"),
    "only the column.*--separator": CLEAN.replace(",", "^"),
    "no complete row. Missing values: 'sales' 2": "store,sales\na,\nb,NA\n",
    "line 151: this looks like the header.* first 100 lines": "note\n" * 150 + CLEAN,
    "line 2: .* 3 fields, but the header has 2": "store,sales\na,1,5\nb,2,5\nc,3,5\n",
    "has no rows": "store,sales\n",
    "is empty": "",
    "gz is cut short": gzip.compress(CLEAN.encode())[:-20],
    "is cut short or damaged": b"PAR1\x15\x00\x00",
    "damaged, for a workbook": b"\xd0\xcf\x11\xe0\xa1",
}


@pytest.mark.parametrize("message", ERRORS)
def test_a_bad_file_is_refused_with_its_cause(write, message):
    with pytest.raises(ValueError, match=message):
        read(write(ERRORS[message], "table.gz"))


@pytest.mark.parametrize(
    ("cells", "flag", "settled"),
    [
        (["1,250", "2"], "decimal", {",": 1.625, ".": 626}),
        (["1.250", "2"], "decimal", {",": 626, ".": 1.625}),
        (["01/02/1970", "01/04/1970"], "date_format", {"%d/%m/%Y": 60.5, "%m/%d/%Y": 2}),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(write, cells, flag, settled):
    path = write("store;sales;x\na;1;{}\na;3;{}\n".format(*cells))
    with pytest.raises(ValueError, match=f"line 2: '{cells[0]}' .* --{flag.replace('_', '-')}"):
        read(path)
    for value, mean in settled.items():
        assert means(read(path, **{flag: value}))[0] == mean


def test_another_column_settles_the_decimal_mark(write):
    assert means(read(write("store;sales;x\na;1,5;1.250\na;3;2\n")))[0] == 626


def test_a_guessed_encoding_is_said_and_can_be_overruled(write):
    path = write("store,sales\nŁódź,1\n".encode("iso8859-2"))
    with pytest.warns(cj.TableWarning, match="Windows-1252, since line 2 .* --encoding"):
        read(path)
    assert read(path, encoding="iso8859-2").groups == ("Łódź",)


def test_useless_columns_are_left_out_with_a_notice_unless_named():
    table = stores()
    n = len(table["store"])
    useless = {
        "n": (np.random.default_rng(0).permutation(n), "looks like a row id"),
        "Order ID": (np.arange(n) * 17 + 5, "looks like a row id"),
        "receipt": ([f"r{i}" for i in range(n)], "looks like a row id"),
        "year": ([2024] * (n - 1) + [None], "is constant"),
        "notes": ([None] * n, "is empty"),
        "name": (np.char.add("shop ", table["store"]), "is another name for the group"),
    }
    table |= {name: column for name, (column, _) in useless.items()}
    table["seconds"] = 1_700_000_000 + 60 * np.arange(n)
    with pytest.warns(cj.TableWarning) as caught:
        sums = read(table)
    expected = [f"Left out the column '{name}': it {why}." for name, (_, why) in useless.items()]
    assert [str(warning.message) for warning in caught] == expected == list(sums.notices)
    assert {warning.filename for warning in caught} == {read.__code__.co_filename}
    assert [column.name for column in sums.layout.features] == ["price", "promo", "seconds"]
    assert sums.n_left_out == 0
    assert read(table, ["n"]).layout.terms == [("n", None)]


def test_booleans_and_listed_columns_become_categories(write):
    path = write("store,sales,open,zone\na,1,TRUE,10\na,2,false,9\na,4,True,NA\na,3,true,3+\n")
    levels = [column.levels for column in read(path, categorical="Zone").layout.features]
    assert levels == [("false", "true"), ("9", "10", "3+", "NA")]


def test_ids_that_differ_by_a_space_stay_apart_and_are_pointed_out(write):
    sums = read(write("store,sales\na,1\na ,2\nb,3\n"))
    assert sums.groups == ("a", "a ", "b")
    assert "'a', 'a '" in sums.notices[0]


def test_a_column_cannot_play_two_parts_and_a_weight_cannot_be_negative(write):
    with pytest.raises(ValueError, match="'sales' is named twice"):
        read(write(CLEAN), ["price", "Sales"])
    with pytest.raises(ValueError, match=r"line 2: the weight -4.5 in 'price' is negative"):
        read(write(CLEAN), weights="price")


def test_limits_refuse_before_the_work(write, tmp_path):
    many = {
        "store": ["a"] * 900,
        "sales": np.arange(900),
        "word": [f"w{i % 300}" for i in range(900)],
    }
    with pytest.raises(ValueError, match="'word' has more than the limit of 200 categories"):
        read(many)
    words = {f"word{j}": [f"w{i % 190}" for i in range(900)] for j in range(6)}
    with pytest.raises(ValueError, match=r"1,140 columns.* the limit is 1,000"):
        read(many | words, list(words))
    with pytest.raises(ValueError, match=r"900 groups and 950 columns would take 6.1 GB"):
        read(many | words | {"store": np.arange(900)}, list(words)[:5])
    with pytest.raises(ValueError, match="line 7: the line is longer than the limit"):
        read(write(CLEAN + "x" * (limits.LINE_BYTES + 1)))
    megabyte = b"a,1\n" * (1 << 18)
    with pytest.raises(ValueError, match="unpacks to over 100 MB"):
        read(write(gzip.compress(b"store,sales\n") + gzip.compress(megabyte) * 101))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", megabyte * 101)
    with pytest.raises(ValueError, match="unpacks to over 100 MB"):
        read(tmp_path / "big.xlsx")


@given(st.lists(st.text('ab ,;"\n=é', min_size=1).map("x{}x".format), min_size=1, max_size=8))
def test_any_id_survives_a_csv_file(tmp_path_factory, ids):
    path = tmp_path_factory.getbasetemp() / "ids.csv"
    path.write_text(as_csv({"store": ids, "sales": range(len(ids))}), "utf-8")
    sums = read(path)
    assert dict(zip(sums.groups, sums.rows, strict=True)) == {id_: ids.count(id_) for id_ in ids}


def test_chunks_change_neither_the_sums_nor_the_folds(write, tmp_path, monkeypatch):
    table = stores()
    table["store"] = np.char.replace(table["store"], "a", "a\n2")
    whole = read(table, n_folds=5)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 200)
    monkeypatch.setattr("crucjax.tables.read.table.CHUNK_CELLS", 150)
    pl.DataFrame(table).write_parquet(tmp_path / "t.parquet")

    def unshifted(sums):
        back = np.tile(np.eye(sums.origins.shape[1]), (len(sums.groups), 1, 1))
        back[:, :, 0] += sums.origins
        return back @ sums.products @ back.mT

    for source in write(as_csv(table)), tmp_path / "t.parquet":
        np.testing.assert_allclose(unshifted(read(source, n_folds=5)), unshifted(whole), atol=1e-8)
    assert (whole.products[:, :, 0, 0] == 6).all()
    assert not np.allclose(read(table, n_folds=5, seed=1).products, whole.products)


def test_memory_does_not_grow_with_the_rows(write, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1 << 17)
    monkeypatch.setattr(limits, "LINE_BYTES", 1 << 16)
    header, _, body = as_csv(stores()).partition("\n")

    def peak(copies):
        path = write(f"{header}\n{body * copies}")
        tracemalloc.start()
        try:
            assert read(path).rows.sum() == 240 * copies
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(800) < 1.2 * peak(100)


def test_a_hash_starts_a_comment_unless_it_is_part_of_a_value(write):
    path = write('store,sales\na,1\n#b,2\n"#c",3\n#N/A,4\n"d\n#e",5\n')
    (stores, _), (notice,) = columns_of(path, "store", "sales")
    assert stores == ["a", "#c", "#N/A", "d\n#e"]
    assert "1 line" in notice and "from line 3" in notice
    assert columns_of(path, "store", comment="none") == ([["a", "#b", "#c", "#N/A", "d\n#e"]], [])
    assert columns_of(write("store,sales\n#1,1\n#2,2\n"), "store") == ([["#1", "#2"]], [])
    assert columns_of(write("#,sales\n1,1\n#2,2\n"), "#", "sales")[0] == [["1"], ["1"]]
    assert columns_of(write("store,sales\n%a,1\n#b,2\n"), "store", comment="%")[0] == [["#b"]]


def test_a_hash_starts_an_id_if_the_model_knows_such_ids(write):
    with open_table(write("store,x\na,1\n#7,2\n# so\nb,3\n"), ["store"], ReadOptions()) as table:
        table.serve({"store": "category"}, [], ["#7", "a"])
        assert next(table.chunks(["store"])).columns["store"].to_list() == ["a", "#7", "b"]


def test_r_escapes_a_quote_with_a_backslash(write):
    path = write('"store" "sales"\n"1" "the \\"big\\" one" 2\n"2" "b  c" 3\n')
    assert columns_of(path, "store", "sales")[0] == [['the "big" one', "b  c"], ["2", "3"]]


@pytest.mark.parametrize(
    ("line", "outcome"),
    [
        ("007,1.5,NA", 0),
        ("007,1.5,-", 0),
        (",,", 0),
        ("#007,1.5,2.5", 0),
        ('"007",1.5,"$2.5"', 1),
        ("007,1.5,2.5,", 1),
        ("007,1.5", "has 2 fields"),
        ("007,1.5,2.5,1", "has 4 fields"),
        ("007,1.5,2.5x", "'2.5x' in the column 'x' is not a number"),
        ('"0"07,1.5,2.5', "cannot read the row"),
    ],
)
def test_late_blocks_are_read_as_floats_and_as_strictly_as_the_first(
    write, monkeypatch, line, outcome
):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 5_000)
    x = np.arange(2_000) / 8 + 0.0625
    rows = [f"007,{-value},{value}" for value in x]
    path = write("\n".join(["store,sales,x", *rows[:1_700], line, *rows[1_700:]]))
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=f"line 1702: .*{outcome}"):
            read(path)
        return
    sums = read(path)
    assert (sums.groups, sums.rows.sum()) == (("007",), 2_000 + outcome)
    np.testing.assert_allclose(means(sums)[0], np.mean([*x, *[2.5] * outcome]))


def test_a_wide_table_is_refused_before_its_columns_are_typed(monkeypatch):
    rng = np.random.default_rng(0)
    table = {"store": np.arange(40) % 4, "sales": np.arange(40.0)}
    numbers = {f"x{j}": rng.normal(size=40) for j in range(1_000)}
    words = {f"w{j}": [f"level {i % 5}" for i in range(40)] for j in range(201)}
    useless = {"id": np.arange(40), "same": np.ones(40), "name": list("abcd") * 10}

    def survey(*_, **__):
        raise InterruptedError

    monkeypatch.setattr("crucjax.tables.design.roles.Survey", survey)
    for wide, count in (numbers | {"z": np.arange(40) % 2}, "1,001"), (words, "1,005"):
        with pytest.raises(ValueError, match=f"at least {count} columns"):
            read(table | wide)
    with pytest.raises(ValueError, match="at least 1,100 columns"):
        rows = np.arange(100)
        read(
            {"store": rows % 4, "sales": rows}
            | {f"x{j}": 1 * (rows == j % 99) for j in range(1_100)}
        )
    with pytest.raises(InterruptedError):
        read(table | numbers | useless)


def test_slips_in_the_arguments_get_a_hint(write):
    with pytest.raises(ValueError, match=r"give a list in Python, as in \['price', 'kind'\]"):
        read(write(CLEAN), "price,kind")
    for slip, meant in {"wieghts": "weights", "sep": "separator", "decimals": "decimal"}.items():
        with pytest.raises(TypeError, match=f"no option '{slip}'. Did you mean '{meant}'"):
            cj.fit(write(CLEAN), "store", "sales", **{slip: ","})
