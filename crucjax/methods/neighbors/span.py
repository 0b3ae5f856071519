"""Least squares within the span of a few vectors."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares


@record
class Span:
    """For each group, a basis whose leading vectors span its nearest neighbors' estimates."""

    basis: Float[Array, "M r d"]
    needs: Int[Array, "M r"]  # how many neighbors it takes to reach each vector


def span(estimates: Float[Array, "M d"], neighbors: Int[Array, "M T"], units: Array) -> Span:
    """Orthonormalize each group's neighbors' estimates in order, after multiplying by `units`.

    Gram–Schmidt keeps the small differences between a cluster's estimates, which `ZᵀZ` would
    square away.
    """
    (n_groups, n_neighbors), n_features = neighbors.shape, estimates.shape[1]
    slots = jnp.arange(min(n_neighbors, n_features), dtype=jnp.int32)[None]
    scaled = estimates * units[None]
    fixed = lax.stop_gradient(scaled)
    negligible = eps(scaled.dtype) ** 0.7  # the estimates carry more rounding than one `eps`

    def unfinished(carry: tuple[Array, ...]) -> Array:
        seen, rank, *_ = carry
        return (seen < n_neighbors) & (rank < n_features).any()

    def take_next(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        seen, rank, basis, recipe, needs = carry
        vector = rest = fixed[neighbors[:, seen]]
        slot = slots == rank[:, None]
        mixture = slot.astype(scaled.dtype)
        for _ in range(2):  # twice is enough for orthogonality to rounding
            overlap = matvec(basis, rest)
            rest, mixture = rest - matvec(basis.mT, overlap), mixture - matvec(recipe.mT, overlap)
        length = jnp.linalg.norm(rest, axis=1, keepdims=True)
        slot &= ~(length <= negligible * jnp.linalg.norm(vector, axis=1, keepdims=True))
        basis = jnp.where(slot[..., None], ratio(rest, length)[:, None], basis)
        recipe = jnp.where(slot[..., None], ratio(mixture, length)[:, None], recipe)
        rank += slot.sum(1, dtype=jnp.int32)
        return seen + 1, rank, basis, recipe, jnp.where(slot, seen + 1, needs)

    shape = (n_groups, slots.size)
    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.zeros(n_groups, jnp.int32),
        jnp.zeros((*shape, n_features), scaled.dtype),
        jnp.zeros((*shape, slots.size), scaled.dtype),
        jnp.full(shape, n_neighbors + 1, jnp.int32),
    )
    *_, basis, recipe, needs = loops.while_loop(unfinished, take_next, start)
    # The basis is `recipe @ chosen estimates`. Any basis gives the same fit, so holding the recipe
    # fixed leaves every derivative exact. The term added here is zero but for its gradient.
    chosen = jnp.take_along_axis(neighbors, needs - 1, axis=1, mode="clip")
    basis += matmul(recipe, (scaled - fixed)[chosen])
    return Span(basis / units[None, None], needs)


def least_squares_within(stats: Stats, span: Span, n_neighbors: Array | int) -> Fit:
    """Minimize each group's squared error over the span of its first `n_neighbors` estimates."""
    reached = span.needs <= n_neighbors
    basis = jnp.where(reached[..., None], span.basis, 0)
    if basis.shape[1] == stats.n_features:
        basis = jnp.where(reached.all(1)[:, None, None], identity_like(basis), basis)
    gram, moment = matmul(matmul(basis, stats.gram), basis.mT), matvec(basis, stats.moment)
    solution = least_squares(dataclasses.replace(stats, gram=gram, moment=moment))
    return Fit(matvec(basis.mT, solution.coef), solution.status)
