from argparse import Namespace

import numpy as np
import pytest
from common.report import count_statuses
from letor import queries
from letor.protocol import warn_of_empty_class
from letor.spectrum import second_eigenvalue

import crucjax as cj


def options(**given):
    defaults = {"queries": None, "projection": 0, "train_share": 0.7, "no_intercept": False}
    return Namespace(**defaults | {"seed": 0, "quick": False} | given)


@pytest.fixture
def load(tmp_path):
    def load(text, **given):
        (tmp_path / "data.txt").write_text(text)
        return queries.load(options(file=tmp_path / "data.txt", **given))

    return load


def test_null_takes_the_least_value_in_its_query_and_is_reported(load, capsys):
    data = load(
        "0 qid:a 1:5 2:NULL 3:NULL\n0 qid:b 1:-7 2:4\n0 qid:a 1:NULL 2:NULL\n"
        "0 qid:a 1:3 2:NULL\n0 qid:b 1:NULL 2:6\n"
    )
    assert data.rows.x.tolist() == [[5, 4], [-7, 4], [3, 4], [3, 4], [-7, 6]]
    assert "6 values are NULL" in capsys.readouterr().err


def test_a_huge_index_is_one_more_column(load):
    data = load("0 qid:a 1:5 999999999999:2\n1 qid:a 7:1\n")
    assert data.rows.x.tolist() == [[5, 0, 2], [0, 1, 0]]


def test_drawn_queries_keep_their_own_rows(load):
    text = "".join(f"{row % 9} qid:{row % 9} 1:1 2:{row} 3:2\n" for row in range(45))
    data = load(text, queries=4, projection=2)
    assert data.rows.x.shape == (20, 2)
    assert [int(data.ids[group]) for group in data.rows.groups] == data.rows.y.tolist()
    with pytest.raises(ValueError, match="--queries 10 exceeds"):
        load(text, queries=10)


def test_splits_are_within_queries_and_scaled_by_training_rows():
    groups = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [1, 10, 11]))
    row = np.arange(22.0)
    x = np.column_stack([row**2, np.full(22, 0.1)])
    data = queries.Queries(queries.Rows(x, row, groups), ["a", "b", "c"])
    train, test = queries.split(data, options(), 0)
    assert np.bincount(train.groups).tolist() == [1, 7, 8]
    assert sorted([*train.y, *test.y]) == row.tolist()
    expected = (test.y**2 - np.mean(train.y**2)) / np.std(train.y**2)
    np.testing.assert_allclose(test.x, np.column_stack([expected, np.zeros(6), np.ones(6)]))
    assert set(queries.split(data, options(), 1)[1].y) != set(test.y)


@pytest.mark.parametrize(("cut", "words"), [(2.5, "above"), (-1, "below"), (1.5, None)])
def test_a_cut_that_empties_a_class_is_reported(capsys, cut, words):
    warn_of_empty_class(np.array([0.0, 1, 2]), cut)
    warning = capsys.readouterr().err
    assert f"class {words} it empty" in warning if words else warning == ""


def test_second_eigenvalue_matches_its_definition():
    x = np.random.default_rng(0).normal(0.5, 1, (60, 4))
    walk = np.array([[max(a @ b / np.sqrt((a @ a) * (b @ b)), 0) for b in x] for a in x])
    expected = np.sort(np.linalg.eigvals(walk / walk.sum(axis=1, keepdims=True)).real)[-2]
    assert second_eigenvalue(x) == pytest.approx(expected)


def test_second_eigenvalue_is_1_for_clusters_and_0_for_one_direction():
    assert second_eigenvalue(np.repeat(np.eye(3), 5, axis=0)) == pytest.approx(1)
    assert second_eigenvalue(np.ones((9, 2))) == pytest.approx(0, abs=1e-8)


def test_statuses_are_counted_by_name():
    codes = [cj.Status.OK, cj.Status.NOT_FINITE, cj.Status.NOT_CONVERGED, cj.Status.NOT_CONVERGED]
    assert count_statuses(codes) == "NOT_CONVERGED:2 NOT_FINITE:1"
