"""A method in a sweep, and what is measured of each of its fits."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil import checks
from crucjax.jaxutil.pytrees import record
from crucjax.study.trials import Trial


@record
class Outcome:
    """What a sweep keeps of a fit. A path has an error for each of its sizes."""

    error: Float[Array, " *T"]
    status: Int[Array, ""]
    kept: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Contender:
    """A method for `sweep`, with options.

    Like a function under `jit`, it holds on to its compiled program, so a second sweep with the
    same contender and shapes starts at once.

    Attributes:
        method: `method(key, stats)` gives a fit. If it requires a third argument, that is what the
            simulator returned, with the rows and the truth.
        n_realizations: For a slow method, how many of the sweep's realizations it gets at most.
        keep: `keep(fit, data)` gives any arrays to store from each fit, in `Sweep.kept`.
        run: "compiled" puts the method under `jit`, if JAX can trace it. "plain" calls it as it
            is, one call at a time. "threads" does so from several threads, which suits `auto`.
    """

    method: Callable[..., Any]
    _: dataclasses.KW_ONLY
    n_realizations: int | None = None
    keep: Callable[[Any, Any], Any] | None = None
    run: str = "compiled"
    _programs: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        checks.call("method", self.method, "key", "stats", *["data"] * _takes_data(self.method))
        checks.option("run", self.run, ("compiled", "plain", "threads"))
        if self.n_realizations is not None:
            checks.count("n_realizations", self.n_realizations)
        if self.keep is not None:
            checks.call("keep", self.keep, "fit", "data")


def needs_data(contender: Contender) -> bool:
    """Whether it looks at more than the sums."""
    return contender.keep is not None or _takes_data(contender.method)


def measure(contender: Contender, trial: Trial) -> Outcome:
    """Fit one trial, traced or not."""
    fit = contender.method(trial.key, trial.stats, *[trial.data] * _takes_data(contender.method))
    if not hasattr(fit, "coef"):
        raise TypeError(
            f"A method must return a fit, such as cj.Fit(coef, 0), but gave {type(fit).__name__}."
        )
    coef = checks.array("The fit's coef", fit.coef)
    shape = (None, *trial.coef.shape) if coef.ndim > 2 else trial.coef.shape
    checks.shape("The fit's coef", coef, shape, "(groups, features), after the sizes of a path")
    error = jnp.square(coef - jnp.broadcast_to(trial.coef, coef.shape)).sum(-1).mean(-1)
    status = jnp.asarray(getattr(fit, "status", 0), jnp.int32)
    status = worst(status, flag(~jnp.isfinite(error), Status.NOT_FINITE))
    return Outcome(error, status, contender.keep(fit, trial.data) if contender.keep else None)


def _takes_data(method: Any) -> bool:
    try:
        parameters = list(inspect.signature(method).parameters.values())
    except (TypeError, ValueError):
        return False
    return len(parameters) > 2 and (
        parameters[2].default is parameters[2].empty
        and parameters[2].kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD
    )
