"""A formula's text as a tree, before any table gives it a meaning."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from crucjax.tables.messages import quote

NAME = r"(?:[^\W\d]|\.+[^\W\d])[\w.]*"


@dataclass(frozen=True)
class Node:
    """One part of a formula.

    Attributes:
        kind: "name", "number", "text", "truth", "pi", ".", "()", "call", "keyword", "minus", "sum"
            or an operator.
        value: That of a leaf, the name of a call or a keyword, or the signs of a sum.
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, from left to right."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def names(self) -> list[str]:
        """The columns that it mentions."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    @property
    def bare(self) -> "Node":
        """Without any parentheses around it."""
        return self.parts[0].bare if self.kind == "()" else self

    def is_call(self, *functions: str) -> bool:
        """Whether it calls one of these."""
        return self.kind == "call" and self.value in functions

    def renamed(self, change: Callable[[str], "Node"]) -> "Node":
        """With another node in the place of each name."""
        if self.kind == "name":
            return change(self.value)
        return Node(self.kind, self.value, tuple(part.renamed(change) for part in self.parts))

    @property
    def label(self) -> str:
        """What results call it."""
        return self.value if self.kind == "name" else str(self)

    def __str__(self) -> str:
        parts = [str(part) for part in self.parts]
        match self.kind:
            case "name":
                return self.value if re.fullmatch(NAME, self.value) else f"`{self.value}`"
            case "number":
                return repr(self.value).removesuffix(".0")
            case "truth":
                return str(self.value).upper()
            case "text":
                return f'"{self.value}"'
            case "call" | "()":
                return f"{self.value or ''}({', '.join(parts)})"
            case "keyword":
                return f"{self.value}={parts[0]}"
            case "minus":
                return f"-{parts[0]}"
            case "sum":
                rest = zip(self.value[1:], parts[1:], strict=True)
                return parts[0] + "".join(f" {sign} {part}" for sign, part in rest)
            case "." | "pi":
                return self.kind
        return (self.kind if self.kind in "^:" else f" {self.kind} ").join(parts)

    def summands(self) -> list[tuple[bool, "Node"]]:
        """The parts of a sum, and whether each is added."""
        pairs = zip(self.value, self.parts, strict=True) if self.kind == "sum" else [("+", self)]
        return [
            (sign == "-", part.parts[0]) if part.kind == "minus" else (sign == "+", part)
            for sign, part in pairs
        ]


def refusal(node: Node, reason: str) -> ValueError:
    """An error about one part of a formula."""
    return ValueError(f"The formula cannot have {quote(node)}: {reason}")
