"""One value in two spellings: matching a table's ids and categories with those a model knows.

Labels are kept as they were first written, and those of one table are never merged. A label that
the model lacks is then compared by value, since each program has its own way to write one.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
import polars as pl

from crucjax.tables.design import dates
from crucjax.tables.messages import listing, quote
from crucjax.tables.read.byte_cells import text_of
from crucjax.tables.read.table import Table

Key = Callable[[str], Hashable | None]

_TRUTHS = {"true": "1", "false": "0"}
# 1,000 may be one or a thousand.
_NUMBER = re.compile(
    r"[-+]?(?=[.,]?\d)(?![1-9]\d{0,2},\d{3}$)\d{0,30}([.,]\d{0,30})?([eE][-+]?\d\d?\d?)?", re.ASCII
)
# Spellings that may be meant, as in the account 007, the section 1.10 and the well 1E3.
_DELIBERATE = re.compile(r"\+.*|-?0\d.*|-?\d*[.,](000|\d*[1-9]0+)|-?\d+[eE]\d+")


def _number(label: str) -> Decimal | None:
    return Decimal(label.replace(",", ".")) if _NUMBER.fullmatch(label) else None


def _any_value(label: str) -> str | None:
    """A number however it is padded. R writes a fraction to 15 digits, so only those count."""
    if label.isdigit() and label[0] != "0":
        return label
    if (number := _number(label.strip())) is None:
        return None
    return str(int(number)) if number == int(number) else f"{float(number):.15g}"


def _value(label: str) -> str:
    """The label without the differences that only a program would make."""
    if label.startswith(("b'", 'b"')):  # bytes, as Python prints them
        with suppress(SyntaxError, ValueError):
            if isinstance(stored := ast.literal_eval(label), bytes):
                label = text_of(stored) or label
    plain = _any_value(label)
    if plain is None or plain == label or _DELIBERATE.fullmatch(label) or label != label.strip():
        return _TRUTHS.get(label.lower(), label)
    return plain


def _rounded(label: str) -> float | None:
    """A fraction as float32 would hold it."""
    number = None if label.isdigit() or _DELIBERATE.fullmatch(label) else _number(label)
    if number is None or number == int(number) or not 1e-37 < abs(number) < 1e37:
        return None
    return float(np.float32(float(number)))


def _single(label: str) -> float | None:
    """A fraction, if it is a float32 printed to some number of digits."""
    if (single := _rounded(label)) is None:
        return None
    number = Decimal(label.replace(",", "."))
    printed = f"{single:.{len(number.as_tuple().digits)}g}"
    return single if Decimal(printed) == number else None


def _days(labels: Collection[str], given: str | None) -> Key:
    """The date of each label that is one, unless the day cannot be told from the month."""
    text = pl.Series(list(labels), dtype=pl.String)
    read = {day: dates.dates(text, day) for day in [given, *dates.formats(text)] if day}
    most = max((days.count() for days in read.values()), default=0)
    best = [day for day, days in read.items() if days.count() == most > 0]
    if not best or (len(best) > 1 and best[0] != given):
        return lambda _: None
    return dict(zip(text, read[best[0]], strict=True)).get


def _by(key: Key, labels: Iterable[str]) -> dict[Hashable, list[str]]:
    alike = defaultdict(list)
    for label in labels:
        if (value := key(label)) is not None:
            alike[value].append(label)
    return alike


def _pairs(new: Iterable[str], key: Key, known: Iterable[str], known_key: Key) -> dict[str, str]:
    """Each new label that has the key of just one known label."""
    if not (wanted := _by(key, new)):
        return {}
    offered = _by(known_key, known)
    single = (value for value in wanted if len(offered.get(value, ())) == 1)
    return {label: offered[value][0] for value in single for label in wanted[value]}


def _padding_is_meant(found: set[str], known: set[str]) -> bool:
    """Whether either side tells labels apart by their zeros, or both keep them."""
    if any(_DELIBERATE.fullmatch(label) for label in found & known):
        return True
    return any(len(same) > 1 for side in (found, known) for same in _by(_any_value, side).values())


def respell(
    table: Table, name: str, found: set[str], known: set[str], typed: bool, day: str | None
) -> dict[str, str]:
    """The known label that each new one stands for, where there is one.

    `typed` says that the cells were numbers, and so had no spelling of their own.
    """
    if not known or not (new := found - known):
        return {}
    matches = _pairs(new, _value, known, _value)
    if rest := new - matches.keys():
        matches |= _pairs(rest, _days(found, day), known, _days(known, day))
    for key, known_key in (_single, _rounded), (_rounded, _single):
        matches |= _pairs(new - matches.keys(), key, known - found, known_key)
    padded = _pairs(new - matches.keys(), _any_value, known - found, _any_value)
    if not padded or _padding_is_meant(found, known):
        return matches
    if not typed:
        first = min(padded)
        more = f", and likewise {len(padded) - 1:,} more" if len(padded) > 1 else ""
        table.note(
            f"Took {quote(first)} in the column {quote(name)} for the model's "
            f"{quote(padded[first])}, which is the same number{more}. If they differ, rename one."
        )
    return matches | padded


def are_codes(labels: Collection[str], day: str | None) -> bool:
    """Whether all the labels are numbers, truth values or dates, among which NA is no name."""
    if all(_any_value(_value(label)) is not None for label in labels):
        return bool(labels)
    days = _days(labels, day)
    return all(days(label) is not None for label in labels)


def is_padded(label: str) -> bool:
    """Whether a number is written in a way that only text can keep, as 007 is."""
    return _DELIBERATE.fullmatch(label) is not None


def note_placeholders(table: Table, name: str, labels: Collection[str]) -> None:
    """Point out labels that were kept, though they may stand for a missing value."""
    if labels:
        table.note(
            f"Took {listing(sorted(labels))} in the column {quote(name)} as written, and not for "
            "a missing value. If that is what it stands for, empty those cells."
        )


def _folded(labels: Iterable[str]) -> pl.Series:
    text = pl.Series(list(labels), dtype=pl.String).str.normalize("NFKC")
    return text.str.replace_all(r"[\s\p{Cf}]", "").str.to_uppercase().str.to_lowercase()


def note_lookalikes(table: Table, what: str, labels: Sequence[str], day: str | None) -> None:
    """Point out labels that stay apart, though they may well be one. `what` names them."""
    text, folded, said = pl.Series("text", labels, dtype=pl.String), _folded(labels), set[str]()
    bare = folded.str.strip_chars_end(".,;")
    for how, key in ("in spaces or case", folded), ("by a mark at the end", bare):
        alike = (
            text.to_frame().with_columns(key=key).filter(key.is_duplicated()).sort("key", "text")
        )
        if new := [label for label in alike["text"] if label not in said]:
            table.note(f"Kept apart {what} differ only {how}: {listing([*alike['text']])}.")
            said.update(new)
    sets = (same for key in (_value, _days(labels, day)) for same in _by(key, labels).values())
    twins = [label for same in sets if len(same) > 1 for label in same]
    if set(twins) - said:
        table.note(
            f"Kept apart {what} are one value in two spellings: "
            f"{listing([*dict.fromkeys(twins)])}. If they are the same, write them alike."
        )


def hint(new: Iterable[str], known: Sequence[str]) -> str:
    """A sentence on a new label that is nearly a known one, or nothing."""
    new = sorted(new)
    close = dict(zip(_folded(known), known, strict=True))
    for label, folded in zip(new, _folded(new), strict=True):
        if folded in close:
            return f" {quote(label)} differs only in spaces or case from {quote(close[folded])}."
    return ""
