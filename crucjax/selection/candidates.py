"""The models that `auto` fits: the same one with each number of clusters, and with Σ or without."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crucjax.iterate.fixed_point import Run, Stopping
from crucjax.iterate.squarem import Point, unscored
from crucjax.jaxutil import stages
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import put, record, repeat, take
from crucjax.methods.hierarchical import growth
from crucjax.methods.hierarchical.estimates import Estimate, evaluate
from crucjax.methods.hierarchical.growth import Clusters
from crucjax.methods.hierarchical.problem import Problem
from crucjax.methods.hierarchical.state import Kind, State, first_state
from crucjax.methods.hierarchical.step import descend, model_of, posterior_of
from crucjax.methods.mixture.subsample import is_many, sample

MAX_CLUSTERS = 32
# The models that enter the average, at most, and the weight below which one is left out.
N_MODELS, _NEGLIGIBLE = 6, 1e-3
# Noise can hide that groups differ, and intervals that then take them for equal are far too narrow.
# So in intervals, one cluster of groups that vary has this many times its odds.
_CAUTION = 100
# Candidates are ranked at this tolerance, or after this many steps.
_ROUGH_TOL, _ROUGH_STEPS = 1e-2, 45

# After one cluster of members that vary come: copies, with one cluster and at the best few sizes;
# members that vary at the best of those sizes; and members that vary at these, while that helps.
_N_SIZES = 3
_MORE_CLUSTERS = (2, 3, 4, 5, 6, 8, 11, 16)
_FIRST_GROWN = _N_SIZES + 3
_N_SLOTS = _FIRST_GROWN + len(_MORE_CLUSTERS)


@record
class Candidate:
    """A stack of models. One that does not count has the log-evidence −∞."""

    kind: Kind
    run: Run[Point[State]]
    size: Int[Array, " models"]
    log_evidence: Float[Array, " models"]


def weigh(log_evidence: Array, kind: Kind, cautious: bool = False) -> Float[Array, " models"]:
    """The models' posterior probabilities; or if `cautious`, their weights in intervals."""
    tilt = np.log(_CAUTION) if cautious else 0
    return jax.nn.softmax(
        log_evidence + jnp.where(kind.varies & ~kind.clustered, tilt, 0).astype(log_evidence.dtype)
    )


@record
class _Guide:
    """What the first model, and the clusters grown from it, tell the others."""

    one: State
    origin: Float[Array, " D"]
    path: Clusters
    sizes: Int[Array, " best"]  # from 2 up, best first
    hopeful: Bool[Array, " K"]  # the sizes at which copies might compete
    largest: Int[Array, ""]  # the most clusters worth fitting


def fit_candidates(key: Array, problem: Problem, stop: Stopping) -> tuple[Candidate, Array]:
    """The fitted models, heaviest first, and how many of them count.

    Among very many groups they are found on a sample, and only those with weight are fitted to all.
    """
    n_groups = len(problem.distance)
    many, most = is_many(n_groups), min(MAX_CLUSTERS, n_groups)
    searched = _sample(key, problem) if many else problem
    # Small problems keep room for every cluster, so that one program fits all their models.
    heavy = many or problem.frame.roles.is_wide
    kind, run, rough, rival = _begin(searched, stop, 1 if heavy else most)
    run = descend(searched, kind, run, rough, rival)
    one = evaluate(searched, kind, run.state.state, np.False_, stop)
    if problem.frame.roles.is_wide:
        most = stages.room_for(_affordable(searched), most)
    guide = _guide(searched, one, most)

    room = stages.room_for(guide.largest, most) if heavy else most
    table = stages.repeat(_N_SLOTS - 1, _try, _table(kind, run, room), searched, guide, rough)
    chosen, n_used = _rank(table, N_MODELS)
    if many:
        n_models, room = stages.room_for(n_used, N_MODELS), stages.room_for(_most(chosen), room)
        chosen = _for_all_groups(problem, searched, chosen, stop, n_models, room)
    n_models = len(chosen.size)
    return _rank(
        stages.repeat(stages.at_most(n_used, n_models), _finish, chosen, problem, stop), n_models
    )


