"""Singular value thresholding (SVT): the low-rank coefficient matrix within a budget of error.

The problem is that of Cai, Candès and Shen (2010, §3.3.2). The iteration is ADMM in its
Douglas–Rachford form, not their dual ascent: it needs no step size, and covers τ = ∞.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.fit import LinkedFit
from crucjax.core.observations import Data
from crucjax.core.population import Population, noise_var_from, shares_of_groups
from crucjax.core.stats import Stats, feature_norms
from crucjax.core.status import Status, flag, worst
from crucjax.iterate import anderson
from crucjax.iterate.fixed_point import Stopping, begin, fixed_point, iterate, stopping
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import dot, eps, matmul, matvec, ratio
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, select
from crucjax.linalg.lstsq import degrees_of_freedom, least_squares, residual_sse
from crucjax.methods.general.expansion import as_sums
from crucjax.methods.mixed.sqrt_stats import factor_of
from crucjax.methods.svt.ellipsoid import Ellipsoid, ellipsoid, project
from crucjax.methods.svt.threshold import shrink

_MEMORY = 5


@record
class SVTFit(LinkedFit):
    """The result of `svt`.

    Attributes:
        n_steps: The thresholding steps taken.
        rank: The rank of `coef`.
        max_sse: The budget: the one given, or the default.
    """

    n_steps: Int[Array, ""]
    rank: Int[Array, ""]
    max_sse: Float[Array, ""]

    def _population(self, stats: Stats) -> Population:
        # The fitted rows' mean and covariance span just the subspace that the thresholding kept.
        shares, noise_var = shares_of_groups(stats), noise_var_from(stats, self.max_sse)
        mean = matmul(shares[None], self.coef)
        covariance = matmul((self.coef - mean).T, shares[:, None] * (self.coef - mean))
        factor = factor_of(covariance)
        return Population(mean, jnp.ones(1, stats.dtype), factor, noise_var, 0 * noise_var)


def svt(
    stats: Data,
    max_sse: ArrayLike | None = None,
    *,
    tau: ArrayLike = float("inf"),
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
) -> SVTFit:
    """Minimize `‖G‖_* + ‖G‖_F² / 2τ` subject to `Σ SSE_m(g_m) ≤ max_sse` (SVT).

    The nuclear norm depends on the features' units, so standardize them first. Gradients are those
    of the solution, and are NaN if the fit did not converge.

    Args:
        stats: From `summarize`; or from `observe`, whose quadratic expansion is then fitted.
        max_sse: The budget of squared error. By default `σ̂²·Σ n_m`, with σ̂² from the residuals
            and degrees of freedom of `individual`.
        tau: τ, in the coefficients' units. Infinity leaves the nuclear norm alone.
        tol: Stop at this relative change. By default 1e-9, or 1e-5 in float32.
        max_steps: The most steps to take.
    """
    stats, linked = as_sums(stats)
    if max_sse is not None:
        max_sse = checks.setting("max_sse", max_sse, stats.dtype, infinite=True)
    tau = checks.setting("tau", tau, stats.dtype, zero=False, infinite=True)
    return linked(run_svt(stats, max_sse, tau, stopping(tol, max_steps, stats.dtype)))


@record
class _Problem:
    region: Ellipsoid
    tau: Float[Array, ""]
    threshold: Float[Array, ""]  # ADMM's 1/ρ: it sets the speed, and not the solution


@program()
def run_svt(stats: Stats, max_sse: Array | None, tau: Array, stop: Stopping) -> SVTFit:
    """`svt`, with its arguments checked."""
    own = least_squares(stats)
    errors, energy = residual_sse(stats, own), lax.stop_gradient(stats.energy.sum())
    rss = errors.sum()
    if max_sse is None:
        freedom = degrees_of_freedom(stats, own).sum()
        slack = rss * ratio(stats.count.sum() - freedom, freedom)
        max_sse, trouble = rss + slack, flag(freedom == 0, Status.NEEDS_BUDGET)
    else:
        slack = max_sse - rss
        # An ill-conditioned group's error may be overstated, so it cannot rule a budget out.
        least = jnp.where(own.doubtful, 0, errors).sum()
        trouble = flag(max_sse < least - 16 * eps(stats.dtype) * energy, Status.INFEASIBLE)
    # The lower bound keeps the constraint's multiplier finite; above the upper one, G = 0.
    slack = jnp.clip(slack, eps(stats.dtype) ** 1.5 * energy, 2 * energy)
    region = ellipsoid(stats, own, slack)

    point, threshold, n_steps, status = _solve(
        *lax.stop_gradient((region, tau, feature_norms(stats), stop))
    )
    problem = _Problem(region, tau, threshold)
    feasible, coef, rank = _split(problem, fixed_point(_update, problem, point, status == 0, stop))

    # The projection trusts the eigenvalues of each A_m; check it against the sums themselves.
    away = feasible - region.center
    miss = jnp.abs(dot(away, matvec(stats.gram, away)).sum() - slack)
    inexact = (rank > 0) & (miss > 0.01 * slack + 16 * eps(stats.dtype) * energy)
    status = worst(status, trouble, own.status, flag(inexact, Status.ILL_CONDITIONED))
    return SVTFit(coef, status, n_steps, rank, max_sse)


def _split(problem: _Problem, point: Array) -> tuple[Array, Array, Array]:
    """A matrix within the budget, a thresholded one, and its rank. At the solution they agree."""
    feasible = project(problem.region, point)
    low_rank, rank = shrink(2 * feasible - point, problem.threshold)
    return feasible, low_rank / (1 + problem.threshold / problem.tau), rank


def _update(problem: _Problem, point: Array) -> Array:
    feasible, low_rank, _ = _split(problem, point)
    return point + low_rank - feasible


@record
class _State:
    point: Float[Array, "M d"]  # the last one evaluated; it is `feasible` plus the scaled dual
    trial: Float[Array, "M d"]
    threshold: Float[Array, ""]
    memory: anderson.Memory
    residual: Float[Array, ""]
    marks: tuple[Array, Array]  # the primal and the dual when the threshold was last reviewed
    n_steps: Int[Array, ""]
    review_at: Int[Array, ""]


def _solve(region: Ellipsoid, tau: Array, units: Array, stop: Stopping) -> tuple[Array, ...]:
    """The fixed point, its threshold, the number of steps and the status."""
    zero = jnp.zeros_like(region.center)
    size = jnp.linalg.norm(region.center) / jnp.sqrt(zero.shape[1])
    threshold = 1 / (10 / jnp.where(size == 0, 1, size) + 1 / tau)
    memory = anderson.forget(zero.ravel(), _MEMORY)
    infinite = jnp.full_like(size, jnp.inf)
    state = _State(
        zero, zero, threshold, memory, infinite, (zero, zero), jnp.int32(0), jnp.int32(5)
    )
    run = iterate(functools.partial(_step, region, tau, units), begin(state, zero.dtype), stop)
    return run.state.point, run.state.threshold, run.n_steps, run.status(stop)


def _step(region: Ellipsoid, tau: Array, units: Array, state: _State) -> tuple[_State, Array]:
    point, norm = state.trial, jnp.linalg.norm
    feasible, low_rank, rank = _split(_Problem(region, tau, state.threshold), point)
    residual = low_rank - feasible
    # The second measure is for large features, whose small coefficients the first cannot see.
    change = jnp.maximum(
        ratio(norm(residual), norm(feasible)),
        ratio(norm(residual * units[None]), norm(feasible * units[None])),
    )
    # If the solution is 0, rounding in the projection would look like a large relative change.
    rounding = 16 * eps(point.dtype) * norm(region.center * units[None])
    change = jnp.where((rank == 0) & (norm(feasible * units[None]) <= rounding), 0, change)

    trial, memory = anderson.extrapolate(state.memory, (point + residual).ravel(), residual.ravel())
    # A plain step never lets the residual grow. If a mixed one did, take the plain one instead.
    worse = (state.memory.n_seen > 1) & (norm(residual) > state.residual)
    trial = jnp.where(worse, state.memory.image, trial).reshape(point.shape)
    memory = dataclasses.replace(memory, n_seen=jnp.where(worse, 0, memory.n_seen))
    following = dataclasses.replace(
        state,
        point=point,
        trial=trial,
        memory=memory,
        residual=norm(residual),
        n_steps=state.n_steps + 1,
    )
    due = (state.n_steps >= state.review_at) & ~worse
    return select(due, _review(following, feasible, point - feasible), following), change


def _review(state: _State, primal: Array, dual: Array) -> _State:
    """Scale the threshold so that the primal and the scaled dual travel about equally far.

    Reviews grow rarer, since ADMM converges for any threshold that stays put.
    """
    primal_path = jnp.linalg.norm(primal - state.marks[0])
    dual_path = jnp.linalg.norm(dual - state.marks[1])
    factor = jnp.clip(jnp.sqrt(primal_path / dual_path), 0.1, 10)
    rescale = (factor < 0.7) | (factor > 1.4)
    factor = jnp.where(rescale, factor, 1)
    point = primal + factor * dual
    return dataclasses.replace(
        state,
        point=point,
        trial=jnp.where(rescale, point, state.trial),
        threshold=factor * state.threshold,
        memory=dataclasses.replace(state.memory, n_seen=jnp.where(rescale, 0, state.memory.n_seen)),
        marks=(primal, factor * dual),
        review_at=state.n_steps + 8 + state.n_steps // 5,
    )
