"""The jobs that the benchmark times warm. To add one, extend `cases`."""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import r
from common.options import Options
from common.report import note
from common.simulation import Model
from jax import Array
from real.tables import from_rdatasets

import crucjax as cj
from speed import numpy_clusters, numpy_twin, peers

N_STARTS = 8
TOL = {"float64": 1e-9, "float32": 1e-5}
# cvxpy's solver gets no further than this in reasonable time.
_SVT_TOL = {"float64": 1e-6, "float32": 1e-5}


@dataclass(frozen=True)
class Case:
    """One job, from rows in memory to coefficients.

    Attributes:
        inputs: Draws x, y and whatever else the job needs.
        ours: Returns the answer and the statuses.
        peers: Each returns the answer, from the same inputs. The fastest is reported.
        agree: The relative difference allowed between answers in float64.
        eager: Whether to call `ours` without `jit`, with its integer arrays on the host.
    """

    name: str
    sizes: str
    target: float | None
    inputs: Callable[[], tuple[Any, ...]]
    ours: Callable[..., tuple[Array, Any]]
    peers: dict[str, Callable[..., Any]]
    agree: float = 1e-6
    eager: bool = False


def is_installed(package: str) -> bool:
    in_r = package in ("flexmix", "lme4", "glmmTMB")
    if not (found := r.version(package) if in_r else importlib.util.find_spec(package)):
        how = f"Debian: r-cran-{package.lower()}" if in_r else f"pip install {package}"
        note(f"{package} is not installed ({how}), so the jobs that need it are left out.")
    return bool(found)


def draw(model: Model, seed: int) -> Any:
    """Return one data set at 0 dB, on the host."""
    return jax.device_get(model.simulate(jax.random.key(seed), 1.0))


def _rows(model: Model, seed: int) -> tuple[Any, Any]:
    sim = draw(model, seed)
    return sim.x, sim.y


def _result(fit: cj.Fit) -> tuple[Array, Array]:
    return fit.coef, fit.status


def _paths(model: Model, n_sets: int, seed: int) -> Case:
    return Case(
        "LoR for every T",
        f"{n_sets} × ({model})",
        5,
        lambda: tuple(
            np.stack(s) for s in zip(*(_rows(model, seed + n) for n in range(n_sets)), strict=True)
        ),
        jax.vmap(lambda x, y: _result(cj.local_path(cj.summarize(x, y), model.n_groups))),
        {"NumPy": numpy_twin.local_paths},
    )


def _em_starts(model: Model, seed: int, tol: float) -> Case:
    key, size = jax.random.key(seed), model.n_clusters
    # The uniform numbers from which `em` draws its starts, so that the peer makes the same ones.
    keys = (jax.random.fold_in(key, number) for number in range(N_STARTS))
    draws = np.array([jax.random.uniform(one, (size, 8), jnp.float32) for one in keys])
    twin = partial(numpy_clusters.em_from_rows, draws=draws, tol=tol)
    options: dict[str, Any] = {"n_starts": N_STARTS, "refine": False, "tol": tol}
    return Case(
        f"EM, {N_STARTS} starts",
        str(model),
        2,
        partial(_rows, model, seed),
        lambda x, y: _result(cj.em(key, cj.summarize(x, y), size, **options)),
        {
            "NumPy": partial(twin, accelerate=False),
            "NumPy, SQUAREM": partial(twin, accelerate=True),
        },
    )


def _em_once(model: Model, seed: int) -> Case:
    def inputs() -> tuple[Any, ...]:
        # Each start is about as far from its center as that is from 0. Both programs then reach
        # one optimum, so their answers can be compared.
        sim = draw(model, seed)
        shift = np.random.default_rng(seed).normal(size=sim.centers.shape) / model.n_features**0.5
        return sim.x, sim.y, sim.centers + shift

    def ours(x: Array, y: Array, start: Array) -> tuple[Array, Array]:
        return _result(
            cj.em(jax.random.key(0), cj.summarize(x, y), len(start), init=start, tol=1e-6)
        )

    # flexmix has a noise variance for each cluster, so it fits a slightly different model.
    return Case("EM, one start", str(model), 300, inputs, ours, {"flexmix": peers.flexmix}, 3e-2)


