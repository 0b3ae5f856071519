"""Run each script as a user would, and hold its CSV files to what theory says."""

import csv
import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

pytestmark = pytest.mark.timeout(900)
SCRIPTS = Path(__file__).parents[2] / "experiments"
SEVEN = ["IR", "CR", "EM", "KM", "SVT", "CW", "LoR"]
# The sizes that --quick simulates.
M, N, D, K = 24, 30, 3, 3
GRADE_NOISE = 0.3


@pytest.fixture
def launch(tmp_path):
    def launch(script, *flags):
        command = [sys.executable, SCRIPTS / f"{script}.py", "--quick", "--out", "out", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=850)

    return launch


@pytest.fixture
def run(launch, tmp_path):
    """Run a script, check its figure, and return a function that looks up rows of its tables."""

    def run(script, *flags):
        done = launch(script, *flags)
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        assert imread(tmp_path / "out" / f"{script}.png").std() > 0.05

        def find(table=script, **wanted):
            with (tmp_path / "out" / f"{table}.csv").open(encoding="utf-8") as file:
                rows = [{k: number(v) for k, v in row.items()} for row in csv.DictReader(file)]
            return [row for row in rows if wanted.items() <= row.items()]

        return find, done

    return run


def number(text):
    try:
        return float(text)
    except ValueError:
        return text


@pytest.fixture
def ranking_file(tmp_path):
    """Write 16 queries of two kinds, whose grades rise or fall with the first feature."""
    rng = np.random.default_rng(0)
    lines = []
    for query in range(16):
        for x in rng.normal(size=(40 + query, 3)):
            grade = 2 + (-1) ** query * x[0] + GRADE_NOISE * rng.normal()
            lines.append(f"{grade:.3f} qid:q{query} 1:{x[0]:.3f} 2:{x[1]:.3f} 900:{x[2]:.3f}\n")
    path = tmp_path / "queries.txt.gz"
    path.write_bytes(gzip.compress("".join(rng.permutation(lines)).encode()))
    return path


@pytest.mark.exhaustive
def test_noise_sweep_agrees_with_theory(run):
    find, done = run("noise_sweep")
    quiet = {row["method"]: row for row in find(design="equal", snr_db=30)}
    assert set(SEVEN) <= set(quiet)
    assert all(name in done.stdout for name in SEVEN)
    # Least squares on n Gaussian rows has an expected error of σ²d / (n − d − 1).
    assert quiet["IR"]["error"] == pytest.approx(1e-3 * D / (N - D - 1), rel=0.15)
    assert quiet["LoR"]["asymptote"] == pytest.approx(1e-3 * D / (N * M / K))
    for name in ["LoR", "CW", "EM", "KM", "EM from truth"]:
        assert quiet[name]["error"] == pytest.approx(quiet[name]["asymptote"], rel=0.45)
    assert quiet["LoR"]["best_T"] == M / K
    assert find(design="random", snr_db=30, method="LoR")[0]["best_T"] < M / K
    assert find(design="equal", snr_db=-30, method="LoR")[0]["best_T"] > 0.8 * M
    assert (quiet["LoR"]["realizations"], quiet["EM"]["realizations"]) == (30, 10)

    (easy,) = find("em_outage", design="equal", snr_db=30, method="EM")
    (hard,) = find("em_outage", design="equal", snr_db=-30, method="EM from truth")
    assert (easy["wrong_optimum"], easy["far_from_truth"]) == (0, 0)
    assert (hard["wrong_optimum"], hard["far_from_truth"]) == (0, 1)


@pytest.mark.exhaustive
def test_binary_sweep_agrees_with_theory(run):
    find, _ = run("binary_sweep")
    table = {row["method"]: row for row in find(snr_db=0)}
    # A logistic fit's error is the trace of its inverse information, here over 200 rows.
    along = np.random.default_rng(0).normal(size=100_000) * np.pi / np.sqrt(3)
    weights = 1 / (2 + 2 * np.cosh(along))
    alone = (1 / np.mean(weights * along**2) + (D - 1) * 3 / np.pi**2 / weights.mean()) / 200
    assert table["IR"]["error"] == pytest.approx(alone, rel=0.3)
    for name in "EM", "KM", "LoR":
        assert table[name]["error"] == pytest.approx(alone / (M / 2), rel=0.6)
        assert table[name]["disagreement"] < table["IR"]["disagreement"] / 2


@pytest.mark.exhaustive
def test_size_sweep_is_best_at_the_true_sizes(run):
    find, _ = run("size_sweep", "--snr", "20")
    for name, true_size in [("LoR", M / K), ("EM", K), ("KM", K)]:
        small, right = find(method=name)
        assert (small["size"], right["size"]) == (1, true_size)
        assert right["error"] < small["error"] / 3
    # One cluster is CR, whichever method fits it.
    assert find(method="EM")[0]["error"] == pytest.approx(find(method="KM")[0]["error"])


@pytest.mark.exhaustive
def test_size_sweep_takes_a_ranking_file(run, ranking_file):
    find, _ = run("size_sweep", ranking_file, "--T", "8", "--K", "2")
    assert [row["error"] for row in find()] == pytest.approx([GRADE_NOISE**2] * 4, rel=0.25)


