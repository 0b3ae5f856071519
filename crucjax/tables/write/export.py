"""Results on their way out: frames, JSON, CSV that is safe to open, and files written whole."""

import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl
import polars.selectors as cs

from crucjax.tables.write.streams import find_stream, held_back, open_stream


def make_frame(columns: Sequence[tuple[str, Any]], pandas: bool = False) -> Any:
    """A Polars or pandas frame. A name that is taken gets an underscore, so none is lost."""
    data: dict[str, Any] = {}
    for name, values in columns:
        while name in data:
            name += "_"
        data[name] = values
    if pandas:
        from pandas import DataFrame

        return DataFrame(data)
    return pl.DataFrame(data)


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [finite(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=2)


def _defused(text: pl.Series) -> pl.Series:
    """An apostrophe in front keeps a spreadsheet from running text as a formula."""
    risky = text.str.contains(r"^(\s*[-+=@]|[\t\r])") & ~text.str.contains(r"^[-+]?\d+(\.\d+)?$")
    return ("'" + text).zip_with(risky.fill_null(False), text)


def write_csv(frame: pl.DataFrame, file: BinaryIO, header: bool = True) -> None:
    """UTF-8 with commas and decimal points. NaN is an empty cell."""
    frame = frame.with_columns(cs.float().fill_nan(None))
    columns = [_defused(column) if column.dtype == pl.String else column for column in frame]
    safe = make_frame(list(zip(_defused(pl.Series(frame.columns)), columns, strict=True)))
    file.write(safe.write_csv(include_header=header).encode())


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path`, or is sent to its stream, once it is complete."""
    given = Path(path).expanduser()
    final = Path(os.path.realpath(given))
    draft = final.parent / f".{secrets.token_hex(8)}.part"
    try:
        if (stream := find_stream(given)) is not None:
            with open_stream(stream) as target, held_back(target) as file:
                yield file
            return
        with draft.open("xb") as file:
            if final.exists():
                shutil.copymode(final, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(final)
    except OSError as error:
        # A full disk names no file at all.
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        if os.path.lexists(draft):
            draft.unlink()
