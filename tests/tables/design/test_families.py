"""Targets, trials, offsets and membership columns, as far as the sums. Nothing is compiled."""

import dataclasses
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.tables import features_of, sums_for

import crucjax as cj
from crucjax.tables.design.columns import add_levels, survey_again
from crucjax.tables.design.holdout import by_groups
from crucjax.tables.design.remarks import remarks
from crucjax.tables.design.rows import encode
from crucjax.tables.design.standard import standardize
from crucjax.tables.design.sums import gather
from crucjax.tables.engine.results import Estimates, Fitted
from crucjax.tables.fitting import suitable_methods
from crucjax.tables.options import Modeling, ReadOptions, Settings
from crucjax.tables.read import limits
from crucjax.tables.read.frame import Frame
from crucjax.tables.write import storage

TABLE = {
    "g": ["a", "b", "a", "c", "b", "d"],
    "x": [0.5, 1.5, 2.5, 0.1, 4.0, None],
    "c": ["u", "v", "v", "u", "u", "t"],
    "n": [3, 4, 5, 2, 6, 1],
    "o": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
    "size": [7.0, 8.0, 7.0, 9.0, 8.0, 1.0],
    "kind": ["q", "r", "q", "s", "r", "p"],
    "y": [0, 4, 2, 1, 3, 1],
}
ROLES = {"family": "binomial", "trials": "n", "offset": "o", "membership": ["size", "kind"]}


def stored(sums):
    """A model of these sums with no estimates, as it comes back from its file."""
    sums = sums.settled()
    coef = np.zeros((len(sums.groups) + 1, len(sums.layout.labels)))
    model = Fitted(sums, Settings("em", 1), standardize(sums, False).scaling, Estimates(coef))
    storage.dump(file := io.BytesIO(), model)
    file.seek(0)
    return storage.parse(file, "model")


def test_rows_are_kept_without_the_groups_and_categories_of_incomplete_ones():
    sums = sums_for(TABLE, "g", "y", **ROLES)
    assert features_of(sums) == ["x", "c"]
    assert sums.groups == ("a", "b", "c")
    kept = sums.kept
    assert_array_equal(kept.index, [0, 1, 0, 2, 1])
    z = [[1, 0.5, 1, 0], [1, 1.5, 0, 1], [1, 2.5, 0, 1], [1, 0.1, 1, 0], [1, 4, 1, 0]]
    assert_array_equal(kept.z, z)
    for name, values in ("y", kept.target), ("n", kept.trials), ("o", kept.offset):
        assert_array_equal(values, TABLE[name][:5])
    assert sums.layout.trait_labels == ("size", "kind[r]", "kind[s]")
    assert_array_equal(sums.traits, [[7, 0, 0], [8, 1, 0], [9, 0, 1]])
    fewer = sums.over(sums.layout, ["c", "b"])
    assert_array_equal([fewer.kept.index, fewer.kept.target], [[1, 0, 1], [4, 1, 3]])
    assert_array_equal(fewer.traits[:, 0], [9, 8])
    assert sums_for(TABLE, "g", "y").kept is None


def test_kept_rows_are_in_the_folds_of_the_sums():
    table = {"g": np.arange(70) % 7, "y": np.arange(70) % 4, "w": 1.0 + np.arange(70) % 3}
    for deal in lambda sums: sums, lambda sums: by_groups(sums, 0):
        sums = deal(sums_for(table, "g", "y", "w", n_folds=5, family="poisson"))
        weights = np.zeros((5, 7))
        np.add.at(weights, (sums.kept.fold, sums.kept.index), sums.kept.weights)
        assert_array_equal(weights, sums.products[..., 0, 0])


def test_a_saved_model_has_its_roles_and_traits_but_no_rows_and_cannot_be_updated():
    sums = sums_for(TABLE, "g", "y", **ROLES)
    again = stored(sums)
    assert (again.sums.layout, again.sums.kept) == (sums.layout, None)
    assert_array_equal(again.sums.traits, sums.traits)
    with pytest.raises(ValueError, match=r"needs all the rows again.*Fit anew"):
        cj.Model(again).update(TABLE)


