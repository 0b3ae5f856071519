"""From a table to a model. JAX loads only once the table has been read without fault."""

import dataclasses
import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

from crucjax.tables.design.columns import Layout
from crucjax.tables.design.curves import MOST_KNOTS, with_curves
from crucjax.tables.design.formulas.statement import Statement
from crucjax.tables.design.formulas.terms import INTERCEPT, name_of
from crucjax.tables.design.groups import possible_columns
from crucjax.tables.design.holdout import by_time
from crucjax.tables.design.infer import Survey
from crucjax.tables.design.roles import choose_layout
from crucjax.tables.design.sums import N_FOLDS, Sums, describe_missing, gather
from crucjax.tables.messages import UsageError, listing, option, plural, progress, quote, warn
from crucjax.tables.model import Model, refit
from crucjax.tables.options import (
    METHODS,
    Modeling,
    ReadOptions,
    Settings,
    check_relative,
    names,
    one_name,
)
from crucjax.tables.read import limits
from crucjax.tables.read.open import open_table
from crucjax.tables.read.table import fold_name

Source = Any | str | os.PathLike[str]

# The most columns, with their curves, at which curves are tried without being asked for.
_NARROW = 120
_MOST_CLUSTERS = 10
_PLAIN = Modeling()


def fit(
    table: Source,
    group: str | Sequence[str] | None = None,
    target: str | None = None,
    features: Sequence[str] | None = None,
    method: str | None = None,
    seed: int = 0,
    *,
    size: float | None = None,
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
    likelihood_ratio: bool | int = False,
    max_steps: int | None = None,
    **reading: str | None,
) -> Model:
    """Fit a linear regression with an intercept for each group of a table, pooling where it helps.

    Rows with a missing value are left out, and counted in the summary.

    Args:
        table: A pandas or Polars frame, a dict of columns, or the path of a file: CSV, Excel,
            Parquet, Stata, SPSS, SAS, R, JSON, a ranking file and others.
        group: The column that says which group a row is in, or a list of several. A level of a
            pandas index will do. A ranking file needs none.
        target: The column to predict. A ranking file needs none.
        features: The columns to predict from. By default all the others, less any that is
            constant, a row id, a saved index, or another name for the group.
        method: "auto", "collective", "individual", "mixed", "em", "kmeans", "local",
            "curds_whey", "soft_local" or "svt". By default it is "auto". If other options rule that
            out, it is "mixed", or "em" if each row is a group.
        seed: Draws the starts and the folds.
        size: The number of clusters or neighbors, the bandwidth of "soft_local", or the slack of
            "svt". By default it is chosen by five-fold cross-validation; or if each row is a
            group, a number of clusters is chosen by BIC.
        weights: A column that says how many times each row counts.
        relative_weights: Scale the weights to a mean of 1, so that only their ratios matter, as
            for survey or precision weights.
        categorical: Features to take as categories even if they hold numbers.
        group_intercepts: Give each group a free intercept, so that groups pool by slope alone.
        common: Features whose coefficient is the same in all groups.
        curves: Add a smooth curve in each number or date, which all groups share. Predictions then
            include the curves, and no longer follow from the coefficients alone.
        formula: Such as "y ~ a * b + log(c) + (a | store)", in place of the target and features.
            The terms before a bar differ between groups, and the others are common to all. With no
            bar all terms differ, and if there is no `group` either, each row is one.
        family: "gaussian"; "binomial" for 0 and 1, two labels or successes; or "poisson".
        trials: The column with the number of trials, if a binomial target counts successes.
        offset: A column that is added to each row's line, with a coefficient of 1.
        membership: Columns, constant within a group, that set its odds of each cluster.
        noise: Who shares a noise variance: all ("shared"), each "cluster", or each "group".
        likelihood_ratio: Test the number of clusters against one fewer, by a bootstrap with 199
            draws, or with this many. The summary then gives its p-value.
        max_steps: The most steps of an iterative method.
        **reading: `encoding`, `separator`, `decimal`, `date_format`, `sheet` or `comment`, for a
            file that does not settle them itself.

    Raises:
        ValueError: The table or an option is wrong. The message says where, and what to do.
        OSError: The file cannot be opened.
    """
    asked = Modeling(family, trials, offset, membership, formula)
    if method is None:
        method = suitable_methods(asked, noise, group)[0]
    common = names(common)
    settings = Settings(
        method, size, group_intercepts, common, seed, max_steps, curves, noise, likelihood_ratio
    )
    check_request(asked, settings, target, features)
    choosing = METHODS[method] is not None and size is None
    options = ReadOptions.given_to(fit, reading)
    n_folds = N_FOLDS if choosing else 1
    sums = read_sums(
        table,
        group,
        target,
        features,
        weights,
        categorical,
        options,
        n_folds,
        seed,
        relative_weights=relative_weights,
        curves=settings.curves,
        copies=settings.copies,
        asked=asked,
    )
    settings, curve = match_common(settings, sums.layout), None
    if choosing and sums.layout.by_row and METHODS[method] == "clusters":
        return _with_least_bic(sums.settled(), settings)
    if choosing:
        require_rows(sums, f"Give {option('size')}.")
        from crucjax.tables.engine.scoring import choose_size

        progress(f"Choosing the {METHODS[method]} of {method} by cross-validation")
        size, curve = choose_size(sums, settings)
        if METHODS[method] == "clusters" and size == curve[:, 0].max() < len(sums.groups):
            warn(
                f"{size} clusters is the most that the search tries, so the groups may form no "
                "clusters at all. The methods auto and mixed allow for that."
            )
        settings = dataclasses.replace(settings, size=size)
    sums = sums.settled()
    return refit(sums, settings, curve)


