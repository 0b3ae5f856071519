"""The search of `auto`: rough fits of its model at each number of clusters, with Σ and without."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crucjax.iterate.fixed_point import Stopping
from crucjax.jaxutil import stages
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import put, record, repeat, take
from crucjax.methods.hierarchical import growth
from crucjax.methods.hierarchical.descent import Estimate, descend
from crucjax.methods.hierarchical.growth import Clusters
from crucjax.methods.hierarchical.problem import Problem
from crucjax.methods.hierarchical.state import Kind, State, first_state
from crucjax.methods.mixture.subsample import is_many, sample

MAX_CLUSTERS = 32
# The models that enter the average, at most, and the weight below which one is left out.
N_MODELS, _NEGLIGIBLE = 6, 1e-3
# The same weight, where it is that on a sample and each full fit takes minutes.
_NEGLIGIBLE_OF_MANY = 0.05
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
class Candidates:
    """A stack of models. One that does not count has the log-evidence −∞."""

    kind: Kind
    state: State
    origin: Float[Array, "models D"]
    offsets: Float[Array, "models K d"]
    proportions: Float[Array, "models K"]
    log_evidence: Float[Array, " models"]

    @property
    def sizes(self) -> Int[Array, " models"]:
        return (self.proportions != 0).sum(-1, dtype=jnp.int32)


@record
class Shortlist:
    """The models that are worth fitting in full."""

    table: Candidates
    slots: Int[Array, " models"]  # best first, and the best again past `n_used`
    n_used: Int[Array, ""]
    n_places: Int[Array, ""]  # for clusters, that these models reach

    def start(self, number: Array, problem: Problem, room: int) -> tuple[Kind, State]:
        """Where a model's full fit begins. If it was found on a sample, that is at its centers."""
        model = take(self.table, self.slots[number])
        if len(model.state.scaled_local.roots) == len(problem.distance):
            return model.kind, model.state
        one = jnp.ones_like(model.log_evidence)
        clusters = Clusters(model.offsets[:room], model.proportions[:room], one)
        given = model.state.shared, problem.log_precision, model.origin, clusters
        return model.kind, growth.state_at(problem, *given)[0]


def weigh(log_evidence: Array, kind: Kind, cautious: bool = False) -> Float[Array, " models"]:
    """The models' posterior probabilities; or if `cautious`, their weights in intervals."""
    tilt = (kind.varies & ~kind.clustered) * (float(np.log(_CAUTION)) if cautious else 0.0)
    return jax.nn.softmax(log_evidence + tilt.astype(log_evidence.dtype))


def places_of(scores: Float[Array, " n"]) -> Int[Array, " n"]:
    """Each one's place from the highest down. Of so few, a sort would take longer to compile."""
    earlier = np.tri(len(scores), k=-1, dtype=bool)
    ahead = jnp.where(earlier, ~(scores[None] < scores[:, None]), scores[None] > scores[:, None])
    return ahead.sum(1, dtype=jnp.int32)


