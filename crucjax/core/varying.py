"""The maximum-likelihood iteration for clusters whose members vary.

The centers move by generalized least squares. Σ's factor is multiplied by a function of two
matrices that the likelihood's gradient compares, so a variance that belongs at 0 gets there
geometrically, where plain EM crawls. SQUAREM speeds up the rest.
"""

import dataclasses
import enum
import functools

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from crucjax.core import squarem
from crucjax.core.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.core.batching import one_at_a_time
from crucjax.core.criteria import Dimensions
from crucjax.core.driver import Run, Stopping
from crucjax.core.mixture import Mixture, group_shares, in_order
from crucjax.core.packed import Packed, pack
from crucjax.core.partial import Columns, column_mask
from crucjax.core.population import (
    Belief,
    Population,
    believe,
    expected_errors,
    fit_centers,
    group_variances,
)
from crucjax.core.pytrees import record
from crucjax.core.reduced import Reduced, reduce
from crucjax.core.solve import least_squares
from crucjax.core.squarem import Point
from crucjax.core.stats import Stats, feature_norms, total

_LEAST_NOISE_SHARE = 0.01


class Covariance(enum.IntEnum):
    """The forms of Σ."""

    NONE = 0
    SCALAR = 1
    DIAGONAL = 2
    FULL = 3


