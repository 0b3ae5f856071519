"""Running R, which some peers are written in."""

import functools
import shutil
import subprocess
from pathlib import Path


@functools.cache
def version(package: str) -> str | None:
    """Return the installed version of an R package, or None."""
    if shutil.which("Rscript") is None:
        return None
    done = rscript("-e", f"cat(format(packageVersion('{package}')))")
    return done.stdout if done.returncode == 0 else None


def rscript(*arguments: str | Path) -> subprocess.CompletedProcess[str]:
    command = ["Rscript", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def last_words(done: subprocess.CompletedProcess[str]) -> str:
    """Return the end of a failed process's messages, on one line."""
    return " ".join(done.stderr.split())[-200:]
