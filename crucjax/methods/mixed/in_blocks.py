"""The E-step of `mixed` for many groups with few features, tuned for a CPU. It has no derivative.

The groups come in blocks that stay in the cache, and are the last axis of every array, so that each
operation is a vector one. Where few digits are at stake, their deviations are integrated out of the
sums themselves, at a fraction of the cost of whitening their rows. Elsewhere `e_step` takes over.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, eps, identity_like, matmul, ratio
from crucjax.jaxutil.batching import largest_of_lanes
from crucjax.jaxutil.pytrees import add, record
from crucjax.jaxutil.sharding import n_shards
from crucjax.linalg.packed import fold, unfold
from crucjax.methods.mixed import e_step
from crucjax.methods.mixed.basis import Basis
from crucjax.methods.mixed.e_step import Tally
from crucjax.methods.mixed.posterior import noise_cost
from crucjax.methods.mixed.sqrt_stats import Reduced, is_many_small
from crucjax.methods.mixture.excess_error import Packed
from crucjax.methods.mixture.state import posterior

# The numbers in a block's sums.
_BLOCK_NUMBERS = 20_000


@record
class Blocks:
    """Each group's sums as a column: the upper triangle of XᵀX, Xᵀr and rᵀr, about the origin."""

    table: Float[Array, "more M"]  # `Packed.table`, which begins with them
    remainder: Float[Array, " M"]  # what that lacks of rᵀr
    sizes: Float[Array, "3 M"]  # the count, the rank, and 1 if there are rows
    norms: Float[Array, " d"]  # the largest that each feature has in any group
    misfit: Float[Array, ""]  # the largest rᵀr for a row


def lay_out(stats: Stats, data: Packed, rows: Reduced) -> Blocks | None:
    """The blocks, if they pay."""
    if not is_many_small(stats) or n_shards(stats) > 1:
        return None
    data, rows = lax.stop_gradient((data, rows))
    energy = rows.rss + _total((rows.target**2).T)
    norms = jnp.sqrt(data.table[_places(stats.n_features).diagonal()[:-1]].max(1))
    sizes = jnp.stack([rows.count, rows.rank, data.present.astype(energy.dtype)])
    return Blocks(data.table, energy - data.offsets, sizes, norms, ratio(energy, rows.count).max())


def _places(size: int) -> np.ndarray:
    """Where in a column each entry of `[X, r]ᵀ·[X, r]` is."""
    n_products = size * (size + 1) // 2
    places = np.pad(unfold(np.arange(n_products)[None], size)[0], (0, 1))
    places[-1] = places[:, -1] = n_products + np.arange(size + 1)
    return places


def _width(size: int) -> int:
    """The groups in a block. At a power of two, its rows would compete for places in the cache."""
    return _BLOCK_NUMBERS // (size + 1) ** 2 // 16 * 16 + 8


