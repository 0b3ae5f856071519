"""The probability model behind a fit, in one form for all the methods that have one."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, check_stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import eps, matmul, ratio
from crucjax.jaxutil.pytrees import repeat
from crucjax.methods.mixed.mixed import MixedFit
from crucjax.methods.mixed.posterior import Belief, Population, infer
from crucjax.methods.mixed.sqrt_stats import Reduced, reduce
from crucjax.methods.mixture.em import EMFit
from crucjax.methods.mixture.kmeans import KMeansFit
from crucjax.methods.mixture.state import ClusteredFit
from crucjax.methods.svt.svt import SVTFit
from crucjax.selection.auto import AutoFit

# Each round cuts the error of a group's noise variance to at most d/(ν + n) of what it was.
_NOISE_ROUNDS = 20


def check_fit(fit: Any, stats: Stats, new_stats: Stats | None) -> None:
    """Raise unless `fit` is one fit to `stats`, and `new_stats` has the same features."""
    if not isinstance(fit, Fit) or type(fit) is Fit:
        raise TypeError(f"fit must be the result of a method, but got {type(fit).__name__}.")
    check_stats(stats)
    meaning = "one fit to `stats`, and not a path or a batch"
    checks.shape("fit.coef", fit.coef, stats.moment.shape, meaning)
    if new_stats is not None:
        check_stats(new_stats, "new_stats")
        checks.shape(
            "new_stats.moment",
            new_stats.moment,
            (None, stats.n_features),
            "(groups, the fit's features)",
        )


def populations(
    fit: ClusteredFit | SVTFit, stats: Stats
) -> tuple[Float[Array, " models"], Population]:
    """The weights of the models that `fit` averages, heaviest first, and a stack of them."""
    if isinstance(fit, AutoFit):
        return fit.weights, fit._populations
    return jnp.ones(1, stats.dtype), repeat(_population(fit, stats), 1)


def _population(fit: ClusteredFit | SVTFit, stats: Stats) -> Population:
    exact, shared = jnp.zeros_like(stats.gram[0]), jnp.zeros((), stats.dtype)
    if isinstance(fit, MixedFit):
        return Population(
            fit.centers, fit.proportions, fit.covariance, fit.noise_var, fit.noise_dispersion
        )
    if isinstance(fit, EMFit):
        return Population(fit.centers, fit.proportions, exact, fit.noise_var, shared)

    present = (stats.count != 0).astype(stats.dtype)
    shares = ratio(present, present.sum())

    def noise_var(error: Array) -> Array:
        energy = stats.energy.sum()
        error = jnp.clip(error, 16 * eps(stats.dtype) * energy, energy)
        return jnp.where(energy == 0, 1, ratio(error, stats.count.sum()))

    if isinstance(fit, KMeansFit):
        proportions = jnp.zeros_like(fit.centers[:, 0]).at[fit.labels].add(shares)
        return Population(fit.centers, proportions, exact, noise_var(fit.sse), shared)
    assert isinstance(fit, SVTFit)
    # The fitted rows' mean and covariance span just the subspace that the thresholding kept.
    mean = matmul(shares[None], fit.coef)
    covariance = matmul((fit.coef - mean).T, shares[:, None] * (fit.coef - mean))
    return Population(mean, jnp.ones(1, stats.dtype), covariance, noise_var(fit.max_sse), shared)


def reduce_near(fit: Fit, stats: Stats) -> Reduced:
    """`stats` reduced about the fit's mean coefficients, where little cancels."""
    return reduce(stats, lax.stop_gradient(fit.coef.mean(0)))


def belief(fit: Fit, rows: Reduced, population: Population) -> Belief:
    """What `rows` say about their groups, under one of the fit's models."""
    return infer(rows, population, _NOISE_ROUNDS if isinstance(fit, MixedFit | AutoFit) else 0)
