"""What `new_groups` and `uncertainty` share: their checks, and each group's posterior."""

from typing import Any

from jax import lax

from crucjax.core.fit import Fit
from crucjax.core.population import Population
from crucjax.core.stats import Stats, check_stats
from crucjax.jaxutil import checks
from crucjax.methods.mixed.posterior import Belief, infer
from crucjax.methods.mixed.sqrt_stats import Reduced, reduce


def check_fit(fit: Any, stats: Stats, new_stats: Stats | None) -> None:
    """Raise unless `fit` is one fit to `stats`, and `new_stats` has the same features."""
    if not isinstance(fit, Fit) or type(fit) is Fit:
        raise TypeError(f"fit must be the result of a method, but got {type(fit).__name__}.")
    check_stats(stats)
    meaning = "one fit to `stats`, and not a path or a batch"
    checks.shape("fit.coef", fit.coef, stats.moment.shape, meaning)
    if new_stats is not None:
        check_stats(new_stats, "new_stats")
        checks.shape(
            "new_stats.moment",
            new_stats.moment,
            (None, stats.n_features),
            "(groups, the fit's features)",
        )


def check_answer(fit: Fit, method: str, answer: Any, kind: type[Fit], groups: Stats) -> None:
    """Raise unless a method of `fit`, which may be a user's, gave a `kind` for these groups."""
    name = f"{type(fit).__name__}.{method}"
    if not isinstance(answer, kind):
        raise TypeError(f"{name} must return a cj.{kind.__name__}, not {type(answer).__name__}.")
    checks.shape(f"The coef from {name}", answer.coef, groups.moment.shape, "(groups, features)")


def condition(fit: Fit, model: Population, stats: Stats) -> tuple[Reduced, Belief]:
    """The groups' rows, and what they say under the fit's model."""
    # About the fit's mean coefficients little cancels.
    rows = reduce(stats, lax.stop_gradient(fit.coef.mean(0)))
    return rows, infer(rows, model, fit._noise_rounds)
