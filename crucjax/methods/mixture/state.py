"""The state that the clustering methods iterate on, and the bookkeeping of its clusters."""

import dataclasses
from typing import Any, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.fit import Fit, LinkedFit
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data
from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil.arrays import dot, eps, matmul
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.partial_out import Columns
from crucjax.methods.mixture.excess_error import Packed

S = TypeVar("S", bound="Mixture")


class General(Protocol):
    """A model that a `Population` cannot describe, and that answers for its fit."""

    def told(self, columns: Any, n_groups: int) -> Self: ...

    def new_groups(self, rows: Data) -> Fit: ...

    def uncertainty(self, rows: Data, new_rows: Data | None) -> Uncertainty: ...


@record
class ClusteredFit(LinkedFit):
    """A fit in which groups share centers.

    Attributes:
        n_steps: The steps from the winning start, or the last move that was kept, to the end.
        centers: Ascending by the first coefficient that differs; unused ones come last, as zeros.
            After a given number of steps, they are in the order of `init`.
        labels: Each group's cluster. A group with no rows goes to the largest.
    """

    n_steps: Int[Array, ""]
    centers: Float[Array, "K d"]
    labels: Int[Array, " M"]
    _common: Columns = dataclasses.field(metadata={"static": True}, repr=False)
    _general: General | None = dataclasses.field(default=None, repr=False, kw_only=True)

    _takes_rows = True

    def for_new_groups(self, stats: Data, new_stats: Data) -> Fit | None:
        return self._general.new_groups(new_stats) if self._general else None

    def with_uncertainty(self, stats: Data, new_stats: Data | None) -> Uncertainty | None:
        return self._general.uncertainty(stats, new_stats) if self._general else None

    def _with_membership(self, membership: Any, n_groups: int) -> Fit:
        if self._general is None:
            return super()._with_membership(membership, n_groups)
        return dataclasses.replace(self, _general=self._general.told(membership, n_groups))


@record
class Mixture:
    """Dimensionless, so that no step depends on the units of the features or the target."""

    scaled_centers: Float[Array, "K d"]
    proportions: Float[Array, " K"]  # a cluster with 0 takes no part
    scaled_noise: Float[Array, ""]

    @property
    def alive(self) -> Bool[Array, " K"]:
        """Which clusters take part."""
        return self.proportions != 0

    def centers(self, data: Packed) -> Float[Array, "K d"]:
        """The centers, in the data's units."""
        return self.scaled_centers / data.units[None]

    def noise_var(self, data: Packed) -> Float[Array, ""]:
        """σ² in the data's units, with a floor that keeps a perfect fit's likelihood finite."""
        return jnp.maximum(self.scaled_noise**2 * data.spread, data.floor) / data.count

    def excess(self, data: Packed) -> Float[Array, "K M"]:
        """Each group's excess error under each center; infinite for those that take no part."""
        return jnp.where(self.alive[:, None], data.excess(self.centers(data)), jnp.inf)

    def take(self, order: Int[Array, " K"]) -> Self:
        """The same state, with its clusters in this order."""
        centers, proportions = self.scaled_centers[order], self.proportions[order]
        return dataclasses.replace(self, scaled_centers=centers, proportions=proportions)

    def alike(self) -> Bool[Array, "K K"] | bool:
        """Which clusters differ in nothing but their centers."""
        return True


def mixture(data: Packed, centers: Array, sizes: Array, excess: Array) -> Mixture:
    """The state with these centers and cluster sizes, and this total excess error."""
    noise = jnp.sqrt(jnp.maximum(data.rss + excess, data.floor) / data.spread)
    return Mixture(centers * data.units[None], sizes / sizes.sum(), noise)


def at_centers(data: Packed, centers: Float[Array, "K d"]) -> Mixture:
    """The state with equal shares, and the noise that each group's nearest center leaves."""
    return mixture(data, centers, jnp.ones_like(centers[:, 0]), data.excess(centers).min(0).sum())


