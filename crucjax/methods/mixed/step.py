"""The maximum-likelihood iteration for clusters whose members vary.

The centers move by generalized least squares, Σ as `covariance` describes, and the noise as in EM,
or further, with Σ. All three read one E-step. SQUAREM speeds up the rest.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.population import Population
from crucjax.core.stats import Stats, total
from crucjax.iterate import squarem
from crucjax.iterate.fixed_point import Run, Stopping
from crucjax.iterate.squarem import Point
from crucjax.iterate.unrolled import unroll
from crucjax.jaxutil.arrays import diagonal, dot, eps, first_order_only, matmul, matvec, ratio
from crucjax.jaxutil.platforms import by_platform
from crucjax.jaxutil.pytrees import join, record
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import Columns, column_mask, joint_least_squares, keep_columns
from crucjax.methods.mixed import in_blocks
from crucjax.methods.mixed.basis import basis_for
from crucjax.methods.mixed.covariance import (
    Covariance,
    Frame,
    Noise,
    em_change,
    frame,
    move_factor,
    square_factor,
)
from crucjax.methods.mixed.e_step import Groups, outcome, tally
from crucjax.methods.mixed.posterior import group_variances, with_prior
from crucjax.methods.mixed.sqrt_stats import Reduced, reduce
from crucjax.methods.mixture.criteria import Dimensions
from crucjax.methods.mixture.excess_error import Packed, pack
from crucjax.methods.mixture.state import Mixture, at_centers, in_order

# Where no group has rows to spare, Σ can pass through all of them, and the likelihood has no
# maximum. The noise then keeps this share of the variance that Σ explains.
_LEAST_NOISE_SHARE = 0.01


@record
class Variant:
    """Which model to fit. Its fields are arrays, so one compilation serves them all."""

    covariance: Int[Array, ""]
    group_noise: Bool[Array, ""]

    @staticmethod
    def of(covariance: Covariance, group_noise: bool = False) -> "Variant":
        """The variant with these fixed choices."""
        return Variant(*jax.device_put((np.int32(covariance), np.bool_(group_noise))))

    def n_parameters(self, dimensions: Dimensions, n_clusters: Array) -> Int[Array, ""]:
        """The free parameters with this many clusters."""
        rank = dimensions.clustered
        sizes = [jnp.minimum(rank, 1), dimensions.variances, rank * (rank + 1) // 2]
        extra = jnp.stack(sizes)[self.covariance] + self.group_noise.astype(jnp.int32)
        return dimensions.of(n_clusters) + extra


@record
class Problem:
    """One data set, prepared."""

    data: Packed
    rows: Reduced
    blocks: in_blocks.Blocks | None
    gram: Float[Array, "d d"]  # of all rows
    inverse: Float[Array, "d d"]  # of that
    frame: Frame
    null: Float[Array, "d d"]  # projects onto what no row can tell
    noise_dispersion: Float[Array, ""]
    own_noise_var: Float[Array, ""]  # from the groups' own fits


def prepare(stats: Stats, common: Columns, penalties: Array | None = None) -> Problem:
    """All that no step changes."""
    data, whole = pack(stats, common, penalties), total(stats)
    rows = reduce(stats, data.origin)
    # The square root of a singular group has a first derivative only.
    singular = data.present & (rows.rank < rows.has_column.any(0).sum(dtype=stats.dtype))
    rows = dataclasses.replace(rows, target=first_order_only(rows.target, singular[:, None]))
    varies = ~column_mask(common, stats.n_features) & rows.has_column.any(0)
    solved = least_squares(join(whole, keep_columns(whole, varies[None])))
    null, varying_null = solved.null
    fixed = frame(stats, data, varies, varying_null)
    return Problem(
        data,
        rows,
        in_blocks.lay_out(stats, data, rows),
        whole.gram[0],
        solved.inverse[0],
        fixed,
        null,
        *_noise_prior(rows),
    )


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
            factor=factor,
            noise_var=self.mixture.noise_var(data),
            noise_dispersion=jnp.where(variant.group_noise, problem.noise_dispersion, 0),
        )

    def log_ratios(self, problem: Problem) -> Float[Array, " M"]:
        """The logarithm of each group's noise variance over the common one."""
        return 2 / problem.frame.chance * self.noise_offsets

    def outcome(self, problem: Problem, variant: Variant) -> tuple[Array, Array, Array]:
        """The posterior means, (M, d); the memberships, (M, K); and the log-likelihood."""
        population = self.population(problem, variant)
        log_ratios = self.log_ratios(problem)
        coef, memberships, log_likelihood = outcome(problem.rows, population, log_ratios)
        return coef - matmul(coef, problem.null), memberships, log_likelihood

    def with_factor(self, problem: Problem, variant: Variant, factor: Array) -> "State":
        """The same state with this L, in the data's units, or what the form of Σ keeps of it."""
        factor = problem.frame.restrict(variant.covariance, factor)
        return dataclasses.replace(self, scaled_factor=factor * problem.data.units[:, None])

    def in_order(self) -> "State":
        """The same state, with its clusters in canonical order."""
        return dataclasses.replace(self, mixture=in_order(self.mixture))


