"""What a group's rows say about its own coefficients, given the population that it is from."""

import functools

import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, eps, inner, matmul, matvec, ratio
from crucjax.jaxutil.batching import in_parts_if_huge
from crucjax.jaxutil.pytrees import record
from crucjax.jaxutil.sharding import mesh_of
from crucjax.linalg.partial_out import keep_columns
from crucjax.linalg.whiten import Whitening, whiten
from crucjax.methods.mixed.basis import Basis
from crucjax.methods.mixed.sqrt_stats import Reduced
from crucjax.methods.mixture.state import posterior


@record
class Marginal:
    """The groups' rows with their deviations from the center integrated out.

    In units of each group's noise, `target ~ N(root·μ, S)`, with `S = I + K·Kᵀ` and `K = root·L`.
    Neither S nor Σ is formed: either would round the noise away beside a large variance.
    """

    root: Float[Array, "M d d"]
    target: Float[Array, "M d"]
    rank: Float[Array, " M"]
    white: Whitening
    conditioning: Float[Array, " M"]  # by how much the whitening magnifies rounding
    constant: Float[Array, " M"]  # the rest of −2·log-likelihood

    def sums(self, basis: Float[Array, "d d"]) -> Stats:
        """Those of generalized least squares for z, where `μ = basis·z`; `count` is the rank."""
        root = lax.optimization_barrier(matmul(self.white.matrix, times(self.root, basis)))
        target = matvec(self.white.matrix, self.target)
        return Stats(matmul(root.mT, root), matvec(root.mT, target), dot(target, target), self.rank)


def times(stack: Float[Array, "M i j"], matrix: Float[Array, "j k"]) -> Float[Array, "M i k"]:
    """Each of a stack times one matrix. XLA would work a fused product out anew for each use."""
    # Centers may come split over the devices, and XLA would then exchange every group's copy.
    if (mesh := mesh_of(stack)) is not None:
        matrix = lax.with_sharding_constraint(matrix, NamedSharding(mesh, PartitionSpec()))
    return lax.optimization_barrier(
        matmul(stack, jnp.broadcast_to(matrix, (len(stack), *matrix.shape)))
    )


def integrate(rows: Reduced, factor: Array, variances: Float[Array, " M"]) -> Marginal:
    """Integrate out deviations whose covariance has this factor, given each group's noise."""
    parts = rows.root, rows.target, rows.rss, rows.count, rows.rank, variances
    return in_parts_if_huge(functools.partial(_integrate, factor), parts)


def _integrate(factor: Array, parts: tuple[Array, ...]) -> Marginal:
    root, target, rss, count, rank, variances = parts
    scale = lax.rsqrt(variances)
    root, target = root * scale[:, None, None], target * scale[:, None]
    white = whiten(times(root, factor))
    # The trace of S, were nothing to cancel in K. While that is mild, `whiten` may form S.
    sizes = jnp.sqrt(lax.stop_gradient(dot(factor, factor)))
    reach = matvec(jnp.abs(lax.stop_gradient(root)), sizes[None])[..., None]
    trace = 1 + inner(reach, reach)
    conditioning = jnp.maximum(jnp.sqrt(trace), jnp.minimum(trace, eps(root.dtype) ** (-1 / 3)))
    constant = rss / variances + white.logdet + count * jnp.log(2 * jnp.pi * variances)
    return Marginal(root, target, rank, white, conditioning, constant)


@record
class Belief:
    """The posterior of every group under one population."""

    marginal: Marginal
    residuals: Float[Array, "M d K"]  # whitened, about each center
    memberships: Float[Array, "K M"]
    variances: Float[Array, " M"]
    log_likelihood: Float[Array, ""]

    @property
    def mean_residuals(self) -> Float[Array, "M d"]:
        """The whitened residuals about each group's expected center."""
        return dot(self.residuals, self.memberships.T[:, None])


def believe(rows: Reduced, population: Population, variances: Float[Array, " M"]) -> Belief:
    """The E-step, given each group's noise variance."""
    marginal = integrate(rows, population.factor, variances)
    shifts = population.centers - rows.origin[None]
    residuals = marginal.target[..., None] - times(marginal.root, shifts.T)
    residuals = lax.optimization_barrier(matmul(marginal.white.matrix, residuals))
    memberships, evidence = posterior(population.proportions, -(residuals**2).sum(1).T / 2)
    cost = noise_cost(population, variances, rows.count)
    log_likelihood = (evidence - marginal.constant / 2 - cost).sum()
    return Belief(marginal, residuals, memberships, variances, log_likelihood)


