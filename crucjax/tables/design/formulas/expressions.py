"""Arithmetic on columns. An expression is plain data, and can do only what is listed here.

It is a float, the name of a column of numbers, `("is", column, category)`, or a tuple of an
operation's name and its operands.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Expression = Any

# Squares of larger numbers, summed, come near to overflow.
LARGEST = 1e100
OPERATORS: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal},
}
FUNCTIONS: dict[str, np.ufunc] = {
    **{"log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "exp": np.exp},
    **{"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos},
    **{"floor": np.floor, "ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum},
}
_OPERATIONS = OPERATORS | FUNCTIONS


@dataclass(frozen=True)
class Operands:
    """Some rows' cells by column, with NaN for a missing one.

    Attributes:
        codes: For each column of categories, the places of its cells among its `levels`.
        needed: The rows for which a result that is not a number is an error.
    """

    numbers: Mapping[str, Floats]
    codes: Mapping[str, Floats]
    levels: Mapping[str, Sequence[str]]
    needed: Mask


class Undefined(ArithmeticError):
    """A row has no value, as for the logarithm of 0."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def evaluate(expression: Expression, cells: Operands) -> Floats:
    """The value in each row; NaN where a cell is missing."""
    if isinstance(expression, str):
        return cells.numbers[expression]
    if isinstance(expression, float):
        return np.full(len(cells.needed), expression)
    name, *operands = expression
    if name == "is":
        codes, levels = cells.codes[operands[0]], cells.levels[operands[0]]
        place = levels.index(operands[1]) if operands[1] in levels else -1
        return np.where(np.isnan(codes), np.nan, codes == place)
    given = np.array([evaluate(operand, cells) for operand in operands])
    with np.errstate(all="ignore"):
        values = _OPERATIONS[name](*given)
    missing, sound = np.isnan(given).any(0), np.abs(values) <= LARGEST
    if (wrong := cells.needed & ~missing & ~sound).any():
        row = int(wrong.argmax())
        shown = [f"{value:.12g}" for value in given[:, row]]
        step = f" {name} ".join(shown) if name in OPERATORS else f"{name}({', '.join(shown)})"
        fault = "too large" if np.isfinite(values[row]) else "not a finite number"
        raise Undefined(row, f"{step} is {fault}")
    return np.where(sound & ~missing, values, np.nan)


def columns_in(expression: Expression) -> Iterator[tuple[str, bool]]:
    """Yield each column that is read, and whether it is read as categories."""
    if isinstance(expression, str):
        yield expression, False
    elif isinstance(expression, tuple) and expression[0] == "is":
        yield expression[1], True
    elif isinstance(expression, tuple):
        for operand in expression[1:]:
            yield from columns_in(operand)


def restore(stored: Any) -> Expression:
    """An expression from JSON. Anything that is not one raises a ValueError."""
    if isinstance(stored, str) or (isinstance(stored, float) and abs(stored) <= LARGEST):
        return stored
    name, *operands = stored
    if name == "is" and [*map(type, operands)] == [str, str]:
        return name, *operands
    if name not in _OPERATIONS or len(operands) != _OPERATIONS[name].nin:
        raise ValueError(f"its formula has the unknown operation {str(name)[:40]!r}")
    return name, *map(restore, operands)
