"""The normal posterior of every coefficient, given the memberships and the scales.

The members' deviations are integrated out by whitening each group's rows, and the clusters' offsets
by eliminating one cluster at a time. What is left is θ: the mean, the shared columns' coefficients
and Γ, in that order.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import invert
from crucjax.linalg.whiten import Whitening, whiten
from crucjax.methods.hierarchical.problem import Frame, Groups, Roles, Scales
from crucjax.methods.hierarchical.state import FIRST_PENALIZED, MEAN, Kind, Local, Shared
from crucjax.methods.mixture.state import posterior as bayes_rule

# A cluster with less than this many groups is dropped.
_LEAST_SIZE = 0.1


@record
class Model:
    """All that is the same for every group."""

    frame: Frame
    scales: Scales
    kind: Kind
    shared: Shared

    @property
    def factor(self) -> Float[Array, "d d"]:
        """L; zero if members are exact copies."""
        return jnp.where(self.kind.varies & self.frame.used[:, None], self.shared.factor, 0)

    @property
    def moved(self) -> Float[Array, "d moved"]:
        """Picks the coefficients that context moves."""
        roles, intercept = self.frame.roles, self.frame.context.intercept
        every = roles.n_moved == roles.n_varying
        picks = jnp.eye(len(intercept), dtype=bool) if every else intercept[:, None]
        return (picks[:, : roles.n_moved] & self.kind.varies).astype(self.frame.factors.dtype)

    def with_context(self, columns: Float[Array, "M n D"], context: Array) -> Array:
        """These columns, and then those for Γ."""
        moved = matmul(columns[..., : context.shape[1]], self.moved)
        products = moved[..., None] * context[:, None, None, :]
        return jnp.concatenate([columns, products.reshape(*columns.shape[:2], -1)], 2)

    @property
    def priors(self) -> Float[Array, "priors p"]:
        """Marks the entries of θ that each prior holds. The intercept's is flat, and in none."""
        frame, roles = self.frame, self.frame.roles
        learned = (frame.factors[:-1] != 0) & ~frame.intercept
        own = np.where(roles.blocks == 0, MEAN, FIRST_PENALIZED - 1 + roles.blocks)
        slopes = ~frame.context.intercept[: roles.n_moved] & (roles.n_moved > 1)
        owners = jnp.append(jnp.where(learned, own, -1), jnp.repeat(1 + slopes, roles.n_varying))
        numbers = jnp.arange(len(self.shared.log_priors))
        return (numbers[:, None] == owners[None]).astype(frame.factors.dtype)

    @property
    def prior_variances(self) -> Float[Array, " p"]:
        """Those of Γ go with the members' variance in the coefficient that it moves."""
        members = matmul((self.shared.factor**2).sum(1), self.moved)
        members = jnp.repeat(jnp.where(members == 0, 1, members), self.frame.roles.n_varying)
        relative = jnp.append(jnp.ones_like(self.frame.factors[:-1]), members)
        learned = relative * matmul(jnp.exp(self.shared.log_priors), self.priors)
        return jnp.where(self.priors.any(0), learned, self.scales.signal)


@record
class Rows:
    """Groups' rows, whitened: about `design·θ` plus their cluster's offset, they are N(0, I)."""

    design: Float[Array, "M r p"]
    target: Float[Array, "M r"]
    cross: Float[Array, "M d p"] | None  # its varying columns times all; None with one cluster
    whitening: Whitening
    precision: Float[Array, " M"]
    groups: Groups
    local: Local

    @property
    def varying(self) -> Float[Array, "M r d"]:
        return self.design[..., : self.groups.context.shape[1]]

    @property
    def present(self) -> Float[Array, " M"]:
        return (self.groups.count != 0).astype(self.target.dtype)


def whiten_rows(model: Model, groups: Groups, local: Local) -> Rows:
    """Integrate out the members' deviations."""
    size = groups.context.shape[1]
    precision = jnp.exp(local.log_precision - model.shared.log_noise)
    rows = groups.rows * jnp.sqrt(precision)[:, None, None]
    loadings = matmul(rows[..., :size], model.factor)
    whitening = whiten(loadings * jnp.exp(-local.log_weight / 2)[:, None, None])
    rows = matmul(whitening.matrix, rows)
    design = model.with_context(rows[..., :-1], groups.context)
    cross = matmul(rows[..., :size].mT, design) if local.roots.shape[1] > 1 else None
    return Rows(design, rows[..., -1], cross, whitening, precision, groups, local)


@record
class Pooled:
    """Sums over groups of the whitened products. The last column is the target's."""

    whole: Float[Array, "p p+1"]
    clusters: Float[Array, "K d p+1"]
    sizes: Float[Array, " K"]


