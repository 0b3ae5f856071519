"""Stored programs and Ctrl-C, which only whole processes can show."""

import os
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from support.quick import QUICK_FLAGS

pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.skipif(sys.platform != "linux", reason="needs signals and XDG_CACHE_HOME"),
]
COMMAND = [sys.executable, "-c", "from crucjax.cli import run; run()"]


@pytest.fixture
def start(tmp_path):
    def start(command, n_groups, n_features, *options, **variables):
        values = np.random.default_rng(n_groups).normal(size=(n_features + 1, 10 * n_groups))
        columns = {"g": np.arange(10 * n_groups) % n_groups, "y": values[0]}
        columns |= {f"x{j}": column for j, column in enumerate(values[1:])}
        pl.DataFrame(columns | {"twice": 2 * values[1]}).write_csv(path := tmp_path / "table.csv")
        inherited = {k: v for k, v in os.environ.items() if "_CACHE_" not in k}
        inherited |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "XLA_FLAGS": QUICK_FLAGS}
        return subprocess.Popen(
            [*COMMAND, command, path, "--group", "g", "--target", "y", *options],
            env=inherited | {"JAX_LOG_COMPILES": "1"} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start


def finish(process):
    out, err = process.communicate()
    assert process.returncode == 0, err[-2000:]
    return out, "Finished XLA compilation" in err


def test_another_table_compiles_nothing_and_the_store_changes_no_answer(start, tmp_path):
    """The columns are collinear, so a loaded program calls LAPACK."""
    first = finish(start("fit", 30, 2, "--json"))
    assert first[1]
    assert finish(start("fit", 30, 2, "--json")) == (first[0], False)
    assert not finish(start("fit", 90, 1))[1]

    largest = max((tmp_path / "cache" / "crucjax").iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-100])
    assert finish(start("fit", 30, 2, "--json")) == first
    assert not finish(start("fit", 30, 2))[1]


def test_the_store_works_beside_jaxs_own_cache(start, tmp_path):
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    answers = []
    for folder in "first", "second", "second":
        variables["CRUCJAX_CACHE_DIR"] = str(tmp_path / folder)
        answers.append(finish(start("fit", 30, 2, "--method", "individual", **variables))[0])
    assert len(set(answers)) == 1


@pytest.mark.parametrize("command", ["fit", "compare"])
def test_ctrl_c_while_compiling_ends_with_130_and_writes_nothing(start, tmp_path, command):
    process = start(command, 30, 2, "--plots", tmp_path / "plots")
    next(line for line in process.stderr if "Compiling jit(descend)" in line)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, out) == (130, "")
    assert "crucjax: interrupted" in err and "Traceback" not in err
    assert not (tmp_path / "plots").exists()
