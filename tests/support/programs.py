"""Programs that the tests run in a process of their own: `python programs.py NAME [d]`."""

import re
import sys
from pathlib import Path

import jax
import numpy as np

import crucjax as cj


def many_fits(n_features):
    """Several independent fits in one `jit`, run repeatedly, alone and under `vmap` of `grad`."""
    rng, key = np.random.default_rng(0), jax.random.key(0)

    def rows(*lead):
        x = rng.normal(size=(*lead, n_features + 8, n_features)).astype(np.float32)
        weights = np.ones_like(x[..., 0])
        weights[..., ::50, 2:] = 0  # singular groups
        weights[..., 1, :] = 0
        signs = np.sign(rng.normal(size=(*lead, 1))).astype(np.float32)
        return x, signs * x[..., 0] + 0.1 * np.roll(x[..., 1], 1, -1), weights

    def closed_form(x, y, weights):
        shifted = (cj.summarize(x + shift / 8, y, weights=weights) for shift in range(4))
        return sum((cj.individual(stats).coef ** 2).mean() for stats in shifted)

    def every_method(x, y, weights):
        stats = cj.summarize(x, y, weights=weights)
        fits = [cj.local(stats, 3), cj.soft_local(stats, 0.5), cj.svt(stats)]
        if n_features <= 20:  # the rest reach LAPACK by the same solver, and are slow to compile
            fits += [cj.collective(stats), cj.curds_whey(stats, 3)]
            fits += [fit(key, stats, 2, n_starts=2, refine=False) for fit in (cj.em, cj.kmeans)]
        return sum((fit.coef**2).mean() for fit in fits)

    for program, data, repeats in [
        (closed_form, rows(2000), 10),
        (jax.vmap(jax.value_and_grad(every_method)), rows(2, 150), 3),
    ]:
        compiled = jax.jit(program)
        for _ in range(repeats):
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(*data)))
    print("finished")


def many_trees():
    """More searches by k-d tree in one `jit` than there are cores to run their callbacks."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 40_000, 4, 2)), rng.normal(size=(2, 40_000, 4))

    def several(x, y):
        return sum(cj.local(cj.summarize(x + shift, y), 3).coef.mean() for shift in range(4))

    compiled = jax.jit(jax.vmap(jax.grad(several)))
    for _ in range(5):
        assert np.isfinite(compiled(x, y)).all()
    print("finished")


def large():
    """All seven methods at the paper's LARGE size. Prints the peak memory in bytes."""
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    sim = cj.simulate(key, n_groups=5000, n_features=20)
    stats = cj.summarize(sim.x, sim.y)
    fits = [cj.individual(stats), cj.collective(stats), cj.svt(stats)]
    fits += [cj.em(key, stats, 5), cj.kmeans(key, stats, 5)]
    fits += [cj.local(stats, 30), cj.curds_whey(stats, 10)]
    assert [int(fit.status) for fit in fits] == [0] * 7
    # Not `getrusage`, whose peak starts from that of the parent process.
    print(1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]))


if __name__ == "__main__":
    {"many_fits": many_fits, "many_trees": many_trees, "large": large}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
