import bz2
import gzip
import lzma
import subprocess
import sys
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from crucjax.tables.read.ranking import read_ranking

TEXT = "2 qid:7 1:0.5 3:-2e1 # café\n0 qid:3 2:4\n1 qid:7\n3 qid:100 1:1 2:0 3:.25\n"
X = [[0, 0.5, 0, -20], [0, 0, 4, 0], [0, 0, 0, 0], [0, 1, 0, 0.25]]
FORMS = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "gzip of UTF-16": gzip.compress(TEXT.encode("utf-16")),
    **{
        encoding: TEXT.encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "concatenated": b"".join(line.encode("utf-8-sig") for line in TEXT.splitlines(True)),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "tabs": TEXT.replace(" ", "\t ").encode(),
    "no last newline": TEXT.strip().encode(),
    "comments and blank lines": ("# 1 qid:9\n\n" + TEXT.replace("\n", "\n  \n")).encode(),
    "indices out of order": TEXT.replace("1:0.5 3:-2e1", "3:-2e1 1:0.5").encode(),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_a_file_reads_the_same(write, form):
    data = read_ranking(write(FORMS[form]))
    assert data.x.toarray().tolist() == X
    assert data.x.has_canonical_format
    assert data.y.tolist() == [2, 0, 1, 3]
    assert data.groups.tolist() == [0, 1, 0, 2]
    assert data.query_ids == ("7", "3", "100")


@pytest.mark.parametrize("zero_based", [True, False])
def test_a_file_of_many_blocks_agrees_with_scikit_learn(tmp_path, zero_based):
    rng = np.random.default_rng(0)
    x = sparse.csr_matrix(rng.normal(size=(2000, 300)) * (rng.random((2000, 300)) < 0.2))
    path = str(tmp_path / "data.txt")
    grades, ids = rng.integers(5, size=2000), rng.integers(50, size=2000)
    dump_svmlight_file(x, grades, path, query_id=ids, zero_based=zero_based)
    expected = load_svmlight_file(path, zero_based=True)[0]
    data = read_ranking(path)
    np.testing.assert_array_equal(data.x.toarray(), expected.toarray())
    np.testing.assert_array_equal(data.y, grades)
    assert [int(data.query_ids[group]) for group in data.groups] == ids.tolist()


def test_columns_do_not_shift_when_index_0_is_unused(write):
    assert read_ranking(write("1 qid:1 0:5 1:6")).x.toarray().tolist() == [[5, 6]]
    assert read_ranking(write("1 qid:1 1:6")).x.toarray().tolist() == [[0, 6]]


def test_ids_are_kept_as_written(write):
    ids = ("NA", "007", "7", "NULL", "9007199254740993", "9007199254740992")
    data = read_ranking(write("".join(f"0 qid:{name} 1:1\n" for name in ids)))
    assert data.query_ids == ids


def test_null_is_missing_and_not_zero(write):
    data = read_ranking(write("1 qid:1 0:NULL 1:2 2:null 4:nan"))
    np.testing.assert_array_equal(data.x.toarray(), [[np.nan, 2, np.nan, 0, np.nan]])


def test_a_file_without_features_has_its_rows(write):
    data = read_ranking(write("1 qid:1\n2 qid:1\n"))
    assert (data.x.shape[0], data.x.nnz) == (2, 0)


def test_a_huge_index_takes_no_memory(write):
    path = write("1 qid:1 1:2 999999999999:3")
    tracemalloc.start()
    data = read_ranking(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.x.indices.tolist() == [1, 999999999999]
    assert peak < 1e7


@pytest.mark.parametrize(
    ("name", "side"), [("a", "a.query"), ("a", "a.group"), ("a.txt.gz", "a.txt.query")]
)
def test_a_side_file_gives_the_queries(write, name, side):
    write("2\r\n1\r\n", side)
    data = read_ranking(write("1 1:1\n0 1:2\n2 1:3\n", name))
    assert data.groups.tolist() == [0, 0, 1]
    assert data.query_ids == ("1", "2")


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ("2\n2\n", "add up to 4, but .* has 3 rows"),
        ("2\nx\n", r"data.txt.query, line 2: .*'x'"),
        ("4\n-1\n", r"data.txt.query, line 2: .*'-1'"),
    ],
)
def test_a_side_file_must_fit(write, counts, message):
    write(counts, "data.txt.query")
    with pytest.raises(ValueError, match=message):
        read_ranking(write("1 1:1\n0 1:2\n2 1:3\n"))


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("1 1:2", "no qid"),
        ("1 qid: 1:2", "no id"),
        ("high qid:1 1:2", "'high'"),
        ("1,0 qid:1 1:2", "'1,0'"),
        ("1_0 qid:1 1:2", "'1_0'"),
        ("nan qid:1 1:2", "'nan'"),
        ("qid:1 1:2", "'qid:1'"),
        ("1 qid:1 1:2 qid:2", "'qid:2' among the features"),
        ("1 qid:1 2:1 1:5 2:3", "feature 2 appears twice"),
        (b"1 qid:caf\xe9 1:2", "not Unicode"),
        *[
            (f"1 qid:1 9:NULL {pair}", f"'{pair}'")
            for pair in ["1:", ":1", "3", "1:2:3", "-1:2", "1.5:2", "1:0,5", "1:inf", "1:1e999"]
        ],
        ("1 qid:1 9007199254740993:1", "'9007199254740993:1'"),
    ],
)
def test_a_malformed_line_is_named(write, line, found):
    line = line if isinstance(line, bytes) else line.encode()
    with pytest.raises(ValueError, match=f"data.txt, line 4: .*{found}"):
        read_ranking(write(b"# comment\n1 qid:1 1:2\n\n" + line + b"\n1 qid:1 1:2\n"))


def test_line_numbers_hold_deep_in_a_file(write):
    good = "1 qid:1 " + " ".join(f"{j}:1" for j in range(100)) + "\n"
    with pytest.raises(ValueError, match=r"line 901: .*'5:x'"):
        read_ranking(write(good * 900 + "1 qid:1 5:x\n" + good * 900))


def test_the_line_without_qid_is_named_even_if_it_comes_first(write):
    with pytest.raises(ValueError, match=r"line 1: no qid.*line 2 has one"):
        read_ranking(write("1 1:2\n1 qid:1 1:2\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no data lines"),
        (b"# nothing\n\n", "no data lines"),
        (gzip.compress(b""), "no data lines"),
        (b"1 1:2\n", "no line has a qid.*data.txt.query"),
        (FORMS["gzip"][:-12], "cut short or damaged"),
        (FORMS["gzip"][:-8] + bytes(8), "cut short or damaged"),
        (FORMS["xz"][:-12], "cut short or damaged"),
    ],
    ids=["empty", "comments", "empty gzip", "no qid", "cut gzip", "bad checksum", "cut xz"],
)
def test_an_unusable_file_is_named(write, content, message):
    with pytest.raises(ValueError, match=f"data.txt.*{message}"):
        read_ranking(write(content))


def test_an_archive_is_recognized(write, tmp_path):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        archive.write(write(TEXT))
    with tarfile.open(tmp_path / "set.tgz", "w:gz") as archive:
        archive.add(write(TEXT))
    for name in ["set.zip", "set.tgz"]:
        with pytest.raises(ValueError, match="unpack it"):
            read_ranking(tmp_path / name)


def test_reading_does_not_import_jax(write):
    code = "import crucjax, sys; crucjax.read_ranking(sys.argv[1]); assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code, write(TEXT)], timeout=60).returncode == 0