def best_first(scores: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The positions of the highest scores."""
    return (places_of(scores)[None] == np.arange(count)[:, None]).argmax(1).astype(jnp.int32)


@record
class _Guide:
    """What the first model, and the clusters grown from it, tell the others."""

    one: State
    origin: Float[Array, " D"]
    path: Clusters
    sizes: Int[Array, " best"]  # from 2 up, best first
    hopeful: Bool[Array, " K"]  # the sizes at which copies might compete
    largest: Int[Array, ""]  # the most clusters worth fitting


def search(key: Array, problem: Problem, stop: Stopping) -> Shortlist:
    """Among very many groups, it runs on a sample."""
    many, wide = is_many(len(problem.distance)), problem.frame.roles.is_wide
    most = min(MAX_CLUSTERS, len(problem.distance))
    if many:
        problem = _sample(key, problem)
    # Small problems keep room for every cluster, so that one program fits all their models.
    kind, first, rough, no_rival, limit = _begin(problem, stop, 1 if many or wide else most)
    one = descend(problem, kind, first, rough, no_rival).state
    guide = _guide(problem, one, limit, stages.room_for(limit, most) if wide else most)
    room = stages.room_for(guide.largest, most) if many or wide else most
    table = _table(kind, one, room)
    table = stages.repeat("searching", _N_SLOTS - 1, _try, table, problem, guide, rough)
    return _shortlist(table, _NEGLIGIBLE_OF_MANY if many else _NEGLIGIBLE)


@program()
def _sample(key: Array, problem: Problem) -> Problem:
    each = problem.groups, problem.log_precision, problem.distance
    groups, log_precision, distance = sample(key, each, problem.distance, problem.groups.count != 0)
    return dataclasses.replace(
        problem, groups=groups, log_precision=log_precision, distance=distance
    )


@program("room")
def _begin(
    problem: Problem, stop: Stopping, room: int
) -> tuple[Kind, State, Stopping, Array, Array]:
    """The first model's arguments, and the most clusters to try."""
    rough = Stopping(jnp.maximum(stop.tol, _ROUGH_TOL), jnp.minimum(stop.max_steps, _ROUGH_STEPS))
    kind, no_rival = Kind(jnp.array(True), jnp.array(False)), jnp.full_like(stop.tol, -jnp.inf)
    roles, limit = problem.frame.roles, (problem.groups.count != 0).sum(dtype=jnp.int32)
    if roles.is_wide:  # a center needs at least twice as many independent rows as it has entries
        limit = (problem.groups.rank.sum() / (2 * roles.n_varying)).astype(jnp.int32)
    return kind, first_state(problem, room), rough, no_rival, jnp.clip(limit, 1, MAX_CLUSTERS)


@program("most")
def _guide(problem: Problem, one: Estimate, limit: Array, most: int) -> _Guide:
    path, scores = growth.grow(problem, one.state, one.origin, one.coef, most, limit)
    sizes = best_first(scores.at[0].set(-jnp.inf), _N_SIZES) + 1
    # The scores hold the groups' precisions fixed, so they are off by more where groups are many.
    margin = 50 + (problem.groups.count != 0).sum(dtype=scores.dtype) / 10
    best = jnp.maximum(scores.max(), one.log_evidence - one.of_noise + one.found.divergence)
    hopeful = scores > best - margin
    # In a wide table, a fit is too dear to make unless copies show that there are clusters.
    reached = hopeful if problem.frame.roles.is_wide else jnp.isfinite(scores)
    largest = jnp.where(reached, jnp.arange(1, most + 1, dtype=jnp.int32), 1).max()
    return _Guide(one.state, one.origin, path, sizes, hopeful, largest)


@program("room")
def _table(kind: Kind, one: Estimate, room: int) -> Candidates:
    offsets = jnp.zeros((room, one.found.offsets.shape[1]), one.coef.dtype)
    proportions, scores = offsets[:, 0].at[0].set(1), jnp.full(_N_SLOTS, -jnp.inf, offsets.dtype)
    first = repeat((kind, one.state.with_room(room), one.origin, offsets, proportions), _N_SLOTS)
    return Candidates(*first, scores.at[0].set(one.log_evidence))


def _try(
    turn: Array, table: Candidates, problem: Problem, guide: _Guide, rough: Stopping
) -> Candidates:
    kind, first, stop, rival = _propose(turn + 1, table, problem, guide, rough)
    if stages.at_most(stop.max_steps, 1) == 0:
        return table
    return _record(turn + 1, table, kind, descend(problem, kind, first, stop, rival).state)


@program()
def _propose(
    slot: Array, table: Candidates, problem: Problem, guide: _Guide, rough: Stopping
) -> tuple[Kind, State, Stopping, Array]:
    """The slot's model and its start. If it is not worth fitting, it gets no steps."""
    sizes = [jnp.ones(2, jnp.int32), guide.sizes, guide.sizes[:1], jnp.int32(_MORE_CLUSTERS)]
    size, varies = jnp.concatenate(sizes)[slot], slot >= _FIRST_GROWN - 1
    leader = table.sizes[jnp.where(table.kind.varies, table.log_evidence, -jnp.inf).argmax()]
    promising = jnp.where(slot >= _FIRST_GROWN, 2 * size <= 3 * leader + 3, guide.hopeful[size - 1])
    tried = (table.kind.varies == varies) & (table.sizes == size) & jnp.isfinite(table.log_evidence)
    wanted = promising & (size <= guide.largest) & ~tried.any()

    room, path = table.proportions.shape[1], guide.path
    path = Clusters(path.offsets[:, :room], path.proportions[:, :room], path.noise_change)
    clusters = take(path, jnp.minimum(size, guide.largest) - 1)
    first = growth.first_clustered_state(problem, guide.one, guide.origin, clusters, varies)
    stop = Stopping(rough.tol, jnp.where(wanted, rough.max_steps, 0))
    return Kind(varies, size > 1), first, stop, table.log_evidence.max()


@program()
def _record(slot: Array, table: Candidates, kind: Kind, model: Estimate) -> Candidates:
    found, size = model.found, (model.found.proportions != 0).sum()
    # One that took no step has no cluster, and one that lost all but one has a slot already.
    counts = (size > kind.clustered) & ~jnp.isnan(model.log_evidence)
    score = jnp.where(counts, model.log_evidence, -jnp.inf)
    new = Candidates(kind, model.state, model.origin, found.offsets, found.proportions, score)
    return put(table, slot, new)


@program("least")
def _shortlist(table: Candidates, least: float) -> Shortlist:
    scores, varies, places = table.log_evidence, table.kind.varies, places_of(table.log_evidence)
    alike = (varies[:, None] == varies[None]) & (table.sizes[:, None] == table.sizes[None])
    scores = jnp.where((alike & (places[None] < places[:, None])).any(1), -jnp.inf, scores)
    merit = jnp.maximum(weigh(scores, table.kind), weigh(scores, table.kind, cautious=True) / 10)
    slots = best_first(merit, N_MODELS)
    used = (merit[slots] > least).at[0].set(True)
    slots = jnp.where(used, slots, slots[0])
    taken = (table.proportions[slots] != 0).any(0)
    n_places = jnp.where(taken, jnp.arange(1, len(taken) + 1), 1).max()
    return Shortlist(table, slots, used.sum(dtype=jnp.int32), n_places)