@pytest.mark.parametrize(
    ("y", "labels"),
    [
        ([1, 0, 1], ()),
        ([True, False, True], ()),
        (["TRUE", "false", "True"], ()),
        (["Yes", "no", "Yes"], ("no", "Yes")),
        ([10, 2, 10], ("2", "10")),
    ],
)
def test_a_binary_target_in_any_spelling(y, labels):
    coded = ["y"] * (10 in y)
    sums = sums_for({"g": [1, 1, 2], "y": y}, "g", "y", categorical=coded, family="binomial")
    assert_array_equal(sums.kept.target, [1, 0, 1])
    assert stored(sums).sums.layout.target_labels == labels
    assert len(sums.notices) == bool(labels)
    assert all(f"'{labels[1]}' counts as 1" in notice for notice in sums.notices)


@pytest.mark.parametrize(
    ("cells", "asked", "message"),
    [
        ("0,1 2,1 1,1", {}, "line 3: 2 in the target 'y' is neither 0 nor 1"),
        ("no,1 nope,1 yes,1 no,1 yes,1", {}, "line 3: 'nope' in the target 'y' is a third label"),
        ("no,1 no,1", {}, "is 'no' in every row"),
        ("0,1 3,2", {"trials": "n"}, "line 3: 3 in the target 'y' is more than its trials"),
        ("0,1 0,-2", {"trials": "n"}, "line 3: -2 in the trials"),
        ("0,1 1,2.5", {"trials": "n"}, "line 3: 2.5 in the trials"),
        ("0,1 0.5,2", {"trials": "n"}, "line 3: 0.5 in the target 'y' is not a whole number"),
        ("0,1 -1,1", {"family": "poisson"}, "line 3: -1 in the target 'y' is negative"),
        ("0,1 1,2", {"membership": "n"}, "line 3: the column 'n' varies within the group 'a'"),
    ],
)
def test_an_impossible_cell_is_an_error_with_its_line(tmp_path, cells, asked, message):
    (path := tmp_path / "t.csv").write_text("g,y,n\n" + "".join(f"a,{c}\n" for c in cells.split()))
    with pytest.raises(ValueError, match=message):
        sums_for(path, "g", "y", **{"family": "binomial"} | asked)


@pytest.mark.parametrize(("y", "noticed"), [([0, 1, 1], 1), ([0, 0, 1], 1), ([0, 2, 1], 0)])
def test_a_gaussian_fit_of_zeros_and_ones_gets_a_notice(y, noticed):
    notices = sums_for({"g": [1, 1, 2], "y": y}, "g", "y").notices
    assert sum("binomial" in notice for notice in notices) == noticed


def test_rows_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 8 * 12 * 2 * 999)
    table = {"g": np.zeros(1000), "y": np.arange(1000)}
    with pytest.raises(ValueError, match=r"keeps its rows in memory.*or 999 such rows"):
        sums_for(table, "g", "y", family="poisson")


def test_traits_outlast_an_update_that_brings_a_new_baseline():
    old = sums_for({n: TABLE[n][:5] for n in ("g", "kind", "y")}, "g", "y", membership="kind")

    def update(group):
        table = Frame({"g": [group], "kind": ["p"], "y": [5]})
        survey = survey_again(table, old.layout, old.groups, True, ReadOptions())
        return gather(survey, add_levels(old.layout, survey), old=old)

    assert update("0").layout.trait_labels == ("kind[q]", "kind[r]", "kind[s]")
    assert_array_equal(update("0").traits, np.eye(4)[:, 1:])
    with pytest.raises(ValueError, match="'kind' varies within the group 'b'"):
        update("b")


