"""The step of L, where Σ = LLᵀ, by Fisher's scoring on the entries that its form leaves free."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import matmul
from crucjax.methods.general.densities import Terms
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.posterior import times


class Shape:
    """Where the parameters of Σ lie in L, which has a column for each coefficient that varies."""

    def __init__(self, form: Covariance, varying: np.ndarray) -> None:
        places = np.flatnonzero(varying)
        full = form == Covariance.FULL
        rows, self.columns = np.tril_indices(len(places)) if full else np.diag_indices(len(places))
        self.rows, self.size = places[rows], (len(varying), len(places))
        self.on_diagonal = rows == self.columns
        # From the parameters to those entries.
        self.ties = np.ones((len(rows), 1)) if form == Covariance.SCALAR else np.eye(len(rows))

    def factor(self, parameters: Float[Array, " n"]) -> Float[Array, "d r"]:
        """L."""
        entries = matmul(jnp.asarray(self.ties, parameters.dtype), parameters)
        return jnp.zeros(self.size, entries.dtype).at[self.rows, self.columns].set(entries)

    def of_rows(self, values: Float[Array, " d"]) -> Float[Array, " n"]:
        """For each parameter, the mean of its coefficients' values."""
        return matmul(values[self.rows], (self.ties / self.ties.sum(0)).astype(values.dtype))

    @property
    def is_variance(self) -> np.ndarray:
        """The parameters on the diagonal."""
        return self.on_diagonal @ self.ties > 0


def newton_sums(shape: Shape, factor: Array, terms: Terms, weights: Float[Array, "K M"]) -> Stats:
    """The sums whose least squares is the step of the parameters."""
    size, weights = len(factor), weights.ravel()
    information = terms.information.reshape(-1, size, size)
    score, skew = terms.score.reshape(-1, size), terms.skew.reshape(-1, size)
    gap = matmul(score.T * weights[None], score) - matmul(skew.T * weights[None], skew)
    gap -= matmul(weights, information.reshape(len(weights), -1)).reshape(size, size)
    i, j, ties = shape.rows, shape.columns, jnp.asarray(shape.ties, factor.dtype)
    gradient = matmul(matmul(gap, factor)[i, j], ties)

    information, factor, weights, gap = lax.stop_gradient((information, factor, weights, gap))
    image = times(information, factor)
    inner, cross = times(image.mT, factor), image[:, i[:, None], j[None]]
    each = information[:, i[:, None], i[None]] * inner[:, j[:, None], j[None]] + cross * cross.mT
    fisher = matmul(weights, each.reshape(len(weights), -1)).reshape(len(i), -1)
    # The true curvature also has the term −gap. Only that is left where a variance is 0, and a
    # bound on its size stands in for it, so that a variance that should grow is not drawn to 0.
    slack = jnp.where(j[:, None] == j[None], gap[i[:, None], i[None]], 0)
    norms = jnp.sqrt(matmul(weights, information[:, i, i]))
    norms = jnp.where(norms > 0, norms, 1)
    bound = jnp.abs(slack / norms[None]).sum(1) * norms
    gram = matmul(matmul(ties.T, fisher + jnp.diag(bound)), ties)
    return Stats(gram[None], gradient[None], 0 * gradient[:1], weights.sum(keepdims=True))
