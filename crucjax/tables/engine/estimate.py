"""Run the programs on a table's sums, in float64, and leave the caller's JAX settings alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from crucjax.core.stats import Stats
from crucjax.core.status import Status
from crucjax.tables.design.columns import Floats, Layout
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine import programs
from crucjax.tables.engine.compiling import compiled
from crucjax.tables.engine.results import Estimates
from crucjax.tables.messages import option
from crucjax.tables.options import COUNTED, METHODS, Settings

_MAX_STEPS = 2000
_PROBLEMS = {
    Status.EMPTY_CLUSTER: (
        "At least one cluster is empty: the groups support fewer than were asked for. The "
        f"predictions are valid. Lower {option('size')}, or leave it out to have it chosen."
    ),
    Status.NOT_CONVERGED: (
        f"The fit did not converge, so its coefficients may be off. Raise {option('max_steps')}, "
        f"which is {_MAX_STEPS:,} by default, or use fewer features or clusters."
    ),
    Status.ILL_CONDITIONED: (
        "Some features are so nearly collinear, overall or within a group, that rounding may have "
        f"changed their coefficients. Leave one of them out of {option('features')}."
    ),
    Status.NOT_FINITE: "The fit is not finite. Try another method, or fewer features.",
}


@contextmanager
def float64() -> Iterator[None]:
    """JAX as the programs need it, in this thread and block only."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def one_lapack_thread() -> threadpool_limits:
    """LAPACK's own threads gain nothing on such small matrices, and spin while they wait."""
    import scipy.linalg  # noqa: F401 (the LAPACK that JAX calls must be loaded to be limited)

    return threadpool_limits(1, "blas")


def as_stats(products: Floats) -> Stats:
    """Products of (1, features, target) as the methods take them."""
    parts = products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1], products[:, 0, 0]
    return Stats(*map(jax.numpy.asarray, parts))


def make_task(layout: Layout, settings: Settings, size: float | None) -> programs.Task:
    """The static arguments of a program."""
    common = [i for i, (name, _) in enumerate(layout.free_terms, 1) if name in settings.common]
    return programs.Task(
        method=settings.method,
        count=int(size) if size and METHODS[settings.method] in COUNTED else None,
        own=(0,) if settings.group_intercepts else (),
        common=tuple(common),
        max_steps=settings.max_steps or _MAX_STEPS,
    )


def estimate(sums: Sums, settings: Settings, curve: Floats | None) -> Estimates:
    """Fit all rows, at the size in `settings`."""
    task, products = make_task(sums.layout, settings, settings.size), sums.products.sum(0)
    with float64(), one_lapack_thread():
        stats = as_stats(Scaling.of(sums.layout, products).products(products))
        arguments = np.int64(settings.seed), stats, np.float64(settings.size or 0)
        final = compiled(programs.final, *stats.moment.shape)
        fit, arrays = jax.device_get(final(task, *arguments))
        status = Status(int(fit.status))
        if status == Status.NOT_FINITE or not np.isfinite(arrays["coef"]).all():
            raise ValueError(_PROBLEMS[Status.NOT_FINITE])
        if task.method == "auto":
            arrays |= {"description": fit.describe(), "model_weights": fit.weights[fit.weights > 0]}
    if task.method in programs.CLUSTERED:
        n_clusters = task.count or int(fit.n_clusters)
        membership = getattr(fit, "responsibilities", None)
        if membership is None:
            membership = np.eye(n_clusters)[fit.labels]
        membership = membership[:-1]
        centers = np.array(fit.centers[:n_clusters])
        centers[:, task.own] = np.nan
        centers[~membership[:, :n_clusters].any(0)] = np.nan
        arrays |= {"centers": centers, "membership": membership[:, :n_clusters]}
    return Estimates(**arrays, problem=_PROBLEMS.get(status), curve=curve)
