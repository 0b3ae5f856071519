"""The sizes past which a table is refused. They are set well above real use."""

COEFFICIENTS = 1_000
CATEGORIES = 200
COLUMNS = 20_000
LINE_BYTES = 1 << 20
SUMS_BYTES = 4 << 30

_UNPACKED_RATIO = 250
_UNPACKED_FLOOR = 100 << 20


def check_unpacked(name: str, unpacked: int, packed: int) -> None:
    """Refuse a compressed file that swells far more than tables do."""
    if unpacked > max(_UNPACKED_FLOOR, _UNPACKED_RATIO * packed):
        raise ValueError(
            f"{name} unpacks to over {_UNPACKED_FLOOR >> 20} MB and over {_UNPACKED_RATIO} times "
            "its own size, which is the limit. If it is sound, unpack it or save it as plain CSV."
        )


def check_sums(n_groups: int, n_terms: int, n_folds: int) -> None:
    """Refuse sums that would not fit in memory, before any is allocated."""
    if n_terms > COEFFICIENTS + 2:  # the intercept and the target
        raise ValueError(
            f"The features make {n_terms - 2:,} columns, counting each category, and the limit is "
            f"{COEFFICIENTS:,}. Name fewer with --features (features= in Python)."
        )
    size = 8 * n_folds * n_groups * n_terms**2
    if size > SUMS_BYTES:
        raise ValueError(
            f"The sums of {n_groups:,} groups and {n_terms - 2:,} columns would take "
            f"{size / 2**30:.1f} GB, and the limit is {SUMS_BYTES >> 30} GB. Check the group "
            "column, or name fewer features with --features (features= in Python)."
        )