@program()
def _sample(key: Array, problem: Problem) -> Problem:
    each = problem.groups, problem.log_precision, problem.distance
    groups, log_precision, distance = sample(key, each, problem.distance, problem.groups.count != 0)
    return dataclasses.replace(
        problem, groups=groups, log_precision=log_precision, distance=distance
    )


@program("room")
def _begin(problem: Problem, stop: Stopping, room: int) -> tuple[Kind, Run, Stopping, Array]:
    rough = Stopping(jnp.maximum(stop.tol, _ROUGH_TOL), jnp.minimum(stop.max_steps, _ROUGH_STEPS))
    kind, no_rival = Kind(jnp.array(True), jnp.array(False)), jnp.full_like(stop.tol, jnp.inf)
    return kind, unscored(first_state(problem, room)), rough, no_rival


@program()
def _affordable(problem: Problem) -> Int[Array, ""]:
    """In a wide table, a center needs at least twice as many independent rows as it has entries."""
    return (problem.groups.rank.sum() / (2 * problem.frame.roles.n_varying)).astype(jnp.int32)


@program("most")
def _guide(problem: Problem, one: Estimate, most: int) -> _Guide:
    origin, wide = one.found.mean[: one.coef.shape[1]], problem.frame.roles.is_wide
    limit = jnp.clip(_affordable(problem), 1, most) if wide else most
    path, scores = growth.grow(problem, one.state, origin, one.coef, most, limit)
    sizes = jnp.argsort(-scores.at[0].set(-jnp.inf))[:_N_SIZES].astype(jnp.int32) + 1
    # The scores hold the groups' precisions fixed, so they are off by more where groups are many.
    margin = 50 + (problem.groups.count != 0).sum(dtype=scores.dtype) / 10
    best = jnp.maximum(scores.max(), one.log_evidence - one.of_noise + one.found.divergence)
    hopeful = scores > best - margin
    largest = jnp.where(jnp.isfinite(scores), jnp.arange(1, most + 1, dtype=jnp.int32), 1)
    if wide:  # there, a fit is too dear to make unless copies show that there are clusters
        largest = jnp.where(hopeful, largest, 1)
    return _Guide(one.state, origin, path, sizes, hopeful, largest.max())


@program("room")
def _table(kind: Kind, run: Run[Point[State]], room: int) -> Candidate:
    point = dataclasses.replace(run.state, state=run.state.state.with_room(room))
    first = Candidate(kind, dataclasses.replace(run, state=point), jnp.int32(1), -point.objective)
    table = repeat(first, _N_SLOTS)
    return dataclasses.replace(table, log_evidence=table.log_evidence.at[1:].set(-jnp.inf))


def _try(
    turn: Array, table: Candidate, problem: Problem, guide: _Guide, rough: Stopping
) -> Candidate:
    kind, run, stop, rival = _propose(turn + 1, table, problem, guide, rough)
    if stages.at_most(stop.max_steps, 1) == 0:
        return table
    return _record(turn + 1, table, kind, descend(problem, kind, run, stop, rival), stop)


@program()
def _propose(
    slot: Array, table: Candidate, problem: Problem, guide: _Guide, rough: Stopping
) -> tuple[Kind, Run, Stopping, Array]:
    """The slot's model and its start. If it is not worth fitting, it gets no steps."""
    best_sizes = jnp.resize(guide.sizes, _N_SIZES)
    sizes = jnp.concatenate(
        [jnp.ones(2, jnp.int32), best_sizes, best_sizes[:1], np.int32(_MORE_CLUSTERS)]
    )
    size, varies = sizes[slot], slot >= _FIRST_GROWN - 1
    leader = table.size[jnp.where(table.kind.varies, table.log_evidence, -jnp.inf).argmax()]
    promising = jnp.where(
        slot >= _FIRST_GROWN, (2 * size <= 3 * leader + 3), guide.hopeful[size - 1]
    )
    tried = (table.kind.varies == varies) & (table.size == size) & jnp.isfinite(table.log_evidence)
    wanted = promising & (size <= guide.largest) & ~tried.any()

    room = table.run.state.state.scaled_local.roots.shape[-1]
    clusters = take(guide.path, jnp.minimum(size, room) - 1)
    clusters = Clusters(clusters.offsets[:room], clusters.proportions[:room], clusters.noise_change)
    state = growth.first_clustered_state(problem, guide.one, guide.origin, clusters, varies)
    stop = Stopping(rough.tol, jnp.where(wanted, rough.max_steps, 0))
    return Kind(varies, size > 1), unscored(state), stop, -table.log_evidence.max()