def objective_rounding(data: Packed, state: Mixture) -> Float[Array, ""]:
    """The rounding error of a log-likelihood at `state`, in nats."""
    return 2 * eps(data.spread.dtype) * (data.spread / state.noise_var(data) + 4 * data.count)


def merge_twins(data: Packed, state: S) -> S:
    """Hand each cluster's share to the first center that no amount of this data could tell from it.

    Otherwise rounding would split the groups between them, and they would pass for two clusters.
    """
    centers = state.centers(data)
    images = matmul(centers, data.gram)
    apart = dot(centers[:, None] - centers[None], images[:, None] - images[None])
    jitter = data.jitter * jnp.maximum(data.inflation / 16, 1)
    twins = (apart <= 1e-4 * state.noise_var(data).min() + jitter) & state.alive[None]
    twins &= state.alike()
    shares = jnp.zeros_like(state.proportions).at[twins.argmax(1)].add(state.proportions)
    return dataclasses.replace(state, proportions=shares)


def canonical_order(scaled_centers: Array, alive: Array) -> Int[Array, " K"]:
    """Clusters by the first coefficient in which they differ by more than convergence leaves."""
    gaps = scaled_centers[:, None] - scaled_centers[None]
    distinct = jnp.abs(gaps) > 1e-3 * jnp.abs(gaps).max(-1, keepdims=True)
    after = jnp.take_along_axis(gaps, distinct.argmax(-1)[..., None], axis=-1)[..., 0] > 0
    return jnp.argsort(jnp.where(alive, (after & alive[None]).sum(1), len(alive)))


def in_order(state: S) -> S:
    """The same state, with its clusters in an order that does not depend on the start."""
    return state.take(canonical_order(state.scaled_centers, state.alive))


def group_shares(data: Packed, weights: Float[Array, "K M"]) -> Float[Array, " K"]:
    """Each cluster's share of the groups that have rows."""
    sizes = jnp.where(data.present[None] | ~data.present.any(), weights, 0).sum(1)
    return sizes / sizes.sum()


def empty_status(data: Packed, labels: Array, n_clusters: int, n_active: Array) -> Array:
    """Report clusters that no group with rows chose."""
    used = jnp.zeros(n_clusters, bool).at[labels].max(data.present)
    return flag(used.sum(dtype=jnp.int32) < n_active, Status.EMPTY_CLUSTER)


def cluster_status(data: Packed, state: Mixture, labels: Array, n_active: Array) -> Array:
    """Report clusters that no group chose, and choices that rounding may have made."""
    chosen = jnp.arange(len(state.proportions), dtype=labels.dtype)[:, None] == labels[None]
    excess, rounding = state.excess(data), eps(data.spread.dtype)
    margin = jnp.where(chosen, jnp.inf, excess).min(0) - jnp.where(chosen, excess, jnp.inf).min(0)
    noise = state.noise_var(data)
    # Where σ² is lost in the rounding of the sums, only a choice by a wide margin can be trusted.
    noise_lost = noise * data.count < 2 * data.floor + 2 * rounding * data.energy
    return worst(
        empty_status(data, labels, len(chosen), n_active),
        flag(noise_lost & data.present & (margin < 16 * noise), Status.ILL_CONDITIONED),
    )


def posterior(
    proportions: Float[Array, " K"], scores: Float[Array, "K M"]
) -> tuple[Float[Array, "K M"], Float[Array, " M"]]:
    """Bayes' rule on log-likelihoods: each group's memberships, and its log-evidence."""
    alive = proportions != 0
    shares = jnp.where(alive, jnp.abs(proportions), 1)  # an extrapolated share may be negative
    prior = jnp.log(shares / jnp.abs(proportions).sum())
    scores = jnp.where(alive[:, None], scores + prior[:, None], -jnp.inf)
    top = lax.stop_gradient(scores.max(0, keepdims=True))
    odds = jnp.exp(scores - top)
    # A weight below rounding could only fill a singular cluster's null space with noise.
    odds = jnp.where(odds < eps(odds.dtype), 0, odds)
    sums = odds.sum(0, keepdims=True)
    return odds / sums, (top + jnp.log(sums))[0]
