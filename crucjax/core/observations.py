"""The rows themselves, for targets whose likelihood no sums can stand in for."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.family import FAMILIES, GAUSSIAN, Cumulants
from crucjax.core.stats import Stats, check_stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import eps, matmul, ratio
from crucjax.jaxutil.pytrees import record

Rows = Float[Array, "T L"]

# A sum of so few terms is written out. XLA's own is several times slower on a short axis.
_FEW_TERMS = 16
# So few columns are multiplied pair by pair, and not by one small matrix product for each tile.
_FEW_COLUMNS = 3


def smoothing(dtype: jnp.dtype) -> float:
    """The share of the way that a target moves inward: 4e-10, or 7e-5 in float32.

    A target at the edge of its range lets the likelihood rise for ever, as in a group of all zeros.
    One just inside it gives a finite optimum, with a derivative.
    """
    return eps(dtype) ** 0.6


@record
class Observations:
    """Binomial or Poisson rows, from `observe`. Every method takes them in place of `Stats`.

    Attributes:
        count: Each group's number of rows, or the sum of their weights.
        family: "binomial" or "poisson".
    """

    count: Float[Array, " M"]
    family: str = dataclasses.field(metadata={"static": True})
    # The rows lie in T tiles of length L, each of one group. An empty place holds zeros.
    _x: Float[Array, "d T L"] = dataclasses.field(repr=False)
    _y: Rows = dataclasses.field(repr=False)
    _trials: Rows = dataclasses.field(repr=False)
    _weights: Rows = dataclasses.field(repr=False)
    _offset: Rows = dataclasses.field(repr=False)
    _owners: Int[Array, " T"] | None = dataclasses.field(repr=False)  # None if tile m is group m

    @property
    def n_groups(self) -> int:
        """M, the number of groups."""
        return self.count.shape[-1]

    @property
    def n_features(self) -> int:
        """d, the number of features."""
        return self._x.shape[-3]

    @property
    def dtype(self) -> jnp.dtype:
        """The floating-point type of the rows, and of every fit made from them."""
        return jax.dtypes.canonicalize_dtype(self._x.dtype)


Data = Stats | Observations


def check_data(data: Any, name: str = "stats") -> None:
    """Raise unless `data` is the `Stats` or the `Observations` of one data set."""
    if not isinstance(data, Observations):
        return check_stats(data, name)
    meaning = "(groups) as observe gives (use vmap for a batch of data sets)"
    return checks.shape(f"{name}.count", data.count, (None,), meaning)


def family_of(data: Data) -> str:
    """The name of the family."""
    return data.family if isinstance(data, Observations) else GAUSSIAN


@record
class Likelihood:
    """The log-likelihood of observations as a function of η, and its sums over each group."""

    x: Float[Array, "d T L"]
    successes: Rows  # smoothed, and times the weights, like the next
    trials: Rows
    offset: Rows
    owners: Int[Array, " T"] | None
    constant: Float[Array, " M"]
    family: str = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(rows: Observations) -> "Likelihood":
        """That of these rows."""
        weights, family = rows._weights, FAMILIES[rows.family]
        successes, trials = weights * (rows._y + _pull(rows)), weights * rows._trials
        constant = (weights * family.constant(rows._y, rows._trials)).sum(1)
        constant = _add_tiles(constant, rows._owners, rows.n_groups)
        return Likelihood(
            rows._x, successes, trials, rows._offset, rows._owners, constant, rows.family
        )

    @property
    def size(self) -> Float[Array, " M"]:
        """Of the terms that cancel in each group's log-likelihood, however well it is fitted."""
        return jnp.abs(self.constant) + self.total(self.trials + self.successes)

    def along(self, center: Float[Array, " d"], factor: Float[Array, "d r"]) -> "Likelihood":
        """That of u, where the coefficients are `center + factor·u`."""
        offset = self.offset + self.columns(center[None])[0]
        return dataclasses.replace(self, x=self.columns(factor.T), offset=offset)

    def as_one(self) -> "Likelihood":
        """All rows as one group."""
        owners = jnp.zeros(len(self.offset), jnp.int32)
        return dataclasses.replace(self, owners=owners, constant=self.constant.sum(keepdims=True))

    def to_tiles(self, values: Float[Array, "M ..."]) -> Float[Array, "T ..."]:
        """Each tile's group's value."""
        return values if self.owners is None else values.at[self.owners].get(mode="clip")

    def total(self, values: Float[Array, "... T L"]) -> Float[Array, "M ..."]:
        """Each group's sum over its rows."""
        return _add_tiles(jnp.moveaxis(add_up(values, -1), -1, 0), self.owners, len(self.constant))

    def gram(self, weights: Rows) -> Float[Array, "M d d"]:
        """Each group's weighted `XᵀX`."""
        if len(self.x) <= _FEW_COLUMNS:
            columns, size = list(self.x), range(len(self.x))
            sums = {
                (i, j): self.total(columns[i] * weights * columns[j])
                for i in size
                for j in size
                if i <= j
            }
            entries = [sums[min(i, j), max(i, j)] for i in size for j in size]
            return jnp.stack(entries, -1).reshape(-1, len(size), len(size))
        tiles = jnp.einsum("itl,jtl->tij", self.x * weights[None], self.x, precision="highest")
        return _add_tiles(tiles, self.owners, len(self.constant))

    def linear(self, coef: Float[Array, "M d"]) -> Rows:
        """η, with each group at its own coefficients."""
        return self.offset + add_up(self.x * self.to_tiles(coef).T[..., None], 0)

    def columns(self, mixing: Float[Array, "n d"]) -> Float[Array, "n T L"]:
        """These combinations of the features."""
        return matmul(mixing, self.x.reshape(len(self.x), -1)).reshape(-1, *self.offset.shape)

    def at(self, linear: Float[Array, "... T L"]) -> Cumulants:
        """Each row's log-density, its slope in η, minus its curvature, and that one's slope."""
        successes, trials = (
            lax.broadcast_to_rank(part, linear.ndim) for part in (self.successes, self.trials)
        )
        one = FAMILIES[self.family].cumulants(linear)
        return Cumulants(
            successes * linear - trials * one.value,
            successes - trials * one.mean,
            trials * one.variance,
            trials * one.skew,
        )

    def expand(self, linear: Rows, count: Float[Array, " M"]) -> Stats:
        """The sums whose squared error is, to second order about η, the deviance."""
        _, slope, weights, _ = self.at(linear)
        pulls = weights * (linear - self.offset) + slope
        # Where a row is certain, its slope is the smoothing's alone, and is no sign of noise.
        least = smoothing(linear.dtype) * jnp.minimum(self.trials, 1)
        misfit = ratio(slope**2, jnp.maximum(weights, least))
        energy = self.total((linear - self.offset) * (pulls + slope) + misfit)
        return Stats(self.gram(weights), self.total(self.x * pulls[None]), energy, count)


