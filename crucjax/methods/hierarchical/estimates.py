"""What a fitted state says: each group's coefficients and their covariance, for new groups too."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.iterate.fixed_point import Stopping, fixed_point
from crucjax.jaxutil.arrays import matmul, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.methods.hierarchical import step
from crucjax.methods.hierarchical.noise import ROWS_FOR_INTERVALS
from crucjax.methods.hierarchical.posterior import (
    Belief,
    Model,
    Posterior,
    Rows,
    believe,
    variance_of,
)
from crucjax.methods.hierarchical.problem import TAIL_FREEDOM, Problem, reduce_groups
from crucjax.methods.hierarchical.state import Kind, Local, State

# Steps that a new group's precision and weight get. Each about halves their error, or better.
_ROUNDS = 40


def _reach(model: Model, rows: Rows) -> tuple[Array, Array]:
    """Each group's L/√w, and what takes θ to the mean of its coefficients, (M, D, p)."""
    n_groups, _, width = rows.groups.rows.shape
    identity = jnp.broadcast_to(
        jnp.eye(width - 1, dtype=rows.target.dtype), (n_groups, width - 1, width - 1)
    )
    factor = model.factor[None] * jnp.exp(-rows.local.log_weight / 2)[:, None, None]
    return factor, model.with_context(identity, rows.groups.context)


def _coefficients(model: Model, rows: Rows, found: Posterior, belief: Belief) -> Array:
    size, width = belief.offset.shape[1], rows.groups.rows.shape[2] - 1
    deviation = matmul(matvec(rows.whitening.loadings.mT, belief.residual), model.factor.T)
    context = matmul(rows.groups.context, _effects(model, found).T)
    own = belief.offset + context + deviation * jnp.exp(-rows.local.log_weight / 2)[:, None]
    return found.mean[None, :width] + jnp.pad(own, ((0, 0), (0, width - size)))


def _effects(model: Model, found: Posterior) -> Float[Array, "d d"]:
    """Γ."""
    size, n_moved = model.moved.shape
    return matmul(
        model.moved, found.mean[len(found.mean) - n_moved * size :].reshape(n_moved, size)
    )


@record
class Estimate:
    """One fitted model. Coefficients are in the model's order and units."""

    state: State
    found: Posterior
    coef: Float[Array, "M D"]
    memberships: Float[Array, "M K"]
    log_evidence: Float[Array, ""]
    of_noise: Float[Array, ""]  # its part that the groups' precisions give


@program()
def evaluate(
    problem: Problem, kind: Kind, state: State, converged: Array, stop: Stopping
) -> Estimate:
    """The model at a fixed point of its step, with the derivative that this implies."""
    state = fixed_point(step.update, (problem, kind), state, converged, stop)

    def read(model: Model, rows: Rows, found: Posterior) -> tuple:
        seen, totals = step.examine(model, rows, found)
        return (seen, _coefficients(model, rows, found, believe(rows, found))), totals

    given = step.model_of(problem, kind, state), problem.groups, state.local
    found, (seen, coef), totals = step.over_groups(*given, read)
    log_evidence = -step.conclude(*given, found, seen, totals)[0].objective
    return Estimate(state, found, coef, seen.memberships, log_evidence, totals.of_noise)


def for_caller(problem: Problem, coef: Float[Array, "n D"]) -> Float[Array, "n D"]:
    """In the caller's order and units. Dependent columns get the minimum norm."""
    coef = coef[:, problem.frame.roles.places] * problem.frame.to_caller[None]
    return coef - matmul(coef, problem.null)


@record
class Moments:
    """Of groups' coefficients under one model, in the model's order and units."""

    coef: Float[Array, "M D"]
    memberships: Float[Array, "M K"]
    covariance: Float[Array, "M D D"] | None
    noise_var: Float[Array, " M"]


def moments(
    problem: Problem, kind: Kind, state: State, new_stats: Stats | None, with_covariance: bool
) -> tuple[Posterior, Moments]:
    """Those of the fitted groups, or of new ones."""
    model, groups, local = step.model_of(problem, kind, state), problem.groups, state.local
    read = functools.partial(_moments, new_stats is not None, with_covariance)
    if new_stats is None:
        return step.over_groups(model, groups, local, read)[:2]
    found = step.posterior_of(model, groups, local)
    groups = reduce_groups(new_stats, problem.frame, True)[0]

    def settle(local: Local, _: None) -> tuple[Local, None]:
        seen = step.read_in_parts(model, found, groups, local, step.examine)[0]
        return seen.local(model.shared.dispersion), None

    zero = jnp.zeros_like(groups.count)
    first = Local(zero, zero, jnp.zeros((len(zero), len(found.proportions)), zero.dtype))
    local = lax.scan(settle, first, length=_ROUNDS)[0]
    return found, step.read_in_parts(model, found, groups, local, read)[0]


def _moments(
    new: bool, with_covariance: bool, model: Model, rows: Rows, found: Posterior
) -> tuple[Moments, None]:
    belief, loadings = believe(rows, found), rows.whitening.loadings
    # The mean of a variance exceeds 1 over the mean of the precision.
    n_own, dispersion = (loadings**2).sum((1, 2)), model.shared.dispersion
    residuals = step.examine(model, rows, found)[0].residuals
    narrowing = 1 + dispersion * residuals.freedom
    own = residuals.infer(dispersion, ROWS_FOR_INTERVALS)[0]
    noisier = jnp.exp(rows.local.log_precision - own) * narrowing / (narrowing - 2 * dispersion)
    wider = (TAIL_FREEDOM + n_own) / (TAIL_FREEDOM + n_own - 2)
    coef, covariance = _coefficients(model, rows, found, belief), None
    if with_covariance:
        covariance = _covariance(model, rows, found, belief, new, noisier, wider)
    return Moments(coef, belief.memberships, covariance, noisier / rows.precision), None


def _covariance(
    model: Model,
    rows: Rows,
    found: Posterior,
    belief: Belief,
    new: bool,
    noisier: Array,
    wider: Array,
) -> Float[Array, "M D D"]:
    """The prior's spread that the rows leave, the noise that they let in, and the error of θ.

    In this form (Joseph's) every term is a square, so a huge Σ costs no digits.
    """
    (factor, reach), size = _reach(model, rows), belief.offset.shape[1]
    gain = matmul(factor, rows.whitening.loadings.mT)
    reach = reach.at[:, :size].add(-matmul(gain, rows.design))
    left = reach[:, :size, :size]
    parts = [
        jnp.sqrt(wider)[:, None, None] * matmul(left, factor),
        jnp.sqrt(noisier)[:, None, None] * matmul(gain, rows.whitening.matrix),
    ]
    root = jnp.concatenate(parts, 2)
    own = matmul(root, root.mT)
    if model.frame.roles.n_moved:
        # Σ covers what the fitted groups' context leaves. A group with less context needs more.
        context, count = model.frame.context, rows.groups.count
        unknown = 1 - context.reliability(count, True) if new else (count == 0)[:, None]
        effects = matmul(left, _effects(model, found)) * unknown[:, None, :]
        own += matmul(matmul(effects, context.covariance), effects.mT)
    return variance_of(reach, found, belief).at[:, :size, :size].add(own)