def pool(rows: Rows) -> Pooled:
    """Add up the groups, overall and by their present memberships."""
    size, n_shared = rows.varying.shape[2], rows.groups.rest.shape[1] - 1
    flat = rows.design.reshape(-1, rows.design.shape[2])
    whole = jnp.column_stack([matmul(flat.T, flat), matmul(rows.target.ravel(), flat)])
    if n_shared:
        rest = matmul(rows.precision, rows.groups.rest.reshape(len(rows.target), -1))
        rest, shared = rest.reshape(n_shared + 1, -1)[:-1], slice(size, size + n_shared)
        whole = whole.at[shared, shared].add(rest[:, :-1]).at[shared, -1].add(rest[:, -1])
    if rows.cross is None:
        return Pooled(whole, whole[None, :size], rows.present.sum()[None])
    memberships = rows.local.memberships.T
    cross = matmul(memberships, rows.cross.reshape(len(rows.cross), -1))
    moments = matmul(memberships, matvec(rows.varying.mT, rows.target))
    clusters = jnp.concatenate([cross.reshape(len(cross), size, -1), moments[..., None]], 2)
    return Pooled(whole, clusters, matmul(memberships, rows.present))


@record
class Posterior:
    """Of θ and the offsets."""

    mean: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    offsets: Float[Array, "K d"]
    # Of each center μ + δ_k: with itself, and then with the entries of θ after μ.
    center_covariance: Float[Array, "K d p"]
    proportions: Float[Array, " K"]
    divergence: Float[Array, ""]  # from the prior
    inflation: Float[Array, ""]  # by how much collinearity magnifies rounding in the solves


def resize(found: Posterior, roles: Roles) -> Posterior:
    """With places for Γ or without, as `roles` has it. Without context, Γ has no effect."""
    extra = len(roles.order) + roles.n_moved * roles.n_varying - found.mean.shape[-1]

    def pad(values: Array, n_axes: int) -> Array:
        widths = [(0, 0, 0)] * (values.ndim - n_axes) + [(0, extra, 0)] * n_axes
        return lax.pad(values, jnp.zeros((), values.dtype), widths)

    return dataclasses.replace(
        found,
        mean=pad(found.mean, 1),
        covariance=pad(found.covariance, 2),
        center_covariance=pad(found.center_covariance, 1),
    )


