"""Progress, tables on the terminal, and the CSV files behind the figures."""

import csv
import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

import crucjax as cj

Row = dict[str, Any]
Item = TypeVar("Item")


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def progress(items: Sequence[Item], words: str) -> Iterator[Item]:
    """Yield the items under a bar, or with a line for each tenth if stderr is not a terminal."""
    console = Console(stderr=True)
    if console.is_terminal:
        # A thread that redraws the bar would disturb the timings.
        yield from track(items, words, console=console, auto_refresh=False)
        return
    for done, item in enumerate(items):
        if done % math.ceil(len(items) / 10) == 0:
            note(f"{words}: {done + 1} of {len(items)}")
        yield item


def mean_and_se(name: str, samples: ArrayLike) -> Row:
    """Return the columns `name` and `name_se`, which are NaN where samples are too few."""
    values = np.asarray(samples, float)
    mean = values.mean() if values.size else math.nan
    se = values.std(ddof=1) / math.sqrt(values.size) if values.size > 1 else math.nan
    return {name: float(mean), f"{name}_se": float(se)}


def count_statuses(statuses: ArrayLike) -> str:
    """Count the statuses other than OK, as in "NOT_CONVERGED:3 EMPTY_CLUSTER:1"."""
    counts = Counter(cj.Status(int(code)).name for code in np.ravel(statuses) if code)
    return " ".join(f"{name}:{times}" for name, times in counts.most_common())


def select(rows: Sequence[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in values.items())]


def distinct(rows: Sequence[Row], column: str) -> list[Any]:
    return list(dict.fromkeys(row[column] for row in rows))


def cell(value: Any, digits: int = 4) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def show(title: str, rows: Sequence[Row], columns: Sequence[str] | None = None) -> None:
    """Print a table at its full width, since a shortened number is a wrong one."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in (columns := columns or list(rows[0])):
        table.add_column(name, justify="left" if isinstance(rows[0].get(name), str) else "right")
    for row in rows:
        table.add_row(*(cell(row.get(name)) for name in columns))
    print(f"\n{title}")
    Console(width=1000, markup=False, highlight=False).print(table)


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    note(f"wrote {path}")
