"""A model's terms as products of factors: which columns they make, and the values of those."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from crucjax.tables.design.formulas import expressions
from crucjax.tables.design.formulas.bases import Basis
from crucjax.tables.design.formulas.expressions import Expression, Floats, Operands, Undefined
from crucjax.tables.messages import quote
from crucjax.tables.read import limits

INTERCEPT = "(intercept)"
Levels = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Factor:
    """A number, a basis in a number, or the indicators of the column that `expression` names."""

    name: str = field(compare=False)
    expression: Expression
    is_category: bool = False
    basis: Basis | None = None

    def parts(self, levels: Levels) -> Sequence[str | None]:
        """What tells its columns apart."""
        if self.basis:
            return [str(j + 1) for j in range(self.basis.size)]
        return levels[self.expression] if self.is_category else [None]

    def columns(self) -> Iterator[tuple[str, bool]]:
        """Yield each column that is read, and whether it is read as categories."""
        if self.is_category:
            yield self.expression, True
        else:
            yield from expressions.columns_in(self.expression)

    def values(self, cells: Operands) -> Floats:
        """(rows, parts), with NaN where a cell is missing."""
        if self.is_category:
            codes = cells.codes[self.expression][:, None]
            places = np.arange(len(cells.levels[self.expression]))
            return np.where(np.isnan(codes), np.nan, codes == places)
        x = evaluate_named(self.name, self.expression, cells)
        return self.basis(x) if self.basis else x[:, None]


Product = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """What a formula came to, with all that it learned from the first table.

    Attributes:
        text: As the user wrote it. It is shown, and never parsed again.
        common: The names of the terms outside its parentheses, which may include the intercept.
        covariance: "full" for `|`, "diagonal" for `||`, and None without parentheses.
        by_row: Whether each row is a group.
    """

    text: str
    products: tuple[Product, ...]
    target: Expression
    trials: Expression = None
    offset: Expression = None
    common: tuple[str, ...] = ()
    covariance: str | None = None
    by_row: bool = False

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Formula":
        """A formula from JSON."""

        def factor(f: dict[str, Any]) -> Factor:
            basis = Basis.restore(f["basis"]) if f["basis"] else None
            expression = expressions.restore(f["expression"])
            return Factor(str(f["name"]), expression, bool(f["is_category"]), basis)

        products = tuple(tuple(map(factor, product)) for product in stored["products"])
        roles = (
            None if role != "target" and stored[role] is None else expressions.restore(stored[role])
            for role in ("target", "trials", "offset")
        )
        target, trials, offset = roles
        if not all(products) or stored["covariance"] not in (None, "full", "diagonal"):
            raise ValueError("its formula is broken")
        rest = tuple(map(str, stored["common"])), stored["covariance"], bool(stored["by_row"])
        return cls(str(stored["text"]), products, target, trials, offset, *rest)


class Slot(NamedTuple):
    """One column of a term.

    Attributes:
        part: Tells it from the term's other columns; None if the term is a single number.
        is_free: Whether it gets a coefficient. A baseline follows from the other columns.
    """

    name: str
    part: str | None
    label: str
    is_free: bool


def name_of(product: Product) -> str:
    """As in "a:b"."""
    return ":".join(factor.name for factor in product)


def margins(products: Sequence[Product], intercept: bool = True) -> list[set[frozenset[Factor]]]:
    """What each term adds to those before it: itself, and itself less some of its categories."""
    covered: set[frozenset[Factor]] = {frozenset()} if intercept else set()
    added = []
    for product in products:
        categories = [factor for factor in product if factor.is_category]
        limits.check_features(2 ** len(categories), "at least ")
        choices = itertools.product((False, True), repeat=len(categories))
        own = {frozenset(product).difference(itertools.compress(categories, c)) for c in choices}
        added.append(own - covered)
        covered |= own
    return added


def slots(products: Sequence[Product], levels: Levels) -> list[Slot]:
    """The terms' columns. The free ones span all, and in the usual cases are those that R makes."""
    parts = [[factor.parts(levels) for factor in product] for product in products]
    limits.check_features(sum(math.prod(map(len, each)) for each in parts))
    found = []
    for product, each, new in zip(products, parts, margins(products), strict=True):
        for backward in itertools.product(*reversed(each)):  # the first factor runs fastest
            chosen = backward[::-1]
            pairs = list(zip(product, chosen, strict=True))
            label = ":".join(f.name if p is None else f"{f.name}[{p}]" for f, p in pairs)
            part = label if len(chosen) > 1 and any(chosen) else chosen[0]
            moved = (f for f, p in pairs if not (f.is_category and p == levels[f.expression][0]))
            found.append(Slot(name_of(product), part, label, frozenset(moved) in new))
    return found


def evaluate_named(name: str, expression: Expression, cells: Operands) -> Floats:
    """An expression's values. An error says which part of the formula it is."""
    try:
        return expressions.evaluate(expression, cells)
    except Undefined as error:
        raise Undefined(error.row, f"{error}, in {quote(name)}") from None


def values(products: Sequence[Product], cells: Operands) -> Floats:
    """The rows' values for `slots`."""
    n_rows = len(cells.needed)
    blocks = [np.empty((n_rows, 0))]
    with np.errstate(over="ignore", invalid="ignore"):
        known = {f: f.values(cells) for f in dict.fromkeys(itertools.chain(*products))}
        for product in products:
            block = known[product[0]]
            for more in (known[factor] for factor in product[1:]):
                width = block.shape[1] * more.shape[1]
                block = (more[:, :, None] * block[:, None]).reshape(n_rows, width)
            if len(product) > 1 or product[0].basis:
                huge = cells.needed & (np.abs(block) > expressions.LARGEST).any(1)
                if huge.any():
                    raise Undefined(int(huge.argmax()), f"{quote(name_of(product))} is too large")
            blocks.append(block)
    return np.hstack(blocks)