def _with_least_bic(sums: Sums, settings: Settings) -> Model:
    """For groups of one row. Held out, such a group is new, and no cluster predicts it better."""
    size, least = 1, math.inf
    with warnings.catch_warnings(action="ignore"):
        for count in range(1, min(_MOST_CLUSTERS, len(sums.groups)) + 1):
            bic = refit(
                sums, dataclasses.replace(settings, size=count, likelihood_ratio=0), None
            ).bic
            if bic is None or not bic < least:
                break
            size, least = count, bic
    notice = f"Chose {plural(size, 'cluster')} by BIC, since each row is a group."
    warn(notice)
    sums = dataclasses.replace(sums, notices=(*sums.notices, notice))
    return refit(sums, dataclasses.replace(settings, size=size), None)


def suitable_methods(asked: Modeling, noise: str | None, group: Any) -> list[str]:
    """The methods that can fit a model, with the default first."""
    methods = asked.methods(noise)
    statement = None if asked.formula is None else Statement.of(asked.formula)
    if statement and statement.covariance == "diagonal":
        methods = ["mixed", *(m for m in methods if m not in ("auto", "mixed"))]
    # One row says little of how the members of a cluster vary.
    if statement and not statement.group and group is None and methods[:2] == ["mixed", "em"]:
        methods[:2] = "em", "mixed"
    return methods


def check_request(asked: Modeling, settings: Settings, target: Any, features: Any) -> None:
    """Raise unless the options agree with each other and with any formula."""
    asked.check(settings, target, features)
    if asked.formula is None or not (statement := Statement.of(asked.formula)).bars:
        return
    if settings.common:
        raise ValueError(
            "The terms outside a formula's parentheses are the common ones, so leave out "
            f"{option('common')}."
        )
    if statement.covariance == "diagonal" and settings.method == "auto":
        raise ValueError(
            "The formula asks for independent terms, but auto works out their covariance itself. "
            "Use the method mixed, or write one grouping with a single bar."
        )


