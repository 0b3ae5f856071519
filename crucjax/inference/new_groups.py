"""Groups that a fit never saw."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.fit import Fit
from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, worst
from crucjax.inference.models import belief, check_answer, check_fit, reduce_near
from crucjax.jaxutil.arrays import matmul
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.methods.mixed.posterior import posterior_means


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
        fit: The result of any method, but not of a path; or a `Fit` with `for_new_groups`.
        stats: What the fit was made from.
        new_stats: The new groups' rows, from `summarize`.
    """
    check_fit(fit, stats, new_stats)
    new_stats = jax.tree.map(lambda leaf: leaf.astype(stats.dtype), new_stats)
    new = fit.for_new_groups(stats, new_stats)
    if new is None:
        if type(fit)._population is Fit._population:
            raise TypeError(
                f"A {type(fit).__name__} does not say what a new group gets. Give its class a "
                "method for_new_groups(stats, new_stats)."
            )
        new = _from_population(fit, stats, new_stats)
    check_answer(fit, "for_new_groups", new, Fit, new_stats)
    memberships = getattr(new, "responsibilities", None)
    return NewGroups(new.coef, worst(fit.status, new.status), memberships)


@program()
def _from_population(fit: Fit, stats: Stats, new_stats: Stats) -> NewGroups:
    weights, models = fit._ensemble(stats)
    rows = reduce_near(fit, new_stats)

    def condition(model: Population) -> tuple[Array, Array]:
        posterior = belief(fit, rows, model)
        return posterior_means(rows, model, posterior), posterior.memberships.T

    coefs, memberships = lax.map(condition, models)
    coef = matmul(weights, coefs.reshape(len(weights), -1)).reshape(coefs.shape[1:])
    status = flag(~jnp.isfinite(coef), Status.NOT_FINITE)
    return NewGroups(coef, status, memberships[0] if hasattr(fit, "centers") else None)
