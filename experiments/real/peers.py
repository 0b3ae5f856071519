"""Test predictions from R's lme4 and flexmix. They take minutes, so they are kept on disk."""

import hashlib
import io
import tempfile
from pathlib import Path

import numpy as np
from common.r import last_words, rscript, version
from common.report import note
from numpy.typing import NDArray

from real.tables import Floats, Table

# Each peer's R package. "splines" is lme4 with a shared spline for each feature.
PEERS = {"lme4": "lme4", "splines": "lme4", "flexmix": "flexmix"}
_SCRIPT = Path(__file__).with_name("peers.R")


def predictions(peer: str, table: Table, train: NDArray[np.bool_], cache: Path) -> Floats:
    """Return the peer's prediction for each test row; NaN if it fails."""
    names = ["train", "g", "y", *(f"x{j}" for j in range(1, table.x.shape[1]))]
    text = io.BytesIO()
    rows = np.column_stack([train, table.groups, table.y, table.x[:, 1:]])
    np.savetxt(text, rows, "%.12g", ",", header=",".join(names), comments="")
    digest = hashlib.sha256(text.getvalue() + _SCRIPT.read_bytes()).hexdigest()[:20]
    kept = cache / f"{peer}-{version(PEERS[peer])}-{digest}.txt"
    if not kept.exists():
        cache.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            given, made = Path(folder, "rows.csv"), Path(folder, "predictions.txt")
            given.write_bytes(text.getvalue())
            done = rscript(_SCRIPT, peer, given, made)
            if done.returncode != 0:
                note(f"{peer} failed on {table.name}: {last_words(done)}")
                return np.full((~train).sum(), np.nan)
            made.replace(kept)
    return np.loadtxt(kept, ndmin=1)
