"""From a formula's operators to its terms, by the rules of Wilkinson and Rogers that R follows."""

import functools
from collections.abc import Callable, Iterable, Sequence

from crucjax.tables.design.formulas import calls
from crucjax.tables.design.formulas.expressions import Expression
from crucjax.tables.design.formulas.statement import BARS, Statement, Summands
from crucjax.tables.design.formulas.terms import INTERCEPT, Factor, Product, margins, name_of
from crucjax.tables.design.formulas.tree import Node, refusal
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.read import limits

Terms = list[frozenset[Factor]]


def outcome(statement: Statement, family: str, trials: str | None) -> tuple[Node, Node | None]:
    """The target, and the trials if the formula gives them."""
    if not (left := statement.left.bare).names:
        raise refusal(left, "the target needs a column.")
    if left.is_call(*calls.CATEGORIES):
        raise refusal(
            left,
            f"a target is written bare. For two labels, set {option('family')} to binomial; if "
            f"they are codes, also list the column in {option('categorical')}.",
        )
    if not left.is_call("cbind"):
        return left, None
    if family != "binomial":
        raise refusal(left, f"successes and failures need binomial for {option('family')}.")
    if trials is not None:
        raise refusal(left, f"it gives the trials, so leave out {option('trials')}.")
    given = calls.arguments(left, "successes", "failures", n_needed=2)
    successes, failures = given["successes"], given["failures"]
    # Then a table of new rows can give their trials, though it has no successes.
    if failures.kind == "sum" and failures.value == ("+", "-") and failures.parts[1] == successes:
        return successes, failures.parts[0]
    return successes, Node("sum", ("+", "+"), (successes, failures))


def offset(statement: Statement, column: str | None) -> Node | None:
    """The sum of the formula's offsets and of any that the option names."""
    parts = [calls.arguments(call, "x")["x"] for call in statement.offsets]
    parts += [Node("name", column)] if column else []
    return Node("sum", ("+",) * len(parts), tuple(parts)) if parts[1:] else next(iter(parts), None)


def arithmetic(node: Node | None) -> Expression:
    """The expression of a role that may be unfilled."""
    return None if node is None else calls.expression(node)


def _distinct(terms: Iterable[frozenset[Factor]]) -> Terms:
    found: dict[frozenset[Factor], None] = {}
    for term in terms:
        found[term] = None
        limits.check_features(len(found), "at least ")
    return list(found)


def _crossed(left: Terms, right: Terms) -> Terms:
    return _distinct(a | b for a in left for b in right)


class Algebra:
    """The terms of one formula.

    Attributes:
        products: All of them, with the simpler ones first.
        common: The names of those that all groups share, which may include the intercept.
        notices: Where the model is not the one that lme4 would fit.
    """

    def __init__(
        self, statement: Statement, rest: Sequence[str], is_category: Callable[[str], bool]
    ) -> None:
        """A dot stands for the columns `rest`."""
        self._rest, self._is_category = rest, is_category
        self._factors: dict[Factor, Factor] = {}
        intercept, outside = self._with_intercept(statement.outside)
        if not intercept:
            raise ValueError(
                "The formula removes the intercept, and every model here has one. Leave out the 0 "
                "or -1. For an intercept that all groups share, write (0 + x | group)."
            )
        bars = [self._with_intercept(bar.parts[0].summands()) for bar in statement.bars]
        for bar, (one, terms) in zip(statement.bars, bars, strict=True):
            if not one and not terms:
                raise refusal(bar, "nothing stands before its bar.")
            if len(bars) > 1 and bar.kind == "|" and one + len(terms) > 1:
                raise refusal(
                    bar,
                    "the terms that differ between groups are either all correlated, as in "
                    "(a + b | g), or all independent, as in (a + b || g).",
                )
        inside = _distinct(term for _, terms in bars for term in terms)
        order = {factor: place for place, factor in enumerate(self._factors)}
        named = {
            term: tuple(self._factors[f] for f in sorted(term, key=order.__getitem__))
            for term in sorted(_distinct(outside + inside), key=len)
        }
        self.products: tuple[Product, ...] = tuple(named.values())
        names = [INTERCEPT, *map(name_of, self.products)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two terms are both called {quote(twice[0])}. Rename the column.")
        self.common: tuple[str, ...] = ()
        self.notices: list[str] = []
        if not bars:
            return
        varies = any(one for one, _ in bars)
        self._check_margins([named[term] for term in named if term in inside], varies)
        shared = (name_of(product) for term, product in named.items() if term not in inside)
        self.common = (*[INTERCEPT] * (not varies), *shared)
        if alone := [name_of(named[term]) for term in inside if term not in outside]:
            self.notices.append(
                f"Estimated a mean for {listing(alone)}, as if the formula had the same outside "
                "its parentheses. lme4 would hold that mean at 0."
            )

    def _check_margins(self, inside: list[Product], intercept: bool) -> None:
        """A term has one set of columns, so it must mean the same inside and outside."""
        overall = dict(zip(self.products, margins(self.products), strict=True))
        for product, own in zip(inside, margins(inside, intercept), strict=True):
            if lacking := own - overall[product]:
                needed = sorted(":".join(sorted(f.name for f in term)) or "1" for term in lacking)
                raise ValueError(
                    f"The formula lets {quote(name_of(product))} differ between groups. Since it "
                    f"has categories, put {listing(needed)} before the bar too."
                )

    def _with_intercept(self, summands: Summands) -> tuple[bool, Terms]:
        intercept, rest = True, []
        for added, node in summands:
            if node.kind == "number" and node.value in (0, 1):
                intercept = added == (node.value == 1)
            else:
                rest.append((added, node))
        return intercept, self._sum(rest)

    def _sum(self, summands: Summands) -> Terms:
        terms: Terms = []
        for added, node in summands:
            more = self._terms(node)
            terms = _distinct(terms + more) if added else [t for t in terms if t not in more]
        return terms

    def _terms(self, node: Node) -> Terms:
        match node.kind:
            case "name" | "call":
                factor = calls.factor(node, self._is_category)
                return [frozenset([self._factors.setdefault(factor, factor)])]
            case ".":
                return [self._terms(Node("name", name))[0] for name in self._rest]
            case "()":
                return self._terms(node.parts[0])
            case "sum":
                return self._sum(node.summands())
            case "^":
                return self._power(node)
            case ":" | "*" | "/":
                left, right = map(self._terms, node.parts)
                if node.kind == "/":
                    return _distinct(left + _crossed([frozenset().union(*left)], right))
                return _distinct((left + right) * (node.kind == "*") + _crossed(left, right))
            case kind if kind in BARS:
                raise refusal(node, "a grouping is added to the other terms, as in x + (x | g).")
        raise refusal(node, "it is not a term. Arithmetic goes inside I(), as in I(2 * x).")

    def _power(self, node: Node) -> Terms:
        terms, power = self._terms(node.parts[0]), node.parts[1].bare
        if len(terms) == 1 or power.kind != "number" or power.value % 1 or power.value < 1:
            raise refusal(
                node, f"^ crosses several terms, as in (a + b)^2. For a power, write I({node})."
            )
        return functools.reduce(
            _crossed, [terms] * int(min(power.value, len(terms))), [frozenset()]
        )
