"""The scripts about gradients, run as a user would, and the parts that could bias their results."""

import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from curved.data import Rows, Task, simulate
from curved.predictors import Heads
from matplotlib.image import imread

SCRIPTS = Path(__file__).parents[2] / "experiments"


def start(folder, script, *flags):
    arguments = [SCRIPTS / f"{script}.py", "--quick", "--out", folder, *flags]
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=280)


def table(folder, script, *flags):
    """Run a script, check that it drew something, and return its main table."""
    done = start(folder, script, *flags)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert imread(folder / f"{script}.png").std() > 0.05
    return pl.read_csv(folder / f"{script}.csv")


@pytest.mark.exhaustive
def test_nonlinear_models_beat_linear_ones_and_are_tuned_on_validation_rows(tmp_path):
    rows = table(tmp_path, "nonlinear").rows_by_key("model", named=True, unique=True)
    assert len(rows) == 8
    blind = min(rows[name]["known"] for name in ("linear EM", "linear LoR", "one network"))
    for name in ("learned through EM", "learned through soft_local", "head per group"):
        assert rows[name]["known"] < blind / 2
        assert rows[name]["new_20"] < min(rows[name]["new_5"], blind / 2)
    assert rows["one network"]["new_5"] == rows["one network"]["new_20"]

    tuning = pl.read_csv(tmp_path / "nonlinear_tuning.csv").sort("validation")
    for name, row in rows.items():
        assert row["setting"] == tuning.filter(model=name)["setting"][0]


def test_nonlinear_data_has_the_stated_variance_and_noise():
    sizes = {"groups": 400, "rows": 100, "validation_rows": 2, "new_rows": [5]}
    task, exam = simulate(0, Namespace(seed=0, clusters=200, inputs=20, noise=0.5, **sizes))
    assert np.mean(exam.known.y**2) == pytest.approx(1, abs=0.05)
    assert np.mean(task.training.y**2) - np.mean(exam.known.y**2) == pytest.approx(0.25, abs=0.04)


def test_a_new_head_is_about_as_good_as_the_posterior_under_the_true_prior():
    rng = np.random.default_rng(0)
    mean, spread = np.array([1.0, -1, 0]), np.array([2, 0.5, 0.1])
    known, new = mean + spread * rng.standard_normal((2, 2000, 3))

    def draw(coef, n_rows):
        x = rng.standard_normal((len(coef), n_rows, 3))
        return Rows(x, np.sum(x * coef[:, None], -1) + 0.3 * rng.standard_normal(x.shape[:2]))

    heads = Heads(lambda x: x, known, task=Task(0, draw(known, 1), draw(known, 6)))
    x, y = rows = draw(new, 3)
    precision = x.mT @ x / 0.09 + np.diag(spread**-2)
    best = np.linalg.solve(precision, x.mT @ y[..., None] / 0.09 + (mean / spread**2)[:, None])
    assert np.mean((heads.adapt(rows)[0] - new) ** 2) < 1.05 * np.mean((best[..., 0] - new) ** 2)


@pytest.mark.exhaustive
def test_gradient_descent_lands_where_the_grid_does(tmp_path):
    rows = table(tmp_path, "learn_bandwidth")
    grid = pl.read_csv(tmp_path / "learn_bandwidth_grid.csv")
    best = grid.sort("cv_error").row(0, named=True)
    descents = rows.filter(search="gradient")
    assert len(descents) == 4
    assert descents["cv_error"].max() <= best["cv_error"] * (1 + 1e-4)
    cell = np.diff(np.log(grid["bandwidth"].unique().sort()))[0]
    assert np.abs(np.log(descents["bandwidth"] / best["bandwidth"])).max() < cell
    assert rows.filter(search="train")["cv_error"].max() < 1.01 * best["cv_error"]


@pytest.mark.exhaustive
def test_the_gradient_finds_errors_that_bend_the_fit(tmp_path):
    rows = table(tmp_path, "planted_errors")
    assert rows.filter(ranking="oracle").select("auc", "found").unique().rows() == [(1, 1)]
    for kind in ("units", "biased"):
        row = rows.filter(errors=kind, ranking="gradient").row(0, named=True)
        assert row["found"] > 2 * 0.1  # chance finds the planted share
        assert row["coef_error_after"] < row["coef_error_before"]


def test_gradient_cost_times_a_real_gradient(tmp_path):
    rows = table(tmp_path, "gradient_cost", "--methods", "CR", "soft_local")
    assert rows["method"].to_list() == ["CR", "soft_local"]
    assert rows["gradient_norm"].is_between(1e-6, 10).all()
    assert rows["statuses"].fill_null("").to_list() == ["", ""]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("script", "flags", "words"),
    [
        ("nonlinear", ["--steps", "7"], "multiple of 10"),
        ("nonlinear", ["--models", "forest"], "--models forest"),
        ("planted_errors", ["--share", "1e-9"], "some rows wrong"),
    ],
)
def test_bad_flags_get_one_line(tmp_path, script, flags, words):
    done = start(tmp_path, script, *flags)
    assert done.returncode != 0
    assert words in done.stderr and done.stderr.count("\n") == 1
