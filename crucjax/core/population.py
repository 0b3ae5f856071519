"""The model `h_m ~ Σ_k p_k N(μ_k, Σ)`, in which most fits can say where groups come from."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import eps, matmul, ratio
from crucjax.jaxutil.pytrees import record


@record
class Population:
    """Where groups come from. Σ = 0 is the model of `em`."""

    centers: Float[Array, "K d"]
    proportions: Float[Array, " K"]
    factor: Float[Array, "d d"]  # any L with Σ = LLᵀ
    noise_var: Float[Array, ""]
    # 1/ν, where each group's precision is Gamma with mean 1/noise_var and shape ν/2; 0 if shared.
    noise_dispersion: Float[Array, ""]

    @property
    def covariance(self) -> Float[Array, "d d"]:
        """Σ."""
        return matmul(self.factor, self.factor.T)

    @staticmethod
    def of_copies(centers: Array, proportions: Array, noise_var: Array) -> "Population":
        """Groups that equal their center, and share one noise variance."""
        exact = jnp.zeros((centers.shape[1],) * 2, centers.dtype)
        return Population(centers, proportions, exact, noise_var, jnp.zeros_like(noise_var))


def shares_of_groups(stats: Stats) -> Float[Array, " M"]:
    """Equal shares for the groups that have rows, and none for the others."""
    present = (stats.count != 0).astype(stats.dtype)
    return ratio(present, present.sum())


def noise_var_from(stats: Stats, error: Array) -> Float[Array, ""]:
    """The mean of a total squared error, kept above what rounding could have caused."""
    energy = stats.energy.sum()
    error = jnp.clip(error, 16 * eps(stats.dtype) * energy, energy)
    return jnp.where(energy == 0, 1, ratio(error, stats.count.sum()))
