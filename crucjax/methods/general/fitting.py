"""The search for the best optimum, and the fields of the fit that it gives."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.observations import Data, family_of
from crucjax.core.stats import Stats
from crucjax.core.status import or_unbounded, worst
from crucjax.iterate.fixed_point import Run, fixed_point
from crucjax.iterate.squarem import Point
from crucjax.jaxutil import stages
from crucjax.jaxutil.arrays import matmul
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.general import membership, step
from crucjax.methods.general.alone import is_separated
from crucjax.methods.general.densities import weighted_sum
from crucjax.methods.general.model import Groups, Model, posterior_of
from crucjax.methods.general.problem import Problem, Spec, State, prepare, start
from crucjax.methods.general.step import Belief
from crucjax.methods.mixed.step import Variant
from crucjax.methods.mixture.criteria import criteria
from crucjax.methods.mixture.restarts import Plan, search
from crucjax.methods.mixture.state import empty_status


@record
class Found:
    """Where a search ended."""

    run: Run[Point[State]]
    start_objectives: Float[Array, " starts"]


@record
class Result:
    """All that the methods' fits are made of."""

    groups: Groups
    model: Model
    labels: Int[Array, " M"]
    centers: Float[Array, "K d"]
    noise_var: Float[Array, ""]
    group_noise_var: Float[Array, " M"]
    noise_dispersion: Float[Array, ""]
    covariance: Float[Array, "d d"]
    membership_coef: Float[Array, "K q"] | None
    log_likelihood: Float[Array, ""]
    criteria: dict[str, Array]
    n_steps: Int[Array, ""]
    start_objectives: Float[Array, " starts"]

    def of_clustering(self) -> dict[str, Any]:
        """The fields of a `ClusteredFit`."""
        return {
            **{name: getattr(self.groups, name) for name in ("coef", "status", "family", "_parts")},
            **{name: getattr(self, name) for name in ("n_steps", "centers", "labels")},
            "_common": self.model.common,
            "_general": self.model,
        }

    def of_mixture(self, spec: Spec) -> dict[str, Any]:
        """Those of an `EMFit`, but for its ridge."""
        same = "noise_var", "log_likelihood", "start_objectives", "membership_coef"
        return {
            **self.of_clustering(),
            **self.criteria,
            **{name: getattr(self, name) for name in same},
            "responsibilities": self.groups.responsibilities,
            "proportions": self.model.proportions,
            "cluster_noise_var": self.model.clusters.noise_var if spec.cluster_noise else None,
        }


def usual_starts(rows: Data) -> int:
    """Few rows leave many optima, and make a start cheap."""
    size = rows.n_groups * 8 if isinstance(rows, Stats) else rows._y.size
    return 48 if size <= 4000 else 8


def fit(rows: Data, columns: Array | None, plan: Plan, spec: Spec) -> Result:
    """The best fit that the plan finds. `columns` are those of membership."""
    if plan.n_steps is not None:
        raise ValueError(
            "n_steps is only for Gaussian rows, without membership or a variance for each cluster."
        )
    return conclude(
        rows, columns, plan, spec, find(*stages.without_gradient((rows, columns, plan)), spec)
    )


def _prepare(rows: Data, columns: Array | None, plan: Plan, spec: Spec) -> Problem:
    return prepare(rows, columns, plan.common, plan.penalties(rows.n_features), spec)


@program("spec")
def find(rows: Data, columns: Array | None, plan: Plan, spec: Spec) -> Found:
    """The search, with the starts and moves of `em`. Its arguments may carry no gradient."""
    problem = _prepare(rows, columns, plan, spec)
    if plan.n_clusters == 1 and plan.init is None:
        plan = dataclasses.replace(plan, init=problem.data.origin[None], n_starts=1, refine=False)
    return Found(
        *search(
            lambda _, *given: step.descend(problem, *given),
            problem.data,
            plan,
            persistent=plan.patience > 2,
            begin=lambda first, n: start(problem, first, (n < plan.n_starts) & (n % 2 == 1)),
        )
    )


