"""A regressor and a classifier. Importing this module needs scikit-learn; nothing else does."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crucjax.tables.design.formulas.statement import Statement
from crucjax.tables.fitting import fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags, check_consistent_length, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "crucjax.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

_TARGET, _WEIGHT = "(target)", "(sample weight)"


def _masked_as(given: Any, checked: Any) -> Any:
    """The checked array with the mask of the given one, which scikit-learn's checks drop."""
    return np.ma.array(checked, mask=given.mask) if np.ma.is_masked(given) else checked


def _listed(columns: Any) -> list[Any]:
    return list(columns) if np.ndim(columns) else [columns]


class _Estimator(BaseEstimator):
    """What the regressor and the classifier share."""

    # For the classifier, and for estimators that were pickled before these existed.
    curves = relative_weights = False
    formula: str | None = None
    family = "gaussian"
    trials: int | str | None = None
    offset: int | str | None = None
    membership: Sequence[int | str] = ()
    noise: str | None = None

    group: Any
    method: str | None
    size: float | None
    group_intercepts = False
    common: Sequence[int | str]
    max_steps: int | None
    random_state: Any

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> None:
        table = self._columns(X, reset=True)
        names = list(table)
        target = check_array(y, dtype=float, ensure_2d=False, input_name="y")
        table[_TARGET] = _masked_as(y, column_or_1d(target, warn=True))
        if sample_weight is not None:
            given = np.asarray(sample_weight, float)
            table[_WEIGHT] = np.full(len(target), given) if given.ndim == 0 else given
            table[_WEIGHT] = _masked_as(sample_weight, table[_WEIGHT])
        check_consistent_length(*table.values())
        roles, seed = self._roles(names), self.random_state
        if self.formula is not None:
            table[self._statement().left.value] = table.pop(_TARGET)
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.model_ = fit(
            table,
            **roles,
            method=self.method,
            seed=int(seed),
            size=self.size,
            weights=None if sample_weight is None else _WEIGHT,
            relative_weights=sample_weight is not None and self.relative_weights,
            group_intercepts=self.group_intercepts,
            family=self.family,
            noise=self.noise,
            curves=self.curves,
            max_steps=self.max_steps,
        )
        self._names = names

    def _roles(self, names: list[str]) -> dict[str, Any]:
        """The arguments of `fit` that name columns."""

        def named(columns: Any) -> list[str]:
            return [] if columns is None else [self._name(c, names) for c in _listed(columns)]

        group, membership = named(self.group), named(self.membership)
        trials, offset = (
            c if c is None else self._name(c, names) for c in (self.trials, self.offset)
        )
        roles = {"trials": trials, "offset": offset, "membership": membership}
        if self.formula is None:
            features = [n for n in names if n not in (*group, *membership, trials, offset)]
            given = {"group": group, "target": _TARGET, "features": features}
            return roles | given | {"common": named(self.common)}
        statement = self._statement()
        if statement.left.kind != "name" or statement.left.value in names:
            raise ValueError(
                "The left of the formula stands for y, so it must be empty, or a plain name that "
                "X does not have. To transform y, use scikit-learn's TransformedTargetRegressor."
            )
        unset = self.group is None or (statement.group and _listed(self.group) == [0])
        common = [c if isinstance(c, str) else self._name(c, names) for c in _listed(self.common)]
        return roles | {
            "group": None if unset else group,
            "formula": statement.text,
            "common": common,
        }

    def _statement(self) -> Statement:
        text = str(self.formula).strip()
        return Statement.of(f"`{_TARGET}` {text}" if text.startswith("~") else text)

    def _predict(self, X: Any) -> NDArray[np.float64]:
        check_is_fitted(self, "model_")
        table = self._columns(X, reset=False)
        if len(table) < len(self._names):
            raise ValueError(f"X needs an index with the group's levels, {self.group!r}.")
        return self.model_.predict(dict(zip(self._names, table.values(), strict=True)))

    def _columns(self, X: Any, reset: bool) -> dict[str, Any]:
        if hasattr(X, "iloc") or hasattr(X, "get_columns"):
            # A frame's columns keep their own types, which one array would not.
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = X.get_columns() if hasattr(X, "get_columns") else [c for _, c in X.items()]
        else:
            finite = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
            plain = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=finite)
            columns = list(_masked_as(X, plain).T)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
        table = dict(zip(names, columns, strict=True))
        groups = _listed(self.group) + (self._statement().group if self.formula else [])
        for name in groups if hasattr(X, "iloc") else ():
            if isinstance(name, str) and name not in table and name in X.index.names:
                table[name] = X.index.get_level_values(name).to_series(index=X.index)
        return table

    def _name(self, column: int | str, names: list[str]) -> str:
        width = self.n_features_in_  # levels of an index have no position
        if isinstance(column, str) and column in names:
            return column
        if isinstance(column, int | np.integer) and -width <= column < width:
            return names[:width][column]
        raise ValueError(f"X has no column {column!r}. Give a position, or one of {names}.")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


