"""What each family allows as a target."""

from collections import Counter

import numpy as np

from crucjax.tables.design import cells
from crucjax.tables.design.columns import Column, Floats, Layout, in_order
from crucjax.tables.design.formulas.expressions import Mask
from crucjax.tables.design.infer import Survey
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.read.table import Places, Table


def two_labels(survey: Survey, column: Column) -> tuple[str, ...]:
    """A binomial target's labels for 0 and for 1; or none, if they are true and false."""
    table, name = survey.table, column.name
    changes = survey.respelling(name, column.literal)
    found = survey.tallies[name].categories(column.literal) - changes.keys()
    if found <= {"true", "false"} or found <= {"0", "1"}:
        return ()
    if len(found) == 1:
        raise ValueError(
            f"{table.name}: the target {quote(name)} is {listing([*found])} in every row, and a "
            "binomial target needs two labels."
        )
    if len(found) > 2:
        raise _third_label(survey, column, changes)
    order = in_order(label.casefold() for label in found)
    no, yes = sorted(found, key=lambda label: (order.index(label.casefold()), label))
    table.note(
        f"In the target {quote(name)}, {quote(yes)} counts as 1 and {quote(no)} as 0. For the "
        f"reverse, begin a formula with `{name}` == {quote(no)} ~."
    )
    return no, yes


def _third_label(survey: Survey, column: Column, changes: dict[str, str | None]) -> ValueError:
    """The error for the first row that has neither of the two commonest labels."""
    counts: Counter[str] = Counter()
    first: dict[str, int] = {}
    for chunk in survey.chunks([column.name]):
        labels = cells.replaced(cells.labels(chunk.columns[column.name], column.literal), changes)
        for label, place in zip(labels.to_list(), chunk.places.tolist(), strict=True):
            if label is not None and (label in first or len(first) < 1000):
                counts[label] += 1
                first.setdefault(label, place)
    usual = [label for label, _ in counts.most_common(2)]
    third = next(label for label in first if label not in usual)
    return survey.table.error(
        first[third],
        f"{quote(third)} in the target {quote(column.name)} is a third label, beside "
        f"{listing(usual)}. A binomial target has two. Correct or empty the cell.",
    )


def check(
    table: Table,
    layout: Layout,
    target: Floats | None,
    trials: Floats | None,
    needed: Mask,
    places: Places,
) -> None:
    """Raise at the first needed row whose target or trials are impossible in the family."""
    if layout.family == "gaussian":
        return
    faults: list[tuple[Mask, Floats, str]] = []
    if trials is not None:
        problem = f"in the trials {quote(layout.trials)} is not a whole number of 0 or more."
        faults.append(((trials < 0) | (trials % 1 > 0), trials, problem))
    if target is not None:
        where = f"in the target {quote(layout.target)}"
        if layout.family == "binomial" and trials is None:
            problem = (
                f"{where} is neither 0 nor 1. For a count of successes, set {option('trials')}, "
                "or write cbind(successes, failures) in a formula. "
                f"For two codes, list the target in {option('categorical')}."
            )
            faults.append(((target != 0) & (target != 1), target, problem))
        count = f"and a {layout.family} target is a count."
        faults.append((target < 0, target, f"{where} is negative, {count}"))
        faults.append((target % 1 > 0, target, f"{where} is not a whole number, {count}"))
        if trials is not None:
            problem = f"{where} is more than its trials, {quote(layout.trials)}."
            faults.append((target > trials, target, problem))
    found = [
        (int(wrong.argmax()), values, problem)
        for mask, values, problem in faults
        if (wrong := mask & needed & ~np.isnan(values)).any()
    ]
    if found:
        row, values, problem = min(found, key=lambda fault: fault[0])
        raise table.error(places[row], f"{repr(float(values[row])).removesuffix('.0')} {problem}")
