"""The accuracy table, and `auto` on other designs, run as a user would."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from real.tables import from_file, from_rdatasets

SCRIPTS = Path(__file__).parents[2] / "experiments"


def run(script, folder, *flags):
    command = [sys.executable, SCRIPTS / f"{script}.py", *flags, "--quick", "--out", folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    assert (folder / f"{script}.png").stat().st_size > 10_000
    with (folder / f"{script}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.exhaustive
def test_accuracy_scores_a_bundled_table_and_a_file(tmp_path):
    rng = np.random.default_rng(0)
    rows = [
        (m, (-1) ** m * x + 0.2 * rng.normal(), x) for m in range(30) for x in rng.normal(size=20)
    ]
    np.savetxt(tmp_path / "two.csv", rows, delimiter=",", header="g,y,x", comments="")
    sleep, two = run("accuracy", tmp_path, tmp_path / "two.csv", "--peers", "lme4")
    assert float(sleep["auto"]) < min(float(sleep["IR"]), float(sleep["CR"]))
    assert not float(sleep["auto/lme4"]) > 1.1  # NaN without R
    assert float(two["auto"]) == pytest.approx(0.2**2, rel=0.25)
    assert "2 clusters" in two["heaviest model, first split"]


@pytest.mark.exhaustive
def test_auto_designs_reports_error_and_coverage(tmp_path):
    for row in run("auto_designs", tmp_path):
        assert float(row["ratio"]) < 1.5
        assert float(row["test rows"]) == pytest.approx(0.9, abs=0.04)


def test_each_group_trains_on_its_smallest_draws():
    table = from_rdatasets("exam")
    draws, train = np.random.RandomState(1).rand(len(table.y)), table.training_rows(1)
    for group in range(table.n_groups):
        own = table.groups == group
        assert train[own].sum() == np.ceil(7 * own.sum() / 10)
        assert draws[own & train].max() < draws[own & ~train].min(initial=1)


def test_a_word_among_the_numbers_is_named(tmp_path):
    (tmp_path / "bad.csv").write_text("g,y,x\na,1,2\nb,3,many\n")
    with pytest.raises(ValueError, match=r"only numbers.*many"):
        from_file(tmp_path / "bad.csv")
