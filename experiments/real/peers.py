"""Test predictions from R's lme4 and flexmix. They take minutes, so they are kept on disk."""

import functools
import hashlib
import io
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common.report import note
from numpy.typing import NDArray

from real.tables import Floats, Table

PEERS = ["lme4", "flexmix"]
_SCRIPT = Path(__file__).with_name("peers.R")


@functools.cache
def version(peer: str) -> str | None:
    """Return the installed version of an R package, or None."""
    if shutil.which("Rscript") is None:
        return None
    ask = ["Rscript", "-e", f"cat(format(packageVersion('{peer}')))"]
    answer = subprocess.run(ask, capture_output=True, text=True, check=False)
    return answer.stdout if answer.returncode == 0 else None


def predictions(peer: str, table: Table, train: NDArray[np.bool_], cache: Path) -> Floats:
    """Return the peer's prediction for each test row; NaN if it fails."""
    names = ["train", "g", "y", *(f"x{j}" for j in range(1, table.x.shape[1]))]
    text = io.BytesIO()
    rows = np.column_stack([train, table.groups, table.y, table.x[:, 1:]])
    np.savetxt(text, rows, "%.12g", ",", header=",".join(names), comments="")
    digest = hashlib.sha256(text.getvalue() + _SCRIPT.read_bytes()).hexdigest()[:20]
    kept = cache / f"{peer}-{version(peer)}-{digest}.txt"
    if not kept.exists():
        cache.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            given, made = Path(folder, "rows.csv"), Path(folder, "predictions.txt")
            given.write_bytes(text.getvalue())
            command = ["Rscript", str(_SCRIPT), peer, str(given), str(made)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode != 0:
                note(f"{peer} failed on {table.name}: {' '.join(done.stderr.split())[-200:]}")
                return np.full((~train).sum(), np.nan)
            made.replace(kept)
    return np.loadtxt(kept, ndmin=1)
