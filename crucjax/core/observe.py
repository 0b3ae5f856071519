"""From arrays of binomial or Poisson rows to `Observations`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.family import FAMILIES, GAUSSIAN
from crucjax.core.observations import Observations
from crucjax.core.summarize import check_rows, working_dtype
from crucjax.core.tiles import Tiles, order_on_host, sort_rows
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program

# A tile costs about as much as this many rows, beside its own.
_TILE_COST = 6


def observe(
    x: Float[ArrayLike, "... d"],
    y: Float[ArrayLike, "..."],
    groups: Int[ArrayLike, " rows"] | None = None,
    *,
    family: str,
    n_groups: int | None = None,
    weights: Float[ArrayLike, "..."] | None = None,
    trials: Float[ArrayLike, "..."] | None = None,
    offset: Float[ArrayLike, "..."] | None = None,
) -> Observations:
    """Lay out rows whose target is yes/no or a count. Every method takes them in place of `Stats`.

    No sums stand in for such rows, so they stay in memory. The arguments are those of `summarize`,
    and these:

    Args:
        family: "binomial", with the logit link, or "poisson", with the log link.
        trials: For "binomial", the number of which `y` counts the successes. By default 1.
        offset: Added to each row's linear predictor, such as the log of its time at risk.

    A target outside its range raises an error. Under `jit` it gives NaN, which every fit reports in
    its status.

    >>> observe([[1.0], [2.0], [3.0]], [0, 4, 1], [0, 0, 1], family="poisson").count.tolist()
    [2.0, 1.0]
    """
    if isinstance(family, str) and family == GAUSSIAN:
        raise ValueError("Gaussian rows need not be kept. Call summarize in place of observe.")
    family = checks.option("family", family, FAMILIES)
    x, y, groups, n_groups, weights = check_rows(x, y, groups, n_groups, weights)
    if trials is not None and family != "binomial":
        raise ValueError(
            "trials are for the binomial family. For an exposure, give its log as offset."
        )
    trials, offset = _beside("trials", trials, y), _beside("offset", offset, y)
    _check_targets(family, y, trials, weights)
    shape = None if groups is None else _tile_shape(groups, n_groups)
    order = order_on_host(groups, n_groups)
    return _observe((x, y, trials, weights, offset), groups, order, family, n_groups, shape)


def _beside(name: str, values: Any, y: Array) -> Any:
    if values is None:
        return None
    values = checks.array(name, values)
    if values.ndim:
        checks.shape(name, values, y.shape, "one value for each row of x")
    return values


def _check_targets(family: str, y: Array, trials: Any, weights: Any) -> None:
    given = y, 1 if trials is None else trials, 1 if weights is None else weights
    if not all(map(checks.is_readable, given)):
        return
    values, most, weights = np.broadcast_arrays(*jax.device_get(given))
    allowed: Any = FAMILIES[family].is_possible(values, most)  # type: ignore[arg-type]
    if len(wrong := np.argwhere(~allowed & (weights != 0))):
        place = tuple(wrong[0])
        limit = f"from 0 to its trials, {most[place]}" if family == "binomial" else "0 or more"
        raise ValueError(
            f"A {family} target must be finite and {limit}, but y{wrong[0].tolist()} is "
            f"{values[place]}. To leave a row out, give it a weight of 0."
        )


def _tile_shape(groups: Any, n_groups: int) -> tuple[int, int]:
    """The number of tiles and their length, at which little is padding."""
    if not isinstance(groups, np.ndarray):
        length = max(1, -(-len(groups) // (2 * n_groups)))
        return max(1, (len(groups) + n_groups * (length - 1)) // length), length
    sizes, times = np.unique(np.bincount(np.maximum(groups, 0), minlength=1), return_counts=True)
    longest = max(int(sizes[-1]), 1)
    shapes = [
        (max(1, int(times @ -(-sizes // length))), length)
        for length in sorted({longest, *(min(2**n, longest) for n in range(10))})
    ]
    return min(shapes, key=lambda shape: shape[0] * (shape[1] + _TILE_COST))


@program("family", "n_groups", "shape")
def _observe(
    columns: tuple[Any, ...],
    groups: Array | None,
    order: Any,
    family: str,
    n_groups: int,
    shape: tuple[int, int] | None,
) -> Observations:
    x, dtype = columns[0], working_dtype(*columns[:2])
    x, y, trials, weights, offset = (
        x.astype(dtype),
        *(
            jnp.broadcast_to(default if values is None else values, x.shape[:-1]).astype(dtype)
            for values, default in zip(columns[1:], (0, 1, 1, 0), strict=True)
        ),
    )
    wrong = (weights < 0) | ~FAMILIES[family].is_possible(y, trials)
    weights = jnp.where(wrong & (weights != 0), jnp.nan, weights)
    owners = None
    if groups is not None and shape is not None:
        order, counts, spoiled = sort_rows(groups, order, weights, n_groups)
        numbers, tiles = jnp.arange(shape[0], dtype=jnp.int32), Tiles(order, counts, shape[1])
        if len(y):
            owners, rows, filled = tiles.rows(numbers)
        else:
            owners, rows, filled = numbers, jnp.zeros(shape, jnp.int32), jnp.zeros(shape, bool)
        x, y, trials, weights, offset = (
            (part if len(part) else jnp.zeros((1, *part.shape[1:]), dtype))[rows]
            for part in (x, y, trials, weights, offset)
        )
        weights = jnp.where(spoiled, jnp.nan, jnp.where(filled, weights, 0))

    # Padding may hold NaN, and 0·NaN is NaN, in values and in gradients alike.
    x = jnp.where(weights[None] == 0, 0, jnp.moveaxis(x, -1, 0))
    y, trials, offset = (jnp.where(weights == 0, 0, part) for part in (y, trials, offset))
    count = jnp.where(trials == 0, 0, weights).sum(1)
    count = count if owners is None else jax.ops.segment_sum(count, owners, n_groups)
    return Observations(count, family, x, y, trials, weights, offset, owners)