def _cut(table: Float[Array, "M n"], size: int) -> Float[Array, "blocks n*B"]:
    """Blocks, filled up with empty groups."""
    width = _width(size)
    table = jnp.pad(table, ((0, -len(table) % width), (0, 0)))
    return table.reshape(-1, width, table.shape[1]).mT.reshape(len(table) // width, -1)


def _total(terms: Array) -> Array:
    """The sum over a short first axis, written out, so that XLA makes it part of a vector loop."""
    return sum(terms[1:], terms[0])


@record
class Groups:
    """What the M-step needs of each group. Blocks are flat, or XLA would copy to reorder them."""

    sums: Float[Array, "blocks sums*B"]  # of generalized least squares, in the basis
    memberships: Float[Array, "blocks K*B"]
    errors: Float[Array, " M"]

    def scores(self, centers: Float[Array, "K d"], information: Array) -> "Scores":
        """What the groups say about Σ at these centers, in one pass."""
        size = len(information)
        (i, j), slopes = np.triu_indices(size), _slopes(centers)[:, :-1]
        units = jnp.sqrt(jnp.diag(information))
        units = units[i] * units[j]

        def add_block(
            sums: tuple[Array, ...], block: tuple[Array, Array]
        ) -> tuple[tuple[Array, ...], None]:
            table, memberships = (part.reshape(-1, _width(size)) for part in block)
            each = matmul(slopes.reshape(-1, len(table)), table).reshape(len(centers), size, -1)
            weighted, grams = each * memberships[:, None], table[: len(i)]
            squares = _total(weighted[:, :, None] * each[:, None]).reshape(size * size, -1)[
                i * size + j
            ]
            plain = (grams * ratio(1, units)[:, None]).T
            found = (matmul(part, plain) for part in (squares, grams, _total(weighted)))
            return add(sums, (squares.sum(1), *found)), None

        shapes = (len(i),), (len(i), len(i)), (len(i), len(i)), (size, len(i))
        nothing = tuple(jnp.zeros(shape, centers.dtype) for shape in shapes)
        scatter, *sums = loops.scan(add_block, nothing, (self.sums, self.memberships))[0]
        squares, grams, cross = sums
        return Scores(unfold(scatter[None], size)[0], squares, grams, cross, units)


def _slopes(centers: Float[Array, "K d"]) -> Float[Array, "K d+1 sums"]:
    """What to multiply a group's sums by, for `[X, r]ᵀ·(r − X·center)`."""
    places = _places(centers.shape[1])
    picks = np.eye(places.max() + 1, dtype=centers.dtype)[places]
    return picks[None, -1] - jnp.tensordot(centers, picks[:-1], 1, precision="highest")


@record
class Scores:
    """A `covariance.Scores` that holds only sums over the groups.

    Each is a product with the upper triangles of the terms of P, which are divided by `units`, as
    fourth powers of the features' units could overflow.
    """

    scatter: Float[Array, "d d"]
    by_squares: Float[Array, "pairs pairs"]  # with those of the terms of Q
    by_grams: Float[Array, "pairs pairs"]  # with those of P
    by_scores: Float[Array, "d pairs"]
    units: Float[Array, " pairs"]

    def typical(self, information: Array, inverse: Array) -> Float[Array, "d d"]:
        weights = fold((inverse * (2 - identity_like(inverse)))[None])[0] * self.units
        typical = ratio(matmul(self.by_grams, weights), (information * inverse).sum())
        return unfold(typical[None], len(inverse))[0]

    def curvature_terms(self, scale: Array, far: Array) -> tuple[None, tuple[Array, Array]]:
        size, squares = len(scale), fold(jnp.outer(scale, scale)[None]).T
        summed = (1 - far / 2) * self.by_squares - (1 - far) / 2 * self.by_grams
        cross = unfold(self.by_scores * scale[:, None] * self.units[None], size)
        return None, (
            jnp.moveaxis(cross, 0, -1).reshape(size, -1),
            summed * squares * self.units[None],
        )


def tally(
    blocks: Blocks, rows: Reduced, population: Population, log_ratios: Array, basis: Basis
) -> tuple[Groups, Tally]:
    """`e_step.tally`."""
    size, precision = len(rows.origin), jnp.exp(-log_ratios.min()) / population.noise_var
    # This bounds, for every group, by how much the elimination magnifies rounding.
    reach = dot(blocks.norms, jnp.sqrt(dot(population.factor, population.factor)))
    conditioning = 1 + precision * (reach**2 + blocks.misfit)
    mild = conditioning < eps(precision.dtype) ** (-1 / 3)
    mild &= (basis.matrix == identity_like(basis.matrix)).all()

    def by_whitening() -> tuple[Groups, Tally]:
        groups, whole = e_step.tally(rows, population, log_ratios, basis)
        sums = groups.sums
        table = jnp.concatenate([fold(sums.gram), sums.moment, sums.energy[:, None]], axis=1)
        return Groups(_cut(table, size), _cut(groups.memberships, size), groups.errors), whole

    def by_elimination() -> tuple[Groups, Tally]:
        return _by_elimination(blocks, rows, population, log_ratios, conditioning)

    return loops.cond(largest_of_lanes(~mild), by_whitening, by_elimination)


def _by_elimination(
    blocks: Blocks, rows: Reduced, population: Population, log_ratios: Array, conditioning: Array
) -> tuple[Groups, Tally]:
    factor, noise_var = population.factor, population.noise_var
    n_clusters, size = population.centers.shape
    shifts, places = population.centers - rows.origin[None], _places(size)
    # From the sums that are left, one product gives each center's squared error, the deviations
    # from it in units of L, and the number of those that the rows pin down.
    slopes = _slopes(shifts)
    squares = slopes[:, -1] - (shifts[:, :, None] * slopes[:, :-1]).sum(1)
    deviations = jnp.einsum("ij,kis->jks", factor, slopes[:, :-1], precision="highest")
    pinned = fold((population.covariance * (2 - identity_like(factor)))[None])
    pinned = jnp.pad(pinned, ((0, 0), (0, size + 1)))
    terms = jnp.concatenate([pinned, squares, deviations.reshape(size * n_clusters, -1)])

    n_groups, width = len(log_ratios), _width(size)

    # The last block overlaps the one before, and the groups that it repeats count as empty.
    def add_block(sums: tuple[Array, ...], first: Array) -> tuple[tuple[Array, ...], Any]:
        start = jnp.minimum(first, n_groups - width)
        new = start + jnp.arange(width, dtype=start.dtype) >= first
        table, remainder, sizes, log_ratio = (
            lax.dynamic_slice_in_dim(part, start, width, part.ndim - 1)
            for part in (blocks.table, blocks.remainder, blocks.sizes, log_ratios)
        )
        variances = noise_var * jnp.exp(log_ratio)
        table, determinant = _integrate(table, factor, variances, places)
        table += jnp.where(np.arange(len(table))[:, None] == places.max(), remainder[None], 0)
        table *= jnp.where(new, 1 / variances, 0)[None]

        found = matmul(terms, table)
        squares = found[1 : 1 + n_clusters]
        deviations = found[1 + n_clusters :].reshape(size, n_clusters, -1)
        memberships, evidence = posterior(population.proportions, -squares / 2)
        errors = variances * (found[0] + _total(memberships * (squares - _total(deviations**2))))
        constant = jnp.log(determinant) + sizes[0] * (log_ratio + log_variance)
        weights = jnp.where(new[None], memberships, 0).T
        log_likelihood = jnp.where(new, evidence - constant / 2, 0).sum()
        more = matmul(table, weights), matmul(sizes, weights), log_likelihood
        return add(sums, more), (table.ravel(), memberships.ravel(), errors)

    shapes = (places.max() + 1, n_clusters), (3, n_clusters), ()
    nothing = tuple(jnp.zeros(shape, factor.dtype) for shape in shapes)
    firsts, log_variance = (
        np.arange(0, n_groups, width, dtype=np.int32),
        jnp.log(2 * jnp.pi * noise_var),
    )
    sums, (table, memberships, errors) = loops.scan(add_block, nothing, firsts)
    pooled, sizes, log_likelihood = sums
    errors = jnp.concatenate([errors[:-1].ravel(), errors[-1, -n_groups % width :]])

    cost = loops.cond(
        population.noise_dispersion > 0,
        lambda: noise_cost(population, noise_var * jnp.exp(log_ratios), rows.count).sum(),
        lambda: jnp.zeros_like(noise_var),
    )
    pooled, n_rows = pooled.T, sizes[0].sum()
    whole = Tally(
        clusters=Stats(unfold(pooled, size), pooled[:, -size - 1 : -1], pooled[:, -1], sizes[1]),
        sizes=sizes[2],
        log_likelihood=log_likelihood - cost,
        magnitude=n_rows * (conditioning + jnp.abs(log_variance)),
        blur=sizes[1].sum() * conditioning**2,
    )
    return Groups(table, memberships, errors), whole


def _integrate(
    sums: Float[Array, "sums B"], factor: Array, variances: Array, places: np.ndarray
) -> tuple[Float[Array, "sums B"], Float[Array, " B"]]:
    """The sums weighted by the inverse of `I + X·Σ·Xᵀ/σ²`, and the determinant of that matrix.

    Each column of L adds a term of rank one to it, and so takes one from its inverse.
    """

    def take_term(carry: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        table, determinant = carry
        # XLA stores a matrix product, where it would work out a sum again for each of its uses.
        image = matmul(column, table.reshape(len(column), -1)).reshape(table.shape[1:])
        share = 1 / (variances + _total(image[:-1] * column[:-1, None]))
        return (
            table - image[:, None] * (image * share[None])[None],
            determinant * share * variances,
        ), None

    start = sums[places], jnp.ones_like(variances)
    table, determinant = loops.scan(take_term, start, jnp.pad(factor.T, ((0, 0), (0, 1))))[0]
    return table.reshape(places.size, -1)[np.unique(places, return_index=True)[1]], 1 / determinant
