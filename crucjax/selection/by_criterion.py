"""`auto` for binomial and Poisson rows: `em` and `mixed`, with one cluster and at their best size.

The four are averaged with the weights that BIC gives, as an approximation to their evidence.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from crucjax.core.fit import Parts
from crucjax.core.observations import Data, Observations
from crucjax.core.status import Status, gravest
from crucjax.iterate.fixed_point import Stopping
from crucjax.jaxutil import progress, stages
from crucjax.jaxutil.batching import when
from crucjax.jaxutil.checks import is_traced
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, take
from crucjax.linalg.partial_out import Columns
from crucjax.methods.general import fitting
from crucjax.methods.general.fitting import Found, Result
from crucjax.methods.general.model import Groups, Known, Model
from crucjax.methods.general.problem import Spec
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixture.restarts import Plan, make_plan
from crucjax.selection.candidates import MAX_CLUSTERS

MOST_CLUSTERS = 8
# Up to this many varying coefficients, Σ is full. Beyond, BIC would charge too much for it.
_FULL_COVARIANCE = 3
_STARTS, _PATIENCE, _ROUGH_TOL, _ROUGH_STEPS = 3, 2, 1e-3, 60
# A size whose BIC is this far behind the best is not fitted in full, and gets no weight.
_HOPELESS = 14


@record
class Averaged:
    """Copies with one cluster and with several, and then the same for members that vary."""

    models: tuple[Model, ...]
    bic: Float[Array, " 4"]  # infinite for one that does not count
    log_likelihood: Float[Array, ""]  # this and the next are the heaviest one's
    n_parameters: Int[Array, ""]

    @property
    def weights(self) -> Float[Array, " 4"]:
        return jax.nn.softmax(-self.bic / 2)

    def kinds(self) -> list[tuple[float, int, bool]]:
        """Each model's weight, number of clusters, and whether members vary; heaviest first."""
        bic, shares = jax.device_get((self.bic, [model.proportions for model in self.models]))
        odds = np.exp((bic.min() - bic) / 2)
        return [
            (odds[n] / odds.sum(), int(np.count_nonzero(shares[n])), bool(n >= 2))
            for n in np.argsort(bic, kind="stable")
        ]

    def told(self, columns: Any, n_groups: int) -> Self:
        self.models[0].told(columns, n_groups)
        return self

    def new_groups(self, rows: Data) -> Groups:
        return _mean(self, tuple(model.new_groups(rows) for model in self.models))

    def uncertainty(self, rows: Data, new_rows: Data | None) -> Known:
        return _spread(self, tuple(model.uncertainty(rows, new_rows) for model in self.models))


def _heaviest(averaged: Averaged, items: Any) -> Any:
    return take(jax.tree.map(lambda *each: jnp.stack(each), *items), averaged.bic.argmin())


def _linked(averaged: Averaged, fits: Any) -> dict[str, Any]:
    """The fields of the models' mean."""
    weights = averaged.weights
    parts = [f._parts or Parts(jnp.ones_like(f.coef[:, :1]), f.coef[:, None]) for f in fits]
    # A model with one cluster has it first, and room for others.
    parts = [take(part, np.s_[:, : None if n % 2 else 1]) for n, part in enumerate(parts)]
    return {
        "coef": sum(weight * fit.coef for weight, fit in zip(weights, fits, strict=True)),
        "family": fits[0].family,
        "_parts": Parts(
            jnp.hstack([w * part.weights for w, part in zip(weights, parts, strict=True)]),
            jnp.hstack([part.coef for part in parts]),
        ),
    }


@program()
def _mean(averaged: Averaged, fits: tuple[Groups, ...]) -> Groups:
    codes = jnp.stack([fit.status for fit in fits])
    # Nobody asked for these sizes, so an empty cluster is no fault. Nor is a light model's guard.
    light = (codes == jnp.int32(Status.UNBOUNDED)) & (averaged.weights < 0.05)
    codes = jnp.where(light | (codes == jnp.int32(Status.EMPTY_CLUSTER)), 0, codes)
    shares = _heaviest(averaged, [fit.responsibilities for fit in fits])
    return Groups(status=gravest(codes, codes), responsibilities=shares, **_linked(averaged, fits))


@program()
def _spread(averaged: Averaged, each: tuple[Known, ...]) -> Known:
    fields = _linked(averaged, each)
    misses = [known.coef - fields["coef"] for known in each]
    covariance = sum(
        weight * (known.covariance + miss[:, :, None] * miss[:, None])
        for weight, known, miss in zip(averaged.weights, each, misses, strict=True)
    )
    heaviest = _heaviest(averaged, each)
    errors = widen(heaviest.center_std_error.T, min(MAX_CLUSTERS, len(heaviest.coef))).T
    return dataclasses.replace(heaviest, covariance=covariance, center_std_error=errors, **fields)


