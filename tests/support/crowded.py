"""Compile one shape after another in a process that has few memory mappings left.

Run as `python crowded.py plain|grad`. A long session gets there by itself, in minutes.
"""

import mmap
import sys
from pathlib import Path

import jax
import numpy as np

import crucjax as cj


def mappings():
    return Path("/proc/self/maps").read_text().count("\n")


def slopes(x):
    return cj.individual(cj.summarize(x, 2 * x[..., 0])).coef[:, 0].mean()


def rows(n_groups):
    return np.random.default_rng(0).normal(size=(n_groups, 6, 2)).astype(np.float32)


def main(how):
    def fit(n_groups):
        x = rows(n_groups)
        found = slopes(x) if how == "plain" else jax.value_and_grad(slopes)(x)[0]
        assert abs(found - 2) < 1e-3

    callers_own = jax.jit(slopes)
    callers_own(rows(2))
    fit(3)
    before = mappings()
    fit(4)
    each = mappings() - before
    assert each > 20, "programs hold too few mappings for this to show anything"

    # Leave room for four more shapes, and ask for eight. Shared pages never merge into one mapping.
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    held = [mmap.mmap(-1, 1) for _ in range(limit - mappings() - 4 * each)]
    for n_groups in range(5, 13):
        fit(n_groups)
    del held

    with jax.no_tracing():
        callers_own(rows(2))
    print("finished")


if __name__ == "__main__":
    main(sys.argv[1])
