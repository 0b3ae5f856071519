"""One data set, prepared; and the state that the iteration moves."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.observations import Data, Likelihood, Observations, first_expansion, pull_gram
from crucjax.core.stats import Stats, feature_norms
from crucjax.jaxutil.arrays import matmul, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import Columns, column_mask, keep_columns, subtract
from crucjax.methods.general import membership
from crucjax.methods.general.densities import Clusters, Source, source_of
from crucjax.methods.general.spread import Shape
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.sqrt_stats import Reduced
from crucjax.methods.mixture.excess_error import Packed, pack
from crucjax.methods.mixture.state import Mixture


@dataclass(frozen=True)
class Spec:
    """Which model to fit.

    Attributes:
        form: That of Σ, or None if all members equal their center.
        cluster_noise: Whether each cluster has a noise variance of its own.
        hard: Whether each group goes whole to its likeliest cluster, as in `kmeans`.
    """

    form: Covariance | None = None
    cluster_noise: bool = False
    hard: bool = False


@record
class Problem:
    """All that no step changes."""

    source: Source
    data: Packed  # of the sums, or of the rows' first expansion; for starts and units only
    penalties: Float[Array, " d"]
    count: Float[Array, " M"]
    reach: Float[Array, "M d d"] | None  # XᵀX for each row, which says how far a step moves η
    pull: Float[Array, "M d d"] | None
    traits: Float[Array, "M q"] | None
    standardizer: Float[Array, "q q"] | None
    spec: Spec = dataclasses.field(metadata={"static": True})

    @property
    def is_gaussian(self) -> bool:
        return self.reach is None

    @property
    def shape(self) -> Shape | None:
        """That of L, if the model has one."""
        varying = ~column_mask(self.data.common, len(self.penalties))
        return (
            None if self.spec.form is None or not varying.any() else Shape(self.spec.form, varying)
        )


def prepare(
    rows: Data, columns: Array | None, common: Columns, penalties: Array, spec: Spec
) -> Problem:
    """`columns` are those of membership."""
    fixed = lax.stop_gradient(rows)
    sums = first_expansion(fixed) if isinstance(fixed, Observations) else fixed
    data = pack(sums, common, lax.stop_gradient(penalties))
    data = dataclasses.replace(data, own=_seeds(sums, data))
    source, reach, pull = source_of(rows, data.origin), None, None
    if isinstance(fixed, Observations):
        plain = Likelihood.of(fixed)
        used = (plain.trials != 0).astype(rows.dtype)
        reach, pull = ratio(plain.gram(used), plain.total(used)[:, None, None]), pull_gram(fixed)
    matrix = traits = None
    if columns is not None:
        matrix = membership.standardizer(columns, data.present)
        traits = membership.standardize(columns, matrix)
    return Problem(source, data, penalties, rows.count, reach, pull, traits, matrix, spec)


def _seeds(sums: Stats, data: Packed) -> Float[Array, "M d"]:
    """Each group's estimate with one average row added, so that a short group's is not wild."""
    shifted = subtract(sums, data.origin)
    prior = data.gram / data.count + jnp.diag(data.penalties)
    shifted = dataclasses.replace(shifted, gram=shifted.gram + prior[None])
    shifted = keep_columns(shifted, ~column_mask(data.common, sums.n_features)[None])
    return data.origin[None] + least_squares(shifted).coef


@record
class State(Mixture):
    """Dimensionless, like `Mixture`, but `scaled_noise` has an entry for each cluster."""

    odds: Float[Array, "K q"] | None  # for the traits; `proportions` then only says who is alive
    spread: Float[Array, " n"] | None  # the parameters of L
    modes: Float[Array, "K M r"] | None  # where the searches for u begin

    def clusters(self, problem: Problem) -> Clusters:
        """The parameters, in the data's units."""
        data, shape, factor = problem.data, problem.shape, None
        if shape is not None and self.spread is not None:
            factor = shape.factor(self.spread / shape.of_rows(data.units))
        noise = self.noise_var(data) if problem.is_gaussian else jnp.ones_like(self.proportions)
        return Clusters(self.centers(data), noise, factor, self.alive)

    def take(self, order: Int[Array, " K"]) -> Self:
        by_cluster = jax.tree.map(lambda a: a[order], dataclasses.replace(self, spread=None))
        return dataclasses.replace(by_cluster, spread=self.spread)

    def alike(self) -> Bool[Array, "K K"]:
        if self.odds is not None:
            return jnp.eye(len(self.odds), dtype=bool)
        noise = jnp.abs(self.scaled_noise)
        return jnp.abs(noise[:, None] - noise[None]) <= 0.01 * noise[None]


def start(problem: Problem, first: Mixture, close: Array) -> State:
    """The state with these centers, even odds, and half the spread of the groups' estimates.

    A `close` start has them near the fit on all rows, for the data to pull apart. That reaches
    optima which the groups' own estimates do not, where groups are short.
    """
    data, shape, n_clusters = problem.data, problem.shape, len(first.proportions)
    odds = spread = modes = None
    noise = first.scaled_noise if problem.is_gaussian else jnp.sqrt(data.count / data.spread)
    if problem.traits is not None:
        odds = jnp.zeros((n_clusters, problem.traits.shape[1]), noise.dtype)
    if shape is not None:
        gaps = (data.own - data.origin[None]) * data.units[None]
        sizes = jnp.sqrt(matmul(data.present.astype(gaps.dtype), gaps**2) / data.n_present) / 2
        if isinstance(problem.source, Reduced):
            # Groups that lie very far apart must not drown the noise that their own fits show.
            own = jnp.sqrt(ratio(data.rss, problem.source.freedom.sum()) * data.count / data.spread)
            noise = jnp.where(own > 0, jnp.minimum(noise, 4 * own), noise)
        else:
            # A typical row's η begins with a spread of at most 1.
            assert problem.reach is not None
            mean = Stats(problem.reach / data.n_present, gaps, data.offsets, data.offsets)
            sizes = jnp.minimum(sizes, data.units / feature_norms(mean) / shape.size[1] ** 0.5)
            modes = jnp.zeros((n_clusters, len(gaps), shape.size[1]), gaps.dtype)
        spread = jnp.where(shape.is_variance, jnp.maximum(shape.of_rows(sizes), noise / 20), 0)
    noise = jnp.full(n_clusters, noise)
    centers, origin = first.scaled_centers, (data.origin * data.units)[None]
    centers = jnp.where(close, origin + (centers - origin) / 20, centers)
    common = column_mask(data.common, centers.shape[1])[None]
    centers = jnp.where(common, matmul(first.proportions, centers)[None], centers)
    return State(centers, first.proportions, noise, odds, spread, modes)
