"""What a fit says about itself, as a code that survives `jit` and `vmap`."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from crucjax.jaxutil.checks import is_traced


class Status(enum.IntEnum):
    """The values of `fit.status`. Where several apply, a fit reports the highest.

    `UNBOUNDED` is the exception: it comes with a usable fit, and gives way to 2 to 6.
    """

    OK = 0
    EMPTY_CLUSTER = 1
    NOT_CONVERGED = 2
    ILL_CONDITIONED = 3
    NEEDS_BUDGET = 4
    INFEASIBLE = 5
    NOT_FINITE = 6
    UNBOUNDED = 7


_MESSAGES = {
    Status.OK: "The fit is fine.",
    Status.EMPTY_CLUSTER: (
        "At least one cluster is empty: no group has its label. The coefficients are valid, but "
        "the data supports fewer clusters than were asked for. Lower n_clusters, or choose it "
        "with choose_n_clusters."
    ),
    Status.NOT_CONVERGED: (
        "The iteration did not converge within max_steps. Raise max_steps, loosen tol, or "
        "standardize the features; in float32, a tol below 1e-6 may be out of reach."
    ),
    Status.ILL_CONDITIONED: (
        "The problem is too ill-conditioned for this floating-point precision, so rounding may "
        "have changed some coefficients. The cause is nearly collinear features, or a feature or "
        "target whose mean dwarfs its spread, such as calendar years beside an intercept. Center "
        "and scale the columns, add a ridge, or use float64."
    ),
    Status.NEEDS_BUDGET: (
        "The groups' own fits leave no degrees of freedom, so there is no estimate of the noise "
        "to set a default budget from. Pass max_sse, or find one by cross-validation with "
        "choose_max_sse. The result is that of the tightest feasible budget."
    ),
    Status.INFEASIBLE: (
        "The budget max_sse is infeasible: it is below the squared error of the groups' own "
        "least-squares fits, which nothing can beat. Raise it, or leave it out. The result is "
        "that of the tightest feasible budget."
    ),
    Status.NOT_FINITE: (
        "The fit is not finite. The rows hold NaN or infinity, or their squares overflow; or, "
        "under jit, a group index, a weight or a setting was out of range. Give rows with "
        "missing values a weight of 0: their groups have sums that are not finite. Without jit, a "
        "value out of range raises an error that names it."
    ),
    Status.UNBOUNDED: (
        "The likelihood has no maximum, so a guard set some values. Either the features separate "
        "a group's or a cluster's targets perfectly, as in one of all zeros; or the membership "
        "columns separate the clusters; or a cluster's own variance would collapse onto a group "
        "or two. Predictions are finite, but the extreme values and their errors mean little. Add "
        "a ridge, pool more, or use fewer clusters or columns."
    ),
}


def flag(condition: ArrayLike, status: Status) -> Int[Array, ""]:
    """`status` if `condition` holds anywhere, and OK otherwise."""
    return jnp.where(jnp.any(condition), jnp.int32(status), jnp.int32(Status.OK))


def worst(*statuses: Array) -> Int[Array, ""]:
    """The most severe of all the codes given."""
    return jnp.max(jnp.stack([jnp.max(status) for status in statuses]))


def or_unbounded(status: Array, unbounded: ArrayLike) -> Int[Array, ""]:
    """`status`, or UNBOUNDED if that holds anywhere and nothing worse does."""
    return jnp.where(jnp.any(unbounded) & (status <= 1), jnp.int32(Status.UNBOUNDED), status)


def gravest(first: Array, second: Array) -> Int[Array, ""]:
    """`worst`, for codes that may be UNBOUNDED."""
    codes = jnp.concatenate([first.ravel(), second.ravel()])
    unbounded = codes == jnp.int32(Status.UNBOUNDED)
    return or_unbounded(jnp.where(unbounded, 0, codes).max(), unbounded)


def explain(fit: Any) -> str:
    """Say in words what a fit's status means, and what to try.

    Takes a fit or a bare status. For a batch of fits from `vmap`, it counts each status that
    occurs. Call it outside `jit`.

    >>> explain(0)
    'The fit is fine.'
    """
    status = getattr(fit, "status", fit)
    if is_traced(status):
        raise TypeError("The status is traced. Return the fit, and call it outside jit.")
    status = np.asarray(status)
    if status.dtype.kind not in "iu":
        raise TypeError(f"explain takes a fit or its status, but got {type(fit).__name__}.")
    if status.ndim == 0:
        return _MESSAGES[Status(int(status))]
    return "\n".join(
        f"{count} of {status.size} fits: {_MESSAGES[Status(int(code))]}"
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
    )
