"""What the functions of a formula mean. No other can be called."""

import math
from collections.abc import Callable
from typing import Any

from crucjax.tables.design.formulas.bases import MOST_COLUMNS, MOST_DEGREE, Basis
from crucjax.tables.design.formulas.expressions import FUNCTIONS, LARGEST, OPERATORS, Expression
from crucjax.tables.design.formulas.terms import Factor
from crucjax.tables.design.formulas.tree import Node, refusal
from crucjax.tables.options import nearest

# These become plain arithmetic once the rows have been seen.
LEARNED = ("scale", "center")
CATEGORIES = ("C", "factor", "as.factor")
_BASES = {
    "poly": ("x", "degree", "raw"),
    "bs": ("x", "df", "knots", "degree", "Boundary.knots"),
    "ns": ("x", "df", "knots", "Boundary.knots"),
}
_PLACES = {
    **dict.fromkeys([*_BASES, *CATEGORIES], "it cannot be inside another function."),
    "offset": "an offset is added to the other terms, outside any parentheses.",
    "cbind": "it can only be the whole target.",
}


def arguments(call: Node, *names: str, n_needed: int = 1) -> dict[str, Node]:
    """A call's arguments, by name or in order."""
    named = [(part.value, part.parts[0]) for part in call.parts if part.kind == "keyword"]
    rest = [part for part in call.parts if part.kind != "keyword"]
    given = dict(zip((n for n in names if n not in dict(named)), rest, strict=False)) | dict(named)
    if len(given) < len(call.parts) or not set(names[:n_needed]) <= given.keys() <= set(names):
        raise refusal(call, f"{call.value}() takes {', '.join(names)}, and nothing else.")
    return given


def expression(node: Node) -> Expression:
    """The arithmetic that a node stands for."""
    match node.kind:
        case "name":
            return node.value
        case "pi":
            return math.pi
        case "truth":
            return float(node.value)
        case "number" if node.value <= LARGEST:
            return node.value
        case "()":
            return expression(node.parts[0])
        case "minus":
            return "-", 0.0, expression(node.parts[0])
        case "sum" if len(node.parts) <= 100:
            total = expression(node.parts[0])
            for sign, part in zip(node.value[1:], node.parts[1:], strict=True):
                total = sign, total, expression(part)
            return total
        case "==" | "!=" if {part.kind for part in node.parts} == {"name", "text"}:
            name, text = sorted(node.parts, key=lambda part: part.kind)
            test = "is", name.value, text.value
            return test if node.kind == "==" else ("-", 1.0, test)
        case "call":
            return _call(node)
        case kind if kind in OPERATORS:
            return kind, *map(expression, node.parts)
    raise refusal(node, "it is not arithmetic on columns.")


def _call(node: Node) -> Expression:
    name = node.value
    if name == "I":
        return expression(arguments(node, "x")["x"])
    if name == "log" and len(node.parts) > 1:
        given = arguments(node, "x", "base", n_needed=2)
        return "/", ("log", expression(given["x"])), ("log", expression(given["base"]))
    if name in FUNCTIONS or name in LEARNED:
        names = ("x", "y")[: FUNCTIONS[name].nin if name in FUNCTIONS else 1]
        return name, *map(expression, arguments(node, *names, n_needed=len(names)).values())
    known = ["I", *FUNCTIONS, *LEARNED, *_PLACES]
    guess = "".join(f" Did you mean {close}?" for close in nearest(name, known)[:1])
    unknown = f"there is no such function.{guess} These are allowed: {', '.join(known)}."
    raise refusal(node, _PLACES.get(name, unknown))


def factor(node: Node, is_category: Callable[[str], bool]) -> Factor:
    """The factor that a name or a call stands for."""
    if node.kind == "name":
        return Factor(node.label, node.value, is_category(node.value))
    if node.is_call(*CATEGORIES):
        if (column := arguments(node, "x")["x"]).kind != "name":
            raise refusal(node, f"{node.value}() takes a column. For a test, write I(x > 0).")
        return Factor(node.label, column.value, True)
    if not node.names:
        raise refusal(node, "a term needs a column.")
    if node.is_call(*_BASES):
        given = arguments(node, *_BASES[node.value])
        return Factor(node.label, expression(given["x"]), basis=_basis(node, given))
    return Factor(node.label, expression(node))


def _basis(call: Node, given: dict[str, Node]) -> Basis:
    def whole(name: str, default: int, least: int, most: int) -> int:
        node = given.get(name, Node("number", default))
        if node.kind != "number" or not least <= node.value <= most or node.value % 1:
            raise refusal(call, f"its {name} must be a whole number from {least} to {most}.")
        return int(node.value)

    def numbers(name: str) -> Any:
        if (node := given.get(name)) is None:
            return ()
        parts = node.parts if node.is_call("c") else [node]
        signed = [(-1, p.parts[0]) if p.kind == "minus" else (1, p) for p in parts]
        if not signed or any(part.kind != "number" for _, part in signed):
            raise refusal(call, f"its {name} must be numbers, as in c(1, 2.5).")
        return tuple(sorted(sign * part.value for sign, part in signed))

    if call.value == "poly":
        if (raw := given.get("raw", Node("truth", False))).kind != "truth":
            raise refusal(call, "raw must be TRUE or FALSE.")
        return Basis("powers" if raw.value else "poly", whole("degree", 1, 1, MOST_DEGREE))
    degree, knots = whole("degree", 3, 1, MOST_DEGREE), numbers("knots")
    least = degree if call.value == "bs" else 1
    size = whole("df", least + len(knots), least, MOST_COLUMNS)
    if knots and size != least + len(knots):
        raise refusal(call, f"these knots make {least + len(knots)} columns. Leave out df.")
    if len(bounds := numbers("Boundary.knots")) not in (0, 2):
        raise refusal(call, "its Boundary.knots must be two numbers.")
    return Basis(call.value, size, degree, knots, bounds)
