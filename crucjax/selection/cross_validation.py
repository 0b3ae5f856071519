"""Cross-validation of any method: fit each candidate without a fold, and score it on that fold."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, sse
from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import dot, matvec, ratio
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, take
from crucjax.selection.folds import check_folds, leave_out

Method = Callable[[Stats, Any], Fit]


@record
class Choice:
    """A setting chosen by cross-validation. It carries no gradient.

    Attributes:
        best: The candidate with the least error; of equals, the first.
        candidates: The values tried.
        errors: Each one's mean squared error on held-out rows.
        fold_errors: The same, fold by fold.
        status: The worst status of the best candidate's fits.
    """

    best: Array
    candidates: Array
    errors: Float[Array, " candidates"]
    fold_errors: Float[Array, "folds candidates"]
    status: Int[Array, ""]


def cross_validate(method: Method, folds: Stats, candidates: ArrayLike | Sequence[float]) -> Choice:
    """Choose the candidate for which `method(stats, candidate)` best predicts held-out rows.

    Called plainly, it is a Python loop, and `method` gets Python numbers. Under `jit`, `method` is
    traced once for all candidates, unless they are whole numbers in a list, a range or a NumPy
    array. Those stay Python integers, so they may set a shape, as in `cj.local(stats, t)`.

    Args:
        method: Returns a fit of `stats`, as in `lambda stats, r: cj.individual(stats, ridge=r)`.
        folds: From `summarize_folds`.
        candidates: The numbers to try. To try anything else, pass its positions in a list.
    """
    checks.call("method", method, "stats", "candidate")
    check_folds(folds)
    candidates = checks.array("candidates", candidates)
    checks.shape("candidates", candidates, (None,), "a list of numbers")
    checks.count("The number of candidates", len(candidates))

    def fit_one(training: Stats, candidate: Any) -> Fit:
        fit = method(training, candidate)
        if not isinstance(fit, Fit):
            raise TypeError(f"method must return a fit, but returned {type(fit).__name__}.")
        checks.shape("The coef from method", fit.coef, training.moment.shape, "(groups, features)")
        return Fit(fit.coef, fit.status)

    def fit_all(training: Stats) -> Fit:
        continuous = jnp.issubdtype(candidates.dtype, jnp.floating)
        traced = checks.is_traced(candidates) or (continuous and checks.is_traced(training.count))
        return _each(functools.partial(fit_one, training), candidates, traced)

    return cross_validate_path(fit_all, folds, jnp.asarray(candidates))


def cross_validate_path(fit_all: Callable[[Stats], Fit], folds: Stats, candidates: Array) -> Choice:
    """`cross_validate` for a method that fits all candidates at once, and stacks the fits."""
    folds, numbers = lax.stop_gradient(folds), jnp.arange(len(folds.count))

    def hold_out(number: Array) -> tuple[Array, Array, Array]:
        fits = lax.stop_gradient(fit_all(leave_out(folds, number)))
        return *_score(take(folds, number), fits.coef), fits.status

    base, gaps, statuses = _each(hold_out, numbers, checks.is_traced(numbers))
    return _choose(base, gaps, statuses, folds.count.sum(1), lax.stop_gradient(candidates))


def _each(function: Callable[[Any], Any], values: Array, traced: bool) -> Any:
    """Stack the results of `function`, from a compiled loop or from Python's."""
    if traced:
        return lax.map(function, jnp.asarray(values))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(function, values.tolist()))


@program()
def _score(held_out: Stats, coefs: Float[Array, "candidates M d"]) -> tuple[Array, Array]:
    """The last candidate's error, and each one's difference from it, in which `yᵀy` cancels."""
    last = coefs[-1]
    slope = matvec(held_out.gram, last) - held_out.moment

    def difference(coef: Array) -> Array:
        return dot(coef - last, matvec(held_out.gram, coef - last) + 2 * slope).sum()

    return sse(held_out, last).sum(), lax.map(difference, coefs)


@program()
def _choose(base: Array, gaps: Array, statuses: Array, rows: Array, candidates: Array) -> Choice:
    overall = gaps.sum(0)
    best = jnp.where(jnp.isnan(overall), jnp.inf, overall).argmin()
    errors = jnp.maximum(base[:, None] + gaps, 0)
    return Choice(
        best=candidates[best],
        candidates=candidates,
        errors=ratio(errors.sum(0), rows.sum()),
        fold_errors=errors / rows[:, None],
        status=worst(statuses[:, best], flag(~jnp.isfinite(errors[:, best]), Status.NOT_FINITE)),
    )
