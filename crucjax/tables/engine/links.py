"""From a linear predictor to the target's scale, in NumPy, since predictions need no JAX."""

from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats

# What a family's coefficients add up to.
SCALES = {"binomial": "log-odds", "poisson": "log of the expected count"}


def mean(family: str, linear: Floats) -> Floats:
    """The probability, the expected count, or for a Gaussian target the line itself."""
    if family == "gaussian":
        return linear
    with np.errstate(over="ignore"):
        return np.exp(linear) if family == "poisson" else 1 / (1 + np.exp(-linear))


def mixed_mean(
    family: str, weights: Floats, coef: Floats, x: Floats, index: Any, offset: Floats
) -> Floats:
    """Each row's mean over the coefficients that its group may have, (groups, C, d)."""
    total = np.zeros(len(x))
    for part in range(weights.shape[1]):
        shares = weights[index, part]
        linear = np.einsum("ni,ni->n", x, coef[index, part]) + offset
        total += shares * mean(family, np.where(shares == 0, 0, linear))
    return total


def _log_kernel(family: str, target: Floats, trials: Floats | float, mean: Floats) -> Floats:
    from scipy.special import xlogy  # late, since predictions do not need it

    if family == "poisson":
        return xlogy(target, mean) - mean
    return xlogy(target, mean) + xlogy(trials - target, 1 - mean)


def deviance(family: str, target: Floats, trials: Floats | float, mean: Floats) -> Floats:
    """Twice the log-density that each row loses by this mean, beside a perfect one."""
    mean = mean.clip(1e-16, 1 - 1e-16 if family == "binomial" else None)
    best = _log_kernel(family, target, trials, target / trials)
    return 2 * (best - _log_kernel(family, target, trials, mean))


def best_log_density(family: str, target: Floats, trials: Floats | float) -> Floats:
    """Each row's under a perfect mean, with every constant."""
    from scipy.special import gammaln

    ways = gammaln(trials + 1) - gammaln(trials - target + 1) if family == "binomial" else 0
    return _log_kernel(family, target, trials, target / trials) + ways - gammaln(target + 1)


def pearson(family: str, target: Floats, trials: Floats | float, mean: Floats) -> Floats:
    """Residuals in units of the standard deviation that the family expects."""
    variance = trials * mean * (1 - mean if family == "binomial" else 1)
    return (target - trials * mean) / np.sqrt(variance.clip(1e-12))


def error_name(family: str) -> str:
    """What the error of a fit is measured by."""
    return "mean squared error" if family == "gaussian" else "mean deviance"
