"""Monte Carlo error of every method against the noise level. To add one, extend `CONTENDERS`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from common.options import Options
from common.report import Row, count_statuses, mean_and_se, progress
from common.simulation import Model, Realization, Study, noise_std
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

import crucjax as cj

# A run is at a wrong optimum if it ends this far below EM started from the true centers.
WRONG_NATS = 2.0


@dataclass(frozen=True)
class Contender:
    """A method in the sweep. If `fit` returns a path over T, the best T is reported."""

    name: str
    fit: Callable[[Realization, Options], Any]
    costly: bool = False


def _em(data: Realization, options: Options, **variant: Any) -> Any:
    return cj.em(data.key, data.stats, options.clusters, tol=options.tol, **variant)


def _kmeans(data: Realization, options: Options) -> Any:
    return cj.kmeans(data.key, data.stats, options.clusters, tol=options.tol)


CONTENDERS = [
    Contender("IR", lambda data, _: cj.individual(data.stats)),
    Contender("CR", lambda data, _: cj.collective(data.stats)),
    Contender("EM", _em, costly=True),
    Contender("KM", _kmeans, costly=True),
    Contender("SVT", lambda data, options: cj.svt(data.stats, tol=options.tol), costly=True),
    Contender("CW", lambda data, options: cj.curds_whey_path(data.stats, options.max_neighbors)),
    Contender("LoR", lambda data, options: cj.local_path(data.stats, options.max_neighbors)),
    Contender(
        "auto", lambda data, options: cj.auto(data.key, data.stats, tol=options.tol), costly=True
    ),
    Contender("EM from truth", lambda data, options: _em(data, options, init=data.centers)),
    Contender("EM plain", partial(_em, n_starts=1, refine=False, seeding="random")),
]


class Outcome(NamedTuple):
    """What is kept of a fit. The last two are None unless it has a likelihood and centers."""

    error: Any
    status: Any
    log_likelihood: Any
    center_distances: Any


def _measure(contender: Contender, options: Options, data: Realization) -> Outcome:
    fit = contender.fit(data, options)
    if not contender.name.startswith("EM"):
        return Outcome(data.error(fit.coef), fit.status, None, None)
    distances = jnp.linalg.norm(data.centers[:, None] - fit.centers, axis=-1)
    return Outcome(data.error(fit.coef), fit.status, fit.log_likelihood, distances)


def _error_columns(outcome: Outcome) -> Row:
    errors, best = outcome.error, None
    if errors.ndim == 2:
        best = int(np.argmin(errors.mean(axis=0))) + 1
        errors = errors[:, best - 1]
    return {
        **mean_and_se("error", errors),
        "best_T": best,
        **_best_t_range(outcome.error),
        "realizations": len(errors),
        "statuses": count_statuses(outcome.status),
    }


def _best_t_range(errors: NDArray[np.float64]) -> Row:
    """Return the range of the best T over 95% of bootstrap samples of the realizations."""
    if errors.ndim == 1:
        return {"best_T_low": None, "best_T_high": None}
    n = len(errors)
    repeats = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), 400)
    best = np.argmin(repeats @ errors, axis=1) + 1
    low, high = np.quantile(best, [0.025, 0.975], method="nearest")
    return {"best_T_low": int(low), "best_T_high": int(high)}


def _has_close_matching(distances: NDArray[np.float64], radius: float) -> bool:
    """Tell whether each true center can be given its own fitted center within the radius."""
    far = ~(distances <= radius)
    return not far[linear_sum_assignment(far)].any()


def _outage_columns(outcome: Outcome, truth: Outcome, radius: float) -> Row:
    n = len(outcome.error)
    right = outcome.log_likelihood >= truth.log_likelihood[:n] - WRONG_NATS
    close = np.array([_has_close_matching(run, radius) for run in outcome.center_distances])
    return {
        **mean_and_se("wrong_optimum", ~right),
        **mean_and_se("far_from_truth", ~close),
        **mean_and_se("error_all", outcome.error),
        **mean_and_se("error_right", outcome.error[right]),
        **mean_and_se("error_close", outcome.error[close]),
        "realizations": n,
    }


def sweep(options: Options) -> tuple[list[Row], list[Row]]:
    """Return the table of errors, and that of EM's outage.

    All methods see the same data sets, and all noise levels scale the same noise.
    """
    totals = {False: options.realizations, True: options.costly}
    entered = [c for c in CONTENDERS if c.name != "auto" or not options.no_auto]
    measures = {c.name: (partial(_measure, c, options), totals[c.costly]) for c in entered}
    study = Study(measures, options.chunk, in_turn=["EM"], plainly=["auto"])
    errors, outages = [], []
    for design, snr in progress(list(product(options.designs, options.snr)), "Noise levels"):
        model, sigma = Model.from_options(options, design), noise_std(snr)
        outcomes = study.run(model, options.seed, snr)
        asymptote = sigma**2 * model.n_features * model.n_clusters / model.n_groups / model.n_rows
        for name, outcome in outcomes.items():
            place = {"design": design, "snr_db": snr, "method": name}
            errors.append(place | _error_columns(outcome) | {"asymptote": asymptote})
            if outcome.log_likelihood is not None:
                truth = outcomes["EM from truth"]
                outages.append(place | _outage_columns(outcome, truth, options.close))
    return errors, outages
