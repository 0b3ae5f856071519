"""The layout of a first table: which column plays which part, and what each holds."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from crucjax.tables.design import dates, groups, row_labels, targets
from crucjax.tables.design.columns import Column, Layout, add_levels
from crucjax.tables.design.formulas import algebra
from crucjax.tables.design.formulas.calls import CATEGORIES
from crucjax.tables.design.formulas.expressions import Expression, columns_in
from crucjax.tables.design.formulas.learning import learn
from crucjax.tables.design.formulas.statement import Statement
from crucjax.tables.design.formulas.terms import Formula
from crucjax.tables.design.formulas.tree import Node
from crucjax.tables.design.infer import Survey
from crucjax.tables.design.rows import observe
from crucjax.tables.design.width import refuse_wide
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import Modeling, ReadOptions
from crucjax.tables.read.table import Table


def choose_layout(
    table: Table,
    group: Any,
    target: str | Statement,
    features: Sequence[str] | None,
    weights: str | None,
    categorical: Sequence[str],
    options: ReadOptions,
    asked: Modeling,
) -> tuple[Layout, Survey]:
    """Type the columns. Unless `features` are named, leave out those that cannot help.

    A formula may stand for the target and the features. It needs no group.
    """
    parts = () if group is None else groups.group_columns(table, group)
    weights, trials, offset = (
        n and table.spelled(n) for n in (weights, asked.trials, asked.offset)
    )
    layout = Layout(groups.JOINT.join(parts), "", (), weights, parts if len(parts) > 1 else ())
    layout = dataclasses.replace(layout, family=asked.family, trials=trials, offset=offset)
    statement = None
    if isinstance(target, Statement):
        statement = target.renamed(partial(_spelled, table))
        layout = _with_roles_of(statement, layout)
        features = None if Node(".") in statement.right.walk() else ()
    else:
        layout = dataclasses.replace(layout, target=table.spelled(target))
    traits = [table.spelled(name) for name in asked.membership]
    forced = {table.spelled(name) for name in categorical}
    roles = list(dict.fromkeys(c.name for c in layout.columns()))
    if features is None:
        taken = {*layout.group_columns, *roles, *traits}
        candidates = [name for name in table.columns if name not in taken]
    else:
        candidates = [table.spelled(name) for name in features]
    for name in candidates:
        table.find(name)
    _refuse_twice(layout, candidates, traits)

    coded = forced | _written_as_categories(statement)
    kinds = dict.fromkeys(coded, "category") | layout.kinds(outcomes=True)
    may_be_labels = layout.family == "binomial" and layout.trials is None
    if may_be_labels and layout.target in forced:
        kinds[layout.target] = "category"
    table.expect(kinds)
    if layout.group_columns:
        refuse_wide(table, layout.group_columns, candidates, named=features is not None)
    mentioned = statement.term_names if statement else []
    names = [*roles, *candidates, *traits, *mentioned]
    survey = Survey(table, layout.group_columns, list(dict.fromkeys(names)), options)
    if not survey.n_rows:
        raise ValueError(f"{table.name} has no rows.")
    if features is None:
        meant = coded | {name for name in mentioned if survey.tallies[name].usable}
        candidates = [n for n in candidates if n in meant or _can_help(survey, n, candidates)]
    typed = partial(_typed, survey, forced)
    layout = dataclasses.replace(layout, membership=tuple(map(typed, traits)))
    if statement:
        layout = _with_terms_of(statement, layout, candidates, survey, forced)
    else:
        layout = dataclasses.replace(layout, features=tuple(map(typed, candidates)))
    if may_be_labels and layout.expression("target") == layout.target:
        column = typed(layout.target)
        if column.is_category and (labels := targets.two_labels(survey, column)):
            layout = dataclasses.replace(
                layout, target_labels=labels, extras=(*layout.extras, column)
            )
    kinds_used = {column.kind for column in layout.columns()}
    if dates.looks_like_numbers(options.date_format) and "date" not in kinds_used:
        table.note(f"No feature holds dates in the format {options.date_format}.")
    layout = add_levels(layout, survey)
    if layout.formula:
        _check_tested_levels(layout, layout.formula)
        formula = learn(layout.formula, partial(observe, survey, layout))
        layout = dataclasses.replace(layout, formula=formula)
    return layout, survey


def _refuse_twice(layout: Layout, features: Sequence[str], traits: Sequence[str]) -> None:
    weights = [layout.weights] if layout.weights else []
    own = [*layout.group_columns, layout.target]
    for others, role in (
        ([*weights, *features], "the weights and the features"),
        (traits, "and the membership columns"),
        ([name for name in (layout.trials, layout.offset) if name], "the trials and the offset"),
    ):
        if len(set(used := [*own, *others])) < len(used):
            raise ValueError(
                f"The column {quote(next(name for name in used if used.count(name) > 1))} is named "
                f"twice among the group, the target, {role}."
            )


def _typed(survey: Survey, forced: set[str], name: str, category: bool | None = None) -> Column:
    """A column as what it holds, unless `category` says whether to read it as categories."""
    table, tally, day = survey.table, survey.tallies[name], survey.options.date_format
    if not tally.usable:
        raise ValueError(f"{table.name}: the feature {quote(name)} holds {tally.dtype}.")
    if category or (category is None and (name in forced or tally.kind == "category")):
        return Column(name, "category", literal=table.has_nulls or name in forced)
    if tally.kind != "date":
        return Column(name, "number")
    given = day if day in tally.dates else None
    return Column(name, "date", date_format=None if dates.is_detected(given) else given)


def _can_help(survey: Survey, name: str, candidates: Sequence[str]) -> bool:
    if reason := _saved_index(survey, name, candidates) or _useless(survey, name):
        survey.table.note(f"Left out the column {quote(name)}: {reason}.")
    return not reason


def _saved_index(survey: Survey, name: str, candidates: Sequence[str]) -> str | None:
    """Why to leave a column out as an index. One that only may be gets a notice, and stays."""
    table, tally = survey.table, survey.tallies[name]
    reason = f"it looks like a saved index. To use it, list it in {option('features')}"
    if not (tally.usable and tally.n_values):
        return None
    if row_labels.is_named_as_index(name, table.columns):
        return reason
    if row_labels.may_be_index(tally, table.columns, candidates):
        # The only column that there is to predict from was meant for that.
        if len(candidates) > 1 and row_labels.acts_as_index(tally, table.columns):
            return reason
        if not row_labels.is_row_id(tally):
            table.note(
                f"Took the column {quote(name)} for a feature, though a saved index may get that "
                f"name. To settle it, list the features in {option('features')}."
            )
    return None


def _useless(survey: Survey, name: str) -> str | None:
    tally = survey.tallies[name]
    if not tally.usable:
        return f"it holds {tally.dtype}"
    if not tally.n_values:
        return "it is empty"
    if tally.is_constant(survey.table.has_nulls):
        return "it is constant"
    if row_labels.is_row_id(tally):
        return "it looks like a row id"
    return "it is another name for the group" if survey.names_groups(name) else None


def _spelled(table: Table, name: str) -> Node:
    return (
        Node("pi")
        if name == "pi" and name not in table.columns
        else Node("name", table.spelled(name))
    )


def _written_as_categories(statement: Statement | None) -> set[str]:
    calls = (n for n in statement.right.walk() if n.is_call(*CATEGORIES)) if statement else ()
    return {name for call in calls for name in call.names}


def _with_roles_of(statement: Statement, layout: Layout) -> Layout:
    """The layout with a formula's group, target, trials and offset."""
    parts = tuple(statement.group) or (layout.group_columns if layout.group else ())
    if layout.group and set(parts) != set(layout.group_columns):
        raise ValueError(
            f"The formula groups by {listing(parts)}, so {quote(layout.group)} would be a second "
            f"grouping, and a model can have only one. Leave out {option('group')}."
        )
    target, trials = algebra.outcome(statement, layout.family, layout.trials)
    trials = Node("name", layout.trials) if layout.trials else trials
    offset = algebra.offset(statement, layout.offset)
    y, n, o = (algebra.arithmetic(node) for node in (target, trials, offset))
    return dataclasses.replace(
        layout,
        group=groups.JOINT.join(parts) or groups.ROW,
        group_parts=parts if len(parts) > 1 else (),
        target=target.label,
        trials=trials.label if trials else None,
        offset=offset.label if offset else None,
        formula=Formula(statement.text, (), y, n, o, by_row=not parts),
    )


