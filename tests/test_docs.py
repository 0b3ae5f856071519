"""The manual's links lead somewhere, and its teaching examples run."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted(DOCS.rglob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The names that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    """The file and the anchor, perhaps empty, of each link that stays in the repository."""
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield (page.parent / path if path else page).resolve(), anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_relative_links_and_anchors_resolve(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in relative_links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_index_lists_every_page():
    listed = {path for path, _ in relative_links(DOCS / "README.md")}
    assert {page.resolve() for page in DOCS.rglob("*.md") if page.name != "README.md"} <= listed


def test_the_index_of_experiments_lists_every_script():
    index = (ROOT / "experiments/README.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"python experiments/(\w+\.py)", index))
    assert listed == {script.name for script in (ROOT / "experiments").glob("*.py")}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    [
        "tutorial.md",
        "guides/own-fit.md",
        "guides/answers.md",
        "guides/families.md",
        "guides/membership.md",
        "guides/formulas.md",
        "guides/posterior.md",
        "guides/sweep.md",
    ],
)
def test_python_blocks_run_in_order(name, tmp_path):
    blocks = FENCED.findall((DOCS / name).read_text(encoding="utf-8"))
    code = "\n".join(block for language, block in blocks if language == "python")
    assert code
    script = tmp_path / "example.py"
    script.write_text(code, encoding="utf-8")
    # A new process has JAX's defaults, as a reader's does, and not the tests' settings.
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
