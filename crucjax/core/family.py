"""How a target depends on its linear predictor η, when it is not Gaussian.

Each family has its canonical link. So a row's log-density is `y·η − trials·b(η)` plus a constant,
and the derivatives of the one function b give its mean, its variance and its skew.
"""

import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array

from crucjax.jaxutil.batching import shortcut, when

GAUSSIAN = "gaussian"
_LOG_FACTORIALS = [math.lgamma(n + 1) for n in range(256)]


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
        """A way from the edge of y's range to its inside, given the mean of all trials."""

    def is_possible(self, y: Array, trials: Array) -> Array:
        """Whether y lies in the family's range."""


class _Binomial:
    def cumulants(self, linear: Array) -> Cumulants:
        # `abs` and `maximum` would disagree about the derivative at 0.
        above = linear > 0
        odds = jnp.exp(jnp.where(above, -linear, linear))
        likelier = 1 / (1 + odds)
        mean, variance = jnp.where(above, 1, odds) * likelier, odds * likelier**2
        value = jnp.where(above, linear, 0) + jnp.log1p(odds)
        return Cumulants(value, mean, variance, variance * (1 - 2 * mean))

    def first_guess(self, y: Array, trials: Array) -> Array:
        return jnp.log((y + 0.5) / (trials - y + 0.5))

    def constant(self, y: Array, trials: Array) -> Array:
        return _log_factorial(trials) - _log_factorial(y) - _log_factorial(trials - y)

    def deviance(self, y: Array, trials: Array, mean: Array) -> Array:
        least = jnp.finfo(mean.dtype).epsneg
        failures = trials * jnp.maximum(1 - mean, least)
        return 2 * (
            _surprise(y, trials * jnp.maximum(mean, least)) + _surprise(trials - y, failures)
        )

    def pull(self, y: Array, trials: Array, overall: Array) -> Array:
        up, down = (jnp.minimum(share * trials, 1) for share in (overall, 1 - overall))
        return jnp.where(y == 0, up, jnp.where(y == trials, -down, 0))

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
        return -_log_factorial(y)

    def deviance(self, y: Array, trials: Array, mean: Array) -> Array:
        return 2 * (_surprise(y, jnp.maximum(mean, jnp.finfo(mean.dtype).epsneg)) - y + mean)

    def pull(self, y: Array, trials: Array, overall: Array) -> Array:
        return jnp.where(y == 0, jnp.minimum(overall, 1), 0)

    def is_possible(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y < jnp.inf)


def _log_factorial(n: Array) -> Array:
    """`gammaln` costs as much as several steps of a fit, and most counts are small."""

    def look_up(n: Array) -> Array:
        table = jnp.array(_LOG_FACTORIALS, n.dtype)
        listed = (n == n.round()) & (n >= 0) & (n < len(table))
        found = table.at[n.astype(jnp.int32)].get(mode="clip")
        return when(~listed.all(), lambda _: gammaln(n + 1), found)

    return shortcut(look_up, lambda n: gammaln(n + 1))(n)


def _surprise(seen: Array, expected: Array) -> Array:
    none = seen == 0
    return xlogy(seen, jnp.where(none, 1, seen) / jnp.where(none, 1, expected))


FAMILIES: dict[str, Family] = {"binomial": _Binomial(), "poisson": _Poisson()}


def mean_of(family: str, linear: Array) -> Array:
    """The inverse of the link: a probability, an expected count, or for Gaussian rows η itself."""
    return linear if family == GAUSSIAN else FAMILIES[family].cumulants(linear).mean
