"""The command line. Only what depends on a fresh process gets one."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from support.stores import STORES, as_csv, own_fits, stores

import crucjax as cj
from crucjax.cli import main

FIGURES = ["clusters", "groups", "lines", "membership", "residuals", "sizes"]
pytestmark = pytest.mark.xdist_group("tables")
SAVED = str(Path(__file__).parents[1] / "tables" / "data" / "version1.npz")
TABLE = stores()
COLUMNS = ["sales.csv", "--group", "store", "--target", "sales"]
FIT = ["fit", *COLUMNS, "--method", "individual"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sales.csv").write_text(as_csv(TABLE), "utf-8")


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def process(*arguments, text=None, **variables):
    """Run the command in a new process, which lists its imports on standard error."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    command = [sys.executable, "-X", "importtime", "-m", "crucjax", *arguments]
    done = subprocess.run(
        command, input=text, env=environment, capture_output=True, encoding="utf-8"
    )
    done.imports = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    return done


def test_fit_then_predict(run):
    status, out, err = run(*FIT, "-o", "m.npz", "--coefficients", "c.csv", "--json")
    expected = own_fits(TABLE, STORES)
    assert status == 0
    assert "Reading sales.csv" in err
    assert_allclose(json.loads(out)["coefficients"], expected)
    assert_allclose(np.loadtxt("c.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)), expected)

    Path("new.csv").write_text("Price;promo;store\n2,5;yes;007\n;no;NA\n", "utf-16")
    status, out, err = run("predict", "m.npz", "new.csv", "--interval", "0.9")
    header, first, second = csv.reader(io.StringIO(out))
    assert (status, header) == (0, ["store", "prediction", "lower", "upper"])
    assert err == "crucjax: note: Gave no prediction for 1 row, where a feature is missing.\n"
    assert first[0] == "007"
    assert float(first[2]) < float(first[1]) == pytest.approx(expected[0] @ [1, 2.5, 1])
    assert second == ["NA", "", "", ""]
    rows = json.loads(run("predict", "m.npz", "new.csv", "--json")[1])
    assert [row["prediction"] for row in rows] == [float(first[1]), None]


def test_compare_prints_advice_or_json_and_draws(run):
    command = ["compare", *COLUMNS, "--methods", "collective, individual"]
    status, out, err = run(*command, "--plots", "a/b")
    assert status == 0
    assert out.splitlines()[-1].startswith("Use individual")
    assert "[2/2]" in err
    assert imread("a/b/comparison.png").std() > 0
    status, out, err = run(*command, "--json", "--quiet")
    assert (status, err, json.loads(out)["best"]) == (0, "", "individual")


def test_fit_draws_the_figures_that_its_method_has(run):
    assert run("fit", *COLUMNS, "--method", "em", "--plots", "p")[0] == 0
    assert sorted(os.listdir("p")) == [f"{name}.png" for name in FIGURES]


def test_the_users_text_is_neither_formula_nor_markup(run):
    ids = ["=1+1", "@A1", "-7", "+x", "[red]\x1b[2J"]
    Path("new.csv").write_text(as_csv({"store": ids, "price": [1] * 5, "promo": ["no"] * 5}))
    _, _, err = run("predict", SAVED, "new.csv", "-o", "out.csv")
    written = [row[0] for row in csv.reader(io.StringIO(Path("out.csv").read_text()))]
    assert written[1:5] == ["'=1+1", "'@A1", "-7", "'+x"]
    assert "'[red]\\x1b[2J'" in err


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([*FIT, "--features", "prise"], 1, "Did you mean 'price'?"),
        (["fit", "sales.csv"], 2, "Name a column with --group"),
        (["fit", *COLUMNS[:3]], 2, "Name a column with --target"),
        (["fit", "none.csv"], 1, "none.csv: No such file"),
        (["fit", "."], 1, "Is a directory"),
        (["predict", "sales.csv", "sales.csv"], 1, "not a crucjax model"),
        ([*FIT, "--method", "locl"], 2, "Did you mean local?"),
        ([*FIT, "--wieghts", "w"], 2, "did you mean --weights"),
        ([*FIT, "--size", "3"], 2, "takes no size"),
        ([*FIT, "--trials", "n"], 2, "add --family binomial"),
        ([*FIT, "--formula", "sales ~ price"], 2, "leave out --target"),
        (["compare", *COLUMNS, "--methods", "em,svt", "--membership", "a"], 2, "not svt"),
        (["fit", *COLUMNS, "--family", "poisson"], 1, "is not a whole number"),
        ([*FIT, "--encoding", "klingon"], 2, "no text encoding"),
        ([*FIT, "-o", "./sales.csv"], 2, "would overwrite sales.csv"),
        ([*FIT, "-o", "no/m.npz"], 2, "no is not a writable folder"),
        (["predict", SAVED, "sales.csv", "--interval", "90"], 2, "such as 0.9"),
        ([], 2, "COMMAND"),
    ],
)
def test_an_error_is_one_line(run, arguments, status, message):
    found, out, err = run(*arguments, *["--quiet"][: len(arguments)])
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("crucjax: error: ")
    assert message in err


def test_a_failed_command_leaves_earlier_output_whole(run):
    Path("out").write_text("earlier")
    Path("sales.csv").write_text(as_csv(TABLE) + "a,cheap,no,1\n", "utf-8")
    for command in FIT, ["predict", SAVED, "sales.csv"]:
        status, _, err = run(*command, "-o", "out")
        assert status == 1
        assert "line 242: 'cheap'" in err
        assert Path("out").read_text() == "earlier"
    assert run("predict", SAVED, "sales.csv")[1] == ""


@pytest.mark.parametrize(
    ("arguments", "status", "shown", "unloaded"),
    [
        (["--version"], 0, cj.__version__, "numpy"),
        (["fit", "--help"], 0, "--group-intercepts", "numpy"),
        ([*FIT, "--method", "no"], 2, "", "numpy"),
        ([*FIT, "--target", "no"], 1, "", "jax"),
        (["predict", SAVED, "-"], 0, "Zürich,", "jax"),
    ],
)
def test_only_fitting_loads_jax(arguments, status, shown, unloaded):
    done = process(*arguments, text=as_csv(TABLE), LC_ALL="C", PYTHONUTF8="0")
    assert done.returncode == status
    assert shown in done.stdout
    assert "crucjax.cli" in done.imports
    assert not done.imports & {unloaded, "jax", "pandas", "sklearn"}
