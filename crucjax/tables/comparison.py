"""Which method to use on a table, by nested cross-validation."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from crucjax.tables.design.holdout import CROSSED, FORWARD, N_FORWARD_FOLDS, by_groups
from crucjax.tables.design.remarks import remarks
from crucjax.tables.design.standard import standardize
from crucjax.tables.design.sums import N_FOLDS, Sums
from crucjax.tables.engine.links import error_name
from crucjax.tables.engine.results import Score, ties
from crucjax.tables.fitting import (
    Source,
    check_request,
    match_common,
    read_sums,
    require_rows,
    suitable_methods,
)
from crucjax.tables.messages import progress, quote, warn
from crucjax.tables.options import (
    HOLDOUTS,
    METHODS,
    Modeling,
    ReadOptions,
    Settings,
    check_holdout,
    check_method,
    names,
)
from crucjax.tables.write.export import make_frame
from crucjax.tables.write.report import Listing, Report
from crucjax.tables.write.summary import describe_rows, describe_size, facts_of_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In the order in which they win a near tie: they are the simplest, and have no size to choose.
_PLAIN = ("collective", "individual", "auto")
_BASELINES = {"collective": "one fit for all groups", "individual": "fitting each group alone"}
_CURVED, _ASK = "auto with curves", "--curves (curves=True in Python)"


def _ranked(scores: Sequence[Score]) -> list[Score]:
    return sorted(scores, key=lambda score: np.nan_to_num(score.error, nan=np.inf))


def _ties(score: Score, leader: Score) -> bool:
    return ties(score.error, leader.error, np.subtract(score.fold_errors, leader.fold_errors))


def _plain(score: Score) -> dict[str, Any]:
    curve = None if score.curve is None else score.curve.tolist()
    return dataclasses.asdict(score) | {"curve": curve}


class Comparison:
    """What `compare` found.

    Attributes:
        scores: Each method's `Score`, from the least error to the most.
        best: The name of the method to use.
        curves: Whether to use curves: `fit(..., method=best, curves=curves)` follows the advice.
        curved: The `Score` of `auto` with curves, if it was tried beside methods without them.
        advice: A sentence that says what to use, and why.
        target: The name of the column that was predicted.
        family: Its family. Errors are mean squared ones, or for another family, mean deviances.
        holdout: What was tested on: "rows", "groups" or "future".
        time: The column that ordered the rows, for "future".
    """

    # For comparisons that were pickled before these existed.
    curves: bool = False
    curved: Score | None = None
    holdout: str = "rows"
    time: str | None = None
    family: str = "gaussian"

    def __init__(
        self,
        sums: Sums,
        scores: Sequence[Score],
        curved: Score | None,
        notices: Sequence[str],
        holdout: str = "rows",
        time: str | None = None,
    ) -> None:
        self.holdout, self.time = holdout, time
        ranked = _ranked(scores)
        self.scores = {score.method: score for score in ranked}
        if not np.isfinite(ranked[0].error):
            raise ValueError("No method gave finite predictions. Try fewer features.")
        tied = (
            name for name in _PLAIN if name in self.scores and _ties(self.scores[name], ranked[0])
        )
        self.best = next(tied, ranked[0].method)
        self.advice = self._advise(ranked[0])
        self.curves, self.curved = bool(sums.layout.curves), curved
        if self.curves:
            self.advice += f" Every method had shared curves, so fit with {_ASK}."
        elif curved and curved.error < ranked[0].error and not _ties(ranked[0], curved):
            self.best, self.curves = "auto", True
            self.advice = (
                f"Use auto with curves: its held-out error is "
                f"{1 - curved.error / ranked[0].error:.1%} below that of {ranked[0].method}, the "
                f"best method without them. Ask for them with {_ASK}."
            )
        if holdout == "groups":
            self.advice += " That is for new groups; known ones may do better with another method."
        self.target, self.family = sums.layout.target, sums.layout.family
        self._facts, self._rows = facts_of_rows(sums, notices), describe_rows(sums, notices)

    def _listed(self) -> list[Score]:
        """The scores in order, with that of `auto` with curves under a name of its own."""
        extra = [dataclasses.replace(self.curved, method=_CURVED)] if self.curved else []
        return _ranked([*self.scores.values(), *extra])

    def _advise(self, leader: Score) -> str:
        best = self.scores[self.best]
        if self.best in _BASELINES and len(self.scores) > 1:
            return (
                f"Use {self.best}: no other method is clearly better than {_BASELINES[self.best]}."
            )
        gains = [
            f"{1 - best.error / self.scores[name].error:.1%} below that of {words}"
            for name, words in _BASELINES.items()
            if name in self.scores and self.scores[name].error > best.error
            # A new group has no rows to be fitted alone on, so it gets the fit for all.
            if (name, self.holdout) != ("individual", "groups")
        ]
        size = "" if best.size is None else f" with {describe_size(self.best, best.size)}"
        reason = f"its held-out error is {' and '.join(gains) or 'among the least'}"
        tie = "" if best is leader else f"; {leader.method} is not clearly better"
        return f"Use {self.best}{size}: {reason}{tie}."

    def to_dict(self) -> dict[str, Any]:
        """Everything, in types that JSON has."""
        return self._facts | {
            "holdout": self.holdout,
            "time": self.time,
            "best": self.best,
            "curves": self.curves,
            "advice": self.advice,
            "methods": [_plain(score) for score in self.scores.values()],
            "curved": self.curved and _plain(self.curved),
        }

    def to_frame(self, *, pandas: bool = False) -> Any:
        """A row for each method, as a Polars frame, or a pandas one."""
        fields = ["method", "error", "std_error", "size", "seconds", "compile_seconds", "converged"]
        columns = [(name, [getattr(s, name) for s in self.scores.values()]) for name in fields]
        return make_frame(
            [(n, np.array(c, float) if n == "size" else c) for n, c in columns], pandas
        )

    def summary(self) -> Report:
        """The table of methods and the advice, as text that notebooks show as HTML."""
        rows = [
            [
                score.method + ("" if score.converged else " *"),
                score.error,
                f"{score.std_error:.2g}",
                "" if score.size is None else describe_size(score.method, score.size),
                f"{score.seconds:.1f}",
                f"{score.compile_seconds:.1f}",
            ]
            for score in self._listed()
        ]
        how = f", over {N_FOLDS} folds" if self.time is None else f" by {quote(self.time)}"
        title = f"{error_name(self.family).capitalize()} on {HOLDOUTS[self.holdout]}{how}"
        table = Listing(title, ["method", "error", "±", "size", "fit s", "compile s"], rows)
        doubts = [] if all(s.converged for s in self._listed()) else ["* did not converge"]
        return Report([*self._rows, table, *doubts, self.advice])

    def plot(self) -> "Figure":
        """Each method's error, and error against size for those that have one."""
        from crucjax.tables.write import figures

        best = _CURVED if self.curves and self.curved else self.best
        return figures.comparison(
            self._listed(), best, self.family, self.target, HOLDOUTS[self.holdout]
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def compare(
    table: Source,
    group: str | Sequence[str] | None = None,
    target: str | None = None,
    features: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    *,
    holdout: str = "rows",
    time: str | None = None,
    weights: str | None = None,
    relative_weights: bool = False,
    categorical: Sequence[str] = (),
    group_intercepts: bool = False,
    common: Sequence[str] = (),
    curves: bool = False,
    formula: str | None = None,
    family: str = "gaussian",
    trials: str | None = None,
    offset: str | None = None,
    membership: Sequence[str] = (),
    noise: str | None = None,
    max_steps: int | None = None,
    **reading: str | None,
) -> Comparison:
    """Measure each method's error on held-out rows, and say which to use.

    The columns are standardized, the size is chosen and the method is fitted without the rows that
    it is tested on. `methods` defaults to all that the options allow, and then `auto` with curves
    is tried too, unless the table is wide. With `curves`, every method has them. The other
    arguments are as for `fit`, but these:

    Args:
        holdout: What you will predict. "rows" tests on more rows of known groups, and "groups" on
            new groups, each over five folds. "future" tests on the latest fifth of each group.
        time: For "future", the column of numbers or dates that orders the rows. It is also a
            feature if `fit` would take it for one.
    """
    check_holdout(holdout, time)
    time = None if time is None else str(time)
    tests, n_folds = (CROSSED, N_FOLDS) if time is None else (FORWARD, N_FORWARD_FOLDS)
    asked = Modeling(family, trials, offset, membership, formula)
    able = [method for method in METHODS if method in suitable_methods(asked, noise, group)]
    chosen = list(dict.fromkeys(map(check_method, able if methods is None else names(methods))))
    if not chosen:
        raise ValueError(f"Name at least one method: {', '.join(METHODS)}.")
    common = names(common)
    settings = Settings(chosen[0], None, group_intercepts, common, seed, max_steps, curves, noise)
    for method in chosen:
        check_request(asked, dataclasses.replace(settings, method=method), target, features)
    options = ReadOptions.given_to(compare, reading)
    # Several methods run at once, and each needs room.
    copies = sum(sorted(dataclasses.replace(settings, method=m).copies for m in chosen)[-2:])
    bend = settings.curves or (None if methods is None and "auto" in chosen else False)
    arguments = table, group, target, features, weights, categorical, options, n_folds, seed
    sums = read_sums(
        *arguments,
        relative_weights=relative_weights,
        curves=bend,
        copies=copies,
        time=time,
        asked=asked,
    )
    settings = match_common(settings, sums.layout)
    require_rows(sums)
    if holdout == "groups":
        sums = by_groups(sums, seed)
    said = remarks(standardize(sums, settings.group_intercepts), sums, settings.group_intercepts)
    for remark in said:
        warn(remark)

    from crucjax.tables.engine.scoring import score_methods  # late, since it loads JAX

    extra = []
    if sums.layout.curves and not settings.curves:
        extra = [("auto", sums)]
        sums = sums.over(sums.layout.straight, sums.groups)
    progress(f"Comparing {len(chosen)} methods{', and auto with curves' * bool(extra)}")
    scores = score_methods([(method, sums) for method in chosen] + extra, settings, tests)
    curved = scores.pop() if extra else None
    return Comparison(sums, scores, curved, said, holdout, time)
