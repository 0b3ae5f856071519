"""First centers for K = 1, 2, …: add the center that gains most, let all settle, and repeat.

Here members are exact copies, and the groups' relative precisions and the shared columns are held
fixed, so a step is two matrix products. Nothing is drawn at random.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.pytrees import put, record, repeat, take
from crucjax.linalg.top_k import largest_of_all
from crucjax.methods.hierarchical.posterior import invert_despite_rounding
from crucjax.methods.hierarchical.problem import Groups, Problem, bounded_weights
from crucjax.methods.hierarchical.state import Local, Shared, State
from crucjax.methods.hierarchical.step import partition_prior, roots_of
from crucjax.methods.mixture.state import posterior as bayes_rule

# Groups whose estimates are tried as each new center: those that the present centers fit worst.
_CANDIDATES = 64
# Sizes past the best so far that are still tried.
_LOOK_AHEAD = 2
# Centers have settled when a step gains less than this many nats for each group.
_SETTLED, _MOST_STEPS = 1e-4, 40


@record
class Clusters:
    """Offsets from an origin. A cluster with the proportion 0 takes no part."""

    offsets: Float[Array, "K d"]
    proportions: Float[Array, " K"]
    noise_change: Float[Array, ""]  # by what factor the noise must grow to explain what is left


@record
class _Sums:
    """Each group's products about the origin, in units of its noise."""

    table: Float[Array, "M d*d+d"]
    error: Float[Array, ""]  # of the origin
    present: Float[Array, " M"]
    n_rows: Float[Array, ""]

    def gains(self, offsets: Float[Array, "K d"], doubt: Array | float = 0.0) -> Array:
        """By how much each offset is expected to lower each group's squared error, (K, M)."""
        squares = offsets[:, :, None] * offsets[:, None, :] + doubt
        terms = jnp.concatenate([-squares.reshape(len(offsets), -1), 2 * offsets], 1)
        return matmul(terms, self.table.T)


def _sums(groups: Groups, precision: Array, origin: Float[Array, " D"]) -> _Sums:
    size, coef = groups.context.shape[1], jnp.append(-origin, 1)
    root, residual = groups.rows[..., :size], matvec(groups.rows, coef[None])
    parts = matmul(root.mT, root).reshape(len(root), -1), matvec(root.mT, residual)
    rest = dot(matvec(groups.rest, coef[None, size:]), coef[None, size:])
    error = dot(precision, dot(residual, residual) + rest)
    present = (groups.count != 0).astype(error.dtype)
    return _Sums(precision[:, None] * jnp.concatenate(parts, 1), error, present, groups.count.sum())


def _settle(sums: _Sums, spread: Array, first: Clusters) -> tuple[Clusters, Array]:
    """Variational EM. Also the log-evidence, less that of the groups' precisions."""
    n_clusters, size = first.offsets.shape
    n_groups, floor = sums.present.sum(), 16 * eps(spread.dtype) * sums.error

    def step(carry: tuple) -> tuple:
        number, old, doubt, evidence, _ = carry
        scores = sums.gains(old.offsets, doubt) / (2 * old.noise_change)
        weights = bayes_rule(old.proportions, scores)[0] * sums.present[None]
        pooled, sizes = matmul(weights, sums.table) / old.noise_change, weights.sum(1)
        gram, moment = pooled[:, :-size].reshape(-1, size, size), pooled[:, -size:]
        crowded = identity_like(gram) + spread * gram
        inverse, logdets = invert_despite_rounding(crowded, diagonal(crowded) - 1)
        offsets = spread * matvec(inverse, moment)
        error = jnp.maximum(sums.error - old.noise_change * dot(offsets, moment).sum(), floor)
        proportions = ratio(sizes, sizes.sum())
        odds = jnp.where(weights == 0, 1, ratio(proportions[:, None], weights))
        noise_change = error / sums.n_rows
        following = (weights * jnp.log(odds)).sum() + partition_prior(proportions, n_groups)
        following -= (sums.n_rows * (1 + jnp.log(noise_change)) + logdets.sum()) / 2
        new = Clusters(offsets, proportions, noise_change)
        return number + 1, new, spread * inverse, following, following - evidence

    def unsettled(carry: tuple) -> Array:
        return (carry[0] < _MOST_STEPS) & (carry[-1] > _SETTLED * n_groups)

    certain, far = jnp.zeros((n_clusters, size, size), spread.dtype), jnp.full_like(spread, jnp.inf)
    _, clusters, _, evidence, _ = loops.while_loop(unsettled, step, (0, first, certain, -far, far))
    return clusters, jnp.where(jnp.isfinite(evidence), evidence, -jnp.inf)