@record
class Variant:
    """Which model to fit. Its fields are arrays, so one compilation serves them all."""

    covariance: Int[Array, ""]
    group_noise: Bool[Array, ""]

    @staticmethod
    def of(covariance: Covariance, group_noise: bool = False) -> "Variant":
        """The variant with these fixed choices."""
        return Variant(jnp.int32(covariance), jnp.array(group_noise))

    def n_parameters(self, dimensions: Dimensions, n_clusters: Array) -> Int[Array, ""]:
        """The free parameters with this many clusters."""
        rank = dimensions.clustered
        sizes = [0 * rank, jnp.minimum(rank, 1), dimensions.variances, rank * (rank + 1) // 2]
        extra = jnp.stack(sizes)[self.covariance] + self.group_noise.astype(jnp.int32)
        return dimensions.of(n_clusters) + extra


@record
class Problem:
    """One data set, prepared."""

    data: Packed
    rows: Reduced
    gram: Float[Array, "d d"]  # of all rows
    varies: Bool[Array, " d"]
    scalar_shape: Float[Array, " d"]  # a scalar Σ is a multiple of this diagonal, squared
    first_factor: Float[Array, "d d"]  # of the inverse of all rows' scaled Gram matrix
    null: Float[Array, "d d"]  # projects onto what no row can tell
    noise_dispersion: Float[Array, ""]
    own_noise_var: Float[Array, ""]  # from the groups' own fits


def prepare(stats: Stats, common: Columns, *, standardized: bool = False) -> Problem:
    """With `standardized`, a scalar Σ is scalar for features scaled to one root mean square."""
    data, whole = pack(stats, common), total(stats)
    rows = reduce(stats, data.origin)
    varies = ~column_mask(common, stats.n_features) & rows.has_column.any(0)
    squares = jnp.where(varies, diagonal(whole.gram)[0], 1)
    shape = jnp.where(varies, lax.rsqrt(squares) if standardized else jnp.ones_like(squares), 0)
    scale = jnp.where(varies, 1 / feature_norms(stats), 0)
    first_factor = _inverse_root(lax.stop_gradient(whole.gram) * jnp.outer(scale, scale)[None])[0]
    null = least_squares(whole).null[0]
    return Problem(
        data, rows, whole.gram[0], varies, shape, first_factor, null, *_noise_prior(rows)
    )


@one_at_a_time
def _inverse_root(correlations: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A factor of the inverse, roughly: it only starts the iteration."""
    identity = identity_like(correlations)
    factor = lax.linalg.cholesky(correlations + eps(identity.dtype) ** 0.5 * identity)
    return solve_triangular(factor, identity, lower=True).T


def _noise_prior(rows: Reduced) -> tuple[Array, Array]:
    """1/ν and the mean noise variance, from two moments of the groups' own residual variances.

    On f degrees of freedom `E[rss²] = f(f + 2)·E[σ⁴]`, and an inverse Gamma has a squared
    coefficient of variation of `2/(ν − 4)`.
    """
    freedom = rows.freedom
    weights = freedom / (freedom + 4)
    weights = ratio(weights, weights.sum())
    variances = ratio(rows.rss, freedom)
    mean = dot(weights, variances)
    variation = jnp.maximum(
        dot(weights, ratio(variances, mean) ** 2 * freedom / (freedom + 2)) - 1, 0
    )
    return variation / (4 * variation + 2), mean


@record
class State:
    """Dimensionless, like `Mixture`."""

    mixture: Mixture
    scaled_factor: Float[Array, "d d"]  # L, with Σ = LLᵀ
    noise_offsets: Float[Array, " M"]  # log(σ_m/σ), over √M to weigh as one parameter

    def population(self, problem: Problem, variant: Variant) -> Population:
        """The model, in the data's units."""
        data, factor = problem.data, self.scaled_factor / problem.data.units[:, None]
        return Population(
            centers=self.mixture.centers(data),
            proportions=self.mixture.proportions,
            covariance=matmul(factor, factor.T),
            noise_var=self.mixture.noise_var(data),
            noise_dispersion=jnp.where(variant.group_noise, problem.noise_dispersion, 0),
        )

    def belief(self, problem: Problem, variant: Variant) -> Belief:
        """The E-step."""
        population = self.population(problem, variant)
        ratios = jnp.exp(2 * len(self.noise_offsets) ** 0.5 * self.noise_offsets)
        belief = believe(problem.rows, population, population.noise_var * ratios)
        return dataclasses.replace(belief, coef=belief.coef - matmul(belief.coef, problem.null))

    def in_order(self) -> "State":
        """The same state, with its clusters in canonical order."""
        return dataclasses.replace(self, mixture=in_order(self.mixture))


def start(problem: Problem, variant: Variant, centers: Array, proportions: Array) -> State:
    """A state in which Σ explains all the error that `centers` leave above the groups' own fits."""
    data, rows = problem.data, problem.rows
    excess = jnp.where((proportions != 0)[:, None], data.excess(centers), jnp.inf).min(0).sum()
    excess = jnp.maximum(excess, data.floor)
    noise_var = (data.rss + (data.rss + excess) / data.count / 2) / (rows.freedom.sum() + 1)
    noise_var = jnp.where(
        variant.covariance == Covariance.NONE, (data.rss + excess) / data.count, noise_var
    )

    share = jnp.sqrt(
        excess / jnp.maximum(problem.varies.sum(), 1).astype(excess.dtype) / data.spread
    )
    scalar = problem.scalar_shape * data.units
    forms = [
        jnp.zeros_like(problem.first_factor),
        jnp.diag(ratio(scalar, scalar.max())),
        jnp.diag(problem.varies.astype(excess.dtype)),
        jnp.where(problem.varies[:, None], problem.first_factor, 0),
    ]
    noise = jnp.sqrt(jnp.maximum(noise_var * data.count, data.floor) / data.spread)
    clusters = Mixture(centers * data.units[None], proportions, noise)
    return State(clusters, share * jnp.stack(forms)[variant.covariance], jnp.zeros_like(rows.rss))


def descend(
    problem: Problem, variant: Variant, run: Run[Point[State]], stop: Stopping
) -> Run[Point[State]]:
    """Accelerated steps from `run`. The objective is minus the log-likelihood."""
    return squarem.descend(functools.partial(_step, problem, variant), run, stop)


def update(params: tuple[Problem, Variant], state: State) -> State:
    """One step, for `fixed_point`."""
    return _step(*params, state)[0].state


def _step(problem: Problem, variant: Variant, state: State) -> tuple[Point[State], Array]:
    data, rows = problem.data, problem.rows
    old, belief = state.population(problem, variant), state.belief(problem, variant)
    shifts, clusters = fit_centers(rows, belief, data.common)
    errors, scatter = expected_errors(rows, belief, shifts.coef)

    units = data.units[:, None] * data.units[None]
    information = belief.marginal.stats.gram.sum(0) / units
    factor = _move_factor(problem, variant, state.scaled_factor, information, scatter / units)

    # The common variance is a mean in which a group with a variance of its own counts for less.
    weights = 1 / (1 + old.noise_dispersion * errors / old.noise_var)
    noise_var = ratio(dot(weights, errors), dot(weights, rows.count))
    # A few groups with no noise at all would otherwise drag it to 0.
    least = jnp.where(old.noise_dispersion > 0, problem.own_noise_var / 4, 0)
    # Where no group has rows to spare, Σ can pass through all of them, and the likelihood has no
    # maximum. The noise then keeps a share of the variance that Σ explains.
    explained = jnp.where(rows.freedom.any(), 0, (old.covariance * problem.gram).sum())
    floor = jnp.maximum(data.floor, _LEAST_NOISE_SHARE * explained)
    noise_var = jnp.maximum(jnp.maximum(noise_var, least), floor / data.count)
    variances = group_variances(dataclasses.replace(old, noise_var=noise_var), errors, rows.count)

    centers, shares = rows.origin[None] + shifts.coef, group_shares(data, belief.memberships)
    following = State(
        Mixture(centers * data.units[None], shares, jnp.sqrt(noise_var * data.count / data.spread)),
        factor,
        jnp.log(variances / noise_var) / (2 * len(errors) ** 0.5),
    )

    # The step's squared length in standard errors, less what rounding can cause, for each
    # coefficient of each group.
    moved, turned = centers - old.centers, factor - state.scaled_factor
    length = dot(moved, matvec(clusters.gram, moved)).sum()
    # L creeps toward a variance of 0 long after that has ceased to matter. So once its step is
    # under a millionth of a standard error, what counts is the change of Σ.
    widened = matmul(turned, factor.T)
    widened = matmul(information, widened + widened.T)
    of_sigma = (widened * widened.T).sum() / jnp.maximum(
        4 * data.present.sum(dtype=length.dtype), 1
    )
    of_factor = (turned * matmul(information, turned)).sum()
    length += jnp.where(of_factor > 1e-12 * rows.rank.sum(), of_factor, of_sigma + 1e-6 * of_factor)
    length += dot(rows.count, jnp.log(variances / belief.variances) ** 2) / 2
    rounding = eps(length.dtype)
    blur = (4 * rounding * belief.marginal.conditioning) ** 2
    length -= data.jitter / noise_var + shifts.jitter(clusters) + dot(rows.rank, blur)
    change = jnp.sqrt(jnp.maximum(length, 0) / jnp.maximum(rows.rank.sum(), 1))
    size = (
        belief.marginal.stats.energy
        + belief.marginal.conditioning
        + jnp.abs(belief.marginal.constant)
    )
    return Point(
        following, -belief.log_likelihood, 2 * rounding * size.sum(), shifts.status
    ), change


def _move_factor(
    problem: Problem, variant: Variant, factor: Array, information: Array, scatter: Array
) -> Float[Array, "d d"]:
    """Multiply L by `(3P + Q)⁻¹(P + 3Q)`, a bounded stand-in for `√(Q/P)`.

    P is the `information` and Q the `scatter`; the likelihood is stationary where `QL = PL`. Each
    form of Σ is rebuilt from its own parameters, so that the step has no neutral direction.
    """
    kept = problem.varies[:, None] & problem.varies[None]
    above = jnp.where(kept, information + 3 * scatter, 0)
    below = jnp.where(kept, 3 * information + (scatter + scatter.T) / 2, 0)
    zero = jnp.zeros_like(factor[:1])
    inverse = least_squares(Stats(below[None], zero, zero[:, 0], zero[:, 0] + jnp.inf)).inverse[0]
    full = matmul(inverse, matmul(above, factor))

    shape = problem.scalar_shape * problem.data.units
    shape = ratio(shape, lax.stop_gradient(shape).max())
    above, below, sizes = diagonal(above), diagonal(below), diagonal(factor)
    scalar = ratio(dot(sizes, shape), dot(shape, shape)) * shape
    scalar *= ratio(dot(above, shape**2), dot(below, shape**2))
    forms = [jnp.zeros_like(factor), jnp.diag(scalar), jnp.diag(sizes * ratio(above, below)), full]
    return jnp.stack(forms)[variant.covariance]
