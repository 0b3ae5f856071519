"""The sizes past which a table is refused. They are set well above real use."""

import os
import sys
from contextlib import suppress
from pathlib import Path

COEFFICIENTS = 1_000
CATEGORIES = 200
COLUMNS = 20_000
LINE_BYTES = 1 << 20
SUMS_BYTES = 4 << 30
ROW_COPIES = 12

_UNPACKED_RATIO = 250
_UNPACKED_FLOOR = 100 << 20


def check_unpacked(name: str, unpacked: int, packed: int) -> None:
    """Refuse a compressed file that swells far more than tables do."""
    if unpacked > max(_UNPACKED_FLOOR, _UNPACKED_RATIO * packed):
        raise ValueError(
            f"{name} unpacks to over {_UNPACKED_FLOOR >> 20} MB and over {_UNPACKED_RATIO} times "
            "its own size, which is the limit. If it is sound, unpack it or save it as plain CSV."
        )


def memory() -> int:
    """The bytes that a fit may take: all that the machine or its container is known to have."""
    sizes = [sys.maxsize]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(size for size in sizes if size > 0)


def check_columns(name: str, n_columns: int) -> None:
    """Refuse a table with more columns than the limit, whether or not they are used."""
    if n_columns > COLUMNS:
        raise ValueError(f"{name} has {n_columns:,} columns, and the limit is {COLUMNS:,}.")


def check_features(n_columns: int, bound: str = "") -> None:
    """Refuse more columns of features than a fit can take."""
    if n_columns > COEFFICIENTS:
        raise ValueError(
            f"The features make {bound}{n_columns:,} columns, counting each category and curve, "
            f"and the limit is {COEFFICIENTS:,}. Name fewer with --features (features= in Python)."
        )


def check_rows(family: str, n_rows: int, n_columns: int) -> None:
    """Refuse, before any is kept, rows that with a fit's copies of them would fill memory."""
    if (need := 8 * ROW_COPIES * n_rows * n_columns) > memory():
        raise ValueError(
            f"A {family} fit keeps its rows in memory. {n_rows:,} rows of {n_columns:,} columns "
            f"would take about {need / 2**30:.1f} GB, and the limit here is "
            f"{memory() / 2**30:.1f} GB, or {memory() * n_rows // need:,} such rows. Use fewer "
            "rows or features, or merge rows that have the same group and features."
        )


def check_sums(n_groups: int, n_terms: int, n_folds: int, copies: float) -> None:
    """Refuse, before any is allocated, sums that with `copies` of one fold would fill memory."""
    check_features(n_terms - 2)  # the intercept and the target are none
    size = 8 * n_folds * n_groups * n_terms**2
    if size > SUMS_BYTES:
        raise ValueError(
            f"The sums of {n_groups:,} groups and {n_terms - 2:,} columns would take "
            f"{size / 2**30:.1f} GB, and the limit is {SUMS_BYTES >> 30} GB. Check the group "
            "column, or name fewer features with --features (features= in Python)."
        )
    if (need := size * (1 + copies / n_folds)) > memory():
        raise ValueError(
            f"This fit of {n_groups:,} groups and {n_terms - 2:,} columns would take about "
            f"{need / 2**30:.1f} GB of memory, and the limit here is {memory() / 2**30:.1f} GB. "
            "Name fewer features with --features (features= in Python). The methods collective "
            "and individual need the least."
        )
