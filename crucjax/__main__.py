"""`python -m crucjax` is the `crucjax` command."""

from crucjax.cli import run

run()