def invert_despite_rounding(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """`invert`, for matrices whose diagonal is a difference of terms of these sizes."""
    return invert(matrix + 8 * eps(matrix.dtype) * sizes[:, None, :] * identity_like(matrix))


def solve(model: Model, pooled: Pooled) -> Posterior:
    """Eliminate the offsets, solve for θ, and go back."""
    cross, (_, size, width) = pooled.clusters, pooled.clusters.shape
    alive = (pooled.sizes >= _LEAST_SIZE) | (pooled.sizes == pooled.sizes.max())
    sizes = jnp.where(
        pooled.sizes.any(), jnp.where(alive, pooled.sizes, 0), np.arange(len(alive)) == 0
    )
    spread = jnp.where(model.kind.clustered, model.scales.spread, 0)

    # With H = I + spread·A, what the offsets leave of a product is H⁻¹ times it: no difference.
    identity = identity_like(cross[..., :size])
    crowded = identity + spread * cross[..., :size]
    inverse, logdets = (identity, jnp.zeros_like(sizes))
    if len(cross) > 1:
        inverse, logdets = invert_despite_rounding(crowded, diagonal(crowded) - 1)
    left = matmul(inverse, cross[..., size:])
    own = jnp.where(spread == 0, cross[..., :size], ratio(identity - inverse, spread)).sum(0)
    absorbed = matmul(
        cross[..., size:-1].reshape(len(cross) * size, -1).T, left.reshape(len(cross) * size, -1)
    )
    top, bottom = left.sum(0), pooled.whole[size:, size:] - spread * absorbed
    system = jnp.block([[own, top], [top[:, :-1].T, bottom]])

    variances = model.prior_variances
    flat = jnp.pad(model.frame.intercept, (0, width - 1 - len(model.frame.intercept)))
    prior = jnp.where(flat, 0, 1 / variances)
    terms = jnp.append(diagonal(own), diagonal(pooled.whole[size:, size:-1]))
    precision = system[:, :-1] + jnp.diag(prior)
    covariance, logdet = (a[0] for a in invert_despite_rounding(precision[None], terms[None]))
    mean = matmul(covariance, system[:, -1])

    # How each center follows θ.
    follows = jnp.concatenate([inverse, -spread * left[..., :-1]], 2)
    offsets = matvec(follows, mean[None]) + spread * left[..., -1] - mean[None, :size]
    with_theta = matmul(follows, covariance)
    carried = matmul(with_theta, follows.mT)

    of_theta = dot(prior, mean**2 + diagonal(covariance)) + logdet + jnp.log(variances).sum()
    moved = diagonal(carried - 2 * with_theta[..., :size] + covariance[None, :size, :size])
    of_offsets = ratio((offsets**2 + moved).sum(), spread) + (diagonal(inverse) - 1).sum()
    inflation = (diagonal(crowded) * diagonal(inverse)).max()
    return Posterior(
        mean=mean,
        covariance=covariance,
        offsets=offsets,
        center_covariance=jnp.concatenate([carried + spread * inverse, with_theta[..., size:]], 2),
        proportions=sizes / sizes.sum(),
        divergence=(of_theta - len(mean) + of_offsets + logdets.sum()) / 2,
        inflation=jnp.maximum(inflation, ((terms + prior) * diagonal(covariance)).max()),
    )


@record
class Belief:
    """What groups' rows say about their clusters, and what is left for their deviations."""

    memberships: Float[Array, "M K"]
    offset: Float[Array, "M d"]  # expected
    residual: Float[Array, "M r"]  # whitened, about the expected center


def believe(rows: Rows, found: Posterior) -> Belief:
    """Memberships go by the expected squared error, so a center that is in doubt draws fewer."""
    residual, offsets = rows.target - matmul(rows.design, found.mean), found.offsets
    memberships = jnp.ones_like(rows.local.roots)
    if rows.cross is not None:
        size = offsets.shape[1]
        own = found.center_covariance[..., :size] + offsets[:, :, None] * offsets[:, None, :]
        terms = jnp.concatenate([own / 2, found.center_covariance[..., size:]], 2)
        errors = matmul(terms.reshape(len(terms), -1), rows.cross.reshape(len(residual), -1).T)
        scores = matmul(offsets, matvec(rows.varying.mT, residual).T) - errors
        memberships = bayes_rule(found.proportions, scores)[0].T
    offset = matmul(memberships, offsets)
    return Belief(memberships, offset, residual - matvec(rows.varying, offset))


def context_effects(model: Model, found: Posterior) -> Float[Array, "d d"]:
    """Γ."""
    size, n_moved = model.moved.shape
    return matmul(
        model.moved, found.mean[len(found.mean) - n_moved * size :].reshape(n_moved, size)
    )


def coefficients(model: Model, rows: Rows, found: Posterior, belief: Belief) -> Array:
    """Each group's posterior mean, (M, D)."""
    size, width = belief.offset.shape[1], rows.groups.rows.shape[2] - 1
    deviation = matmul(matvec(rows.whitening.loadings.mT, belief.residual), model.factor.T)
    context = matmul(rows.groups.context, context_effects(model, found).T)
    own = belief.offset + context + deviation * jnp.exp(-rows.local.log_weight / 2)[:, None]
    return found.mean[None, :width] + jnp.pad(own, ((0, 0), (0, width - size)))


def _doubt(belief: Belief, offsets: Float[Array, "K d"]) -> Float[Array, "M d d"]:
    """The covariance of each group's center that comes of not knowing its cluster."""
    squares = (offsets[:, :, None] * offsets[:, None, :]).reshape(len(offsets), -1)
    second = matmul(belief.memberships, squares).reshape(*belief.offset.shape, -1)
    certain = (belief.memberships.max(1) == 1)[:, None, None]  # the difference is then rounding
    return jnp.where(certain, 0, second - belief.offset[:, :, None] * belief.offset[:, None, :])


def variance_of(design: Float[Array, "M n p"], found: Posterior, belief: Belief) -> Array:
    """The covariance of `design·θ` with each group's own center for μ, (M, n, n)."""
    (n_clusters, size), memberships = found.offsets.shape, belief.memberships
    if n_clusters == 1:
        return matmul(matmul(design, found.covariance), design.mT)
    centers = matmul(memberships, found.center_covariance.reshape(n_clusters, -1))
    centers = centers.reshape(len(design), size, -1)
    own = centers[..., :size] + _doubt(belief, found.offsets)
    varying, others = design[..., :size], design[..., size:]
    first = matmul(varying, own)
    second = matmul(others, found.covariance[size:, size:]) + 2 * matmul(
        varying, centers[..., size:]
    )
    both = matmul(jnp.concatenate([first, second], 2), design.mT)
    return (both + both.mT) / 2
