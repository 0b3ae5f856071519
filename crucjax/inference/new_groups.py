"""Groups that a fit never saw."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit, LinkedFit, link_of
from crucjax.core.observations import Data, family_of
from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, gravest
from crucjax.inference.models import as_given_to, check_answer, check_fit, condition
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.methods.mixed.posterior import posterior_means


@record
class NewGroups(LinkedFit):
    """Coefficients for new groups, which `predict` takes like any fit.

    Attributes:
        responsibilities: The probability that each belongs to each of the fit's clusters; None if
            the fit has no clusters.
    """

    responsibilities: Float[Array, "M K"] | None


def new_groups(
    fit: Fit, stats: Data, new_stats: Data, *, membership: Float[ArrayLike, "N q"] | None = None
) -> NewGroups:
    """Coefficients for new groups, from a few rows or none, with the fit left as it is.

    `em`, `kmeans`, `mixed` and `auto` give the posterior mean under the fitted model, and `svt`
    under a normal with the mean and covariance of its coefficients. The neighbor methods pool each
    new group with its nearest known ones. A group with no rows gets the population's coefficients,
    which for the neighbor methods are those of `collective`. New groups do not affect each other.

    Args:
        fit: The result of any method, but not of a path; or a `Fit` with `for_new_groups`.
        stats: What the fit was made from.
        new_stats: The new groups' rows, from `summarize` or `observe`.
        membership: Their columns, if the fit has membership. A group with no rows then gets the
            coefficients that its columns imply.
    """
    check_fit(fit, stats, new_stats)
    fit, family = fit._with_membership(membership, new_stats.n_groups), family_of(stats)
    known, unknown = as_given_to(fit, stats, new_stats)
    new = fit.for_new_groups(known, unknown)
    if new is None:
        if type(fit)._population is Fit._population:
            raise TypeError(
                f"A {type(fit).__name__} does not say what a new group gets. Give its class a "
                "method for_new_groups(stats, new_stats)."
            )
        new = _from_population(fit, known, unknown)
    check_answer(fit, "for_new_groups", new, Fit, new_stats)
    memberships = getattr(new, "responsibilities", None)
    link: Any = link_of(new) | {"family": family}
    return NewGroups(new.coef, gravest(fit.status, new.status), memberships, **link)


@program()
def _from_population(fit: Any, stats: Stats, new_stats: Stats) -> NewGroups:
    model = fit._population(stats)
    rows, belief = condition(fit, model, new_stats)
    coef = posterior_means(rows, model, belief)
    status = flag(~jnp.isfinite(coef), Status.NOT_FINITE)
    return NewGroups(coef, status, belief.memberships.T if hasattr(fit, "centers") else None)
