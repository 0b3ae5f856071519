"""What a group's rows say about its own coefficients, given the population that it is from."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, inner, matmul, matvec, ratio
from crucjax.jaxutil.batching import in_parts_if_huge, largest_of_lanes
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import invert
from crucjax.linalg.partial_out import Columns, Joint, joint_least_squares, keep_columns
from crucjax.methods.mixed.sqrt_stats import Reduced
from crucjax.methods.mixture.state import posterior


@record
class Marginal:
    """The groups' rows with their deviations from the center integrated out.

    In units of each group's noise, `target ~ N(root·μ, S)`, with `S = I + root·Σ·rootᵀ`.
    """

    scale: Float[Array, " M"]  # from the reduced rows to these units
    weighted_root: Float[Array, "M d d"]  # S⁻¹·root
    weighted_target: Float[Array, "M d"]
    stats: Stats  # the sums of generalized least squares; `count` is the rank
    leverage: Float[Array, " M"]  # how many of its d coefficients a group in effect fits itself
    conditioning: Float[Array, " M"]  # the trace of S
    constant: Float[Array, " M"]  # the rest of −2·log-likelihood

    def scores(self, shifts: Float[Array, "K d"]) -> Float[Array, "K M"]:
        """The log-likelihood of each center, less a term that is the same for all centers."""
        squares = (shifts[:, :, None] * shifts[:, None, :]).reshape(len(shifts), -1)
        gram = self.stats.gram.reshape(self.stats.n_groups, -1)
        linear = matmul(shifts, self.stats.moment.T) - self.stats.energy[None] / 2
        return linear - matmul(squares, gram.T) / 2

    def pool(self, memberships: Float[Array, "K M"]) -> Stats:
        """The clusters' sums."""
        stats = self.stats
        gram = matmul(memberships, stats.gram.reshape(stats.n_groups, -1))
        rest = (matmul(memberships, leaf) for leaf in (stats.moment, stats.energy, stats.count))
        return Stats(gram.reshape(-1, *stats.gram.shape[1:]), *rest)

    def misfit(self, shifts: Float[Array, "M d"]) -> Float[Array, "M d"]:
        """The reduced residuals that the posterior mean leaves, given each group's prior mean."""
        return self.weighted_target - matvec(self.weighted_root, shifts)


def integrate(rows: Reduced, covariance: Array, variances: Float[Array, " M"]) -> Marginal:
    """Integrate out deviations with this covariance, given each group's noise variance."""
    parts = rows.root, rows.target, rows.rss, rows.count, rows.rank, variances
    return in_parts_if_huge(functools.partial(_integrate, covariance), parts)


def _integrate(covariance: Array, parts: tuple[Array, ...]) -> Marginal:
    root, target, rss, count, rank, variances = parts
    scale = lax.rsqrt(variances)
    root, target = root * scale[:, None, None], target * scale[:, None]
    spread = matmul(matmul(root, covariance), root.mT)
    # Rounding in a large, singular `spread` must not make S indefinite.
    bound = matvec(jnp.abs(root), jnp.sqrt(diagonal(covariance))[None]) ** 2
    margin = 1 + 2 * eps(root.dtype) * lax.stop_gradient(bound)
    inverse, logdet = invert(spread + margin[:, None, :] * identity_like(spread))

    weighted_root, weighted_target = matmul(inverse, root), matvec(inverse, target)
    gram, moment = matmul(root.mT, weighted_root), matvec(root.mT, weighted_target)
    return Marginal(
        scale=scale,
        weighted_root=weighted_root,
        weighted_target=weighted_target,
        stats=Stats(gram, moment, dot(target, weighted_target), rank),
        leverage=inner(inverse, spread),
        conditioning=1 + bound.sum(1),
        constant=rss / variances + logdet + count * jnp.log(2 * jnp.pi * variances),
    )


@record
class Belief:
    """The posterior of every group under one population."""

    marginal: Marginal
    memberships: Float[Array, "K M"]
    variances: Float[Array, " M"]
    coef: Float[Array, "M d"]
    log_likelihood: Float[Array, ""]


def believe(rows: Reduced, population: Population, variances: Float[Array, " M"]) -> Belief:
    """The E-step, given each group's noise variance."""
    marginal = integrate(rows, population.covariance, variances)
    shifts = population.centers - rows.origin[None]
    memberships, evidence = posterior(population.proportions, marginal.scores(shifts))
    means = matmul(memberships.T, shifts)
    pull = matvec(rows.root.mT, marginal.misfit(means) * marginal.scale[:, None])
    coef = rows.origin[None] + means + matmul(pull, population.covariance)
    cost = _noise_cost(population, variances, rows.count)
    log_likelihood = (evidence - marginal.constant / 2 - cost).sum()
    return Belief(marginal, memberships, variances, coef, log_likelihood)


