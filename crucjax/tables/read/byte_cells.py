"""Text that arrives as bytes, as it does from `pandas.read_sas` and old Parquet files."""

import re

import polars as pl


def text_of(stored: bytes) -> str | None:
    """Bytes as UTF-8 or else Windows-1252, unless they are no text, as those of a picture."""
    stored = stored.rstrip(b"\0")
    if re.search(rb"[\x00-\x08\x0e-\x1f]", stored):
        return None
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("cp1252", "backslashreplace")


def decoded(cells: pl.Series) -> pl.Series:
    """The cells, as text if they are its bytes."""
    if cells.dtype != pl.Binary:
        return cells
    texts = [None if stored is None else text_of(stored) for stored in cells.to_list()]
    text = pl.Series(cells.name, texts, dtype=pl.String)
    return text if text.null_count() == cells.null_count() else cells
