"""The peers that are other people's packages: cvxpy, mixedlm-rs, and R's."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from common.r import last_words, rscript

from speed.numpy_twin import Floats, Indices, solve, summarize

_SCRIPT = Path(__file__).with_name("peers.R")


class SelfTimed(NamedTuple):
    """An answer from R, and the seconds of the fit alone: not of starting R, nor of reading."""

    answer: Floats
    seconds: float


def r_on_file(job: str, rows: Path, *sizes: int) -> SelfTimed:
    """Run a job of peers.R. The answer is all the numbers that it gives, in one row."""
    result = rows.with_suffix(".txt")
    done = rscript(_SCRIPT, job, rows, result, *map(str, sizes))
    if done.returncode != 0:
        raise ValueError(f"R failed in the job {job}: {last_words(done)}")
    numbers = np.loadtxt(result)
    return SelfTimed(numbers[1:], float(numbers[0]))


def write_rows(path: Path, x: Floats, y: Floats, groups: Indices, **more: Any) -> Path:
    columns = {"g": groups, "y": y} | {f"x{j}": column for j, column in enumerate(x.T)}
    pl.DataFrame(columns | more).write_csv(path)
    return path


def r_on_rows(
    job: str, x: Floats, y: Floats, groups: Indices, *sizes: int, **more: Any
) -> SelfTimed:
    """`r_on_file`, for rows in memory. `more` are further columns."""
    with tempfile.TemporaryDirectory() as folder:
        return r_on_file(job, write_rows(Path(folder, "rows.csv"), x, y, groups, **more), *sizes)


def _r(job: str, x: Floats, y: Floats, groups: Indices, *sizes: int, **more: Indices) -> SelfTimed:
    answer, seconds = r_on_rows(job, x, y, groups, *sizes, **more)
    return SelfTimed(answer.reshape(groups.max() + 1, -1), seconds)


def long_rows(x: Floats, y: Floats) -> tuple[Floats, Floats, Indices]:
    return x.reshape(y.size, -1), y.ravel(), np.repeat(np.arange(len(y)), y.shape[1])


def flexmix(x: Floats, y: Floats, centers: Floats) -> SelfTimed:
    """One run, from the partition in which each group has the best of these centers."""
    labels = ((x @ centers.T - y[..., None]) ** 2).sum(1).argmin(1)
    return _r("flexmix", *long_rows(x, y), start=np.repeat(labels + 1, y.shape[1]))


def flexmix_starts(x: Floats, y: Floats, n_clusters: int, n_starts: int) -> SelfTimed:
    """The best of flexmix's own random starts."""
    return _r("starts", *long_rows(x, y), n_clusters, n_starts)


def lme4(x: Floats, y: Floats, groups: Indices) -> SelfTimed:
    """Random slopes by maximum likelihood. The first column of `x` must be the intercept."""
    return _r("lme4", x[:, 1:], y, groups)


def mixedlm_rs(x: Floats, y: Floats, groups: Indices) -> tuple[Floats, float]:
    """Random slopes by maximum likelihood: each group's coefficients, and the log-likelihood."""
    from mixedlm_rs import MixedLM

    result = MixedLM(y, x, groups, exog_re=x).fit(reml=False)
    return np.asarray(result.fe_params) + result.random_effects_array, float(result.llf)


def cvxpy_svt(x: Floats, y: Floats, *, tol: float) -> Floats:
    """The least nuclear norm within `svt`'s default budget, posed on the groups' d×d factors."""
    import cvxpy as cp
    from scipy.sparse import block_diag

    gram, moment, energy = summarize(x.astype(float), y.astype(float))
    own, (_, n_rows, d) = solve(gram, moment), x.shape
    slack = (energy - np.vecdot(own, moment)).sum() * d / (n_rows - d)
    roots = block_diag(list(np.linalg.cholesky(gram).mT / np.sqrt(slack)), format="csr")
    coef = cp.Variable(own.shape)
    within = cp.norm(roots @ cp.vec(coef - own, order="C")) <= 1
    cp.Problem(cp.Minimize(cp.normNuc(coef)), [within]).solve(cp.SCS, eps=tol)
    return np.asarray(coef.value)
