"""Statistics laid out so that scoring centers, and pooling groups, are one matmul each."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats, feature_norms, total
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.batching import flat_batch, in_cache, largest_of_lanes
from crucjax.jaxutil.pytrees import join, record
from crucjax.linalg.gauss_jordan import block_size
from crucjax.linalg.lstsq import least_squares, nearly_least_squares
from crucjax.linalg.packed import fold, unfold
from crucjax.linalg.partial_out import (
    Columns,
    Joint,
    column_mask,
    joint_least_squares,
    rounding_scale,
    subtract,
)
from crucjax.methods.mixture.criteria import Dimensions, dimensions, rank_problems

# From this many sums for each group, and this many in all, products with them take most of a step.
_WIDE, _LARGE = 100, 2**18
# A search can ignore an error of this many noise variances in a group's squared error.
_NEGLIGIBLE = 0.02


@record
class Copies:
    """The table in the two forms whose products are fastest."""

    by_group: Float[Array, "M sums"]
    rough: Float[Array, "sums M"]  # in float32, and divided by `largest`
    largest: Float[Array, " sums"]  # the size of each sum, in the group that has most of it


@record
class Packed:
    """One column for each group, from which `SSE_m(h) = rss_m + table_m·terms(h)`.

    `rss_m` is the error of the group's own fit, and the rest is the *excess* of `h`. The excess is
    expanded about the fit on all rows, not about zero, and never involves `yᵀy`. So a large signal
    that all groups share cancels once, and does not decide which center a group prefers.
    """

    table: Float[Array, "sums M"]  # upper XᵀX, Xᵀ(y − X·origin), offset, Xᵀy, yᵀy, count
    copies: Copies | None  # of a large table
    present: Bool[Array, " M"]  # which groups have rows
    own: Float[Array, "M d"]  # each group's own estimate; near `origin` in what it leaves open
    origin: Float[Array, " d"]
    penalties: Float[Array, " d"]  # the ridge, on each coefficient of each center
    gram: Float[Array, "d d"]  # of all rows, with no gradient
    units: Float[Array, " d"]  # makes coefficients dimensionless
    rss: Float[Array, ""]  # summed over groups, like the rest
    spread: Float[Array, ""]  # squared error of `origin`: positive, and the unit of all errors
    energy: Float[Array, ""]  # yᵀy, or more where coefficients cancel: the scale of rounding
    inflation: Float[Array, ""]  # by how much collinearity magnifies that rounding in a solve
    count: Float[Array, ""]
    dimensions: Dimensions
    common: Columns = dataclasses.field(metadata={"static": True})  # equal in all centers

    @property
    def floor(self) -> Float[Array, ""]:
        """The least total squared error that rounding lets us tell from none."""
        return 16 * eps(self.spread.dtype) * self.spread

    @property
    def jitter(self) -> Float[Array, ""]:
        """The squared change in all predictions that rounding alone can cause."""
        return (16 * eps(self.energy.dtype)) ** 2 * self.energy

    @property
    def offsets(self) -> Float[Array, " M"]:
        """The excess of `origin`. A program that needs no other excess never builds `table`."""
        return self.table[-len(self.origin) - 3]

    @property
    def n_present(self) -> Float[Array, ""]:
        """The number of groups with rows, or 1 if there is none."""
        return jnp.maximum(self.present.sum(dtype=self.count.dtype), 1)

    def penalty(self, centers: Float[Array, "K d"]) -> Float[Array, ""]:
        """What the ridge adds to the squared error."""
        return (self.penalties[None] * centers * centers).sum()

    def terms(self, centers: Float[Array, "K d"]) -> Float[Array, "K sums"]:
        """What to multiply a group's sums by, for its excess error under each center."""
        shift = centers - self.origin[None]
        i, j = np.triu_indices(len(self.origin))
        square = shift[:, i] * shift[:, j] * np.where(i == j, 1, 2).astype(shift.dtype)[None]
        ones = jnp.ones_like(shift[:, :1])
        terms = jnp.concatenate([square, -2 * shift, ones], axis=1)
        return jnp.pad(terms, ((0, 0), (0, len(self.origin) + 2)))

    def excess(self, centers: Float[Array, "K d"]) -> Float[Array, "K M"]:
        """How much worse each center fits each group than the group's own estimate does."""
        return matmul(self.terms(centers), self.table)

    def rough_excess(self, centers: Array, noise_var: Array) -> tuple[Float[Array, "K M"], Array]:
        """`excess`, in float32 if beside this noise that is as good; and a bound on its error."""
        if self.copies is None or self.table.dtype == jnp.float32:
            return self.excess(centers), jnp.zeros_like(noise_var)
        rough, terms = self.copies.rough, self.terms(centers) * self.copies.largest[None]
        size = jnp.abs(terms).sum(1).max()
        error = eps(rough.dtype) * size

        def in_float32() -> tuple[Array, Array]:
            product = matmul(ratio(terms, size).astype(rough.dtype), rough)
            return size * product.astype(size.dtype), error

        exact = largest_of_lanes(~(error < _NEGLIGIBLE * noise_var))
        return loops.cond(exact, lambda: (self.excess(centers), jnp.zeros_like(error)), in_float32)

    def pool(self, weights: Float[Array, "K M"]) -> Float[Array, "K sums"]:
        """Weighted totals of the groups' sums, plus those of a group whose error is the penalty."""
        pull = self.penalties * self.origin
        ridge = fold(jnp.diag(self.penalties)[None])[0], -pull, dot(pull, self.origin)[None]
        ridge_sums = jnp.pad(jnp.concatenate(ridge), (0, len(pull) + 2))
        if self.copies is not None:
            return matmul(weights, self.copies.by_group) + ridge_sums[None]
        # Without the barrier XLA folds the transpose into the matmul, and halves its speed.
        return matmul(self.table, lax.optimization_barrier(weights.T)).T + ridge_sums[None]

    def unpack(self, rows: Float[Array, "K sums"]) -> Stats:
        """The statistics in groups' sums, or in totals of them."""
        size = len(self.origin)
        gram = unfold(rows, size)
        return Stats(gram, rows[:, -size - 2 : -2], rows[:, -2], rows[:, -1])

    def change(self, clusters: Stats, old: Array, fit: Joint) -> Float[Array, ""]:
        """The relative change of the centers, measured by the predictions for their own rows."""
        new = fit.coef
        moved = dot(new - old, matvec(clusters.gram, new - old)).sum() - fit.jitter(clusters)
        size = jnp.minimum(dot(new, clusters.moment).sum(), self.spread)
        return jnp.sqrt(jnp.maximum(moved - self.jitter, 0) / jnp.maximum(size, self.floor))


