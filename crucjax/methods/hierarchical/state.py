"""What the iteration moves: the memberships, and every scale."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from crucjax.jaxutil.arrays import identity_like, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.methods.hierarchical.problem import TAIL_FREEDOM, Problem

# The priors on coefficients: the mean's, those of context on the intercept and on the slopes, and
# then one for each penalized block.
MEAN, _SLOPES, FIRST_PENALIZED = 0, 2, 3


@record
class Kind:
    """Which model to fit. Its fields are arrays, so one compilation serves them all."""

    varies: Bool[Array, ""]  # whether members deviate from their center
    clustered: Bool[Array, ""]


@record
class Shared:
    """The scales that all groups share, in forms that may take any real value."""

    log_pivots: Float[Array, " d"]  # of L's diagonal
    slants: Float[Array, "d d"]  # asinh of L's entries over their row's pivot
    log_noise: Float[Array, ""]  # of the typical noise variance
    log_dispersion: Float[Array, ""]  # of 1/ν, where τ is Gamma with shape ν/2
    log_priors: Float[Array, " priors"]

    @property
    def factor(self) -> Float[Array, "d d"]:
        """L, which is lower triangular."""
        unit = jnp.tril(jnp.sinh(self.slants), -1) + identity_like(self.slants)
        return jnp.exp(self.log_pivots)[:, None] * unit

    @property
    def dispersion(self) -> Float[Array, ""]:
        return jnp.exp(self.log_dispersion)


@record
class Local:
    """What each group has of its own."""

    log_precision: Float[Array, " M"]  # of τ times the typical noise variance
    log_weight: Float[Array, " M"]  # of w
    roots: Float[Array, "M K"]  # of the memberships, which therefore cannot turn negative

    @property
    def memberships(self) -> Float[Array, "M K"]:
        return ratio(self.roots**2, (self.roots**2).sum(1, keepdims=True))

    def times(self, factor: float) -> "Local":
        return Local(self.log_precision * factor, self.log_weight * factor, self.roots * factor)


@record
class State:
    """The groups' values are kept over √M, so that together they weigh as one."""

    shared: Shared
    scaled_local: Local

    @staticmethod
    def of(shared: Shared, local: Local) -> "State":
        return State(shared, local.times(len(local.roots) ** -0.5))

    @property
    def local(self) -> Local:
        return self.scaled_local.times(len(self.scaled_local.roots) ** 0.5)

    def with_room(self, n_clusters: int) -> "State":
        """The same, with this many places for clusters. Those that go must be empty."""
        roots = self.scaled_local.roots[..., :n_clusters]
        roots = jnp.pad(roots, [(0, 0)] * (roots.ndim - 1) + [(0, n_clusters - roots.shape[-1])])
        return State(self.shared, dataclasses.replace(self.scaled_local, roots=roots))


def length_of(problem: Problem, move: State) -> Float[Array, ""]:
    """The norm of a change of state. Empty groups and columns of zeros do not count in it."""
    shared, local, present = move.shared, move.local, problem.groups.count != 0
    used, context = problem.frame.used, problem.frame.context
    each = local.log_precision**2 + local.log_weight**2 + (local.roots**2).sum(1)
    square = ratio(jnp.where(present, each, 0).sum(), present.sum(dtype=each.dtype))
    square += jnp.where(used, shared.log_pivots**2, 0).sum() + (shared.slants**2).sum()
    counts = (np.arange(len(shared.log_priors)) != _SLOPES) | (used & ~context.intercept).any()
    square += jnp.where(counts, shared.log_priors**2, 0).sum()
    return jnp.sqrt(square + shared.log_noise**2 + shared.log_dispersion**2)


def first_state(problem: Problem, n_clusters: int) -> State:
    """One cluster, whose members explain all that one fit for all groups leaves."""
    scales, roles = problem.scales, problem.frame.roles
    size, dtype = roles.n_varying, scales.signal.dtype
    # The mean's prior starts wide, so that a large coefficient is seen before it is shrunk.
    priors = [scales.signal / np.finfo(dtype).eps, *[jnp.asarray(0.1, dtype)] * 2]
    shared = Shared(
        log_pivots=jnp.full(size, jnp.log(scales.spread) / 2),
        slants=jnp.zeros((size, size), dtype),
        log_noise=jnp.log(scales.noise_var),
        log_dispersion=jnp.asarray(-np.log(TAIL_FREEDOM), dtype),
        log_priors=jnp.log(jnp.stack(priors + [scales.signal] * len(roles.penalized))),
    )
    zero = jnp.zeros_like(problem.log_precision)
    roots = zero[:, None] + (np.arange(n_clusters) == 0).astype(dtype)[None]
    return State.of(shared, Local(problem.log_precision, zero, roots))
