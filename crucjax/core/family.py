"""How a target depends on its linear predictor η, when it is not Gaussian.

Each family has its canonical link. So a row's log-density is `y·η − trials·b(η)` plus a constant,
and the derivatives of the one function b give its mean, its variance and its skew.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array

GAUSSIAN = "gaussian"


class Cumulants(NamedTuple):
    """b and its first three derivatives, for one trial."""

    value: Array
    mean: Array
    variance: Array
    skew: Array


class Family(Protocol):
    """All that the methods know of a family."""

    def cumulants(self, linear: Array) -> Cumulants:
        """They are finite at any η."""

    def first_guess(self, y: Array, trials: Array) -> Array:
        """A finite η near the one that fits a row exactly."""

    def constant(self, y: Array, trials: Array) -> Array:
        """The part of the log-density that is free of η."""

    def deviance(self, y: Array, trials: Array, mean: Array) -> Array:
        """Twice the log-density that this mean for one trial loses, beside a perfect one."""

    def pull(self, y: Array, trials: Array, overall: Array) -> Array:
        """A way from y into the inside of its range, given the mean of all trials."""

    def is_possible(self, y: Array, trials: Array) -> Array:
        """Whether y lies in the family's range."""


class _Binomial:
    def cumulants(self, linear: Array) -> Cumulants:
        # `abs` and `maximum` would disagree about the derivative at 0.
        above = linear > 0
        odds = jnp.exp(jnp.where(above, -linear, linear))
        likelier = 1 / (1 + odds)
        mean, variance = jnp.where(above, 1, odds) * likelier, odds * likelier**2
        value = jnp.where(above, linear, 0) + jnp.log(1 + odds)
        return Cumulants(value, mean, variance, variance * (1 - 2 * mean))

    def first_guess(self, y: Array, trials: Array) -> Array:
        return jnp.log((y + 0.5) / (trials - y + 0.5))

    def constant(self, y: Array, trials: Array) -> Array:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def deviance(self, y: Array, trials: Array, mean: Array) -> Array:
        least = jnp.finfo(mean.dtype).epsneg
        failures = trials * jnp.maximum(1 - mean, least)
        return 2 * (
            _surprise(y, trials * jnp.maximum(mean, least)) + _surprise(trials - y, failures)
        )

    def pull(self, y: Array, trials: Array, overall: Array) -> Array:
        return overall * trials - y

    def is_possible(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y <= trials) & (trials < jnp.inf)


class _Poisson:
    def cumulants(self, linear: Array) -> Cumulants:
        # A center may be hopeless for a group, and must still get a weight of 0 and not NaN.
        mean = jnp.exp(jnp.minimum(linear, jnp.finfo(linear.dtype).maxexp / 3))
        return Cumulants(mean, mean, mean, mean)

    def first_guess(self, y: Array, trials: Array) -> Array:
        return jnp.log(y + 0.5)

    def constant(self, y: Array, trials: Array) -> Array:
        return -gammaln(y + 1)

    def deviance(self, y: Array, trials: Array, mean: Array) -> Array:
        return 2 * (_surprise(y, jnp.maximum(mean, jnp.finfo(mean.dtype).epsneg)) - y + mean)

    def pull(self, y: Array, trials: Array, overall: Array) -> Array:
        return jnp.where(y == 0, jnp.minimum(overall, 1), 0)

    def is_possible(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y < jnp.inf)


def _surprise(seen: Array, expected: Array) -> Array:
    none = seen == 0
    return xlogy(seen, jnp.where(none, 1, seen) / jnp.where(none, 1, expected))


FAMILIES: dict[str, Family] = {"binomial": _Binomial(), "poisson": _Poisson()}


def mean_of(family: str, linear: Array) -> Array:
    """The inverse of the link: a probability, an expected count, or for Gaussian rows η itself."""
    return linear if family == GAUSSIAN else FAMILIES[family].cumulants(linear).mean