def start(problem: Problem, variant: Variant, centers: Array, proportions: Array) -> State:
    """A state in which Σ explains all the error that `centers` leave above the groups' own fits."""
    excess = jnp.where((proportions != 0)[:, None], problem.data.excess(centers), jnp.inf)
    return _start(problem, variant, centers, proportions, excess.min(0).sum())


def start_from_sample(problem: Problem, variant: Variant, found: Population) -> State:
    """The model `found` in a sample of the groups, but with no variance that is stuck at 0."""
    excess = found.noise_var * problem.rows.rank.sum() / 100
    state = _start(problem, variant, found.centers, found.proportions, excess)
    both = jnp.hstack([found.factor, state.population(problem, variant).factor])
    noise = jnp.sqrt(found.noise_var * problem.data.count / problem.data.spread)
    state = dataclasses.replace(
        state, mixture=dataclasses.replace(state.mixture, scaled_noise=noise)
    )
    return state.with_factor(problem, variant, square_factor(both[None])[0])


def _start(
    problem: Problem, variant: Variant, centers: Array, proportions: Array, excess: Array
) -> State:
    data, rows = problem.data, problem.rows
    excess = jnp.maximum(excess, data.floor)
    noise_var = (data.rss + (data.rss + excess) / data.count / 2) / (rows.freedom.sum() + 1)
    # Groups that lie very far apart must not drown the noise that their own fits show.
    own = 16 * problem.own_noise_var
    noise_var = jnp.where(own > 0, jnp.minimum(noise_var, own), noise_var)

    n_varying = jnp.maximum(problem.frame.varies.sum(dtype=excess.dtype), 1)
    factor = jnp.sqrt(excess / n_varying / data.spread) * problem.frame.start(variant.covariance)
    noise = jnp.sqrt(jnp.maximum(noise_var * data.count, data.floor) / data.spread)
    clusters = Mixture(centers * data.units[None], proportions, noise)
    return State(clusters, factor, jnp.zeros_like(rows.rss))


def descend(
    problem: Problem, variant: Variant, run: Run[Point[State]], stop: Stopping
) -> Run[Point[State]]:
    """Accelerated steps from `run`. The objective is minus the penalized log-likelihood."""
    step: Callable = functools.partial(_step, problem, variant, rule="newton")
    if problem.blocks is not None:
        plain = dataclasses.replace(problem, blocks=None)
        step = by_platform(step, functools.partial(_step, plain, variant, rule="newton"))
    return squarem.descend(step, run, stop, may_overshoot=True)


def update(params: tuple[Problem, Variant], state: State) -> State:
    """A step with the same fixed points and a cheap derivative, for `fixed_point`."""
    return _step(*params, state, rule="plain")[0].state


def take_steps(
    problem: Problem, variant: Variant, centers: Float[Array, "K d"], n_steps: int
) -> Run[Point[State]]:
    """Steps with exact derivatives, from a Σ as large as the error of an average group's fit."""
    data, varies = problem.data, problem.frame.varies
    clusters = at_centers(data, centers)
    squares = jnp.where(varies, diagonal(problem.gram), 1) / data.n_present
    factor = jnp.diag(jnp.where(varies, jnp.sqrt(clusters.noise_var(data) / squares), 0))
    first = State(clusters, factor, jnp.zeros_like(problem.rows.rss))
    step = functools.partial(_step, problem, variant, rule="em")
    return unroll(step, first.with_factor(problem, variant, factor), n_steps)


