"""Words for the user: quoted values, warnings and progress."""

import inspect
import logging
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import FrameType

progress = logging.getLogger("crucjax").info

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
_DIRECTION_MARKS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


class TableWarning(UserWarning):
    """Something in a table was left out, assumed, or new to the model."""


class FitWarning(UserWarning):
    """A fit did not converge, or is doubtful for another reason."""


class UsageError(ValueError):
    """An argument is missing. Only the file could tell that it is needed."""


def warn(message: str, category: type[Warning] = TableWarning) -> None:
    """Warn from the line at which the user called the package."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def printable(text: str, width: int | None = None) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    if width is not None and len(text) > width:
        text = text[: width - 3] + "..."
    return "".join(
        repr(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_MARKS
        else char
        for char in text
    )


def quote(value: object) -> str:
    """A user's value or name, short and safe to print."""
    return f"'{printable(str(value), 60)}'"


def listing(values: Sequence[object], most: int = 5) -> str:
    """The first few values, quoted, and how many more there are."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quote, values[:most])) + rest


def plural(count: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"
