"""What the groups say about Σ. P and Q are as in `covariance`."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.jaxutil.arrays import matmul, ratio
from crucjax.jaxutil.batching import sum_parts_if_huge
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.packed import fold
from crucjax.methods.mixed.posterior import times

# Up to this many features, summing the curvature once, as d⁴ numbers, beats a pass per product.
_LARGEST_SUMMED = 12


class Scores(Protocol):
    """The sums over groups that the step of Σ reads."""

    @property
    def scatter(self) -> Float[Array, "d d"]:
        """Q."""

    def typical(self, information: Array, inverse: Array) -> Float[Array, "d d"]:
        """The mean of the terms of P, each weighted by its inner product with `inverse`."""

    def curvature_terms(self, scale: Array, far: Array) -> tuple[Any, tuple[Array, Any]]:
        """Each group's term G of P and its moments, `(1 − far/2)·Q_m − (1 − far)/2·G`; two sums.

        One is of G times the group's score. The other is of the moments' upper triangle times that
        of G, and either it or the groups' own terms are None. Scores and moments are scaled.
        """


@record
class EachScore:
    """`Scores`, from the terms of each group."""

    grams: Float[Array, "M d d"]  # the terms of P
    moments: Float[Array, "M d"]
    centers: Float[Array, "K d"]
    memberships: Float[Array, "M K"]

    @property
    def scatter(self) -> Float[Array, "d d"]:
        return self._read(_scatter)[1]

    def typical(self, information: Array, inverse: Array) -> Float[Array, "d d"]:
        flat = self.grams.reshape(len(self.grams), -1)
        weights = matmul(flat, inverse.ravel())
        return matmul(ratio(weights, weights.sum()), flat).reshape(inverse.shape)

    def curvature_terms(self, scale: Array, far: Array) -> tuple[Any, tuple[Array, Any]]:
        moments, sums = self._read(_curvature_terms, scale, far)
        return None if moments is None else (self.grams, moments), sums

    def _read(self, function: Callable[..., Any], *more: Array) -> Any:
        """`function(grams, weighted, each, *more)`, which gives results by group, and sums.

        `each` is the gradient of a group's log-likelihood in each center, and `weighted` that times
        the memberships. Of very many groups they are never held at once.
        """

        def one_part(shared: tuple[Array, ...], groups: tuple[Array, ...]) -> Any:
            (centers, *more), (grams, moments, memberships) = shared, groups
            each = moments[..., None] - times(grams, centers.T)
            return function(grams, each * memberships[:, None], each, *more)

        groups = self.grams, self.moments, self.memberships
        return sum_parts_if_huge(one_part, (self.centers, *more), groups)


def _scatter(_: Array, weighted: Array, each: Array) -> tuple[None, Float[Array, "d d"]]:
    return None, jnp.einsum("mik,mjk->ij", weighted, each, precision="highest")


def _curvature_terms(grams: Array, weighted: Array, each: Array, scale: Array, far: Array) -> Any:
    weighted, each = (part * scale[None, :, None] for part in (weighted, each))
    moments = (1 - far / 2) * matmul(weighted, each.mT)
    moments -= (1 - far) / 2 * grams * jnp.outer(scale, scale)[None]
    cross = matmul(grams.reshape(len(grams), -1).T, weighted.sum(-1)).reshape(len(scale), -1)
    if len(scale) > _LARGEST_SUMMED:
        return moments, (cross, None)
    # Both are symmetric, so their triangles leave a quarter to add up and to exchange.
    return None, (cross, matmul(fold(moments).T, fold(grams)))
