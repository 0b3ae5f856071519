"""The parts of a formula: its target, its grouping, its offsets and its two kinds of terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from crucjax.tables.design.formulas.tree import Node, refusal
from crucjax.tables.messages import quote

BARS = ("|", "||")
Summands = list[tuple[bool, Node]]


@dataclass(frozen=True)
class Statement:
    """A formula, as far as it can be understood without a table."""

    text: str
    left: Node
    right: Node

    @classmethod
    @lru_cache(maxsize=16)
    def of(cls, text: str) -> "Statement":
        """Parse a formula, and refuse any grouping that cannot be fitted."""
        from crucjax.tables.design.formulas.parsing import parse  # late, since it loads pandas

        tree = parse(text) if "~" in text and not text.lstrip().startswith("~") else None
        if tree is None or tree.kind != "~":
            raise ValueError(
                f"A formula has the target, then ~, then the terms, as in 'y ~ x + (x | store)'. "
                f"{quote(text)} does not."
            )
        statement = cls(text, *tree.parts)
        if len(groupings := list(dict.fromkeys(map(frozenset, statement._groupings)))) > 1:
            first, second = (quote(":".join(sorted(names))) for names in groupings[:2])
            raise ValueError(
                f"The formula has a second grouping, {second} beside {first}, and a model can "
                "have only one. Make one of them a term, as in C(name), or group by their "
                "combinations, as in (1 | a:b)."
            )
        return statement

    def renamed(self, change: Callable[[str], Node]) -> "Statement":
        """With another node in the place of each name."""
        return Statement(self.text, self.left.renamed(change), self.right.renamed(change))

    @property
    def names(self) -> list[str]:
        """All the columns that it mentions."""
        return [*self.left.names, *self.right.names]

    @property
    def term_names(self) -> list[str]:
        """Those that its terms mention."""
        nodes = [*(node for _, node in self.outside), *(bar.parts[0] for bar in self.bars)]
        return [name for node in nodes for name in node.names]

    @cached_property
    def _summands(self) -> Summands:
        """As in flexmix, a bar outside all parentheses only names the group."""
        return (self.right.parts[0] if self.right.kind == "|" else self.right).summands()

    @property
    def bars(self) -> list[Node]:
        """The parts such as (1 + x | g)."""
        return [n.bare for added, n in self._summands if added and n.bare.kind in BARS]

    @property
    def offsets(self) -> list[Node]:
        """The calls of offset()."""
        return [node for added, node in self._summands if added and node.is_call("offset")]

    @property
    def outside(self) -> Summands:
        """The terms that are neither."""
        taken = self.bars + self.offsets
        return [(added, n) for added, n in self._summands if not (added and n.bare in taken)]

    @property
    def _groupings(self) -> list[list[str]]:
        bars = self.bars + [self.right] * (self.right.kind == "|")
        for bar in bars:
            kinds = {node.kind for node in bar.parts[1].walk()}
            if kinds & {"/", "sum", "*"}:
                raise refusal(
                    bar,
                    "that is a second grouping, and a model can have only one. To group by the "
                    "columns' combinations, write a:b.",
                )
            if kinds - {"name", ":", "()"}:
                raise refusal(bar, "a bar is followed by the group's column, or by a:b for two.")
        return [bar.parts[1].names for bar in bars]

    @property
    def group(self) -> list[str]:
        """The columns after its bars."""
        return next(iter(self._groupings), [])

    @property
    def covariance(self) -> str | None:
        """The form of Σ that it asks for."""
        if not (bars := self.bars):
            return None
        return "diagonal" if len(bars) > 1 or bars[0].kind == "||" else "full"