def _step(
    problem: Problem, variant: Variant, state: State, *, rule: Literal["newton", "plain", "em"]
) -> tuple[Point[State], Array]:
    data, rows, old = problem.data, problem.rows, state.population(problem, variant)
    frame, form, basis = problem.frame, variant.covariance, basis_for(rows, old)
    log_ratios = state.log_ratios(problem)
    groups: Groups | in_blocks.Groups
    if rule == "newton" and problem.blocks is not None:
        groups, whole = in_blocks.tally(problem.blocks, rows, old, log_ratios, basis)
    else:
        groups, whole = tally(rows, old, log_ratios, basis)
    clusters, errors = whole.clusters, groups.errors
    information, alive = clusters.gram.sum(0), state.mixture.alive
    clusters = with_prior(clusters, data.penalties / old.noise_var, rows.origin, basis)
    shifts = joint_least_squares(clusters, data.common)
    precision = jnp.where(alive[:, None, None], clusters.gram, 0).sum(0)

    rounding, penalty = eps(errors.dtype), data.penalty(old.centers)
    jitter = data.jitter / old.noise_var + (4 * rounding) ** 2 * whole.blur
    scores = groups.scores(shifts.coef, information)
    slope = ((errors.sum() + penalty) / old.noise_var - data.count) / 2
    noise = Noise(slope, data.count, _noise_follows(problem, old), jitter)
    before = matmul(basis.inverse, old.factor)
    if rule == "em":
        turned = em_change(frame, form, before, scores.scatter - information)
        follow, beyond = jnp.zeros_like(rows.origin), jnp.zeros_like(slope)
    else:
        turned, follow, beyond = move_factor(
            frame, form, before, scores, information, precision, noise, rule == "newton"
        )
    factor = frame.restrict(form, old.factor + matmul(basis.matrix, turned))

    noise_var = _noise_var(problem, old, errors, penalty) * jnp.exp(beyond)
    variances = group_variances(dataclasses.replace(old, noise_var=noise_var), errors, rows.count)

    centers = basis.coefficients(shifts.coef + jnp.where(alive[:, None], follow[None], 0))
    centers = rows.origin[None] + jnp.where(
        frame.varies[None], matmul(centers, frame.span), centers
    )
    sizes = jnp.where(data.present.any(), whole.sizes, jnp.abs(old.proportions))
    scaled_noise = jnp.sqrt(noise_var * data.count / data.spread)
    following = State(
        Mixture(centers * data.units[None], sizes / sizes.sum(), scaled_noise),
        factor * data.units[:, None],
        jnp.log(variances / noise_var) * frame.chance / 2,
    )

    # The step's squared length in standard errors, less what rounding can cause, for each
    # coefficient of each group.
    moved = basis.coordinates(centers - old.centers)
    length = dot(moved, matvec(clusters.gram, moved)).sum()
    length += _squared_step(problem, information, before, before + turned)
    length += dot(rows.count, (jnp.log(variances / old.noise_var) - log_ratios) ** 2) / 2
    length -= jitter + shifts.jitter(clusters)
    change = jnp.sqrt(jnp.maximum(length, 0) / jnp.maximum(rows.rank.sum(), 1))
    objective = penalty / (2 * old.noise_var) - whole.log_likelihood
    point = Point(following, objective, 2 * rounding * whole.magnitude, shifts.status)
    return point, change


def _noise_follows(problem: Problem, old: Population) -> Bool[Array, ""]:
    """Whether σ² is shared, well above its floor, and pinned down by rows that Σ cannot fit."""
    data = problem.data
    above = problem.own_noise_var * data.count > 100 * data.floor
    return (old.noise_dispersion == 0) & above & (10 * problem.rows.freedom.sum() > data.count)


def _noise_var(problem: Problem, old: Population, errors: Array, penalty: Array) -> Array:
    """The common variance: a mean in which a group with a variance of its own counts for less."""
    data, rows = problem.data, problem.rows
    weights = 1 / (1 + old.noise_dispersion * errors / old.noise_var)
    noise_var = ratio(dot(weights, errors) + penalty, dot(weights, rows.count))
    # A few groups with no noise at all would otherwise drag it to 0.
    least = jnp.where(old.noise_dispersion > 0, problem.own_noise_var / 4, 0)
    explained = jnp.where(rows.freedom.any(), 0, (old.covariance * problem.gram).sum())
    floor = jnp.maximum(data.floor, _LEAST_NOISE_SHARE * explained)
    return jnp.maximum(jnp.maximum(noise_var, least), floor / data.count)


def _squared_step(problem: Problem, information: Array, old: Array, new: Array) -> Array:
    """How far Σ's factor moved, in standard errors.

    L creeps toward a variance of 0 long after that has ceased to matter. So once its step is under
    a millionth of a standard error, what counts is the change of Σ. A small share of L's step still
    does, because derivatives are off by about as much as L is.
    """
    turned = new - old
    widened = matmul(turned, new.T)
    widened = matmul(information, widened + widened.T)
    of_sigma = (widened * widened.T).sum() * problem.frame.chance**2 / 4
    of_factor = (turned * matmul(information, turned)).sum()
    visible = of_factor > 1e-12 * problem.rows.rank.sum()
    return jnp.where(visible, of_factor, of_sigma + 1e-3 * of_factor)
