"""Is there another cluster? The likelihood ratio, judged by a parametric bootstrap."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.observations import Data, check_data
from crucjax.core.status import Status, flag, gravest
from crucjax.inference.redraw import check_drawable, redraw
from crucjax.iterate.fixed_point import Stopping, stopping
from crucjax.jaxutil import checks, stages
from crucjax.jaxutil.batching import PLAIN_PART
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, select
from crucjax.linalg.partial_out import Columns, check_columns
from crucjax.methods.general.membership import check_membership
from crucjax.methods.mixed.mixed import mixed
from crucjax.methods.mixture.em import EMFit, em
from crucjax.methods.mixture.restarts import SEARCH_TOL

# The numbers in the data sets that a CPU fits side by side, times their clusters. More would leave
# its cache, and all would wait for the slowest.
_AT_ONCE = 45_000


@record
class LikelihoodRatio:
    """The result of `likelihood_ratio`.

    Attributes:
        statistic: Twice the log-likelihood that the last cluster gains, and at least 0.
        p_value: The share of all the statistics, this one included, that are at least as large.
        draws: The statistics of the drawn data sets.
        status: The worst among the fits to the data, where an empty cluster is no fault. It is
            NOT_FINITE, and `p_value` is NaN, if any statistic is not finite.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    draws: Float[Array, " n_draws"]
    status: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Search:
    """How every data set is fitted."""

    n_clusters: int
    covariance: str | None  # None for `em`
    noise: str
    common: Columns
    n_starts: int
    refine: bool

    def fit(self, key: Array, data: Data, columns: Any, stop: Stopping, size: int) -> EMFit:
        options: dict[str, Any] = {"noise": self.noise, "common": self.common}
        options |= {"membership": columns, "tol": stop.tol, "max_steps": stop.max_steps}
        options |= {
            "n_starts": self.n_starts if size > 1 else 1,
            "refine": self.refine and size > 1,
        }
        if self.covariance is None:
            return em(key, data, size, **options)
        return mixed(key, data, size, covariance=self.covariance, **options)


def likelihood_ratio(
    key: PRNGKeyArray,
    stats: Data,
    n_clusters: int,
    *,
    n_draws: int = 199,
    method: str = "em",
    covariance: str | None = None,
    noise: str = "shared",
    membership: Float[ArrayLike, "M q"] | None = None,
    common: Sequence[int] = (),
    n_starts: int = 4,
    refine: bool | None = None,
    tol: ArrayLike = SEARCH_TOL,
    max_steps: int = 2000,
) -> LikelihoodRatio:
    """Test `n_clusters` against one fewer. A small `p_value` says that the last cluster is real.

    The ratio of mixtures' likelihoods follows no χ². So new targets are drawn from the smaller fit,
    and both sizes are fitted to every such data set by the very search that the data gets. The
    result has no derivative.

    Args:
        key: Draws the data sets and the starts.
        stats: From `summarize`, whose sums are drawn with no rows; or from `observe`, whose targets
            are. A row of weight w counts as w independent rows.
        n_clusters: The larger size, from 2 to the number of groups.
        n_draws: The data sets to draw. The least `p_value` is `1 / (n_draws + 1)`.
        method: "em", or "mixed" if the members of a cluster may vary. `em` takes any difference
            between groups for a sign of clusters.
        covariance: For "mixed", the form of Σ. By default "full".
        noise: As in the method, like the rest.
        membership: Columns that set each group's odds of each cluster.
        common: The columns whose coefficients are the same in all groups.
        n_starts: The starts of each fit.
        refine: Whether moves follow them. By default they do, unless there are only two clusters.
        tol: When each fit stops. A likelihood needs fewer digits than the centers do.
        max_steps: The most steps from any one start or move.
    """
    key, n_draws = checks.key(key), checks.count("n_draws", n_draws)
    check_data(stats)
    check_drawable(stats)
    if checks.option("method", method, ("em", "mixed")) == "mixed":
        covariance = "full" if covariance is None else covariance
    elif covariance is not None:
        raise ValueError('covariance is for method="mixed". In em, members equal their center.')
    search = _Search(
        checks.count("n_clusters", n_clusters, n_groups=stats.n_groups, least=2),
        covariance,
        noise,
        check_columns("common", common, stats.n_features),
        checks.count("n_starts", n_starts),
        n_clusters > 2 if refine is None else bool(refine),
    )
    columns = check_membership(membership, stats.n_groups, stats.dtype)
    stop = stopping(tol, max_steps, stats.dtype)
    stats, columns, stop = stages.without_gradient((stats, columns, stop))

    null = search.fit(key, stats, columns, stop, search.n_clusters - 1)
    numbers = search.n_clusters * sum(leaf.size for leaf in jax.tree.leaves(stats))
    at_once = _AT_ONCE if jax.default_backend() == "cpu" else PLAIN_PART
    n_blocks = -(-(n_draws + 1) // max(1, at_once // numbers))
    block = functools.partial(_fit_block, search, -(-(n_draws + 1) // n_blocks))
    found = stages.stack("drawing", n_blocks, block, key, null, stats, columns, stop)
    return _judge(found, null.status, n_draws)


@program("search", "size")
def _fit_block(
    search: _Search,
    size: int,
    turn: Array,
    key: Array,
    null: EMFit,
    data: Data,
    columns: Array | None,
    stop: Stopping,
) -> tuple[Array, Array]:
    """A block of the statistics and statuses. The first of all is the data's own."""

    def one(number: Array) -> tuple[Array, Array]:
        for_targets, for_starts = jax.random.split(jax.random.fold_in(key, ~number))
        drawn = redraw(for_targets, null, data, columns)
        # What is not drawn stays out of the batch, so that work on it is done once.
        drawn = jax.tree.map(lambda a, b: a if a is b else select(number == 0, a, b), data, drawn)
        fewer, more = (
            search.fit(for_starts, drawn, columns, stop, search.n_clusters - less)
            for less in (1, 0)
        )
        gain = jnp.maximum(more.log_likelihood - fewer.log_likelihood, 0)
        return 2 * gain, gravest(_fault(fewer.status), _fault(more.status))

    return jax.vmap(one)((turn * size + lax.iota(jnp.int32, size)).astype(jnp.uint32))


def _fault(status: Array) -> Array:
    return jnp.where(status == jnp.int32(Status.EMPTY_CLUSTER), 0, status)


@program("n_draws")
def _judge(found: tuple[Array, Array], null_status: Array, n_draws: int) -> LikelihoodRatio:
    statistics = found[0].ravel()[: n_draws + 1]
    broken = ~jnp.isfinite(statistics).all()
    share = (statistics >= statistics[0]).sum(dtype=statistics.dtype) / (n_draws + 1)
    status = gravest(gravest(found[1][0, 0], _fault(null_status)), flag(broken, Status.NOT_FINITE))
    return LikelihoodRatio(statistics[0], jnp.where(broken, jnp.nan, share), statistics[1:], status)
