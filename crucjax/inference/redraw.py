"""New targets for the same features, drawn from a fitted mixture."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crucjax.core.family import FAMILIES
from crucjax.core.observations import Data, Likelihood, Observations
from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import diagonal, dot, eps, matmul, matvec, ratio
from crucjax.linalg.square_root import square_root
from crucjax.methods.mixed.mixed import MixedFit
from crucjax.methods.mixed.sqrt_stats import factor_of
from crucjax.methods.mixture.em import EMFit

# From this variance on a count is drawn as a normal one. JAX's own samplers lose their digits.
_NEARLY_NORMAL = 1e4


def check_drawable(data: Data) -> None:
    """Raise unless the rows could have been drawn. Under `jit`, `redraw` gives NaN instead."""
    if isinstance(data, Stats) or not all(map(checks.is_readable, jax.tree.leaves(data))):
        return
    rows = jax.device_get(data)
    for name, values in ("trials", rows._trials), ("y", rows._y):
        if name == "trials" and rows.family != "binomial":
            continue
        if (wrong := _is_fractional(rows._weights * values)).any():
            raise ValueError(
                f"The test draws counts, so each row's {name} times its weight must be a whole "
                f"number, but a row has {name} {values[wrong][0]:g} and weight "
                f"{rows._weights[wrong][0]:g}."
            )


def _is_fractional(values: Array) -> Array:
    return abs(values - values.round()) > 4 * eps(np.dtype(np.float32)) * abs(values)


def redraw(key: Array, fit: EMFit, data: Data, columns: Float[Array, "M q"] | None) -> Data:
    """`data`, with each group's cluster, coefficients and targets drawn anew from `fit`."""
    for_groups, for_rows = jax.random.split(key)
    coef, noise_var = _groups(for_groups, fit, columns)
    if isinstance(data, Observations):
        return _counts(for_rows, data, coef)
    return _sums(for_rows, data, coef, noise_var)


def _groups(key: Array, fit: EMFit, columns: Array | None) -> tuple[Array, Array]:
    """Each group's coefficients and noise variance."""
    keys, (n_groups, _), dtype = jax.random.split(key, 3), fit.coef.shape, fit.coef.dtype
    logits = jnp.log(jnp.abs(fit.proportions))[None]
    if columns is not None and (odds := fit.membership_coef) is not None:
        logits = jnp.where(logits == -jnp.inf, logits, odds.T[:1] + matmul(columns, odds.T[1:]))
    luck = jax.random.gumbel(keys[0], (n_groups, len(fit.centers)), dtype)
    labels = (logits + luck).argmax(1)
    coef, noise_var = fit.centers[labels], jnp.full(n_groups, fit.noise_var)
    if fit.cluster_noise_var is not None:
        noise_var = fit.cluster_noise_var[labels]
    if isinstance(fit, MixedFit):
        factor = factor_of(fit.covariance) if fit._model is None else fit._model.factor
        coef += matmul(jax.random.normal(keys[1], coef.shape, dtype), factor.T)
        shape = 0.5 / jnp.maximum(fit.noise_dispersion, eps(dtype))
        precisions = jax.random.gamma(keys[2], shape, (n_groups,), dtype) / shape
        noise_var /= jnp.where(fit.noise_dispersion > eps(dtype), precisions, 1)
    return coef, noise_var


def _sums(key: Array, stats: Stats, coef: Array, noise_var: Array) -> Stats:
    """The noise has a normal part in the span of the features, and a χ² length outside it."""
    squares, keys, dtype = diagonal(stats.gram), jax.random.split(key), stats.dtype
    norms = jnp.sqrt(jnp.where(squares == 0, 1, squares))
    found = square_root(stats.gram, stats.gram[..., :1], norms)
    spanned = ((found.root / norms[:, None]) ** 2).sum(-1) > eps(dtype)
    inside = jnp.where(spanned, jax.random.normal(keys[0], coef.shape, dtype), 0)
    freedom = stats.count - found.rank
    outside = jax.random.chisquare(keys[1], jnp.where(freedom > 0, freedom, 1), dtype=dtype)
    length = dot(inside, inside) + jnp.where(freedom > 0, outside, 0)

    noise = jnp.sqrt(noise_var)[:, None] * jnp.where(squares == 0, 0, matvec(found.root.mT, inside))
    moment = matvec(stats.gram, coef) + noise
    return Stats(stats.gram, moment, dot(coef, moment + noise) + noise_var * length, stats.count)


def _counts(key: Array, rows: Observations, coef: Array) -> Observations:
    """A row of weight w stands for w rows. Only their mean target matters, so that is drawn."""
    family, keys = FAMILIES[rows.family], jax.random.split(key)
    one = family.cumulants(Likelihood.of(rows).linear(coef))
    trials, is_binomial = rows._weights * rows._trials, rows.family == "binomial"
    mean, variance = trials * one.mean, trials * one.variance
    large = ~(variance < _NEARLY_NORMAL)
    if is_binomial:
        few = jnp.where(large, 0, trials.round())
        exact = jax.random.binomial(keys[0], few, jnp.where(large, 0, one.mean), dtype=rows.dtype)
    else:
        exact = jax.random.poisson(_threefry(keys[0]), jnp.where(large, 0, mean)).astype(rows.dtype)
    normal = mean + jnp.sqrt(variance) * jax.random.normal(keys[1], mean.shape, rows.dtype)
    y = ratio(jnp.where(large, normal.round(), exact), rows._weights)
    y = jnp.minimum(y, rows._trials) if is_binomial else y
    wrong = _is_fractional(rows._weights * rows._y) | (is_binomial & _is_fractional(trials))
    return dataclasses.replace(rows, _y=jnp.where(wrong, jnp.nan, y))


def _threefry(key: Array) -> Array:
    """The only kind of key that `jax.random.poisson` takes."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
