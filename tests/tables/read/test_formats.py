"""Files of other programs. Those in data/ were written by R, with data/write.R."""

import datetime
import gzip
import io
import json
import pickle
import sqlite3
import sys
import tarfile
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt
from support.sales import CLEAN, HEADER, ROWS, assert_clean, columns_of, means, read

from crucjax.tables.options import ReadOptions
from crucjax.tables.read.open import open_table

pytestmark = pytest.mark.filterwarnings("ignore::crucjax.TableWarning")

DATA = Path(__file__).parent / "data"
POLARS = pl.DataFrame(ROWS, HEADER, orient="row")
PANDAS = pd.DataFrame(ROWS, columns=HEADER).astype({"day": "datetime64[s]"})
RECORDS = json.loads(POLARS.write_json())


def zipped(path, **files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("sales")
    for i, row in enumerate([HEADER, *ROWS]):
        for j, cell in enumerate(row):
            dated = isinstance(cell, datetime.date)
            sheet.write(
                i + 2, j, cell, xlwt.easyxf(num_format_str="D/M/YY" if dated else "General")
            )
    book.save(path)


def pandas_json(orient):
    options = {"orient": orient, "date_format": "iso", "double_precision": 15, "index": None}
    return lambda path: PANDAS.to_json(
        path, **options | {"index": False} if orient == "table" else options
    )


WRITERS = {
    "dta114": lambda path: PANDAS.to_stata(path, write_index=False),
    "dta.gz": lambda path: PANDAS.to_stata(path, write_index=False, version=118),
    "zsav": lambda path: pyreadstat.write_sav(POLARS, path, compress=True),
    "xpt": lambda path: pyreadstat.write_xport(POLARS, path),
    "feather": lambda path: POLARS.write_ipc(path, compression="lz4"),
    "arrows": POLARS.write_ipc_stream,
    "jsonl": POLARS.write_ndjson,
    **{f"{o}.json": pandas_json(o) for o in ("records", "columns", "index", "split", "table")},
    "lists.json": lambda path: path.write_text(
        json.dumps(POLARS.to_dict(as_series=False), default=str)
    ),
    "wrapped.json": lambda path: path.write_text(
        json.dumps({"n": 5, "rows": RECORDS}, indent=2), "utf-16"
    ),
    "fenced.json": lambda path: path.write_text(f"```json\n// sales\n{json.dumps(RECORDS)}\n```"),
    "zip": lambda path: zipped(path, **{"../a/t.csv": CLEAN, "README.txt": "", "__MACOSX/._t": ""}),
    "dta.zip": lambda path: zipped(path, t=(DATA / "sales.dta").read_bytes()),
    "xls": write_xls,
    "ods": lambda path: PANDAS.to_excel(path, index=False, startrow=1),
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_sums_of_its_rows_whatever_its_name(tmp_path, form):
    WRITERS[form](path := tmp_path / f"table.{form}")
    assert_clean(read(path.rename(tmp_path / "table")))


@pytest.mark.parametrize(
    "name", [*(path.name for path in sorted(DATA.glob("sales.*"))), "several.rda"]
)
def test_files_that_r_wrote_give_the_sums_of_their_rows(name):
    assert_clean(read(DATA / name))


@pytest.mark.parametrize("form", ["dta114", "zsav", "feather", "jsonl", "zip", "xls", "ods"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    WRITERS[form](path := tmp_path / f"table.{form}")
    path.write_bytes(
        path.read_bytes()[: path.stat().st_size * (1 if form == "xls" else 9) // 10 - 30]
    )
    with pytest.raises(ValueError, match=rf"table\.{form}.* cut short"):
        read(path)


def test_each_kind_of_r_vector_keeps_its_values_and_its_missing_ones():
    hour, moment = datetime.timedelta(hours=1), datetime.datetime(2024, 1, 1, 12)
    expected = {
        "count": [1, None, 2],
        "flag": [True, None, False],
        "word": ["é", None, "NA"],
        "rank": [None, "low", "high"],
        "moment": [moment, None, moment + 12 * hour],
        "wait": [hour, None, 3 * hour],
        "answer": ["yes", None, None],
        "long": [2**53 + 1, None, 1],
        "scaled": [-1, 0, 1],
    }
    assert columns_of(DATA / "several.rda", *expected)[0] == [*expected.values()]
    with pytest.raises(ValueError, match="no column 'store'"):
        read(DATA / "several.rda", sheet="kinds")
    with pytest.raises(ValueError, match="R data file with no data frame"):
        read(DATA / "vector.rds")


def test_labels_and_declared_missing_values_follow_a_columns_role(tmp_path, monkeypatch):
    monkeypatch.setattr("crucjax.tables.read.stat_files._BLOCK_CELLS", 8)
    table = {
        "store": [1, 1, 2, 3, 3, 3],
        "sales": [1, 2, 2, 1, 9, 1],
        "sex": [1, 2, 3, 2, 1, 1],
        "age": [20, 90, 40, 30, 50, 998],
    }
    labels = {
        "store": {1: "north", 2: "south"},
        "sales": {1: "few", 2: "many", 9: "refused"},
        "sex": {1: "f", 2: "other", 3: "other"},
        "age": {90: "90 or over"},
    }
    missing = {"sales": [9], "age": [{"lo": 997, "hi": 999}]}
    pyreadstat.write_sav(
        pd.DataFrame(table),
        path := tmp_path / "t.sav",
        variable_value_labels=labels,
        missing_ranges=missing,
    )
    sums = read(path)
    assert (sums.groups, sums.missing) == (("3", "north", "south"), {"sales": 1, "age": 1})
    assert sums.layout.labels[1:] == ("sex[other (2)]", "sex[other (3)]", "age")
    np.testing.assert_allclose(means(sums)[-2:], [45, 1.5])
    assert "'age' as numbers" in sums.notices[0]
    assert "90 or over" in read(path, categorical=["age"]).layout.features[1].levels
    with open_table(path, [], ReadOptions()) as opened:
        opened.serve({"sex": "number"}, [], [])
        assert next(opened.chunks(["sex"])).columns["sex"].to_list() == table["sex"]


def test_each_unit_of_stata_dates_and_its_lettered_missing_values(tmp_path):
    days = {"tc": "2024-10-18 06:30", "td": "2024-10-18", "tw": "2024-01-15", "tm": "1959-11-01"}
    days |= {"tq": "2024-10-01", "th": "2024-07-01"}
    frame = pd.DataFrame({unit: pd.to_datetime([day, None]) for unit, day in days.items()})
    frame.to_stata(path := tmp_path / "t.dta", convert_dates={unit: unit for unit in days})
    for (first, second), day in zip(columns_of(path, *days)[0], days.values(), strict=True):
        assert (pd.Timestamp(first), second) == (pd.Timestamp(day), None)
    frame = pd.DataFrame({"day": [366, "a"]})
    formats = {"day": "%tdCCYY-NN-DD"}
    pyreadstat.write_dta(frame, path, variable_format=formats, missing_user_values={"day": ["a"]})
    assert columns_of(path, "day")[0] == [[datetime.datetime(1961, 1, 1), None]]


@pytest.mark.parametrize(("module", "name"), [("pyreadstat", "sales.sav"), ("rdata", "sales.rds")])
def test_a_missing_library_names_the_extra(monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"needs {module}.*crucjax\[formats\]"):
        read(DATA / name)


def test_parquet_parts_are_one_table(tmp_path, monkeypatch):
    monkeypatch.setattr("crucjax.tables.read.table.CHUNK_CELLS", 10)
    POLARS.write_parquet(tmp_path / "hive", partition_by="store")
    for path in (tmp_path / "hive").rglob("*.parquet"):
        pl.read_parquet(path, hive_partitioning=False).drop("store").write_parquet(path)
    (tmp_path / "hive" / "_SUCCESS").touch()
    for source in "hive", "hive/*/*.parquet", "hive/**/*.parquet":
        assert_clean(read(tmp_path / source))
    POLARS[:1].write_parquet(tmp_path / "part-2.parquet")
    POLARS[:0].write_parquet(tmp_path / "part-3.parquet")
    POLARS[1:2].cast({"sales": pl.Int64})[:, ::-1].write_parquet(tmp_path / "part-9.parquet")
    POLARS[2:].write_parquet(tmp_path / "part-10.parquet")
    assert columns_of(tmp_path / "part-*", "store", "sales")[0] == [
        [r[j] for r in ROWS] for j in (0, 1)
    ]
    POLARS.drop("kind").write_parquet(tmp_path / "part-11.parquet")
    with pytest.raises(ValueError, match=r"part-11.* only one of them has 'kind'"):
        read(tmp_path / "part-*")
    (tmp_path / "hive" / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="a Delta table"):
        read(tmp_path / "hive")


def test_a_zip_of_several_tables_needs_a_choice(tmp_path):
    path = zipped(tmp_path / "t.zip", **{"old.csv": "a,b", "in/new.csv": CLEAN})
    with pytest.raises(ValueError, match=r"'old\.csv', 'in/new\.csv'.*--sheet"):
        read(path)
    assert_clean(read(path, sheet="new.csv"))


def test_json_keeps_absent_keys_long_ids_and_mixed_values_apart(write):
    path = write(
        '{"store": 9007199254740993, "x": 1}\n\n{"x": 1.234, "store": "007", "y": [1]}\n{}'
    )
    assert columns_of(path, "store", "x")[0] == [
        ["9007199254740993", "007", None],
        [1, 1.234, None],
    ]
    with pytest.raises(ValueError, match=r"line 2, column 10: the JSON is .* malformed"):
        read(write('{"store": 1}\n{"store" 2}'))
    with pytest.raises(ValueError, match="has the name 'store' twice"):
        read(write('[{"store": 1, "store": 2}]'))
    assert columns_of(write("<store>\t<x>\n1\t2\n"), "<x>")[0] == [["2"]]
    assert columns_of(write("[store],{x}\n1,2\n"), "{x}")[0] == [["2"]]


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_merged_cells_cover_their_rows_and_blank_ones_do_not(tmp_path, suffix):
    frame = pd.DataFrame({"store": [*"aaabb"], "wave": range(5), "sales": [1, None, 3, 4, 5]})
    frame.set_index(["store", "wave"]).to_excel(
        path := tmp_path / f"t.{suffix}", startrow=2, startcol=1
    )
    assert columns_of(path, "store", "sales")[0] == [[*"aaabb"], ["1", "", "3", "4", "5"]]


@pytest.mark.parametrize("stored", [None, 0, 6])
def test_a_formula_counts_only_if_its_value_was_stored(tmp_path, stored):
    book = openpyxl.Workbook()
    for row in ["store", "sales", "twice"], ["a", 3, "=2*B2"], ["b", 4, "=2*B3"]:
        book.active.append(row)
    book.save(path := tmp_path / "t.xlsx")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    if stored is not None:
        sheet = (
            parts["xl/worksheets/sheet1.xml"].replace("<v></v>", "<v />").replace("<v/>", "<v />")
        )
        parts["xl/worksheets/sheet1.xml"] = sheet.replace("<v />", f"<v>{stored}</v>")
    zipped(path, **parts)
    if stored:
        assert columns_of(path, "twice")[0] == [["6", "6"]]
        return
    assert "'twice': the formulas have no stored value" in read(path).notices[0]
    with pytest.raises(ValueError, match="row 2: the column 'twice' has formulas with no stored"):
        read(path, ["twice"])


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"), io.BytesIO())


def write_sqlite(path):
    with closing(sqlite3.connect(path)) as database:
        PANDAS.to_sql("sales", database)


UNREAD = {
    "a tar archive": write_tar,
    "an SQLite database": write_sqlite,
    "a Python pickle": lambda path: path.write_bytes(pickle.dumps(ROWS)),
    "a NumPy archive": lambda path: np.savez(path, x=[1]),
    "an Avro file": POLARS.write_avro,
    "an HTML page": PANDAS.to_html,
    "an XML document": lambda path: PANDAS.to_xml(path, parser="etree"),
    "a Word document": lambda path: zipped(path, **{"word/document.xml": ""}),
    "compressed twice": lambda path: path.write_bytes(gzip.compress(gzip.compress(b"a,b"))),
    "not text": lambda path: path.write_bytes(np.random.default_rng(0).bytes(3_000)),
}


@pytest.mark.parametrize("kind", UNREAD)
def test_a_format_that_is_not_read_is_named(tmp_path, kind):
    UNREAD[kind](path := tmp_path / "table.npz")
    with pytest.raises(ValueError, match=f"is {kind}.* does not read"):
        read(path)