def _noise_cost(population: Population, variances: Array, count: Array) -> Float[Array, " M"]:
    """What its own noise variance costs a group, in the variational bound on its likelihood."""
    dispersion = population.noise_dispersion
    prior, narrowing = 2 * dispersion, 1 + dispersion * count  # 1/shape, and the shape's growth

    def stirling_remainder(inverse_shape: Array) -> Array:
        return inverse_shape / 12 - inverse_shape**3 / 360

    gap = population.noise_var / variances - 1
    shapes = stirling_remainder(prior) - stirling_remainder(prior / narrowing)
    return jnp.log(narrowing) / 2 + shapes + ratio(gap - jnp.log1p(gap), prior)


def doubt(memberships: Float[Array, "K M"], shifts: Float[Array, "K d"]) -> Float[Array, "M d d"]:
    """The covariance of each group's center, which comes of not knowing its cluster."""
    means = matmul(memberships.T, shifts)
    squares = (shifts[:, :, None] * shifts[:, None, :]).reshape(len(shifts), -1)
    second = matmul(memberships.T, squares).reshape(*means.shape, -1)
    certain = (memberships.max(0) == 1)[:, None, None]  # then the difference would be all rounding
    return jnp.where(certain, 0, second - means[:, :, None] * means[:, None, :])


def expected_errors(
    rows: Reduced, belief: Belief, shifts: Float[Array, "K d"]
) -> tuple[Float[Array, " M"], Float[Array, "d d"]]:
    """Under these centers: each group's expected squared error, and the scatter of the scores.

    The log-likelihood's gradient in Σ is half of that scatter less the sum of the marginal Grams.
    """
    marginal = belief.marginal
    misfit = marginal.misfit(matmul(belief.memberships.T, shifts))
    pull = matvec(rows.root.mT, misfit * marginal.scale[:, None])
    errors, scatter = dot(misfit, misfit) + marginal.leverage, matmul(pull.T, pull)

    def of_doubt(memberships: Array, weighted_root: Array, gram: Array) -> tuple[Array, Array]:
        unsure = doubt(memberships.T, shifts)
        return inner(matmul(weighted_root, unsure), weighted_root), matmul(unsure, gram)

    def with_doubt() -> tuple[Array, Array]:
        gram, size = marginal.stats.gram, shifts.shape[1]
        more, left = in_parts_if_huge(of_doubt, belief.memberships.T, marginal.weighted_root, gram)
        return errors + more, scatter + matmul(gram.reshape(-1, size).T, left.reshape(-1, size))

    if len(shifts) > 1:
        unsure = largest_of_lanes((belief.memberships.max(0) != 1).any())
        errors, scatter = lax.cond(unsure, with_doubt, lambda: (errors, scatter))
    return rows.rss + belief.variances * errors, scatter


def group_variances(population: Population, errors: Array, count: Array) -> Float[Array, " M"]:
    """Each group's noise variance, shrunk to the common one as if by ν rows of it."""
    dispersion = population.noise_dispersion
    return (population.noise_var + dispersion * errors) / (1 + dispersion * count)


def fit_centers(rows: Reduced, belief: Belief, common: Columns) -> tuple[Joint, Stats]:
    """Generalized least squares for the centers' shifts from the origin, and the clusters' sums."""
    has_column = matmul(belief.memberships, rows.has_column.astype(rows.root.dtype)) != 0
    clusters = keep_columns(belief.marginal.pool(belief.memberships), has_column)
    return joint_least_squares(clusters, common), clusters


def infer(rows: Reduced, population: Population, n_rounds: int) -> Belief:
    """The E-step for groups whose noise variances are not known yet: alternate to find them."""

    def update(variances: Array, _: None) -> tuple[Array, None]:
        belief = believe(rows, population, variances)
        errors = expected_errors(rows, belief, population.centers - rows.origin[None])[0]
        return group_variances(population, errors, rows.count), None

    def settle(variances: Array) -> Array:
        return lax.scan(update, variances, length=n_rounds)[0]

    variances = jnp.full_like(rows.count, population.noise_var)
    if n_rounds:
        variances = lax.cond(population.noise_dispersion > 0, settle, lambda same: same, variances)
    return believe(rows, population, variances)
