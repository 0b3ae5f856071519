"""One data set, in the model's own units and form."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.batching import in_parts_if_huge
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.jaxutil.stages import at_most, room_for
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import Columns, check_columns
from crucjax.linalg.square_root import square_root
from crucjax.methods.hierarchical.context import Context, measure_context

# The degrees of freedom of the members' tails. The groups' variances get no heavier tails either.
TAIL_FREEDOM = 6
# Up to this many varying columns, context moves each coefficient; above, only the intercept.
_FULL_CONTEXT = 9
# Above this many it moves none, and a step costs enough that arrays are cut to what they hold.
_WIDE = 32


@dataclasses.dataclass(frozen=True)
class Roles:
    """What each column does. The model puts those that vary first, and then the shared ones."""

    n_features: int
    common: Columns
    penalized: tuple[Columns, ...]
    has_context: bool = True

    @property
    def shared(self) -> Columns:
        return sum(self.penalized, self.common)

    @property
    def n_varying(self) -> int:
        """d. Where no column varies, one of zeros stands in."""
        return max(self.n_features - len(self.shared), 1)

    @property
    def order(self) -> np.ndarray:
        varying = [column for column in range(self.n_features) if column not in self.shared]
        return np.array([*(varying or [0]), *self.shared])

    @property
    def places(self) -> np.ndarray:
        """Where each of the caller's columns is in `order`."""
        found = {column: place for place, column in enumerate(self.order)}
        return np.array([found[column] for column in range(self.n_features)])

    @property
    def blocks(self) -> np.ndarray:
        """In `order`, each column's penalized block, from 1; or 0."""
        sizes = [self.n_varying + len(self.common), *map(len, self.penalized)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def is_wide(self) -> bool:
        return self.n_varying > _WIDE

    @property
    def n_moved(self) -> int:
        """How many coefficients the context moves."""
        if self.is_wide or not self.has_context:
            return 0
        return self.n_varying if self.n_varying <= _FULL_CONTEXT else 1


def check_roles(n_features: int, common: Any, penalized: Any) -> Roles:
    """The caller's options, checked."""
    if not np.iterable(penalized) or not all(np.ndim(b) == 1 and len(b) for b in penalized):
        raise TypeError(
            f"penalized must hold blocks of columns, such as [[3, 4], [5, 6]], but got {penalized}."
        )
    blocks = tuple(check_columns("penalized", block, n_features) for block in penalized)
    roles = Roles(n_features, check_columns("common", common, n_features), blocks)
    if twice := [column for column in roles.shared if roles.shared.count(column) > 1]:
        raise ValueError(f"Column {twice[0]} is named twice in common and penalized.")
    return roles


@record
class Groups:
    """Each group's rows, reduced. The columns are in `Roles.order`, and then comes the target."""

    rows: Float[Array, "M r D+1"]  # those that the varying columns reach
    rest: Float[Array, "M shared+1 shared+1"]  # the products of what they leave
    count: Float[Array, " M"]
    rank: Float[Array, " M"]
    context: Float[Array, "M d"]


@record
class Frame:
    """What a data set fixes, for itself and for new groups."""

    roles: Roles = dataclasses.field(metadata={"static": True})
    factors: Float[Array, " D+1"]  # to the model's units; 0 for a column of zeros
    intercept: Bool[Array, " D"]
    context: Context

    @property
    def used(self) -> Bool[Array, " d"]:
        """The varying columns that are not all zero."""
        return self.factors[: self.roles.n_varying] != 0

    @property
    def to_caller(self) -> Float[Array, " D"]:
        """What turns coefficients, in the caller's order, into the caller's units."""
        return self.factors[self.roles.places] / self.factors[-1]


@record
class Scales:
    """Rough sizes, in the model's units, that the priors and the start are measured by."""

    signal: Float[Array, ""]  # the variance of the target
    spread: Float[Array, ""]  # of one coefficient of the groups' own fits, with their noise
    noise_var: Float[Array, ""]


@record
class Problem:
    """One data set, prepared."""

    groups: Groups
    frame: Frame
    scales: Scales
    log_precision: Float[Array, " M"]  # a first guess, relative to the typical group's
    distance: Float[Array, " M"]  # by how much one fit for all misses each group
    null: Float[Array, "D D"]  # projects the caller's coefficients onto what no row can tell
    highest_rank: Int[Array, ""]
    n_contexts: Int[Array, ""]
    status: Int[Array, ""]

    def for_caller(self, coef: Float[Array, "n D"]) -> Float[Array, "n D"]:
        """In the caller's order and units. Dependent columns get the minimum norm."""
        coef = coef[:, self.frame.roles.places] * self.frame.to_caller[None]
        return coef - matmul(coef, self.null)


def prepare(stats: Stats, roles: Roles) -> Problem:
    """Outside `jit`, it drops what is seen to be zero: context, and a wide table's spare rows."""
    problem = _prepare(stats, roles)
    if not at_most(problem.n_contexts, 1):
        frame = dataclasses.replace(
            problem.frame, roles=dataclasses.replace(roles, has_context=False)
        )
        problem = dataclasses.replace(problem, frame=frame)
    n_rows = room_for(problem.highest_rank, roles.n_varying) if roles.is_wide else roles.n_varying
    if n_rows == roles.n_varying:
        return problem
    return dataclasses.replace(problem, groups=_shorten(problem.groups, n_rows))


@program("n_rows")
def _shorten(groups: Groups, n_rows: int) -> Groups:
    sizes = (groups.rows[:, :, : groups.rows.shape[1]] ** 2).sum(2)
    longest = lax.top_k(sizes, n_rows)[1]
    return dataclasses.replace(groups, rows=jnp.take_along_axis(groups.rows, longest[..., None], 1))


@program("roles")
def _prepare(stats: Stats, roles: Roles) -> Problem:
    frame = _frame(stats, roles)
    (groups, noisy), unit = reduce_groups(stats, frame, False), frame.factors[-1] ** 2
    count, rss = stats.count, groups.rest[:, -1, -1]

    freedom = jnp.where(noisy, jnp.maximum(count - groups.rank, 0), 0)
    own_noise = _geometric_mean(ratio(rss, freedom), freedom / (freedom + 2))
    precision = (TAIL_FREEDOM + freedom) / (
        TAIL_FREEDOM + jnp.where(freedom > 0, rss / own_noise, 0)
    )
    weights = bounded_weights(groups, precision)
    leaves = stats.gram, stats.moment, stats.energy, count
    pooled = Stats(
        *(matmul(weights, a.reshape(len(a), -1)).reshape(1, *a.shape[1:]) for a in leaves)
    )
    overall = least_squares(pooled)

    coef = ratio(overall.coef[0], frame.to_caller)[roles.order]
    distance = (matvec(groups.rows, jnp.append(coef, -1)[None]) ** 2).sum(1)
    least = eps(stats.dtype) * (unit * pooled.energy[0] + pooled.count[0]) + (count.sum() == 0)
    excess = dot(weights, distance) + least
    squares = (diagonal(pooled.gram[0]) * frame.factors[roles.places] ** 2)[roles.order]
    level = (pooled.moment[0] * frame.factors[roles.places])[roles.order] * frame.factors[-1]
    explained = jnp.where(frame.intercept, ratio(level**2, squares), 0).sum()
    n_rows = jnp.where(count.sum() == 0, 1, pooled.count[0])
    reach = jnp.where(frame.used, squares[: roles.n_varying], 0).sum()
    scales = Scales(
        signal=(jnp.maximum(unit * pooled.energy[0] - explained, 0) + least) / n_rows,
        spread=excess / jnp.where(reach == 0, n_rows, reach),
        noise_var=jnp.where(freedom.sum() >= 1, own_noise, excess / n_rows / 2),
    )
    broken = ~jnp.isfinite(pooled.energy[0] + pooled.gram.sum() + pooled.moment.sum())
    scales = dataclasses.replace(scales, noise_var=jnp.where(broken, jnp.nan, scales.noise_var))
    lost = _lost_moments(*lax.stop_gradient((stats, frame, groups)))
    # By how many squared standard errors those would move one fit for all groups.
    moved = dot(weights, dot(lost, matmul(lost, overall.inverse[0]))) * unit / scales.noise_var
    status = worst(
        overall.status, flag(moved > 2e-4, Status.ILL_CONDITIONED), flag(broken, Status.NOT_FINITE)
    )
    n_contexts = (frame.context.unit != 0).sum(dtype=jnp.int32)
    highest = groups.rank.max().astype(jnp.int32)
    return Problem(
        groups,
        frame,
        scales,
        jnp.log(precision),
        distance,
        overall.null[0],
        highest,
        n_contexts,
        status,
    )


def _lost_moments(stats: Stats, frame: Frame, groups: Groups) -> Float[Array, "M D"]:
    """The part of `Xᵀy` that nearly collinear groups lost with a rank, in the caller's terms."""
    roles, rows, squares = frame.roles, groups.rows, diagonal(stats.gram)
    kept = matvec(rows.mT[:, :-1], rows[..., -1])[:, roles.places]
    kept = ratio(kept, frame.factors[None, roles.places] * frame.factors[-1])
    varies = (roles.places < roles.n_varying)[None] & (squares != 0)
    lost = jnp.where(varies, stats.moment - kept, 0)
    real = (lost**2 > (64 * eps(lost.dtype)) ** 2 * squares * stats.energy[:, None]).any(1)
    cut = groups.rank < jnp.minimum(stats.count, varies.sum(1, dtype=lost.dtype))
    return jnp.where((real & cut)[:, None], lost, 0)


def bounded_weights(groups: Groups, precision: Array) -> Float[Array, " M"]:
    """Weights under which no group sets a scale by being very loud, quiet, large or far out."""
    reach = (groups.rows[..., : groups.context.shape[1]] ** 2).sum((1, 2))
    reach = jnp.where(groups.rank == 0, 0, reach)
    typical = _geometric_mean(reach, jnp.ones_like(reach))
    return precision / (1 + precision) / (1 + reach / (4 * typical))


def _geometric_mean(values: Array, weights: Array) -> Array:
    """Of the positive values along the first axis; 1 if there is none."""
    weights = jnp.where(values > 0, weights, 0)
    logs = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.exp(ratio((weights * logs).sum(0), weights.sum(0)))


def _frame(stats: Stats, roles: Roles) -> Frame:
    count, size = stats.count[:, None], roles.n_varying
    squares = diagonal(stats.gram)[:, roles.order]
    if len(roles.order) > roles.n_features:
        squares = squares.at[:, 0].set(0)

    # A column is taken for the intercept if its mean square is the same in all groups.
    fixed, rounding = lax.stop_gradient(squares), eps(stats.dtype) ** 0.6
    overall = ratio(fixed.sum(0), count.sum())
    even = (jnp.abs(fixed - count * overall[None]) <= rounding * fixed).all(0) & (overall > 0)
    merit = jnp.where(even & (roles.blocks == 0), 1 + (jnp.abs(overall - 1) < rounding), 0)
    intercept = (jnp.arange(len(merit)) == merit.argmax()) & (merit > 0)

    # A typical group's mean square, which one wild cell cannot set. A block keeps its proportions.
    together = (roles.blocks[:, None] == roles.blocks[None]) & (roles.blocks[None] > 0)
    together = (together | np.eye(len(together), dtype=bool)).astype(stats.dtype)
    sizes = ratio(matmul(squares, together) if roles.penalized else squares, count)
    share = ratio((sizes > 0).sum(0, dtype=stats.dtype), (count > 0).sum(dtype=stats.dtype))
    typical = _geometric_mean(sizes, jnp.ones_like(count)) * jnp.where(share == 0, 1, share)
    target = _geometric_mean(ratio(stats.energy, stats.count), jnp.ones_like(stats.count))
    factors = jnp.where(overall != 0, lax.rsqrt(typical), 0)
    factors = jnp.append(factors, lax.rsqrt(lax.stop_gradient(target)))

    means = _means(stats, roles, factors, intercept)
    squares = squares[:, :size] * factors[None, :size] ** 2
    return Frame(
        roles, factors, intercept, measure_context(intercept[:size], means, squares, count[:, 0])
    )


def _means(stats: Stats, roles: Roles, factors: Array, intercept: Array) -> Float[Array, "M d"]:
    varying, place = roles.order[: roles.n_varying], intercept.argmax()
    sums = stats.gram[:, jnp.asarray(roles.order)[place]][:, varying]
    return ratio(sums * factors[None, : len(varying)] * factors[place], stats.count[:, None])


def reduce_groups(stats: Stats, frame: Frame, new: bool) -> tuple[Groups, Array]:
    """The rows of `new` groups, or of those that made the frame; and which have any residual."""
    rows, rest, rank, noisy = in_parts_if_huge(functools.partial(_reduce, frame), stats)
    means = _means(stats, frame.roles, frame.factors, frame.intercept)
    # Beside groups with noise, a perfect fit (all zeros, say) is no sign of infinite precision.
    count = jnp.where(
        noisy | ~noisy.any() | (rank == 0), stats.count, jnp.minimum(stats.count, rank)
    )
    return Groups(rows, rest, count, rank, frame.context.of(means, stats.count, new)), noisy


def _reduce(frame: Frame, stats: Stats) -> tuple[Array, ...]:
    order, size, rounding = frame.roles.order, frame.roles.n_varying, eps(stats.dtype)
    gram, moment = stats.gram, stats.moment
    if frame.roles.shared:
        gram, moment = gram[:, order][:, :, order], moment[:, order]
    last = jnp.concatenate([moment, stats.energy[:, None]], 1)
    products = jnp.concatenate([jnp.concatenate([gram, moment[..., None]], 2), last[:, None]], 1)
    products = products * frame.factors[None, :, None] * frame.factors[None, None, :]

    squares = diagonal(products)
    norms = jnp.sqrt(jnp.where(squares[:, :size] == 0, 1, squares[:, :size]))
    found = square_root(products[:, :size, :size], products[:, :size, size:], norms)
    rest = products[:, size:, size:] - matmul(found.targets.mT, found.targets)
    # No sum of squares may fall below its own rounding, or a perfect fit would have no noise.
    least = 4 * rounding * (squares[:, size:] + found.sizes + stats.count[:, None] / 1000)
    lift = least + lax.stop_gradient(jnp.maximum(-diagonal(rest), 0))
    lift = lift.at[:, -1].set(jnp.maximum(least - diagonal(rest), 0)[:, -1])
    rest += lift[:, None, :] * identity_like(rest)
    # In float32, noise alone gives a nearly collinear group coefficients so large that a wide
    # margin over their rounding would take it for a perfect fit.
    margin = 16 * least[:, -1]
    if stats.dtype == jnp.float32:
        margin -= 14 * 4 * rounding * found.sizes[:, -1]
    return (
        jnp.concatenate([found.root, found.targets], 2),
        rest,
        found.rank,
        rest[:, -1, -1] > margin,
    )