def _local(model: Model, size: int, seed: int) -> Case:
    twin = partial(numpy_twin.local, size=size)
    return Case(
        f"LoR, T={size}",
        str(model),
        2,
        partial(_rows, model, seed),
        lambda x, y: _result(cj.local(cj.summarize(x, y), size)),
        {"NumPy, k-d tree": partial(twin, tree=True), "NumPy": partial(twin, tree=False)},
    )


def _summarize(model: Model, seed: int, *, eager: bool) -> Case:
    def inputs() -> tuple[Any, ...]:
        x, y = _rows(model, seed)
        order = np.random.default_rng(seed).permutation(y.size)
        return x.reshape(y.size, -1)[order], y.ravel()[order], order // model.n_rows

    def ours(x: Array, y: Array, groups: Array) -> tuple[Any, int]:
        return cj.summarize(x, y, groups, n_groups=model.n_groups), 0

    def twin(*rows: Any) -> cj.Stats:
        products = numpy_twin.summarize_long(*rows)
        sums: Any = products[:, :-1, :-1], products[:, -1, :-1], products[:, -1, -1]
        return cj.Stats(*sums, np.bincount(rows[2]))  # type: ignore[call-arg, arg-type]

    name = "summarize" if eager else "summarize, groups traced"
    sizes = f"{model.n_groups * model.n_rows:,} shuffled rows, d={model.n_features}"
    return Case(name, sizes, 1.5, inputs, ours, {"NumPy": twin}, eager=eager)


def _svt(model: Model, seed: int, tol: float) -> Case:
    return Case(
        "SVT",
        str(model),
        200,
        partial(_rows, model, seed),
        lambda x, y: _result(cj.svt(cj.summarize(x, y), tol=tol)),
        {"cvxpy": partial(peers.cvxpy_svt, tol=tol)},
        1e-3,
    )


def _mixed(name: str) -> Case:
    table = from_rdatasets(name)

    def ours(x: Array, y: Array, groups: Array) -> tuple[Array, Array]:
        # lme4's optimizer stops at about this tolerance.
        return _result(cj.mixed(jax.random.key(0), cj.summarize(x, y, groups), 1, tol=1e-6))

    rows = table.x, table.y, table.groups
    return Case("mixed, K=1", name, 20, lambda: rows, ours, {"lme4": peers.lme4}, 1e-2, eager=True)


def _mixed_many(n_groups: int, seed: int) -> Case:
    n_rows, size = 10, 3

    def inputs() -> tuple[Any, ...]:
        # An intercept and two slopes, which vary between groups and are correlated.
        rng = np.random.default_rng(seed)
        groups = np.repeat(np.arange(n_groups), n_rows)
        x = np.column_stack([np.ones(len(groups)), rng.normal(size=(len(groups), size - 1))])
        coef = 1 + rng.normal(size=(n_groups, size)) @ (0.5 * np.eye(size) + 0.1)
        return x, np.vecdot(x, coef[groups]) + rng.normal(size=len(x)), groups

    def ours(x: Array, y: Array, groups: Array) -> tuple[Any, Array]:
        fit = cj.mixed(jax.random.key(0), cj.summarize(x, y, groups), 1, tol=1e-6)
        return (fit.coef, fit.log_likelihood), fit.status

    sizes, others = f"M={n_groups}, N={n_rows}, d={size}", {"mixedlm-rs": peers.mixedlm_rs}
    return Case("mixed, K=1, many groups", sizes, 3, inputs, ours, others, 1e-5, eager=True)


def cases(options: Options, dtype: str) -> list[Case]:
    """Return the jobs whose peers are installed. R and mixedlm-rs work in float64 only."""
    seed, small, in_r = options.seed, Model(24, 30, 3, 3), dtype == "float64"
    paper = small if options.quick else Model()
    medium, large = (small if options.quick else Model(m, 70, 20, 10) for m in (1000, 5000))
    found = [
        _paths(paper, 5 if options.quick else 50, seed),
        _em_starts(large, seed, TOL[dtype]),
        _local(large, 9, seed),
        _summarize(large, seed, eager=True),
        _summarize(large, seed, eager=False),
    ]
    if is_installed("cvxpy"):
        found.append(_svt(paper, seed, _SVT_TOL[dtype]))
    if in_r and is_installed("flexmix"):
        found.append(_em_once(medium, seed))
    if in_r and is_installed("lme4") and is_installed("rdatasets"):
        found.append(_mixed("sleepstudy" if options.quick else "chem97"))
    if in_r and is_installed("mixedlm_rs"):
        found.append(_mixed_many(200 if options.quick else 100_000, seed))
    return found