def _with_terms_of(
    statement: Statement, layout: Layout, rest: Sequence[str], survey: Survey, forced: set[str]
) -> Layout:
    """The layout with a formula's terms, and the columns that all its parts read."""
    assert layout.formula is not None
    typed = partial(_typed, survey, forced)
    found = algebra.Algebra(statement, rest, lambda name: typed(name).is_category)
    for notice in found.notices:
        survey.table.note(notice)
    read = dict.fromkeys(pair for term in found.products for f in term for pair in f.columns())
    own = {name for name, _ in columns_in(layout.formula.target)}
    if len(own) == 1 and own <= {name for name, _ in read}:
        raise ValueError(f"The formula has its target {listing([*own])} among its terms too.")
    formula = dataclasses.replace(
        layout.formula,
        products=found.products,
        common=found.common,
        covariance=statement.covariance,
    )
    roles = formula.target, formula.trials, formula.offset
    # A date can be a role only through arithmetic, as in I(end - start).
    others = dict.fromkeys(pair for e in roles if isinstance(e, tuple) for pair in columns_in(e))
    features, extras = (tuple(typed(*pair) for pair in pairs) for pairs in (read, others))
    return dataclasses.replace(layout, features=features, extras=extras, formula=formula)


def _check_tested_levels(layout: Layout, formula: Formula) -> None:
    def check(node: Expression) -> None:
        if isinstance(node, tuple) and node[0] != "is":
            for operand in node[1:]:
                check(operand)
        elif isinstance(node, tuple) and node[2] not in layout.levels[node[1]]:
            raise ValueError(
                f"The formula compares {quote(node[1])} with {quote(node[2])}, which no row has. "
                f"Its categories are {listing(layout.levels[node[1]], 12)}."
            )

    factors = (factor.expression for product in formula.products for factor in product)
    for expression in (formula.target, formula.trials, formula.offset, *factors):
        check(expression)