@pytest.mark.exhaustive
def test_normality_holds_at_low_noise_only(run):
    find, _ = run("normality")
    covariance = [row["covariance"] for row in find("normality_covariance", snr_db=40)]
    np.testing.assert_allclose(np.reshape(covariance, (D, D)), np.eye(D), atol=0.3)
    middle = [row for row in find("normality_quantiles", snr_db=40) if abs(row["normal"]) < 1.5]
    assert max(abs(row["observed"] - row["normal"]) for row in middle) < 0.25
    assert find(snr_db=-10)[0]["mean_square"] > 2


@pytest.mark.exhaustive
def test_complexity_reports_the_slope_of_its_own_times(run):
    find, _ = run("complexity")
    table = {row["method"]: row for row in find("complexity_exponents")}
    assert list(table) == ["summarize", *SEVEN]
    for name, size in [("summarize", "N"), ("SVT", "M"), ("LoR", "T"), ("EM", "K")]:
        small, large = find(method=name, varied=size)
        slope = np.log(large["seconds"] / small["seconds"]) / np.log(large[size] / small[size])
        assert table[name][f"{size}_measured"] == pytest.approx(slope, abs=0.006)


@pytest.mark.exhaustive
@pytest.mark.parametrize("tune", ["train", "test"])
def test_ranking_finds_the_two_kinds_of_query(run, ranking_file, tune):
    flags = ["--no-binomial"] * (tune == "test")
    find, done = run("ranking", ranking_file, "--cut", "2", "--tune", tune, *flags)
    table = {row["method"]: row for row in find()}
    assert list(table) == SEVEN
    assert ("TEST rows" in done.stdout) == (tune == "test")
    assert table["EM"]["tuned_on"] == tune
    assert table["EM"]["median_size"] == 2
    assert table["LoR"]["median_size"] <= 8
    assert table["CR"]["mse"] == pytest.approx(1 + GRADE_NOISE**2, rel=0.3)
    assert table.pop("CR")["classification_error"] > 0.35
    for row in table.values():
        assert row["mse"] == pytest.approx(GRADE_NOISE**2, rel=0.35)
        # The chance that the noise flips the sign of a standard normal signal.
        flips = np.arctan(GRADE_NOISE) / np.pi
        assert row["classification_error"] == pytest.approx(flips, abs=0.05)
        if not flags:
            assert row["binomial_error"] == pytest.approx(flips, abs=0.05)
    assert len(find("ranking_features")) == 16


@pytest.mark.exhaustive
def test_benchmark_checks_both_answers(run):
    find, _ = run("benchmark")
    against_numpy = [row for row in find() if row["peer"].startswith("NumPy")]
    assert [row["difference"] < 1e-6 for row in against_numpy] == [True] * 5
    assert all(row["agree"] == "True" and row["statuses"] == "" for row in find())
    assert [row["method"] for row in find("benchmark_first")] == ["IR"]


@pytest.mark.exhaustive
def test_scaling_finds_memory_in_step_with_the_groups(run):
    find, _ = run("scaling")
    few, many = find(method="summarize", varied="M")
    assert many["mb"] / few["mb"] == pytest.approx(many["M"] / few["M"], rel=0.2)
    (large,) = find("scaling_million")
    assert large["statuses"] == ""
    assert large["error"] < 0.3**2 * 6 / (10 - 6 - 1)  # that of each group alone


def test_the_twin_of_the_sweep_agrees_with_theory(launch, tmp_path):
    done = launch("noise_sweep_twin", "--snr", "30", "--realizations", "100", "--costly", "100")
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "noise_sweep_twin.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["design"] == "equal"]
    errors = {row["method"]: float(row["error"]) for row in rows}
    assert errors["IR"] == pytest.approx(1e-3 * D / (N - D - 1), rel=0.1)
    for name in "LoR", "CW", "EM", "KM", "EM from truth":
        assert errors[name] == pytest.approx(1e-3 * D * K / M / N, rel=0.25)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("script", "flags", "words"),
    [
        ("noise_sweep", ["--groups", "0"], "--groups"),
        ("noise_sweep", ["--clusters", "25"], "--clusters 25"),
        ("normality", ["--snr", "nan"], "--snr"),
        ("size_sweep", ["--T", "25"], "--T 25"),
        ("complexity", ["--M", "50"], "two different sizes"),
        ("benchmark", ["--out", "bad.txt"], "not a folder"),
        ("ranking", ["absent.txt"], "absent.txt"),
        ("ranking", ["bad.txt"], "bad.txt, line 2"),
    ],
)
def test_bad_input_gets_one_line(launch, tmp_path, script, flags, words):
    (tmp_path / "bad.txt").write_text("1 qid:1 1:2\n1 qid:1 1:two\n")
    done = launch(script, *flags)
    (line,) = [line for line in done.stderr.splitlines() if not line.startswith("reading")]
    assert done.returncode != 0
    assert words in line


def test_ranking_without_a_file_says_where_to_get_one(launch):
    done = launch("ranking")
    assert done.returncode != 0
    assert "Yahoo" in done.stderr
    assert "https://" in done.stderr