def widen(clusters: Array, n_places: int) -> Array:
    """The last axis, which is over clusters, padded to this length."""
    return jnp.pad(clusters, [(0, 0)] * (clusters.ndim - 1) + [(0, n_places - clusters.shape[-1])])


@record
class _Ladder:
    """How far the search over sizes has come."""

    one: Float[Array, ""]  # the BIC of one cluster
    best: Float[Array, ""]  # that of the best other size
    size: Int[Array, ""]
    going: Array


def fit(key: Array, rows: Observations, common: Columns, stop: Stopping) -> tuple[Averaged, Result]:
    """The four models; and their mean, with the clusters of the heaviest."""
    room = min(MOST_CLUSTERS, rows.n_groups)
    plan = make_plan(key, rows, room, _STARTS, True, None, "greedy", None, 1, common)
    plan = stages.without_gradient(dataclasses.replace(plan, patience=_PATIENCE, stop=stop))
    narrow = rows.n_features - len(common) <= _FULL_COVARIANCE
    specs = Spec(), Spec(Covariance.FULL if narrow else Covariance.DIAGONAL)
    ladders = tuple(_climb(stages.without_gradient(rows), plan, spec) for spec in specs)
    sizes, results = _sizes(ladders), []
    with progress.stage("fitting the best models", 4) as shown:
        for spec, size in zip(specs, sizes, strict=True):
            for count in jax.device_put(np.int32(1)), size:
                results.append(
                    fitting.fit(rows, None, dataclasses.replace(plan, n_active=count), spec)
                )
                shown.advance()
    return _average(tuple(results), sizes)


def _climb(rows: Observations, plan: Plan, spec: Spec) -> _Ladder:
    """Try more and more clusters, until one more is clearly worse than the best so far."""
    rough, ladder = _begin(plan)
    stage = functools.partial(_try, spec)
    return stages.repeat("searching", plan.n_clusters, stage, ladder, rows, rough)


@program()
def _begin(plan: Plan) -> tuple[Plan, _Ladder]:
    tol, most = (
        jnp.maximum(plan.stop.tol, _ROUGH_TOL),
        jnp.minimum(plan.stop.max_steps, _ROUGH_STEPS),
    )
    none = jnp.full_like(tol, jnp.inf)
    ladder = _Ladder(none, none, jnp.int32(1), jnp.array(True))
    return dataclasses.replace(plan, stop=Stopping(tol, most)), ladder


def _try(spec: Spec, turn: Array, ladder: _Ladder, rows: Observations, rough: Plan) -> _Ladder:
    def rung(ladder: _Ladder) -> _Ladder:
        plan = dataclasses.replace(rough, n_active=turn + np.int32(1))
        found: Found = fitting.find(rows, None, plan, spec)
        result = fitting.conclude(rows, None, plan, spec, found)
        return _record(ladder, plan.n_active, result.criteria["bic"])

    if is_traced(ladder.going):
        return when(ladder.going, rung, ladder)
    return rung(ladder) if jax.device_get(ladder.going) else ladder


@program()
def _record(old: _Ladder, size: Array, bic: Array) -> _Ladder:
    better = (size > 1) & (bic < old.best)
    return _Ladder(
        one=jnp.where(size == 1, bic, old.one),
        best=jnp.where(better, bic, old.best),
        size=jnp.where(better, size, old.size),
        going=bic < jnp.minimum(old.one, old.best) + 2,
    )


@program()
def _sizes(ladders: tuple[_Ladder, ...]) -> tuple[Array, ...]:
    least = jnp.stack([jnp.minimum(ladder.one, ladder.best) for ladder in ladders]).min()
    return tuple(jnp.where(each.best < least + _HOPELESS, each.size, 1) for each in ladders)


@program()
def _average(results: tuple[Result, ...], sizes: tuple[Array, ...]) -> tuple[Averaged, Result]:
    bic = jnp.stack([result.criteria["bic"] for result in results])
    counts = jnp.stack([True, sizes[0] > 1, True, sizes[1] > 1])
    bic = jnp.where(counts & ~(bic > bic.min() + _HOPELESS), bic, jnp.inf)
    scores = [(result.log_likelihood, result.criteria["n_parameters"]) for result in results]
    best = (jnp.stack(each)[bic.argmin()] for each in zip(*scores, strict=True))
    averaged = Averaged(tuple(result.model for result in results), bic, *best)
    alike = [dataclasses.replace(result, model=results[0].model) for result in results]
    heaviest = _heaviest(averaged, alike)
    shares = _heaviest(averaged, [result.model.proportions for result in results])
    model = dataclasses.replace(heaviest.model, proportions=shares)
    groups = _mean(averaged, tuple(result.groups for result in results))
    return averaged, dataclasses.replace(heaviest, groups=groups, model=model)
