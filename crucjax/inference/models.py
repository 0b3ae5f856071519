"""What `new_groups` and `uncertainty` share: their checks, and each group's posterior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from crucjax.core.fit import Fit, link_of
from crucjax.core.observations import Data, check_data, family_of
from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.methods.general.expansion import expand_both
from crucjax.methods.mixed.posterior import Belief, infer
from crucjax.methods.mixed.sqrt_stats import Reduced, reduce


def check_fit(fit: Any, stats: Data, new_stats: Data | None) -> None:
    """Raise unless `fit` is one fit to `stats`, and `new_stats` has the same features."""
    if not isinstance(fit, Fit) or type(fit) is Fit:
        raise TypeError(f"fit must be the result of a method, but got {type(fit).__name__}.")
    check_data(stats)
    if (family := family_of(stats)) != (own := link_of(fit).get("family", family)):
        raise ValueError(f"The fit is {own}, but stats is {family}. Pass what it was made from.")
    meaning = "one fit to `stats`, and not a path or a batch"
    checks.shape("fit.coef", fit.coef, (stats.n_groups, stats.n_features), meaning)
    if new_stats is not None:
        check_data(new_stats, "new_stats")
        if family_of(new_stats) != family:
            raise ValueError(f"stats is {family}, but new_stats is {family_of(new_stats)}.")
        shaped = jax.ShapeDtypeStruct((new_stats.n_groups, new_stats.n_features), stats.dtype)
        checks.shape("new_stats", shaped, (None, stats.n_features), "(groups, the fit's features)")


def as_given_to(fit: Fit, stats: Data, new_stats: Data | None) -> tuple[Any, Any]:
    """Both, as the methods of `fit` take them: in one precision, and as sums if it needs those."""

    def cast(leaf: Any) -> Any:
        return leaf.astype(stats.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    new: Any = jax.tree.map(cast, new_stats)
    return (stats, new) if isinstance(stats, Stats) or fit._takes_rows else expand_both(stats, new)


def check_answer(fit: Fit, method: str, answer: Any, kind: type[Fit], groups: Data) -> None:
    """Raise unless a method of `fit`, which may be a user's, gave a `kind` for these groups."""
    name = f"{type(fit).__name__}.{method}"
    if not isinstance(answer, kind):
        raise TypeError(f"{name} must return a cj.{kind.__name__}, not {type(answer).__name__}.")
    checks.shape(
        f"The coef from {name}",
        answer.coef,
        (groups.n_groups, groups.n_features),
        "(groups, features)",
    )


def condition(fit: Fit, model: Population, stats: Stats) -> tuple[Reduced, Belief]:
    """The groups' rows, and what they say under the fit's model."""
    # About the fit's mean coefficients little cancels.
    rows = reduce(stats, lax.stop_gradient(fit.coef.mean(0)))
    return rows, infer(rows, model, fit._noise_rounds)
