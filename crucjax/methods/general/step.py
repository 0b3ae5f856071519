"""The iteration: an exact E-step, and one step of Newton's kind for each set of parameters."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats
from crucjax.iterate import squarem
from crucjax.iterate.fixed_point import Run, Stopping
from crucjax.iterate.squarem import Point
from crucjax.jaxutil.arrays import diagonal, dot, eps, matmul, matvec, ratio
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.partial_out import Columns, Joint, joint_least_squares
from crucjax.methods.general import membership, spread
from crucjax.methods.general.densities import Clusters, Terms, evaluate, pool
from crucjax.methods.general.problem import Problem, State
from crucjax.methods.mixture.state import group_shares, posterior

# A cluster's variance is at least this share of the pooled one, to the power of its groups.
_LEAST_SHARE = 0.1


@record
class Belief:
    """The E-step."""

    terms: Terms
    priors: Float[Array, "K M"]
    memberships: Float[Array, "K M"]
    log_likelihood: Float[Array, ""]


def believe(terms: Terms, proportions: Array, log_priors: Array | None, hard: bool) -> Belief:
    """Bayes' rule, or if `hard` the best cluster alone. `log_priors` replace the proportions."""
    alive = proportions != 0
    if log_priors is None:
        shares = jnp.abs(proportions) / jnp.abs(proportions).sum()
        log_priors = jnp.broadcast_to(
            jnp.log(jnp.where(alive, shares, 1))[:, None], terms.density.shape
        )
    priors = jnp.where(alive[:, None], jnp.exp(log_priors), 0)
    if hard:
        scores = jnp.where(alive[:, None], terms.density, -jnp.inf)
        # A group with no rows ties, and goes to the largest.
        best = jnp.where(scores == scores.max(0, keepdims=True), priors, -1).argmax(0)
        members = jax.nn.one_hot(best, len(alive), dtype=scores.dtype, axis=0)
        return Belief(terms, priors, members, (members * terms.density).sum())
    even = alive.astype(priors.dtype)
    memberships, evidence = posterior(even, terms.density + log_priors + jnp.log(even.sum()))
    return Belief(terms, priors, memberships, evidence.sum())


def expect(problem: Problem, state: State) -> Belief:
    """The E-step at `state`."""
    terms = evaluate(problem.source, state.clusters(problem), state.modes)
    return believe(terms, state.proportions, _log_priors(problem, state), problem.spec.hard)


def _log_priors(problem: Problem, state: State) -> Array | None:
    if state.odds is None or problem.traits is None:
        return None
    return membership.log_priors(state.odds, problem.traits, state.alive)


def descend(problem: Problem, run: Run, stop: Stopping, rival: Array) -> Run[Point[State]]:
    """Accelerated steps from `run`. The objective is minus the penalized log-likelihood."""

    def norm(state: State) -> Array:
        leaves = jax.tree.leaves(dataclasses.replace(state, modes=None))
        return jnp.sqrt(sum((leaf**2).sum() for leaf in leaves))

    take = functools.partial(_step, problem)
    return squarem.descend(take, run, stop, rival, may_overshoot=True, norm=norm)


def update(params: tuple[Problem, Array | None], state: State) -> State:
    """The step for `fixed_point`, whose state has no modes. Those follow from the rest."""
    following = _step(params[0], dataclasses.replace(state, modes=params[1]))[0].state
    return dataclasses.replace(following, modes=None)


@record
class Move:
    """A step of some parameters."""

    old: Array  # with no gradient
    joint: Joint  # its `coef` is the step from there
    length: Float[Array, ""]  # squared and in standard errors, less what rounding can cause

    def to(self, share: Array | float = 1) -> Array:
        return self.old + lax.stop_gradient(share) * self.joint.coef


def _move(sums: Stats, old: Array, common: Columns = ()) -> Move:
    """Solve for the step. What the sums leave open stays as it is, and gets no derivative."""
    fixed = lax.stop_gradient(old)
    moment = sums.moment + matvec(sums.gram, old - fixed)
    # With no energy to go by, the solver would take any rounding in a null space for a loss.
    energy = lax.stop_gradient(sums.count + dot(diagonal(sums.gram), fixed**2))
    joint = joint_least_squares(Stats(sums.gram, moment, energy, sums.count), common)
    inflation = dot(diagonal(sums.gram), diagonal(joint.inverse))
    length = dot(joint.coef, matvec(sums.gram, joint.coef)).sum()
    return Move(fixed, joint, length - (8 * eps(old.dtype)) ** 2 * dot(energy, inflation))


def _within_reach(move: Move, grams: Array) -> Float[Array, ""]:
    """The share of a step that changes a typical linear predictor by at most about 1.

    Farther off, the curvature that the step went by no longer holds.
    """
    size, change = (
        jnp.sqrt(jnp.maximum(dot(v, matvec(grams, v)), 0))
        for v in lax.stop_gradient((move.old, move.joint.coef))
    )
    return 1 / jnp.maximum(change / (1 + size / 8), 1).max()