def posterior_means(rows: Reduced, population: Population, belief: Belief) -> Float[Array, "M d"]:
    """Each group's expected coefficients."""
    marginal, white, residuals = belief.marginal, belief.marginal.white, belief.mean_residuals

    def deviation(residuals: Array) -> Array:
        return matmul(matvec(white.loadings.mT, residuals), population.factor.T)

    shifts = matmul(belief.memberships.T, population.centers - rows.origin[None])
    shifts += deviation(residuals)
    # A large L magnifies the rounding in that. What it leaves of the rows shows by how much.
    slip = marginal.target - matvec(marginal.root, shifts) - matvec(white.matrix.mT, residuals)
    return rows.origin[None] + shifts + lax.stop_gradient(deviation(matvec(white.matrix, slip)))


def noise_cost(population: Population, variances: Array, count: Array) -> Float[Array, " M"]:
    """What its own noise variance costs a group, in the variational bound on its likelihood."""
    dispersion = population.noise_dispersion
    prior, narrowing = 2 * dispersion, 1 + dispersion * count  # 1/shape, and the shape's growth

    def stirling_remainder(inverse_shape: Array) -> Array:
        return inverse_shape / 12 - inverse_shape**3 / 360

    gap = population.noise_var / variances - 1
    shapes = stirling_remainder(prior) - stirling_remainder(prior / narrowing)
    return jnp.log(narrowing) / 2 + shapes + ratio(gap - jnp.log1p(gap), prior)


def expected_errors(rows: Reduced, belief: Belief) -> Float[Array, " M"]:
    """Each group's expected squared error."""
    white = belief.marginal.white
    misfits = lax.optimization_barrier(matmul(white.matrix.mT, belief.residuals))
    misfit = inner(misfits, misfits * belief.memberships.T[:, None])
    return rows.rss + belief.variances * (misfit + inner(white.loadings, white.loadings))


def group_variances(population: Population, errors: Array, count: Array) -> Float[Array, " M"]:
    """Each group's noise variance, shrunk to the common one as if by ν rows of it."""
    dispersion = population.noise_dispersion
    return (population.noise_var + dispersion * errors) / (1 + dispersion * count)


def pool(rows: Reduced, sums: Stats, memberships: Float[Array, "K M"], basis: Basis) -> Stats:
    """The clusters' sums, less the rounding in features that none of a cluster's groups has."""
    gram = matmul(memberships, sums.gram.reshape(sums.n_groups, -1))
    rest = (matmul(memberships, leaf) for leaf in (sums.moment, sums.energy, sums.count))
    columns = matmul(memberships, rows.has_column.astype(sums.dtype))
    has_column = matmul(columns, jnp.abs(basis.matrix)) != 0
    return keep_columns(Stats(gram.reshape(-1, *sums.gram.shape[1:]), *rest), has_column)


def with_prior(clusters: Stats, precisions: Array, origin: Array, basis: Basis) -> Stats:
    """The clusters' sums, with a prior of these precisions that each center is 0."""
    weighted = basis.matrix.T * precisions[None]
    gram, pull = matmul(weighted, basis.matrix), matvec(weighted, origin)
    energy = clusters.energy + dot(precisions * origin, origin)
    return Stats(clusters.gram + gram[None], clusters.moment - pull[None], energy, clusters.count)


def infer(rows: Reduced, population: Population, n_rounds: int) -> Belief:
    """The E-step for groups whose noise variances are not known yet: alternate to find them."""

    def update(variances: Array, _: None) -> tuple[Array, None]:
        errors = expected_errors(rows, believe(rows, population, variances))
        return group_variances(population, errors, rows.count), None

    def settle(variances: Array) -> Array:
        return loops.scan(update, variances, length=n_rounds)[0]

    variances = jnp.full_like(rows.count, population.noise_var)
    if n_rounds:
        variances = loops.cond(
            population.noise_dispersion > 0, settle, lambda same: same, variances
        )
    return believe(rows, population, variances)
