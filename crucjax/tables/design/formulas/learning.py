"""What a formula takes from the first table: means, knots and polynomials."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from crucjax.tables.design.formulas.calls import LEARNED
from crucjax.tables.design.formulas.expressions import Expression
from crucjax.tables.design.formulas.histogram import Histogram
from crucjax.tables.design.formulas.terms import Factor, Formula
from crucjax.tables.messages import plural, quote

# One pass over the complete rows. It is given expressions, with a name for each.
Observe = Callable[[Mapping[Expression, str]], Mapping[Expression, Histogram]]


def learn(formula: Formula, observe: Observe) -> Formula:
    """The formula with all that it needs. Each depth of functions that learn takes one pass."""
    while pending := {n: name for name, e in _named(formula) for n in _innermost(e)}:
        seen = observe({node[1]: name for node, name in pending.items()})
        plain = {node: _standardized(node, seen[node[1]], name) for node, name in pending.items()}
        formula = _substituted(formula, plain)
    factors = [f for product in formula.products for f in product]
    if not (waiting := {f.expression: f.name for f in factors if f.basis and not f.basis.is_ready}):
        return formula
    seen = observe(waiting)
    products = tuple(tuple(_with_basis(f, seen) for f in product) for product in formula.products)
    return dataclasses.replace(formula, products=products)


def _named(formula: Formula) -> Iterator[tuple[str, Expression]]:
    yield from ((f.name, f.expression) for product in formula.products for f in product)
    yield from ((role, getattr(formula, role)) for role in ("target", "trials", "offset"))


def _innermost(expression: Expression) -> list[Expression]:
    if not isinstance(expression, tuple):
        return []
    deeper = [node for operand in expression[1:] for node in _innermost(operand)]
    return deeper or [expression] * (expression[0] in LEARNED)


def _standardized(node: Expression, seen: Histogram, name: str) -> Expression:
    mean = float(np.average(seen.values, weights=seen.counts))
    if node[0] == "center":
        return "-", node[1], mean
    if seen.least == seen.most:
        raise ValueError(f"The formula cannot scale a constant, as it does in {quote(name)}.")
    variance = seen.counts @ (seen.values - mean) ** 2 / (seen.counts.sum() - 1)
    return "/", ("-", node[1], mean), float(np.sqrt(variance))


def _substituted(formula: Formula, plain: Mapping[Expression, Expression]) -> Formula:
    def change(node: Expression) -> Expression:
        return plain.get(node) or (node[0], *map(change, node[1:])) if type(node) is tuple else node

    products = tuple(
        tuple(dataclasses.replace(f, expression=change(f.expression)) for f in product)
        for product in formula.products
    )
    roles = {role: change(getattr(formula, role)) for role in ("target", "trials", "offset")}
    return dataclasses.replace(formula, products=products, **roles)


def _with_basis(factor: Factor, seen: Mapping[Expression, Histogram]) -> Factor:
    if factor.basis is None or factor.basis.is_ready:
        return factor
    values = seen[factor.expression]
    if (basis := factor.basis.learned(values)).is_ready:
        return dataclasses.replace(factor, basis=basis)
    if basis.kind == "poly":
        found = plural(len(values.counts), "distinct value")
        raise ValueError(f"{quote(factor.name)} has only {found}. Lower its degree.")
    knots = ", ".join(f"{knot:.6g}" for knot in (basis.bounds[0], *basis.knots, basis.bounds[1]))
    raise ValueError(
        f"The knots of {quote(factor.name)} must rise from one end of its values to the other, "
        f"but they are {knots}. Lower df, or give other knots."
    )
