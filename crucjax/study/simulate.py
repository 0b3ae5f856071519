"""The paper's simulated data."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import matvec
from crucjax.jaxutil.batching import apart
from crucjax.jaxutil.compile import own_jit
from crucjax.jaxutil.pytrees import record


@record
class Simulation:
    """Padded rows, and the truth behind them: `coef` is `centers[labels]`."""

    x: Float[Array, "M N d"]
    y: Float[Array, "M N"]
    coef: Float[Array, "M d"]
    centers: Float[Array, "K d"]
    labels: Int[Array, " M"]


def simulate(
    key: PRNGKeyArray,
    *,
    n_groups: int = 100,
    n_rows: int = 70,
    n_features: int = 6,
    n_clusters: int = 5,
    noise_std: ArrayLike = 1.0,
    balanced: bool = False,
) -> Simulation:
    """Draw centers uniformly on the unit sphere, standard normal features and Gaussian noise.

    The signal-to-noise ratio is `1 / noise_std²`. Each group's cluster is drawn at random; with
    `balanced`, cluster sizes differ by at most one. One key gives the same centers, features and
    standardized noise at every `noise_std`. Arrays have JAX's default float type.

    >>> simulate(jax.random.key(0), n_groups=10).x.shape
    (10, 70, 6)
    """
    n_groups = checks.count("n_groups", n_groups)
    return _simulate(
        checks.key(key),
        checks.setting("noise_std", noise_std, jnp.result_type(float)),
        (n_groups, checks.count("n_rows", n_rows), checks.count("n_features", n_features)),
        checks.count("n_clusters", n_clusters, n_groups=n_groups),
        bool(balanced),
    )


@functools.partial(own_jit, static=("shape", "n_clusters", "balanced"))
def _simulate(
    key: Array, noise_std: Array, shape: tuple[int, int, int], n_clusters: int, balanced: bool
) -> Simulation:
    n_groups, n_rows, n_features = shape
    center_key, label_key, feature_key, noise_key = jax.random.split(key, 4)
    centers = jax.random.normal(center_key, (n_clusters, n_features))
    # Otherwise XLA may divide again for `coef`, and round differently there.
    centers = apart(lambda drawn: drawn / jnp.linalg.norm(drawn, axis=1, keepdims=True), centers)
    if balanced:
        labels = jax.random.permutation(label_key, n_groups).astype(jnp.int32) % n_clusters
    else:
        labels = jax.random.randint(label_key, (n_groups,), 0, n_clusters, jnp.int32)
    x = jax.random.normal(feature_key, shape)
    y = matvec(x, centers[labels]) + noise_std * jax.random.normal(noise_key, (n_groups, n_rows))
    return Simulation(x, y, centers[labels], centers, labels)
