"""Two clusters of curves, on the features of a small random tanh network.

Such features are nearly collinear, and many of the variances that `mixed` finds are 0.
"""

import jax
import jax.numpy as jnp
import numpy as np

import crucjax as cj


def problem(seed):
    """Features and targets that float32 holds exactly, of 18 groups with 14 rows."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (18, 14, 1))
    curves = np.sin(rng.uniform(1, 3) * x[..., 0]) * np.resize([1, -1], 18)[:, None]
    curves *= 1 + rng.choice([0, 0.2]) * rng.normal(size=(18, 1))
    y = curves + rng.choice([0.05, 0.1, 0.4]) * rng.normal(size=curves.shape)
    hidden = np.tanh(x * rng.normal(size=12) + rng.normal(size=12))
    return np.float32(hidden @ rng.normal(size=(12, 4)) / 3), np.float32(y)


def held_out_gradient(method):
    """The compiled gradient in the features of the error on the last rows, with the fit."""

    def loss(features, y):
        fit = method(cj.summarize(features[:, :10], y[:, :10]))
        return jnp.mean((cj.predict(fit, features[:, 10:]) - y[:, 10:]) ** 2), fit

    return jax.jit(jax.grad(loss, has_aux=True))
