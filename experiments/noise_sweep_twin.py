"""The errors of noise_sweep.py, worked out in NumPy alone, for the benchmark to time.

It takes the same flags, and runs the same methods on as many data sets. It has no `auto`, its EM
and KM make no moves after their 8 starts, and it draws no figure. As in the sweep, the noise levels
share one draw and its XᵀX, and CW is worked out only where it differs from LoR. Here they also
share the inverse of XᵀX. Writes noise_sweep_twin.csv.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from common.options import Options
from snr.options import parse
from speed import numpy_clusters as clusters
from speed import numpy_twin as twin
from speed.numpy_twin import Floats
from threadpoolctl import threadpool_limits

_CHUNK = 50


def neighbor_paths(gram: Floats, moment: Floats, own: Floats, most: int) -> tuple[Floats, Floats]:
    """Return one data set's LoR and CW for every T. They differ only below T = d."""
    grams, moments, neighbors = twin.running_sums(gram, moment, own)
    local = twin.solve(grams[:most], moments[:most])
    bases, curds_whey = np.linalg.qr(own[neighbors[:, : own.shape[1]]].mT)[0], local.copy()
    for t in range(min(most, own.shape[1] - 1)):
        basis = bases[..., : t + 1]
        mix = twin.solve(basis.mT @ grams[t] @ basis, (moments[t, :, None] @ basis)[:, 0])
        curds_whey[t] = (basis @ mix[..., None])[..., 0]
    return local, curds_whey


def chunk(options: Options, design: str, start: int) -> list[dict[str, Floats]]:
    """Return, for each noise level, each method's error on each data set of a chunk."""
    rng, n = np.random.default_rng([options.seed, start]), min(_CHUNK, options.realizations - start)
    m, rows, d, k = options.groups, options.rows, options.features, options.clusters
    centers = rng.standard_normal((n, k, d))
    centers /= np.linalg.norm(centers, axis=-1, keepdims=True)
    labels = np.arange(m) % k if design == "equal" else rng.integers(k, size=(n, m))
    truth, x = centers[np.arange(n)[:, None], labels], rng.standard_normal((n, m, rows, d))

    # With y = Xh + σe, every sum is a polynomial in σ, and IR is h + σ·(IR of the noise).
    gram, cross, noise = twin.summarize(x, rng.standard_normal((n, m, rows)))
    signal, stray = (gram @ truth[..., None])[..., 0], twin.solve(gram, cross)
    levels = []
    for sigma in 10 ** (-np.array(options.snr) / 20):
        energy = np.vecdot(truth, signal + 2 * sigma * cross) + sigma**2 * noise
        sums = gram, signal + sigma * cross, energy
        rng = np.random.default_rng([options.seed, start, 1])
        levels.append(level(options, rng, start, sums, truth + sigma * stray, truth, centers))
    return levels


def level(
    options: Options,
    rng: np.random.Generator,
    start: int,
    sums: tuple[Floats, Floats, Floats],
    own: Floats,
    truth: Floats,
    centers: Floats,
) -> dict[str, Floats]:
    """Return each method's error on each data set, at one noise level."""
    (gram, moment, energy), (n, m, d), k, rows = sums, own.shape, options.clusters, options.rows
    data = clusters.pack(gram, moment, energy, rows)
    em = partial(clusters.em, tol=options.tol)
    chosen = rng.permuted(np.tile(np.arange(m), (n, 1)), axis=1)[:, :k]
    fits = {
        "IR": own,
        "CR": twin.solve(gram.sum(1), moment.sum(1))[:, None],
        "EM from truth": em(data, centers[:, None]),
        "EM plain": em(data, own[np.arange(n)[:, None], chosen][:, None]),
    }
    if (few := min(n, options.costly - start)) > 0:
        data = data._replace(table=data.table[:few])
        starts = clusters.seed(data, own[:few], rng.random((few, 8, k, 8)))
        slack = (energy - np.vecdot(own, moment)).sum(1) * d / (rows - d)
        fits |= {"EM": em(data, starts), "KM": clusters.kmeans(data, starts)}
        fits["SVT"] = twin.svt(gram[:few], own[:few], slack[:few], tol=options.tol)

    errors = {name: ((fit - truth[: len(fit)]) ** 2).sum(-1).mean(-1) for name, fit in fits.items()}
    paths = np.empty((2, n, options.max_neighbors))
    for i in range(n):
        for path, errors_by_size in zip(
            neighbor_paths(gram[i], moment[i], own[i], options.max_neighbors), paths, strict=True
        ):
            path -= truth[i]
            errors_by_size[i] = np.einsum("tmd,tmd->t", path, path) / m
    return errors | {"LoR": paths[0], "CW": paths[1]}


def main() -> None:
    options, lines = parse(__doc__), ["design,snr_db,method,error"]
    # NumPy runs such small problems on one core, so chunks go side by side, as in the sweep.
    with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        for design in options.designs:
            starts = range(0, options.realizations, _CHUNK)
            chunks = pool.map(partial(chunk, options, design), starts)
            for snr, parts in zip(options.snr, zip(*chunks, strict=True), strict=True):
                for name in parts[0]:
                    errors = np.concatenate([part[name] for part in parts if name in part])
                    lines.append(f"{design},{snr},{name},{errors.mean(0).min()}")
    (options.out / "noise_sweep_twin.csv").write_text("\n".join([*lines, ""]), encoding="utf-8")


if __name__ == "__main__":
    main()
