"""A scikit-learn regressor. Importing this module needs scikit-learn; nothing else does."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crucjax.tables.fitting import fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, check_consistent_length, check_random_state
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


class ClusteredRegressor(RegressorMixin, BaseEstimator):
    """`crucjax.fit` as an estimator. X holds the group, and its other columns are features.

    Since the group travels in X, splitters and pipelines need no metadata routing. A transformer
    before this step must pass that column through unchanged.

    Args:
        group: The group column: its position, or in a frame its name, which may be that of a level
            of the index. A list gives several.
        method: As for `crucjax.fit`, as are `size`, `group_intercepts`, `curves` and `max_steps`.
        common: The features, by position or name, whose coefficient is the same in all groups.
        relative_weights: Scale `sample_weight` to a mean of 1. Otherwise it counts repetitions.
        random_state: The seed.

    Attributes:
        model_: The fitted `crucjax.Model`, for its summary, frames and plots.
    """

    curves = relative_weights = False  # for estimators that were pickled before these existed

    def __init__(
        self,
        group: int | str | Sequence[int | str] = 0,
        *,
        method: str = "auto",
        size: float | None = None,
        group_intercepts: bool = False,
        common: Sequence[int | str] = (),
        curves: bool = False,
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
        self.max_steps = max_steps
        self.relative_weights = relative_weights
        self.random_state = random_state

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "ClusteredRegressor":
        """Fit the rows of X. Those with a missing value are left out."""
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        table = self._columns(X, reset=True)
        names = list(table)
        target = check_array(y, dtype=float, ensure_2d=False, input_name="y")
        table[_TARGET] = _masked_as(y, column_or_1d(target, warn=True))
        if sample_weight is not None:
            given = np.asarray(sample_weight, float)
            table[_WEIGHT] = np.full(len(target), given) if given.ndim == 0 else given
            table[_WEIGHT] = _masked_as(sample_weight, table[_WEIGHT])
        check_consistent_length(*table.values())
        group, seed = (
            [self._name(column, names) for column in _listed(self.group)],
            self.random_state,
        )
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.model_ = fit(
            table,
            group,
            _TARGET,
            [name for name in names if name not in group],
            self.method,
            int(seed),
            size=self.size,
            weights=None if sample_weight is None else _WEIGHT,
            relative_weights=sample_weight is not None and self.relative_weights,
            group_intercepts=self.group_intercepts,
            common=[self._name(column, names) for column in _listed(self.common)],
            curves=self.curves,
            max_steps=self.max_steps,
        )
        self._names = names
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """One value for each row: NaN where a feature is missing."""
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
            plain = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite="allow-nan")
            columns = list(_masked_as(X, plain).T)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
        table = dict(zip(names, columns, strict=True))
        for name in _listed(self.group) if hasattr(X, "iloc") else ():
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
