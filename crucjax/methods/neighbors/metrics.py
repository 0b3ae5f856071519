"""Where each group lies, for the methods that pool neighbors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.stats import Stats
from crucjax.iterate.fixed_point import Stopping
from crucjax.iterate.squarem import unscored
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import matmul
from crucjax.jaxutil.pytrees import record, take
from crucjax.methods.mixed import step
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.posterior import infer, posterior_means
from crucjax.methods.mixed.sqrt_stats import factor_of, reduce
from crucjax.methods.mixed.step import Variant
from crucjax.methods.neighbors.knn import nearest


@record
class Nearness:
    """How to measure the distance between groups."""

    distance: str = dataclasses.field(metadata={"static": True})
    shrink: bool = dataclasses.field(metadata={"static": True})
    tree: bool = dataclasses.field(default=True, metadata={"static": True})

    def neighbors(
        self, stats: Stats, estimates: Float[Array, "M d"], n_neighbors: int, n_known: int = 0
    ) -> Int[Array, "M T"]:
        """Each group's nearest groups; or, for those after the first `n_known`, among those."""
        stats, points = lax.stop_gradient((stats, estimates))
        finite = jnp.isfinite(points).all(1)
        stats = jax.tree.map(
            lambda leaf: jnp.where(lax.expand_dims(finite, range(1, leaf.ndim)), leaf, 0), stats
        )
        known = take(stats, slice(n_known or None))
        if self.shrink:
            points = jnp.where(finite[:, None], _shrunken(known, stats), jnp.nan)
        if self.distance == "predictions":
            points = matmul(points, factor_of(known.gram.sum(0)))
        return nearest(points, n_neighbors, n_known, self.tree)


def nearness(distance: Any, shrink: Any, tree: Any = True) -> Nearness:
    """The caller's options, checked."""
    return Nearness(
        checks.option("distance", distance, ("coefficients", "predictions")),
        bool(shrink),
        bool(tree),
    )


def _shrunken(known: Stats, stats: Stats) -> Float[Array, "M d"]:
    """Posterior means under a random-slopes model of the `known` groups."""
    problem = step.prepare(known, ())
    variant = Variant.of(Covariance.FULL)
    origin = problem.data.origin
    state = step.start(problem, variant, origin[None], jnp.ones(1, known.dtype))
    # Any Σ near the best one ranks the neighbors about as well, so a loose fit is enough.
    stop = Stopping(jnp.array(1e-4, known.dtype), jnp.int32(200))
    state = step.descend(problem, variant, unscored(state), stop).state.state
    rows, population = reduce(stats, origin), state.population(problem, variant)
    return posterior_means(rows, population, infer(rows, population, 0))
