"""JSON and JSON Lines, in the shapes in which pandas, Polars and R write a table."""

import io
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import limits
from crucjax.tables.read.frame import Frame, to_series
from crucjax.tables.read.streams import find_encoding, open_bytes
from crucjax.tables.read.table import fold_name

# A header such as [id],[sales] starts with a bracket too.
_START = re.compile(r'(\{\s*("[^\n]*"\s*:|\})|\[\s*([{\[]|\]\s*$|"[^\n]*",))')
# What may stand between values: blanks, comments, and the fence of a Markdown block.
_BLANKS = re.compile(r"(?:\s+|(?:#|//|```).*)*+")
_Columns = dict[str, list[Any]]


def is_json(head: str) -> bool:
    """Whether a text starts as JSON does."""
    return bool(_START.match(_BLANKS.sub("", head, count=1)))


def read_json(path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> Frame:
    """The table in a JSON file, held in memory."""
    encoding, guess = find_encoding(path, name, options.encoding, lined=False)
    with open_bytes(path, name) as raw, io.TextIOWrapper(raw, encoding) as stream:
        values = list(_values(stream.read().lstrip("\ufeff"), name))
    columns = _columns(values[0] if len(values) == 1 else values, name, wanted, options.sheet)
    table = Frame({key: _typed(column) for key, column in columns.items()}, name)
    if guess:
        table.note(guess)
    return table


def _values(text: str, name: str) -> Iterator[Any]:
    """The JSON values that follow one another in a text, as the lines of JSON Lines do."""

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        # Being Python, this also lets Ctrl-C through while a long file is parsed.
        if len(found := dict(pairs)) < len(pairs):
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise ValueError(f"{name}: a JSON object has the name {quote(twice)} twice.")
        return found

    decoder, end = json.JSONDecoder(object_pairs_hook=distinct), 0
    try:
        while (blanks := _BLANKS.match(text, end)) and blanks.end() < len(text):
            value, end = decoder.raw_decode(text, blanks.end())
            yield value
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{name}, line {error.lineno}, column {error.colno}: the JSON is cut short or "
            f"malformed ({error.msg})."
        ) from None
    except RecursionError:
        raise ValueError(f"{name}: the JSON is nested too deeply to be a table.") from None


def _all(kind: type, values: Any) -> bool:
    return len(values) > 0 and all(isinstance(value, kind) for value in values)


def _columns(value: Any, name: str, wanted: Sequence[str], chosen: str | None) -> _Columns:
    if isinstance(value, dict):
        return _from_object(value, name, wanted, chosen)
    if _all(dict, value):
        keys = dict.fromkeys(key for record in value for key in record)
        limits.check_columns(name, len(keys))
        return {key: [record.get(key) for record in value] for key in keys}
    if _all(list, value) and _all(str, value[0]):
        return _from_rows(value[0], value[1:], name)
    if not value:
        raise ValueError(f"{name} has no rows.")
    raise ValueError(
        f"{name} is JSON, but no table with named columns. Write an object for each row, as in "
        '[{"store": "a", "sales": 3}, ...].'
    )


def _from_object(
    value: dict[str, Any], name: str, wanted: Sequence[str], chosen: str | None
) -> _Columns:
    names, parts = set(map(fold_name, wanted)), value.values()

    def matches(keys: Any) -> int:
        return len(names & set(map(fold_name, keys)))

    if _all(list, [value.get("columns"), value.get("data")]) and _all(list, value["data"]):
        return _from_rows([str(column) for column in value["columns"]], value["data"], name)
    inside = {k: part for k, part in value.items() if isinstance(part, list) and _all(dict, part)}
    if inside and not (names and matches(value) == len(names)):
        most = max(matches(part[0]) for part in inside.values())
        rivals = [key for key, part in inside.items() if matches(part[0]) == most]
        if len(rivals) > 1 and chosen not in inside:
            raise ValueError(
                f"{name} has the tables {listing(rivals)}. Choose one with {option('sheet')}."
            )
        return _columns(inside.get(chosen or "", inside[rivals[0]]), name, wanted, None)
    if _all(list, parts):
        return value
    if not _all(dict, parts):
        return {key: [part] for key, part in value.items()}
    if matches(next(iter(parts))) > matches(value):
        return _columns(list(parts), name, wanted, None)
    rows = dict.fromkeys(label for part in parts for label in part)
    return {key: [part.get(label) for label in rows] for key, part in value.items()}


def _from_rows(header: list[str], rows: list[list[Any]], name: str) -> _Columns:
    if len(set(header)) < len(header):
        raise ValueError(f"{name} has two columns {quote(Counter(header).most_common(1)[0][0])}.")
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise ValueError(
                f"{name}, row {number}: found {len(row)} values for {len(header)} columns."
            )
    return {key: [row[j] for row in rows] for j, key in enumerate(header)}


def _typed(values: list[Any]) -> pl.Series:
    """Numbers as numbers, since JSON leaves no doubt about their decimal mark."""
    types = set(map(type, values)) - {type(None)}
    if types & {list, dict}:
        return pl.Series(dtype=pl.List(pl.Null)).extend_constant(None, len(values))
    exact = int not in types or all(abs(v) < 2**53 for v in values if isinstance(v, int))
    if types and types <= {int, float} and exact:
        return pl.Series(values, dtype=pl.Float64 if float in types else pl.Int64)
    return pl.Series(values) if types == {bool} else to_series(values)
