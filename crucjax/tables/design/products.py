"""Arithmetic on groups' sums of products, whose first column is the constant 1."""

from collections.abc import Iterator

import numpy as np

from crucjax.tables.design.columns import Floats

# A variance below this share of the terms that cancel in it is rounding.
_CANCELLED = 1e-12
_LAST_DIGIT = 4 * np.finfo(float).eps
_BLOCK_NUMBERS = 1 << 19


def block_length(width: int) -> int:
    """How many matrices of this width may be copied at a time."""
    return max(_BLOCK_NUMBERS // width**2, 1)


def blocks(n_groups: int, width: int) -> Iterator[slice]:
    """The groups, so few at a time that no step needs a second copy of the sums."""
    step = block_length(width)
    return (slice(start, min(start + step, n_groups)) for start in range(0, n_groups, step))


def blur(origins: Floats, offsets: Floats) -> Floats:
    """How far rounding may have moved the means `origins + offsets`."""
    return _LAST_DIGIT * np.abs(origins + offsets) + _CANCELLED * np.abs(offsets)


def moments(products: Floats, origins: Floats) -> tuple[Floats, Floats]:
    """Each group's means less its origins, and its variances, which are 0 for a constant."""
    weights = np.where(products[:, :1, 0] > 0, products[:, :1, 0], 1)
    offsets, squares = products[:, 0] / weights, np.einsum("mii->mi", products) / weights
    variances = squares - offsets**2
    real = variances > _CANCELLED * squares + blur(origins, offsets) ** 2
    return offsets, np.where(real, variances, 0)


def moved(products: Floats, origins: Floats, to: Floats | None) -> Floats:
    """The products about other origins. With None, they are about the means, and the 1 is 0."""
    offsets, variances = moments(products, origins)
    weights, varies = products[:, :1, :1], variances > 0
    result = products - weights * (offsets[:, :, None] * offsets[:, None])
    result *= varies[:, :, None] & varies[:, None]
    if to is not None:
        gaps = (origins - to) + offsets
        # A column that equals its new origin throughout a group must be exactly zero there.
        gaps[~varies & (np.abs(gaps) <= blur(origins, offsets))] = 0
        result += weights * (gaps[:, :, None] * gaps[:, None])
    return result
