"""The mean and covariance of groups' coefficients under one fitted model, for new groups too."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import matmul
from crucjax.jaxutil.pytrees import record
from crucjax.methods.hierarchical.descent import read_groups
from crucjax.methods.hierarchical.noise import ROWS_FOR_INTERVALS
from crucjax.methods.hierarchical.posterior import (
    Belief,
    Model,
    Posterior,
    Rows,
    believe,
    context_effects,
    variance_of,
)
from crucjax.methods.hierarchical.problem import TAIL_FREEDOM, Groups
from crucjax.methods.hierarchical.state import Local
from crucjax.methods.hierarchical.step import examine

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


@record
class Moments:
    """Of groups' coefficients under one model, in the model's order and units."""

    coef: Float[Array, "M D"]
    memberships: Float[Array, "M K"]
    covariance: Float[Array, "M D D"] | None
    noise_var: Float[Array, " M"]


def moments(
    model: Model, found: Posterior, groups: Groups, local: Local | None, with_covariance: bool
) -> Moments:
    """Those of the fitted groups, given their `local` values; or with None, of new groups."""
    read = functools.partial(_moments, local is None, with_covariance)

    def settle(local: Local, _: None) -> tuple[Local, None]:
        seen = read_groups(model, found, groups, local, examine)[0]
        return seen.local(model.shared.dispersion), None

    if local is None:
        zero = jnp.zeros_like(groups.count)
        first = Local(zero, zero, jnp.zeros((len(zero), len(found.proportions)), zero.dtype))
        local = loops.scan(settle, first, length=_ROUNDS)[0]
    return read_groups(model, found, groups, local, read)[0]


def _moments(
    new: bool, with_covariance: bool, model: Model, rows: Rows, found: Posterior
) -> tuple[Moments, None]:
    belief, loadings = believe(rows, found), rows.whitening.loadings
    # The mean of a variance exceeds 1 over the mean of the precision.
    n_own, dispersion = (loadings**2).sum((1, 2)), model.shared.dispersion
    seen = examine(model, rows, found)[0]
    narrowing = 1 + dispersion * seen.residuals.freedom
    own = seen.residuals.infer(dispersion, ROWS_FOR_INTERVALS)[0]
    noisier = jnp.exp(rows.local.log_precision - own) * narrowing / (narrowing - 2 * dispersion)
    wider = (TAIL_FREEDOM + n_own) / (TAIL_FREEDOM + n_own - 2)
    covariance = None
    if with_covariance:
        covariance = _covariance(model, rows, found, belief, new, noisier, wider)
    return Moments(seen.coef, belief.memberships, covariance, noisier / rows.precision), None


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
        effects = matmul(left, context_effects(model, found)) * unknown[:, None, :]
        own += matmul(matmul(effects, context.covariance), effects.mT)
    return variance_of(reach, found, belief).at[:, :size, :size].add(own)
