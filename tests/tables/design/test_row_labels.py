"""A saved index is no predictor, and a feature that has such a name still is."""

import numpy as np
import pandas as pd
import pytest
from support.tables import features_of, sums_of

RNG = np.random.default_rng(0)
TABLE = {"g": np.arange(60) // 15, "x": RNG.normal(size=60), "y": RNG.normal(size=60)}
LABELS = {
    "subset": np.sort(RNG.choice(500, 60, replace=False)),
    "shuffled": RNG.choice(500, 60, replace=False),
    "stacked": np.arange(60) % 12,
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("name", ["Unnamed: 0.1", "X", "...1", "V1", "index"])
def test_an_index_is_left_out_with_a_notice_unless_it_is_named(name, labels):
    table = {name: LABELS[labels]} | TABLE
    sums = sums_of(table)
    assert features_of(sums) == ["x"]
    assert f"'{name}': it looks like a saved index" in sums.notices[0]
    assert features_of(sums_of(table, features=[name, "x"])) == [name, "x"]


@pytest.mark.parametrize(
    "index",
    [
        RNG.integers(0, 5, 60),
        RNG.normal(size=60),
        RNG.choice(["a", "b"], 60),
        pd.date_range("2024-01-01", periods=60),
        pd.MultiIndex.from_arrays([np.arange(60) // 20, np.arange(60) % 3]),
    ],
)
def test_an_unnamed_index_is_left_out_whatever_it_holds(tmp_path, index):
    pd.DataFrame(TABLE, index=index).to_csv(tmp_path / "once.csv")
    pd.read_csv(tmp_path / "once.csv").to_csv(tmp_path / "twice.csv")
    for name in "once.csv", "twice.csv":
        assert features_of(sums_of(tmp_path / name)) == ["x"]


@pytest.mark.parametrize(
    "columns",
    [
        {"X": RNG.normal(size=60)},
        {"X": np.arange(60) % 2},
        {"index": RNG.uniform(90, 110, 60)},
        {"V1": LABELS["subset"], "V2": LABELS["shuffled"]},
        {"X": LABELS["shuffled"], "Y": LABELS["subset"]},
    ],
)
def test_a_feature_with_such_a_name_stays(columns):
    sums = sums_of(columns | TABLE)
    assert (features_of(sums), sums.notices) == ([*columns, "x"], ())


def test_an_index_of_repeated_rows_or_of_dates_is_left_out():
    drawn = pd.Series(RNG.integers(1, 61, 60))
    as_in_r = drawn + drawn.groupby(drawn).cumcount() / 10
    for index in {"X": as_in_r}, {"V1": drawn}, {"index": pd.date_range("2024", periods=60)}:
        assert features_of(sums_of(index | TABLE)) == ["x"]


def test_a_doubtful_column_stays_with_a_notice():
    alone = {"X": LABELS["stacked"], "g": TABLE["g"], "y": TABLE["y"]}
    for table in {"X": RNG.integers(0, 20, 60)} | TABLE, alone:
        sums = sums_of(table)
        assert "X" in features_of(sums)
        assert "Took the column 'X' for a feature" in sums.notices[0]