def test_rows_to_predict_need_an_offset_but_no_trials_or_traits():
    sums = sums_for(TABLE, "g", "y", **ROLES)

    def rows(*names):
        table = Frame({name: TABLE[name][:2] for name in ("g", "x", "c", *names)})
        survey = survey_again(table, sums.layout, sums.groups, False, ReadOptions())
        return next(encode(survey, sums.layout, outcomes=False))

    few, full = rows("o", "size"), rows("o", "n", "size", "kind")
    assert few.trials is None
    assert_array_equal(few.traits, [[7, np.nan, np.nan], [8, np.nan, np.nan]])
    assert_array_equal([full.offset, full.trials], [[0.1, 0.2], [3, 4]])
    assert_array_equal(full.traits, sums.traits[:2])
    with pytest.raises(ValueError, match="no column 'o'"):
        rows()


def test_a_gaussian_offset_is_taken_from_the_target():
    table = {name: TABLE[name] for name in ("g", "x", "y")}
    shifted = sums_for(table | {"o": TABLE["o"]}, "g", "y", offset="o")
    plain = sums_for(table | {"y": np.subtract(TABLE["y"], TABLE["o"])}, "g", "y")
    assert dataclasses.replace(shifted.layout, offset=None) == plain.layout
    assert_allclose(shifted.products, plain.products)
    assert_allclose(shifted.origins, plain.origins)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomal"}, "Did you mean binomial"),
        ({"trials": "n"}, "Trials are for a binomial"),
        ({"membership": "size", "method": "auto"}, "needs the method em or mixed"),
        ({"noise": "cluster", "method": "kmeans"}, "needs the method mixed or em"),
        ({"noise": "group", "method": "em"}, "needs the method auto or mixed"),
        ({"noise": "shared", "family": "poisson"}, "no noise variance"),
        ({"curves": True, "family": "poisson"}, "put a spline"),
        ({"group_intercepts": True, "family": "poisson"}, "cannot have free intercepts"),
    ],
)
def test_options_are_checked_before_the_file_is_opened(options, message):
    with pytest.raises(ValueError, match=message):
        cj.fit("absent.csv", "g", "y", **options)
    methods = [options["method"]] if "method" in options else None
    others = {name: value for name, value in options.items() if name != "method"}
    with pytest.raises(ValueError, match=message):
        cj.compare("absent.csv", "g", "y", methods=methods, **others)


def test_the_default_method_suits_the_options():
    assert suitable_methods(Modeling(), None, "g")[0] == "auto"
    assert suitable_methods(Modeling(), "group", "g") == ["auto", "mixed"]
    assert suitable_methods(Modeling(membership="a"), None, "g") == ["mixed", "em"]
    assert suitable_methods(Modeling(formula="y ~ x"), "cluster", None) == ["em", "mixed"]
    assert suitable_methods(Modeling(formula="y ~ (x || g)"), None, None)[0] == "mixed"


@pytest.mark.parametrize("logged", [True, False])
def test_an_exposure_that_was_not_logged_gets_a_notice(logged):
    rng = np.random.default_rng(0)
    years = rng.uniform(2, 9, 200)
    table = {"g": np.arange(200) % 5, "y": rng.poisson(years)}
    table["o"] = np.log(years) if logged else years
    sums = sums_for(table, "g", "y", family="poisson", offset="o").settled()
    said = remarks(standardize(sums, False), sums, False)
    assert sum("logarithm" in remark for remark in said) == (not logged)


def test_the_notice_on_two_labels_gives_the_formula_that_turns_them():
    table = {"g": [1, 1, 2], "is it": ["yes", "no", "yes"]}
    (notice,) = sums_for(table, "g", "is it", family="binomial").notices
    formula = notice.split("formula with ")[1].rstrip(".") + " 1"
    assert_array_equal(
        sums_for(table, "g", None, family="binomial", formula=formula).kept.target, [0, 1, 0]
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"group": "y ~ x"}, "Give it as --formula"),
        ({"formula": "factor(y) ~ x"}, "a target is written bare"),
        ({"group": "g", "target": "y", "weights": np.ones(6)}, "weights must be the name of one"),
        ({"group": "g", "target": TABLE["y"]}, "target must be the name of one column"),
    ],
)
def test_a_habit_from_r_or_scikit_learn_gets_a_hint(given, message):
    with pytest.raises(ValueError, match=message):
        cj.fit(TABLE, **given)
