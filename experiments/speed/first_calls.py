"""What a user waits for who fits once: first calls, and whole processes beside their peers."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from common.fresh import in_new_process, python_seconds
from common.methods import ALL
from common.options import Options
from common.report import Row, progress
from common.simulation import Model
from common.timing import clock
from real.tables import from_rdatasets

import crucjax as cj
from speed import peers
from speed.cases import N_STARTS, draw, is_installed

_EXPERIMENTS = Path(__file__).parents[1]
_ITERATIVE = ("EM", "KM", "SVT", "mixed", "auto")


def _first_call(
    name: str, model: Model, x: Any, y: Any, options: dict[str, int]
) -> tuple[Any, float, float]:
    """In a new process: the coefficients, and the seconds of the first and second calls."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    method = ALL[name]
    size = {"K": model.n_clusters, "T": 9, "b": 0.3}.get(method.size_name)

    def fit() -> Any:
        return method.fit(jax.random.key(0), cj.summarize(x, y), size, **options).coef

    coef, first = clock(fit)
    return np.asarray(coef), first, clock(fit)[1]


def by_method(options: Options) -> list[Row]:
    """Each method's first call from rows; and that less the second, at each number of features.

    After the first number of features, iterations stop at one step. They compile all the same.
    """
    rows = []
    for name in progress(options.methods, "First calls"):
        rows.append({"method": name})
        for size in options.features:
            model = Model(100, max(70, 2 * size), size, 5)
            sim = draw(model, options.seed)
            whole = size == options.features[0]
            limit = {"max_steps": 1} if name in _ITERATIVE and not whole else {}
            _, first, second = in_new_process(_first_call, name, model, sim.x, sim.y, limit)
            rows[-1] |= {f"first_s d={size}": first} if whole else {}
            rows[-1] |= {f"compile_s d={size}": first - second}
    return rows


def _process(*arguments: Any) -> float:
    return python_seconds(arguments, JAX_ENABLE_COMPILATION_CACHE="false")


def _row(job: str, peer: str, times: tuple[float, float], target: float, errors: Any) -> Row:
    row: Row = {"job": job, "peer": peer, "seconds": times[0], "peer_seconds": times[1]}
    row |= {"speedup": times[1] / times[0], "target": target}
    return row | {"error": float(errors[0]), "peer_error": float(errors[1])}


def _em(options: Options, folder: Path) -> Row:
    """The errors are those of the coefficients."""
    model = Model(24, 30, 3, 3) if options.quick else Model(1000, 70, 20, 10)
    sim = draw(model, options.seed)
    coef, seconds, _ = in_new_process(_first_call, "EM", model, sim.x, sim.y, {})
    theirs = peers.flexmix_starts(sim.x, sim.y, model.n_clusters, N_STARTS)
    errors = [((one - sim.coef) ** 2).sum(1).mean() for one in (coef, theirs.answer)]
    job = f"first em call, {N_STARTS} starts, {model}"
    return _row(job, "flexmix", (seconds, theirs.seconds), 10, errors)


def _fit(options: Options, folder: Path) -> Row:
    """The errors are those on the training rows."""
    table = from_rdatasets("sleepstudy" if options.quick else "chem97")
    rows = peers.write_rows(folder / "rows.csv", table.x[:, 1:], table.y, table.groups)
    saved = folder / "model.npz"
    seconds = _process("-m", "crucjax", "fit", rows, "--group", "g", "--target", "y", "-o", saved)
    theirs, peer_seconds = clock(peers.r_on_file, "sizes", rows, 8)
    coef = theirs.answer.reshape(table.n_groups, -1)[table.groups]
    predictions = cj.load(saved).predict(rows), np.vecdot(table.x, coef)
    errors = [np.mean((one - table.y) ** 2) for one in predictions]
    job, peer = f"crucjax fit on {table.name}", "Rscript, flexmix for K=1..8"
    return _row(job, peer, (seconds, peer_seconds), 1, errors)


def _sweep(options: Options, folder: Path) -> Row:
    """The errors are the geometric mean of all cells. The two draw different data sets."""
    flags = ["--no-auto", "--seed", options.seed, "--out", folder, *["--quick"] * options.quick]
    times, errors = [], []
    for script in "noise_sweep", "noise_sweep_twin":
        times.append(_process(_EXPERIMENTS / f"{script}.py", *flags))
        errors.append(
            np.exp(np.log(pl.read_csv(folder / f"{script}.csv")["error"].to_numpy()).mean())
        )
    return _row("noise sweep without auto", "NumPy twin", (times[0], times[1]), 1, errors)


def by_process(options: Options) -> list[Row]:
    """The jobs whose time includes compilation, each run once."""
    jobs = [_sweep]
    if is_installed("flexmix"):
        jobs += [_em, _fit] if is_installed("rdatasets") else [_em]
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        return [job(options, Path(folder)) for job in progress(jobs, "Processes")]