def add_up(values: Array, axis: int) -> Array:
    """`values.sum(axis)`."""
    if not 0 < values.shape[axis] <= _FEW_TERMS:
        return values.sum(axis)
    terms = (
        lax.index_in_dim(values, n, axis % values.ndim, False) for n in range(values.shape[axis])
    )
    return functools.reduce(jnp.add, terms)


def first_expansion(rows: Observations) -> Stats:
    """The expansion about each row's own target, which needs no fit. It serves to find starts."""
    guess = FAMILIES[rows.family].first_guess(rows._y, rows._trials)
    return Likelihood.of(rows).expand(guess, rows.count)


def pull_gram(rows: Observations) -> Float[Array, "M d d"]:
    """`XᵀX`, weighted by the smoothing. Where the information is no larger, it made the optimum."""
    return Likelihood.of(rows).gram(rows._weights * jnp.abs(_pull(rows)))


def row_deviances(rows: Observations, mean: Rows) -> Float[Array, " M"]:
    """Each group's deviance, given each row's mean for one trial."""
    each = rows._weights * FAMILIES[rows.family].deviance(rows._y, rows._trials, mean)
    return _add_tiles(each.sum(1), rows._owners, rows.n_groups)


def _pull(rows: Observations) -> Rows:
    successes, trials = (
        jnp.nansum(rows._weights * part) for part in lax.stop_gradient((rows._y, rows._trials))
    )
    overall = lax.stop_gradient((successes + 0.5) / (trials + 1))
    return smoothing(rows.dtype) * FAMILIES[rows.family].pull(rows._y, rows._trials, overall)


def _add_tiles(values: Array, owners: Array | None, n_groups: int) -> Array:
    if owners is None:
        return values
    if n_groups == 1:
        return values.sum(0, keepdims=True)
    return jax.ops.segment_sum(values, owners, n_groups, indices_are_sorted=True)