def grow(
    problem: Problem, one: State, origin: Array, estimates: Array, most: int, limit: Array | int
) -> tuple[Clusters, Float[Array, " K"]]:
    """The clusters at each size up to `limit`, and their log-evidence; −∞ at sizes not reached.

    `one`, its mean `origin` and the groups' `estimates` come from a fit of one cluster. The arrays
    have room for `most` sizes and clusters.
    """
    size = problem.frame.roles.n_varying
    sums = _sums(problem.groups, jnp.exp(one.local.log_precision - one.shared.log_noise), origin)
    own = estimates[:, :size] - origin[None, :size]
    gram = sums.table[:, :-size].reshape(-1, size, size)
    own_gains = dot(own, 2 * sums.table[:, -size:] - matvec(gram, own))

    def add_center(carry: tuple[Array, Clusters, Array]) -> tuple[Array, Clusters, Array]:
        done, path, evidence = carry
        old = take(path, done - 1)
        alive = old.proportions != 0
        best = jnp.where(alive[:, None], sums.gains(old.offsets), -jnp.inf).max(0)
        lack = jnp.where(done == 0, 0, (own_gains - best) / sums.error).astype(jnp.float32)
        lack = jnp.where(sums.present != 0, lack, -jnp.inf)
        worst = largest_of_all(lack, min(_CANDIDATES, len(own)))
        candidates = own[worst]
        gains = jnp.maximum(sums.gains(candidates) - best[None], 0).sum(1) * sums.present[worst]
        center, slot = jnp.where(done == 0, 0, candidates[gains.argmax()]), alive.argmin()
        even = alive.at[slot].set(True).astype(own.dtype)
        # The noise that is left with the new center, or its members would not stand out.
        left = old.noise_change - jnp.where(done == 0, 0, gains.max()) / sums.n_rows
        left = jnp.maximum(left, old.noise_change / 1000)
        first = Clusters(old.offsets.at[slot].set(center), even / even.sum(), left)
        clusters, score = _settle(sums, problem.scales.spread, first)
        return done + 1, put(path, done, clusters), evidence.at[done].set(score)

    def promising(carry: tuple[Array, Clusters, Array]) -> Array:
        done, _, evidence = carry
        return (done < jnp.minimum(limit, (sums.present != 0).sum())) & (
            done <= evidence.argmax() + _LOOK_AHEAD
        )

    nothing = jnp.zeros((most, size), own.dtype)
    path = repeat(Clusters(nothing, nothing[:, 0], jnp.ones((), own.dtype)), most)
    return loops.while_loop(promising, add_center, (jnp.int32(0), path, nothing[:, 0] - jnp.inf))[
        1:
    ]


def state_at(
    problem: Problem, shared: Shared, log_precision: Array, origin: Array, clusters: Clusters
) -> tuple[State, Float[Array, ""]]:
    """The state with these clusters; and the variance that they leave to one coefficient."""
    groups, size = problem.groups, problem.frame.roles.n_varying
    precision = jnp.exp(log_precision - shared.log_noise)
    scores = _sums(groups, precision, origin).gains(clusters.offsets) / (2 * clusters.noise_change)
    memberships = bayes_rule(clusters.proportions, scores)[0].T
    root = groups.rows[..., :size]
    left = matvec(groups.rows, jnp.append(origin, -1)[None])
    left += matvec(root, matmul(memberships, clusters.offsets))
    weights = bounded_weights(groups, jnp.exp(log_precision))
    spread = ratio(dot(weights, dot(left, left)), dot(weights, (root**2).sum((1, 2))))
    local = Local(log_precision, jnp.zeros_like(precision), roots_of(memberships))
    return State.of(shared, local), jnp.maximum(spread, eps(spread.dtype) * problem.scales.spread)


def first_clustered_state(
    problem: Problem, one: State, origin: Array, clusters: Clusters, varies: Array
) -> State:
    """What the clusters leave goes to the members if they vary, and otherwise to the noise."""
    state, spread = state_at(problem, one.shared, one.local.log_precision, origin, clusters)
    shared = dataclasses.replace(
        one.shared,
        log_pivots=jnp.full_like(one.shared.log_pivots, jnp.log(spread) / 2),
        slants=jnp.zeros_like(one.shared.slants),
        log_noise=one.shared.log_noise + jnp.where(varies, 0, jnp.log(clusters.noise_change)),
    )
    return dataclasses.replace(state, shared=shared)