def _require(y: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")


class ClusteredRegressor(RegressorMixin, _Estimator):
    """`crucjax.fit` as an estimator. X holds the group, and its other columns are features.

    Since the group travels in X, splitters and pipelines need no metadata routing. A transformer
    before this step must pass that column through unchanged.

    Args:
        group: The group column: its position, or in a frame its name, which may be that of a level
            of the index. A list gives several. A formula's bar takes its place, and with a formula,
            None makes each row a group.
        method: As for `crucjax.fit`, as are `size`, `group_intercepts`, `curves`, `family`, `noise`
            and `max_steps`.
        formula: As for `crucjax.fit`. Any name on its left stands for y, and may be left out. The
            columns of an array are called x0, x1 and so on.
        trials: A column of X, by position or name. So is `offset`, and `membership` lists several.
            They are features only if a formula says so.
        common: The features, by position or name, whose coefficient is the same in all groups.
        relative_weights: Scale `sample_weight` to a mean of 1. Otherwise it counts repetitions.
        random_state: The seed.

    Attributes:
        model_: The fitted `crucjax.Model`, for its summary, frames and plots.
    """

    def __init__(
        self,
        group: int | str | Sequence[int | str] | None = 0,
        *,
        method: str | None = None,
        size: float | None = None,
        group_intercepts: bool = False,
        common: Sequence[int | str] = (),
        curves: bool = False,
        formula: str | None = None,
        family: str = "gaussian",
        trials: int | str | None = None,
        offset: int | str | None = None,
        membership: Sequence[int | str] = (),
        noise: str | None = None,
        max_steps: int | None = None,
        relative_weights: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.group = group
        self.method = method
        self.size = size
        self.group_intercepts = group_intercepts
        self.common = common
        self.curves = curves
        self.formula = formula
        self.family = family
        self.trials = trials
        self.offset = offset
        self.membership = membership
        self.noise = noise
        self.max_steps = max_steps
        self.relative_weights = relative_weights
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of X. Those with a missing value are left out."""
        _require(y)
        self._fit(X, y, sample_weight)
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """One value for each row: NaN where a feature is missing."""
        return self._predict(X)


class ClusteredClassifier(ClassifierMixin, _Estimator):
    """`ClusteredRegressor`, whose arguments these are, for two classes: the binomial family.

    Attributes:
        classes_: The two labels, in order. `model_` predicts the probability of the second.
        model_: The fitted `crucjax.Model`, for its summary, frames and plots.
    """

    family = "binomial"

    def __init__(
        self,
        group: int | str | Sequence[int | str] | None = 0,
        *,
        method: str | None = None,
        size: float | None = None,
        common: Sequence[int | str] = (),
        formula: str | None = None,
        offset: int | str | None = None,
        membership: Sequence[int | str] = (),
        max_steps: int | None = None,
        relative_weights: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.group = group
        self.method = method
        self.size = size
        self.common = common
        self.formula = formula
        self.offset = offset
        self.membership = membership
        self.max_steps = max_steps
        self.relative_weights = relative_weights
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of X. An array may hold no NaN, and in a frame such rows are left out."""
        _require(y)
        labels = column_or_1d(
            check_array(y, dtype=None, ensure_2d=False, input_name="y"), warn=True
        )
        check_classification_targets(labels)
        classes = np.unique(np.ma.compressed(_masked_as(y, labels)))
        if len(classes) != 2:
            found = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(f"Only binary classification is supported, but y has {found}.")
        self._fit(X, _masked_as(y, labels == classes[1]), sample_weight)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """The probability of each class for each row: NaN where a feature is missing."""
        second = self._predict(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> NDArray[Any]:
        """The likelier class. A row with a missing feature has none, and is an error."""
        second = self._predict(X)
        if np.isnan(second).any():
            raise ValueError(
                f"Row {np.isnan(second).argmax()} of X has a missing feature (NaN) or an unseen "
                "category, so it has no class. predict_proba gives NaN for such rows."
            )
        return self.classes_[(second > 0.5).astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = tags.input_tags.allow_nan = False
        return tags