def pack(stats: Stats, common: Columns, penalties: Float[Array, " d"] | None = None) -> Packed:
    """Lay `stats` out. The errors that come of it do not depend on the origin or the offsets."""
    fixed, rounding = lax.stop_gradient(stats), eps(stats.dtype)
    penalties = jnp.zeros(stats.n_features, stats.dtype) if penalties is None else penalties
    whole, ridge = total(fixed), lax.stop_gradient(penalties)
    overall = join(rank_problems(whole, common), _with_ridge(whole, ridge))
    estimates = least_squares(overall)
    origin, counts = estimates.coef[-1], dimensions(estimates.rank[:-1])

    shifted = subtract(stats, origin)
    moment, errors = shifted.moment, shifted.energy
    sizes = rounding_scale(fixed, origin)
    most = jnp.maximum(errors, 0) + 8 * rounding * sizes
    shifts, gains = _own_fits(fixed.gram, lax.stop_gradient(moment), ridge)
    offset = lax.stop_gradient(jnp.clip(gains, 0, most))
    columns = [offset[:, None], stats.moment, stats.energy[:, None], stats.count[:, None]]
    table = jnp.concatenate([fold(stats.gram), moment, *columns], axis=1).T

    rss, energy = (errors - offset).sum(), sizes.sum()
    rss = jnp.where(rss <= 2 * rounding * energy, 0, rss)  # what rounding leaves would blur γ
    spread = jnp.where(energy == 0, 1, lax.stop_gradient(rss) + offset.sum() + rounding * energy)
    units = feature_norms(stats) / jnp.sqrt(spread)
    count = jnp.where(fixed.count.sum() == 0, 1, stats.count.sum())
    inflation = dot(diagonal(overall.gram[-1]), diagonal(estimates.inverse[-1]))
    own = origin[None] + shifts
    if common:
        apart = jnp.where(column_mask(common, len(ridge)), 0, ridge)
        own = joint_least_squares(_with_ridge(fixed, apart), common).coef
    return Packed(
        table=table,
        copies=_copies(table),
        present=stats.count != 0,
        own=own,
        origin=origin,
        penalties=penalties,
        gram=whole.gram[0],
        units=units,
        rss=rss,
        spread=spread,
        energy=energy,
        inflation=inflation,
        count=count,
        dimensions=counts,
        common=common,
    )


def _copies(table: Float[Array, "sums M"]) -> Copies | None:
    if len(table) < _WIDE or table.size < _LARGE:
        return None
    fixed = lax.stop_gradient(table)
    largest = jnp.abs(fixed).max(1)
    return Copies(table.T, (fixed * ratio(1, largest)[:, None]).astype(jnp.float32), largest)


def _with_ridge(stats: Stats, penalties: Float[Array, " d"]) -> Stats:
    return dataclasses.replace(stats, gram=stats.gram + jnp.diag(penalties)[None])


def _own_fits(gram: Array, moment: Array, penalties: Array) -> tuple[Array, Float[Array, " M"]]:
    """Each group's fit with the ridge, which makes a better seed, and its gain without it."""

    def fit_block(gram: Array, moment: Array, penalties: Array) -> tuple[Array, Array]:
        # As turns of a loop, the two fits compile once, and with no ridge the second is skipped.
        def fit(turn: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            ridge = jnp.where(turn == 0, 0, penalties)[:, None] * identity_like(gram)
            coef, gains = nearly_least_squares(gram + ridge, moment)
            return coef, jnp.where(turn == 0, gains, found[1])

        blank = jnp.zeros_like(moment), jnp.zeros_like(moment[:, 0])
        return loops.fori_loop(0, jnp.where(penalties.any(), 2, 1), fit, blank)

    in_blocks = flat_batch(functools.partial(in_cache, fit_block, block_size(len(penalties))))
    return in_blocks(gram, moment, jnp.broadcast_to(penalties, moment.shape))