@program("spec")
def conclude(rows: Data, columns: Array | None, plan: Plan, spec: Spec, found: Found) -> Result:
    """The result at the end of a search, with the derivative of that optimum."""
    problem, run = _prepare(rows, columns, plan, spec), found.run
    status, modes = run.status(plan.stop), run.state.state.modes
    state = dataclasses.replace(run.state.state, modes=None)
    state = fixed_point(step.update, (problem, modes), state, status == 0, plan.stop)
    state = dataclasses.replace(state, modes=modes)

    belief, clusters, data = step.expect(problem, state), state.clusters(problem), problem.data
    groups = posterior_of(belief, family_of(rows))
    labels = belief.memberships.argmax(0).astype(jnp.int32)
    empty = empty_status(data, labels, plan.n_clusters, plan.n_active)
    status = worst(status, run.state.status, groups.status, empty)
    status = or_unbounded(status, _is_unbounded(*lax.stop_gradient((problem, state, belief))))

    odds = None if state.odds is None else state.odds - state.odds[:1]
    model = Model(
        clusters=clusters,
        proportions=jnp.abs(state.proportions),
        penalties=problem.penalties,
        odds=None if odds is None else jnp.where(state.alive[:, None], odds, 0),
        standardizer=problem.standardizer,
        traits=problem.traits,
        new_traits=None,
        common=plan.common,
        hard=spec.hard,
    )
    factor = jnp.zeros_like(data.gram) if clusters.factor is None else clusters.factor
    variances = matmul(clusters.noise_var, belief.memberships)
    return Result(
        groups=dataclasses.replace(groups, status=status),
        model=model,
        labels=labels,
        centers=jnp.where(state.alive[:, None], clusters.centers, 0),
        noise_var=jnp.where(rows.count.any(), matmul(variances, rows.count) / data.count, 1),
        group_noise_var=variances,
        noise_dispersion=jnp.zeros_like(data.count),
        covariance=matmul(factor, factor.T),
        membership_coef=model.membership_coef,
        log_likelihood=belief.log_likelihood,
        criteria=criteria(
            belief.log_likelihood, n_parameters(problem, state), belief.memberships, data.present
        ),
        n_steps=run.n_steps,
        start_objectives=-found.start_objectives,
    )


def n_parameters(problem: Problem, state: State) -> Int[Array, ""]:
    """The free parameters, counted by rank."""
    spec, dimensions, size = problem.spec, problem.data.dimensions, state.alive.sum(dtype=jnp.int32)
    if spec.form is None:
        count = dimensions.of(size)
    else:
        count = Variant(jnp.int32(spec.form), jnp.array(False)).n_parameters(dimensions, size)
    count += (size - 1) * spec.cluster_noise - (not problem.is_gaussian)
    if problem.traits is not None:
        traits = lax.stop_gradient(jnp.where(problem.data.present[:, None], problem.traits, 0))
        gram = matmul(traits.T, traits)[None]
        rank = least_squares(Stats(gram, 0 * gram[:, 0], 0 * gram[:, 0, 0], gram[:, 0, 0])).rank[0]
        count += (size - 1) * (rank - 1)
    return count


def _is_unbounded(problem: Problem, state: State, belief: Belief) -> Array:
    """Whether one of the guards, and not the data, set some parameter."""
    clusters = state.clusters(problem)
    weights = jnp.where(problem.data.present[None], belief.memberships, 0)
    if problem.pull is None:
        unbounded = step.noise_var(problem, clusters, belief)[2].any()
    else:
        grams = weighted_sum(weights, belief.terms.curvature) + jnp.diag(problem.penalties)[None]
        pulls = matmul(weights, problem.pull.reshape(len(problem.pull), -1)).reshape(grams.shape)
        unbounded = is_separated(grams, pulls, problem.data.common).any()
    if problem.traits is not None:
        turn, guard = step.move_odds(problem, state, belief)
        pulls = matmul(problem.traits.T * guard.max(0)[None], problem.traits)
        pulls = jnp.kron(jnp.eye(len(weights), dtype=pulls.dtype), pulls)
        unbounded |= (turn.joint.inverse[0] * pulls).sum() > membership.HELD
    return unbounded
