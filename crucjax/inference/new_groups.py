"""Groups that a fit never saw."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, total
from crucjax.core.status import Status, flag, worst
from crucjax.inference.models import belief, check_fit, populations, reduce_near
from crucjax.jaxutil.arrays import matmul
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import add, join, record, take
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.collective import CollectiveFit
from crucjax.methods.individual import IndividualFit, individual
from crucjax.methods.mixed.posterior import Population
from crucjax.methods.mixture.state import ClusteredFit
from crucjax.methods.neighbors.curds_whey import CurdsWheyFit, run_curds_whey
from crucjax.methods.neighbors.kernel_pooling import kernel_pool
from crucjax.methods.neighbors.local import LocalFit, run_local
from crucjax.methods.neighbors.soft_local import SoftLocalFit
from crucjax.methods.svt.svt import SVTFit


@record
class NewGroups(Fit):
    """Coefficients for new groups, which `predict` takes like any fit.

    Attributes:
        responsibilities: The probability that each belongs to each of the fit's clusters; None if
            the fit has no clusters.
    """

    responsibilities: Float[Array, "M K"] | None


def new_groups(fit: Fit, stats: Stats, new_stats: Stats) -> NewGroups:
    """Coefficients for new groups, from a few rows or none, with the fit left as it is.

    `em`, `kmeans`, `mixed` and `auto` give the posterior mean under the fitted model, and `svt`
    under a normal with the mean and covariance of its coefficients. The neighbor methods pool each
    new group with its nearest known ones. A group with no rows gets the population's coefficients,
    which for the neighbor methods are those of `collective`. New groups do not affect each other.

    Args:
        fit: The result of any method, but not of a path.
        stats: What the fit was made from.
        new_stats: The new groups' rows, from `summarize`.
    """
    check_fit(fit, stats, new_stats)
    return _new_groups(fit, stats, new_stats)


@program()
def _new_groups(fit: Fit, stats: Stats, new_stats: Stats) -> NewGroups:
    new_stats = jax.tree.map(lambda leaf: leaf.astype(stats.dtype), new_stats)
    memberships = None
    if isinstance(fit, ClusteredFit | SVTFit):
        weights, models = populations(fit, stats)
        rows = reduce_near(fit, new_stats)

        def condition(model: Population) -> tuple[Array, Array]:
            posterior = belief(fit, rows, model)
            return posterior.coef, posterior.memberships.T

        coefs, all_memberships = lax.map(condition, models)
        coef = matmul(weights, coefs.reshape(len(weights), -1)).reshape(coefs.shape[1:])
        new = Fit(coef, flag(~jnp.isfinite(coef), Status.NOT_FINITE))
        memberships = all_memberships[0] if isinstance(fit, ClusteredFit) else None
    elif isinstance(fit, CollectiveFit):
        new = Fit(jnp.broadcast_to(fit.coef[0], new_stats.moment.shape), fit.status)
    elif isinstance(fit, IndividualFit):
        new = individual(new_stats, ridge=fit.ridge)
    else:
        new = _with_neighbors(fit, stats, new_stats)
    return NewGroups(new.coef, worst(fit.status, new.status), memberships)


def _with_neighbors(fit: Fit, stats: Stats, new_stats: Stats) -> Fit:
    both, n_known, ridge = join(stats, new_stats), stats.n_groups, getattr(fit, "ridge", None)
    new: Fit
    if isinstance(fit, LocalFit):
        new = run_local(both, fit.ridge, fit._nearness, fit.neighbors.shape[1], n_known)
    elif isinstance(fit, CurdsWheyFit):
        new = run_curds_whey(both, fit._nearness, fit.neighbors.shape[1], n_known)
    elif isinstance(fit, SoftLocalFit):
        lenders = join(stats, jax.tree.map(jnp.zeros_like, new_stats))
        borrowed = kernel_pool(lenders, least_squares(both, ridge).coef, fit.bandwidth)
        solution = least_squares(add(new_stats, take(borrowed, slice(n_known, None))), ridge)
        new = Fit(solution.coef, solution.status)
    else:
        raise TypeError(f"fit must be the result of a method, but got {type(fit).__name__}.")
    population = least_squares(total(stats), ridge).coef
    return Fit(jnp.where((new_stats.count == 0)[:, None], population, new.coef), new.status)