@program()
def _record(
    slot: Array, table: Candidate, kind: Kind, run: Run[Point[State]], stop: Stopping
) -> Candidate:
    size = growth.n_alive(run.state.state)
    # A model that kept one cluster is one of the first two, with a worse prior.
    counts = (stop.max_steps > 0) & ((size > 1) | ~kind.clustered) & ~jnp.isnan(run.state.objective)
    return put(
        table, slot, Candidate(kind, run, size, jnp.where(counts, -run.state.objective, -jnp.inf))
    )


@program("n_models")
def _rank(table: Candidate, n_models: int) -> tuple[Candidate, Int[Array, ""]]:
    """The heaviest models first. The first stands in for those that do not count."""
    scores, varies = table.log_evidence, table.kind.varies
    places = jnp.argsort(jnp.argsort(-scores))
    alike = (varies[:, None] == varies[None]) & (table.size[:, None] == table.size[None])
    scores = jnp.where((alike & (places[None] < places[:, None])).any(1), -jnp.inf, scores)
    weights, cautious = weigh(scores, table.kind), weigh(scores, table.kind, cautious=True)
    merit = jnp.maximum(weights, cautious / 10)
    used = (merit > _NEGLIGIBLE) & (jnp.argsort(jnp.argsort(-merit)) < n_models)
    order = jnp.argsort(jnp.where(used, places, len(places)))[:n_models]
    used = used[order].at[0].set(True)
    chosen = take(table, jnp.where(used, order, order[0]))
    scores = jnp.where(used, chosen.log_evidence, -jnp.inf)
    return dataclasses.replace(chosen, log_evidence=scores), used.sum(dtype=jnp.int32)


@program()
def _most(chosen: Candidate) -> Int[Array, ""]:
    """The places for clusters that these models reach."""
    taken = (chosen.run.state.state.scaled_local.roots != 0).any((0, 1))
    return jnp.where(taken, jnp.arange(1, len(taken) + 1), 0).max()


@program("n_models", "room")
def _for_all_groups(
    problem: Problem, searched: Problem, chosen: Candidate, stop: Stopping, n_models: int, room: int
) -> Candidate:
    """Starts for all groups, from the models of a sample."""

    def start(model: Candidate) -> Candidate:
        state = model.run.state.state.with_room(room)
        found = posterior_of(model_of(searched, model.kind, state), searched.groups, state.local)
        clusters = Clusters(found.offsets, found.proportions, jnp.ones_like(stop.tol))
        origin = found.mean[: len(problem.frame.intercept)]
        state = growth.state_at(problem, state.shared, problem.log_precision, origin, clusters)[0]
        return dataclasses.replace(model, run=unscored(state))

    return jax.lax.map(start, take(chosen, slice(n_models)))


def _finish(slot: Array, chosen: Candidate, problem: Problem, stop: Stopping) -> Candidate:
    kind, run, stop, no_rival = _resume(slot, chosen, stop)
    return _record(slot, chosen, kind, descend(problem, kind, run, stop, no_rival), stop)


@program()
def _resume(slot: Array, chosen: Candidate, stop: Stopping) -> tuple[Kind, Run, Stopping, Array]:
    model = take(chosen, slot)
    counts = (slot == 0) | jnp.isfinite(model.log_evidence)
    # A run that was cut short as hopeless looks converged.
    run = dataclasses.replace(
        model.run, change=jnp.where(model.run.change == 0, jnp.inf, model.run.change)
    )
    stop = Stopping(stop.tol, jnp.where(counts, stop.max_steps, 0))
    return model.kind, run, stop, jnp.full_like(stop.tol, jnp.inf)