def move_centers(problem: Problem, clusters: Clusters, belief: Belief) -> Move:
    """Newton's step of the centers."""
    weights = jnp.where(problem.data.present[None], belief.memberships, 0)
    sums = pool(problem.source, clusters, belief.terms, weights)
    precisions = problem.penalties[None] * (clusters.alive / clusters.noise_var)[:, None]
    sums = Stats(
        sums.gram + jax.vmap(jnp.diag)(lax.stop_gradient(precisions)),
        sums.moment - precisions * clusters.centers,
        sums.energy,
        matmul(weights, problem.count),
    )
    return _move(sums, clusters.centers, problem.data.common)


def move_odds(problem: Problem, state: State, belief: Belief) -> tuple[Move, Array]:
    """Newton's step of the odds, as one row; and the weights of their guard."""
    assert state.odds is not None and problem.traits is not None
    guard = membership.prior_weights(state.alive, problem.data.present, state.odds.dtype)
    targets = jnp.where(problem.data.present[None], belief.memberships, 0) + guard
    sums = membership.newton_sums(belief.priors, problem.traits, targets)
    return _move(sums, state.odds.reshape(1, -1)), guard


def noise_var(
    problem: Problem, clusters: Clusters, belief: Belief
) -> tuple[Float[Array, " K"], Float[Array, " K"], Bool[Array, " K"]]:
    """Each cluster's next variance, its rows, and whether the guard holds it.

    The likelihood of a cluster that fits one group exactly has no bound. So one group's worth of
    spare rows lets a variance fall to a tenth of the pooled one, two to a hundredth, and so on.
    """
    data, weights = problem.data, jnp.where(problem.data.present[None], belief.memberships, 0)
    penalties = dot(problem.penalties[None], clusters.centers**2) * clusters.alive
    errors, rows = dot(weights, belief.terms.errors) + penalties, matmul(weights, problem.count)
    least = data.floor / data.count
    pooled = jnp.maximum(ratio(errors.sum(), rows.sum()), least)
    if not problem.spec.cluster_noise:
        return jnp.full_like(rows, pooled), rows, jnp.zeros_like(clusters.alive)
    spare = jnp.minimum(weights.sum(1), 1 + rows - data.dimensions.clustered.astype(rows.dtype))
    floor = jnp.maximum(pooled * _LEAST_SHARE ** jnp.clip(spare, 1, 16), least)
    own = jnp.where(rows == 0, pooled, ratio(errors, rows))
    return jnp.maximum(own, floor), rows, (own < floor) & (pooled > least)


def _step(problem: Problem, state: State) -> tuple[Point[State], Array]:
    data, clusters, belief = problem.data, state.clusters(problem), expect(problem, state)
    weights = jnp.where(data.present[None], belief.memberships, 0)
    penalties = dot(problem.penalties[None], clusters.centers**2) * clusters.alive
    objective = (penalties / clusters.noise_var).sum() / 2 - belief.log_likelihood
    shares = group_shares(data, belief.memberships)
    new = dataclasses.replace(state, proportions=shares, modes=belief.terms.modes)

    move, share = move_centers(problem, clusters, belief), jnp.ones_like(objective)
    if problem.reach is not None:
        grams = matmul(weights, problem.reach.reshape(len(problem.reach), -1))
        grams = ratio(grams, weights.sum(1, keepdims=True)).reshape(move.joint.inverse.shape)
        share = _within_reach(move, lax.stop_gradient(grams))
    length, noise = move.length, lax.stop_gradient(state.scaled_noise)
    if problem.is_gaussian:
        variances, rows, _ = noise_var(problem, clusters, belief)
        gaps = jnp.abs(jnp.log(variances / clusters.noise_var))
        length += dot(rows, jnp.maximum(gaps - 16 * eps(gaps.dtype), 0) ** 2) / 2
        noise = jnp.sqrt(variances * data.count / data.spread)
    centers = move.to(share) * data.units[None]
    new = dataclasses.replace(new, scaled_centers=centers, scaled_noise=noise)

    if state.odds is not None and problem.traits is not None:
        turn, guard = move_odds(problem, state, belief)
        objective -= (guard * membership.log_priors(state.odds, problem.traits, state.alive)).sum()
        gram = matmul(problem.traits.T * data.present[None], problem.traits) / data.n_present
        grams = jnp.kron(jnp.eye(len(shares), dtype=gram.dtype), lax.stop_gradient(gram))[None]
        odds = turn.to(_within_reach(turn, grams / 4)).reshape(state.odds.shape)
        new, length = dataclasses.replace(new, odds=odds), length + turn.length
    elif not problem.spec.hard:
        gaps = jnp.maximum(jnp.abs(shares - jnp.abs(state.proportions)) - 16 * eps(shares.dtype), 0)
        length += data.n_present * dot(gaps, gaps)

    if (shape := problem.shape) and clusters.factor is not None and state.spread is not None:
        units = shape.of_rows(data.units)
        sums = spread.newton_sums(shape, clusters.factor, belief.terms, weights)
        widen = _move(sums, (state.spread / units)[None])
        new, length = dataclasses.replace(new, spread=widen.to()[0] * units), length + widen.length

    magnitude = (weights * belief.terms.magnitude).sum()
    point = Point(new, objective, 4 * eps(magnitude.dtype) * magnitude, move.joint.status)
    change = jnp.sqrt(jnp.maximum(length, 0) / data.n_present)
    return point, jnp.where(jnp.isnan(objective), jnp.nan, change)
