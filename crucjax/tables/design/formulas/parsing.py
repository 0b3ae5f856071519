"""From text to a tree, by the parser of formulae. Its evaluator, which runs code, is never used.

That package imports pandas, so only a fit with a formula imports this module.
"""

import re
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner
from formulae.token import Token

from crucjax.tables.design.formulas.tree import NAME, Node
from crucjax.tables.messages import quote

_MOST_DEPTH = 60
_TRUTHS = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}
# R's spellings, which formulae lacks.
_TOKENS = {
    "NUMBER": re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"),
    "IDENTIFIER": re.compile(NAME),
    "BQNAME": re.compile("`[^`]+`"),
    "STRING": re.compile(r""""[^"]*"|'[^']*'"""),
    "STAR_STAR": re.compile(r"\^"),
    "PIPE": re.compile(r"\|\|"),
}


class _Scanner(Scanner):
    current: int

    def scan_token(self) -> None:
        for kind, pattern in _TOKENS.items():
            if found := pattern.match(self.code, self.current):
                self.current = found.end()
                self.add_token(kind, float(found[0]) if kind == "NUMBER" else found[0][1:-1])
                return
        char = self.peek()
        if char in "`'\"":
            raise ScanError(f"A {char} is not closed")
        if char not in "[]":
            super().scan_token()
        elif self.advance() == "[":  # a list, as c() is in R
            self.tokens += [Token("IDENTIFIER", "c"), Token("LEFT_PAREN", "(")]
        else:
            self.add_token("RIGHT_PAREN")


class _Parser(Parser):
    """With R's precedence, in which -x^2 is -(x^2), and y ~ x | g is y ~ (x | g)."""

    def tilde(self) -> Any:
        left = self.random_effect()
        if self.match("TILDE"):
            return expr.Binary(left, self.previous(), self.random_effect())
        return left

    def multiple_interaction(self) -> Any:
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        base = self.call()
        if self.match("STAR_STAR"):
            return expr.Binary(base, self.previous(), self.multiple_interaction())
        return base

    def primary(self) -> Any:
        if self.match("PERIOD"):
            return expr.Variable(self.previous())
        if self.at_end():
            raise ParseError("It ends too soon")
        return super().primary()


def _node(parsed: Any, depth: int = 0) -> Node:
    if depth > _MOST_DEPTH:
        raise RecursionError

    def below(*parts: Any) -> tuple[Node, ...]:
        return tuple(_node(part, depth + 1) for part in parts)

    summands = []
    while isinstance(parsed, expr.Binary) and parsed.operator.lexeme in ("+", "-"):
        summands.append((parsed.operator.lexeme, parsed.right))
        parsed = parsed.left
    if summands:
        signs, parts = zip(("+", parsed), *reversed(summands), strict=True)
        return Node("sum", signs, below(*parts))
    match parsed:
        case expr.Binary(operator=sign):
            return Node(sign.lexeme.replace("**", "^"), None, below(parsed.left, parsed.right))
        case expr.Unary(operator=sign):
            parts = below(parsed.right)
            return Node("minus", None, parts) if sign.lexeme == "-" else parts[0]
        case expr.Grouping():
            return Node("()", None, below(parsed.expression))
        case expr.Assign(value=expr.Variable(name=word)) if word.lexeme in _TRUTHS:
            return Node("keyword", parsed.name.name.lexeme, (Node("truth", _TRUTHS[word.lexeme]),))
        case expr.Assign():
            return Node("keyword", parsed.name.name.lexeme, below(parsed.value))
        case expr.Call(callee=expr.Variable(name=name)):
            return Node("call", name.lexeme.removeprefix("np."), below(*parsed.args))
        case expr.Variable(name=name) if name.lexeme in _TRUTHS and len(name.lexeme) > 1:
            return Node("truth", _TRUTHS[name.lexeme])
        case expr.Variable(name=name):
            return Node(".") if name.kind == "PERIOD" else Node("name", name.lexeme)
        case expr.QuotedName():
            return Node("name", parsed.expression.lexeme[1:-1])
        case expr.Literal(value=value):
            return Node("text" if isinstance(value, str) else "number", value)
    raise ParseError("Only a function can stand before a parenthesis")


def parse(text: str) -> Node:
    """The tree of a formula, or a ValueError that says where it fails."""
    try:
        parser = _Parser(_Scanner(text).scan(add_intercept=False))
        parsed = parser.parse()
        if not parser.at_end():
            raise ParseError(f"{quote(parser.peek().lexeme)} is out of place")
        return _node(parsed)
    except RecursionError:
        raise ValueError(f"The formula {quote(text)} is nested too deeply.") from None
    except (ScanError, ParseError) as error:
        raise ValueError(
            f"The formula {quote(text)} cannot be read. {str(error).rstrip('.')}. A name with "
            "spaces or signs goes between backticks."
        ) from None
