"""What only a fresh process can show: hangs, peak memory, and life outside the source tree."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.timeout(900)
ROOT = Path(__file__).parents[1]
PROGRAMS = ROOT / "tests" / "support" / "programs.py"


def python(*arguments, cwd, **variables):
    """Run without the variables that limit threads: users lack them, and they could hide a hang."""
    kept = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and "THREADS" not in k}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=kept | variables, capture_output=True, text=True, timeout=850
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.mark.exhaustive
@pytest.mark.parametrize("n_features", [6, 20, 40])
def test_several_fits_in_one_jit_never_hang(n_features, tmp_path):
    assert python(PROGRAMS, "many_fits", n_features, cwd=tmp_path) == "finished"


@pytest.mark.exhaustive
def test_several_trees_in_one_jit_never_hang(tmp_path):
    assert python(PROGRAMS, "many_trees", cwd=tmp_path) == "finished"


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_all_seven_fit_the_papers_large_size_in_under_2_gb(tmp_path):
    assert int(python(PROGRAMS, "large", cwd=tmp_path)) < 2e9


def test_import_is_light_and_changes_no_jax_setting(tmp_path):
    code = """
import sys, crucjax
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
crucjax.individual(crucjax.summarize([[[1.0]]], [[2.0]]))
assert {name: jax.config.values[name] for name in before} == before
print(sorted({"matplotlib", "sklearn", "polars", "pandas"} & set(sys.modules)))
"""
    assert python("-c", code, cwd=tmp_path) == "[]"


def test_wheel_works_from_another_folder(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"crucjax"}
    assert (site / "crucjax" / "py.typed").exists()

    code = """
import crucjax as cj
for name in cj.__all__:
    getattr(cj, name)
fit = cj.individual(cj.summarize([[1.0], [2.0], [3.0]], [2.0, 4.0, -3.0], [0, 0, 1]))
print(cj.__file__, *(f"{slope:.3f}" for slope in fit.coef[:, 0].tolist()), sep="\\n")
"""
    lines = python("-c", code, cwd=tmp_path, PYTHONPATH=str(site)).splitlines()
    assert lines == [str(site / "crucjax" / "__init__.py"), "2.000", "-1.000"]
