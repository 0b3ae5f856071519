"""The benchmark's peer: the same work in NumPy, written for speed and sharing no code with crucjax.

It reads the rows once into sufficient statistics, and solves by batched LAPACK. Groups must have
full rank. The clustering methods are in `numpy_clusters`.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

Floats = NDArray[np.floating]
Indices = NDArray[np.integer]


def read_once(x: Floats, y: Floats) -> float:
    """Touch every number once, and do next to nothing with it: no fit can be faster."""
    return float(np.vdot(x, x) + np.vdot(y, y))


def summarize(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Return XᵀX, Xᵀy and yᵀy of each group."""
    return x.mT @ x, (y[..., None, :] @ x)[..., 0, :], np.vecdot(y, y)


def summarize_long(x: Floats, y: Floats, groups: Indices) -> Floats:
    """Sort the rows by group, and return each group's products of (x, y), by one matmul each."""
    counts = np.bincount(groups)
    # NumPy's stable sort is a radix sort on 16-bit integers, and many times faster there.
    order = np.argsort(groups.astype(np.min_scalar_type(len(counts))), kind="stable")
    rows = np.column_stack([x, y]).take(order, axis=0)
    products = np.empty((len(counts), rows.shape[1], rows.shape[1]), rows.dtype)
    for out, (start, end) in zip(products, pairwise([0, *np.cumsum(counts).tolist()]), strict=True):
        np.dot(rows[start:end].T, rows[start:end], out=out)
    return products


def solve(gram: Floats, moment: Floats) -> Floats:
    return np.linalg.solve(gram, moment[..., None])[..., 0]


def _distances(own: Floats, rows: slice) -> Floats:
    """Return the distances to the other groups, less a term that is constant along each row."""
    distances = -2 * own[rows] @ own.T
    distances += np.vecdot(own, own)
    np.fill_diagonal(distances[:, rows], -np.inf)
    return distances


def running_sums(gram: Floats, moment: Floats, own: Floats) -> tuple[Floats, Floats, Indices]:
    """Return one data set's sums over each group's T nearest, for every T; and the neighbors."""
    neighbors = np.argsort(_distances(own, slice(None)))
    pooled = np.concatenate([gram, moment[..., None]], axis=-1)[neighbors.T]
    # Adding whole slabs is several times faster than np.cumsum along the first axis.
    for size in range(1, len(own)):
        pooled[size] += pooled[size - 1]
    return pooled[..., :-1], pooled[..., -1], neighbors


def local_paths(x: Floats, y: Floats) -> Floats:
    """Return LoR for every T, (sets, T, M, d)."""
    n_sets, n_groups, _, d = x.shape
    paths = np.empty((n_sets, n_groups, n_groups, d), x.dtype)
    # One data set's M² systems fill the cache, so solving several sets at once gains nothing.
    for path, gram, moment in zip(paths, *summarize(x, y)[:2], strict=True):
        path[:] = solve(*running_sums(gram, moment, solve(gram, moment))[:2])
    return paths


def local(x: Floats, y: Floats, *, size: int, tree: bool) -> Floats:
    """Return LoR, with neighbors from SciPy's k-d tree or from blocks of all the distances."""
    gram, moment, _ = summarize(x, y)
    own, n_groups = solve(gram, moment), len(x)
    if tree:
        neighbors = KDTree(own).query(own, size, workers=-1)[1]
    else:
        blocks = (_distances(own, slice(at, at + 128)) for at in range(0, n_groups, 128))
        neighbors = np.concatenate([np.argpartition(b, size - 1)[:, :size] for b in blocks])
    ones, starts = np.ones(neighbors.size, x.dtype), np.arange(n_groups + 1) * size
    pooling = csr_array((ones, neighbors.ravel(), starts), (n_groups, n_groups))
    return solve((pooling @ gram.reshape(n_groups, -1)).reshape(gram.shape), pooling @ moment)


def svt(gram: Floats, own: Floats, slack: Floats, *, tol: float) -> Floats:
    """Return the least nuclear norm within each data set's slack over IR's error, by ADMM."""
    curvatures, axes = np.linalg.eigh(gram)
    threshold = np.linalg.norm(own, axis=(1, 2))[:, None] / np.sqrt(own.shape[2]) / 10
    point, result = np.zeros_like(own), np.empty_like(own)
    multiplier, active = np.zeros((len(own), 1, 1)), np.arange(len(own))
    for _ in range(2000):
        offset = ((point - own)[..., None, :] @ axes)[..., 0, :]
        excess = curvatures * offset**2
        for _ in range(4):  # Newton's method, from the last step's root
            damping = 1 / (1 + multiplier * curvatures)
            left = excess * damping**2
            total = left.sum((1, 2), keepdims=True)
            rate = (left * curvatures * damping).sum((1, 2), keepdims=True) / total
            overshoot = np.sqrt(total / slack[:, None, None]) - 1
            multiplier = np.maximum(multiplier + overshoot / rate, 0)
        feasible = own + (axes @ (offset / (1 + multiplier * curvatures))[..., None])[..., 0]
        target = 2 * feasible - point
        squares, vectors = np.linalg.eigh(target.mT @ target)
        kept = np.maximum(1 - threshold / np.sqrt(np.maximum(squares, 1e-300)), 0)
        result[active] = low_rank = target @ (vectors * kept[:, None] @ vectors.mT)
        point += (step := low_rank - feasible)
        moving = np.linalg.norm(step, axis=(1, 2)) > tol * np.linalg.norm(feasible, axis=(1, 2))
        if not moving.any():
            break
        if not moving.all():
            state = active, point, own, axes, curvatures, slack, threshold, multiplier
            active, point, own, axes, curvatures, slack, threshold, multiplier = (
                part[moving] for part in state
            )
    return result
