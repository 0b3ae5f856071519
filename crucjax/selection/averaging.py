"""The models that `auto` keeps: fit each in full, and average what they say."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.stats import Stats
from crucjax.iterate.fixed_point import Run, Stopping
from crucjax.jaxutil import stages
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import put, record, select, take
from crucjax.methods.hierarchical.descent import Estimate, descend, with_derivative
from crucjax.methods.hierarchical.moments import Moments, moments
from crucjax.methods.hierarchical.posterior import Model, Posterior, resize
from crucjax.methods.hierarchical.problem import Groups, Problem, reduce_groups
from crucjax.methods.hierarchical.state import Kind, State
from crucjax.methods.mixture.subsample import is_many
from crucjax.selection.candidates import N_MODELS, Shortlist, weigh


@record
class Models:
    """A stack of fitted models. One that does not count has the log-evidence −∞."""

    kind: Kind
    state: State
    found: Posterior
    log_evidence: Float[Array, " models"]


@record
class Average:
    """The models that have been fitted so far."""

    models: Models
    coef: Float[Array, "M D"]  # their weighted mean
    memberships: Float[Array, "M K"]  # this and the steps are the heaviest one's
    n_steps: Int[Array, ""]
    status: Int[Array, ""]


def fit_in_full(problem: Problem, shortlist: Shortlist, stop: Stopping) -> Average:
    """The one stage with a derivative, which is that in `problem`."""
    room, n_models = shortlist.table.proportions.shape[1], N_MODELS
    if is_many(len(problem.distance)):
        room = stages.room_for(shortlist.n_places, room)
        n_models = stages.room_for(shortlist.n_used, N_MODELS)
    nothing = _nothing(stages.without_gradient(problem), shortlist, stop, room, n_models)
    n_turns = stages.at_most(shortlist.n_used, n_models)
    return stages.repeat(
        "fitting the best models", n_turns, _fit_one, nothing, problem, shortlist, stop
    )


@program("room", "n_models")
def _nothing(
    problem: Problem, shortlist: Shortlist, stop: Stopping, room: int, n_models: int
) -> Average:
    kind, first = shortlist.start(jnp.int32(0), problem, room)
    model = jax.eval_shape(descend, problem, kind, first, stop, stop.tol).state
    kinds, states, found = jax.tree.map(
        lambda a: jnp.zeros((n_models, *a.shape), a.dtype), (kind, first, model.found)
    )
    coef, memberships = (jnp.zeros_like(a) for a in (model.coef, model.memberships))
    models = Models(kinds, states, found, jnp.full(n_models, -jnp.inf, coef.dtype))
    return Average(models, coef, memberships, jnp.int32(0), jnp.int32(0))


def _fit_one(
    number: Array, average: Average, problem: Problem, shortlist: Shortlist, stop: Stopping
) -> Average:
    fixed, fitted = stages.without_gradient((problem, average.models))
    kind, first, no_rival = _start(number, fixed, shortlist, fitted)
    run = descend(fixed, kind, first, stop, no_rival)
    model = with_derivative(problem, kind, run, stop)
    return _add(number, shortlist.n_used, average, kind, model, run, stop)


@program()
def _start(
    number: Array, problem: Problem, shortlist: Shortlist, fitted: Models
) -> tuple[Kind, State, Array]:
    """Under `jit` there are turns past the last model. They begin where the first one ended."""
    kind, first = shortlist.start(number, problem, fitted.found.proportions.shape[1])
    first = select(number < shortlist.n_used, first, take(fitted.state, 0))
    return kind, first, jnp.full_like(problem.scales.signal, -jnp.inf)


@program()
def _add(
    number: Array,
    n_used: Array,
    old: Average,
    kind: Kind,
    model: Estimate,
    run: Run,
    stop: Stopping,
) -> Average:
    scores, size = old.models.log_evidence, (model.found.proportions != 0).sum()
    # One that lost a cluster may have become a model that is there already.
    alike = (old.models.kind.varies == kind.varies) & (
        (old.models.found.proportions != 0).sum(1) == size
    )
    repeated = (alike & (scores > model.log_evidence - 1)).any()
    score = jnp.where((number < n_used) & ~repeated, model.log_evidence, -jnp.inf)
    models = put(old.models, number, Models(kind, model.state, model.found, score))
    share = weigh(models.log_evidence, models.kind)[number]
    heaviest = (number == 0) | (score > lax.stop_gradient(scores).max())
    return Average(
        models,
        old.coef + share * (model.coef - old.coef),
        *select(heaviest, (model.memberships, run.n_steps), (old.memberships, old.n_steps)),
        jnp.maximum(old.status, run.status(stop)),
    )


def mix(models: Models, problem: Problem, new_stats: Stats | None, about: Array | None) -> Moments:
    """The models' mean in the caller's terms, and their second moments `about` it if it is given.

    The memberships are those of the heaviest model.
    """
    groups, nothing, n_used = _no_moments(models, problem, new_stats, about)
    n_turns = stages.at_most(n_used, len(models.log_evidence))
    return stages.repeat(
        "averaging", n_turns, _add_moments, nothing, models, problem, groups, about
    )


@program()
def _no_moments(
    models: Models, problem: Problem, new_stats: Stats | None, about: Array | None
) -> tuple[Groups | None, Moments, Array]:
    groups = None if new_stats is None else reduce_groups(new_stats, problem.frame, True)[0]
    zeros = functools.partial(jnp.zeros, dtype=problem.distance.dtype)
    n_groups, width = len((groups or problem.groups).count), problem.frame.roles.n_features
    covariance = None if about is None else zeros((n_groups, width, width))
    memberships = zeros((n_groups, models.found.proportions.shape[1]))
    nothing = Moments(zeros((n_groups, width)), memberships, covariance, zeros(n_groups))
    return (
        groups,
        nothing,
        jnp.where(models.log_evidence == -jnp.inf, 0, jnp.arange(len(models.log_evidence))).max()
        + 1,
    )


@program()
def _add_moments(
    number: Array,
    old: Moments,
    models: Models,
    problem: Problem,
    new: Groups | None,
    about: Array | None,
) -> Moments:
    frame, fitted = problem.frame, take(models, number)
    model = Model(frame, problem.scales, fitted.kind, fitted.state.shared)
    local = fitted.state.local if new is None else None
    one = moments(
        model, resize(fitted.found, frame.roles), new or problem.groups, local, about is not None
    )
    weight, cautious = (weigh(models.log_evidence, models.kind, c)[number] for c in (False, True))
    coef, covariance = problem.for_caller(one.coef), None
    if about is not None:
        assert old.covariance is not None and one.covariance is not None
        places, units = frame.roles.places, frame.to_caller
        square = one.covariance[:, places][:, :, places] if frame.roles.shared else one.covariance
        square *= units[None, :, None] * units[None, None, :]
        square += (coef - about)[:, :, None] * (coef - about)[:, None, :]
        covariance = old.covariance + cautious * square
    memberships = jnp.where(
        number == models.log_evidence.argmax(), one.memberships, old.memberships
    )
    noise_var = old.noise_var + cautious * one.noise_var / frame.factors[-1] ** 2
    return Moments(old.coef + weight * coef, memberships, covariance, noise_var)
