"""`compare` on new groups and on later rows, against least squares on the raw rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stores import ROLES, STORES, as_csv, design, least_squares, own_fits, select, stores

import crucjax as cj
from crucjax.cli import main
from crucjax.selection.search import Search
from crucjax.tables.design.holdout import _shuffled

pytestmark = pytest.mark.xdist_group("tables")
INDEX = np.array([STORES.index(name) for name in stores()["store"]])
# Each store has three rows in each of ten weeks, and begins in a week of its own.
AGE = np.argsort(np.argsort(INDEX, kind="stable")) % 30 * 7 % 10
TABLE = stores() | {"week": AGE + 3 * INDEX}
COLUMNS = ROLES | {"features": ["price", "promo"]}
FUTURE = {"holdout": "future", "time": "week"}
PLAIN = ["collective", "individual"]
GROUP_FOLDS = _shuffled(len(STORES), 0)[INDEX]


def test_new_groups_are_predicted_from_the_others_alone():
    expected = []
    for fold in range(5):
        train, test = select(TABLE, fold != GROUP_FOLDS), select(TABLE, fold == GROUP_FOLDS)
        expected.append(np.mean((test["sales"] - design(test) @ least_squares(train)) ** 2))
    result = cj.compare(TABLE, **COLUMNS, methods=[*PLAIN, "local"], holdout="groups")
    for score in result.scores.values():
        assert_allclose(score.fold_errors, expected)
        assert_allclose(score.error, np.average(expected, weights=np.bincount(GROUP_FOLDS)))
    assert (result.best, result.to_dict()["holdout"]) == ("collective", "groups")
    assert "on held-out groups" in result.summary()


@pytest.mark.parametrize("weeks", [TABLE["week"], np.datetime64("2024-12-02") + 7 * TABLE["week"]])
def test_the_future_is_each_groups_latest_fifth(weeks):
    train, test = select(TABLE, AGE < 8), select(TABLE, AGE >= 8)
    scores = cj.compare(TABLE | {"week": weeks}, **COLUMNS, methods=PLAIN, **FUTURE).scores
    fits = least_squares(train), own_fits(train, STORES)[INDEX[AGE >= 8]]
    for method, coef in zip(PLAIN, fits, strict=True):
        expected = np.mean((test["sales"] - (design(test) * coef).sum(1)) ** 2)
        assert_allclose(scores[method].error, expected)


def test_rows_at_one_time_stay_together_and_incomplete_ones_do_not_count():
    """The last two weeks have no sales, and the three before them are one."""
    table = TABLE | {"week": np.where(AGE < 8, np.minimum(AGE, 5), np.nan)}
    table["sales"] = np.where(AGE < 8, TABLE["sales"], np.nan)
    train, test = select(TABLE, AGE < 5), select(TABLE, (AGE >= 5) & (AGE < 8))
    score = cj.compare(table, **COLUMNS, methods=["collective"], **FUTURE).scores["collective"]
    assert_allclose(
        score.error, np.mean((test["sales"] - design(test) @ least_squares(train)) ** 2)
    )


@pytest.mark.parametrize(
    ("options", "fold", "tested"),
    [(FUTURE, 2, AGE >= 8), ({"holdout": "groups"}, 0, GROUP_FOLDS == 0)],
)
def test_the_tested_rows_move_neither_the_size_nor_the_fit(monkeypatch, options, fold, tested):
    seen, sse = [], Search._sse

    def spy(search, coef, scored):
        if scored == fold:
            seen[-1].append(coef[:, 1:])
        return sse(search, coef, scored)

    monkeypatch.setattr(Search, "_sse", spy)
    spoiled = TABLE | {
        "sales": np.where(tested, 100 * np.sin(np.arange(240)), TABLE["sales"]),
        "price": np.where(tested, 5 * TABLE["price"], TABLE["price"]),
    }
    scores = []
    for table in TABLE, spoiled:
        seen.append([])
        scores.append(cj.compare(table, **COLUMNS, methods=["local"], **options).scores["local"])
    assert scores[0].fold_sizes[0] == scores[1].fold_sizes[0]
    assert scores[0].error < scores[1].error / 10
    assert_allclose(seen[0][0], seen[1][0])
    if options is FUTURE:  # there, no fit at all sees a tested row
        assert_allclose(*seen)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"holdout": "group"}, "Did you mean groups"),
        ({}, {"holdout": "future"}, "--time"),
        ({}, {"time": "week"}, "only for holding out the future"),
        ({}, FUTURE | {"time": "promo"}, "must hold numbers or dates, but holds 'no', 'yes'"),
        ({}, FUTURE | {"time": "sales"}, "cannot be the time too"),
        ({}, FUTURE | {"time": "weak"}, "no column 'weak'"),
        ({"week": INDEX}, FUTURE, "no later row"),
        ({"week": np.where(AGE == 4, np.nan, AGE)}, FUTURE, "the time in 'week' is missing"),
        ({"store": INDEX % 4}, {"holdout": "groups"}, "at least 5 of them"),
    ],
)
def test_a_holdout_that_cannot_be_made_says_why(changes, options, message):
    with pytest.raises(ValueError, match=message):
        cj.compare(TABLE | changes, **COLUMNS, methods=PLAIN, **options)


def test_the_command_line_takes_a_holdout(tmp_path, capsys):
    (path := tmp_path / "t.csv").write_text(as_csv(TABLE), "utf-8")
    given = ["compare", str(path), "--group=store", "--target=sales", "--features=price,promo"]
    assert main([*given, "--methods=collective", "--holdout=future", "--time=week"]) == 0
    score = cj.compare(TABLE, **COLUMNS, methods=["collective"], **FUTURE).scores["collective"]
    assert f"{score.error:.4g}" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        main([*given, "--holdout=future"])


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::crucjax.TableWarning")
def test_clustering_scores_new_groups_as_its_model_predicts_them():
    scores = cj.compare(TABLE, **COLUMNS, methods=["auto", "em"], holdout="groups").scores
    train, test = select(TABLE, GROUP_FOLDS != 0), select(TABLE, GROUP_FOLDS == 0)
    for method, score in scores.items():
        size = score.fold_sizes and score.fold_sizes[0]
        predicted = cj.fit(train, **COLUMNS, method=method, size=size).predict(test)
        assert_allclose(score.fold_errors[0], np.mean((test["sales"] - predicted) ** 2), 0.02)