def read_sums(
    source: Any,
    group: Any,
    target: Any,
    features: Any,
    weights: Any,
    categorical: Any,
    options: ReadOptions,
    n_folds: int,
    seed: int,
    *,
    relative_weights: bool = False,
    curves: bool | None = False,
    copies: float = 0,
    time: str | None = None,
    asked: Modeling = _PLAIN,
) -> Sums:
    """Read a table for the first time. `fit` describes the arguments.

    If `curves` is None, they are added where that costs little. The fit needs room for `copies` of
    the sums. With `time`, the rows are dealt into folds by that column, and not at random.
    """
    features = None if features is None else names(features)
    target, weights = one_name("target", target), one_name("weights", weights)
    check_relative(relative_weights, weights)
    statement = None if asked.formula is None else Statement.of(asked.formula)
    named = (*possible_columns(group), target, weights, time, *(features or ()))
    named += (asked.trials, asked.offset, *asked.membership)
    named += tuple(name for name in statement.names if name != "pi") if statement else ()
    wanted = list(dict.fromkeys(str(name) for name in named if name is not None))
    with open_table(source, wanted, options) as table:
        if isinstance(group, str) and "~" in group and not table.has(group):
            raise UsageError(f"{quote(group)} is no column. Give it as {option('formula')}.")
        if group is None and not (statement and statement.group):
            group = table.default_roles[0]
        target = statement or (table.default_roles[1] if target is None else target)
        if target is None or (group is None and not statement):
            raise UsageError(
                f"Name a column with {option('group' if group is None else 'target')}. "
                f"{table.name} has {listing(table.columns, 12)}."
            )
        progress(f"Reading {table.name}")
        layout, survey = choose_layout(
            table, group, target, features, weights, names(categorical), options, asked
        )
        layout = dataclasses.replace(layout, relative_weights=bool(relative_weights))
        shape = len(survey.groups), len(layout.slots)
        limits.check_sums(*shape, n_folds, copies)
        if layout.family != "gaussian":
            limits.check_rows(layout.family, survey.n_rows, len(layout.slots))
        if curves or (curves is None and _narrow(layout, survey, n_folds + copies)):
            layout = with_curves(layout, survey)
            limits.check_sums(shape[0], len(layout.slots), n_folds, copies)
        if curves and not layout.curves:
            table.note("Fitted no curve, since no number or date has three or more values.")
        folds = None if time is None else by_time(survey, layout, time, seed)
        sums = gather(survey, layout, n_folds, seed, folds=folds)
    if not sums.groups:
        causes = f" Missing values: {describe_missing(sums)}." if sums.missing else ""
        zero = " with a weight above zero" if weights else ""
        raise ValueError(f"{table.name} has no complete row{zero}.{causes}")
    return sums


def _narrow(layout: Layout, survey: Survey, copies: float) -> bool:
    """Whether some feature may bend, and the table would be small even with its curves."""
    if layout.formula or layout.family != "gaussian":
        return False
    counts = (len(survey.tallies[c.name].levels) for c in layout.features if c.kind != "category")
    more = sum(max(min(count, MOST_KNOTS) - 2, 0) for count in counts)
    width = len(layout.slots) + more
    size = 8 * copies * len(survey.groups) * width**2
    return more > 0 and width <= _NARROW and size <= min(limits.memory(), limits.SUMS_BYTES) / 2


def match_common(settings: Settings, layout: Layout) -> Settings:
    """The settings, with the common features named as the layout names them."""
    if layout.formula and layout.formula.covariance:
        if settings.group_intercepts and INTERCEPT in layout.formula.common:
            raise ValueError(
                "The formula gives all groups one intercept, so leave out "
                f"{option('group_intercepts')}."
            )
        return dataclasses.replace(settings, common=layout.formula.common)
    features = [name_of(product) for product in layout.products]
    spelled = {fold_name(name): name for name in features}
    for name in settings.common:
        if fold_name(name) not in spelled:
            raise ValueError(
                f"{quote(name)} cannot have a common coefficient, since it is not a feature. "
                f"The features are {listing(features, 12) or 'none'}."
            )
    common = (name if name in features else spelled[fold_name(name)] for name in settings.common)
    return dataclasses.replace(settings, common=tuple(common))


def require_rows(sums: Sums, remedy: str = "") -> None:
    """Raise unless there are enough rows to cross-validate."""
    if (n_rows := int(sums.rows.sum())) < 2 * N_FOLDS:
        raise ValueError(
            f"Cross-validation needs at least {2 * N_FOLDS} complete rows, and the table has "
            f"{plural(n_rows, 'row')}. {remedy}".strip()
        )
