"""The benchmark's peer: the same work in NumPy, written for speed and sharing no code with crucjax.

It reads the rows once into sufficient statistics, solves by batched LAPACK, and never loops over
groups. Every array has a leading axis of data sets. Groups must have full rank.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]


def summarize(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Return XᵀX, Xᵀy and yᵀy of each group."""
    return x.mT @ x, (y[..., None, :] @ x)[..., 0, :], np.vecdot(y, y)


def _solve(gram: Floats, moment: Floats) -> Floats:
    return np.linalg.solve(gram, moment[..., None])[..., 0]


def sweep(x: Floats, y: Floats, truth: Floats) -> Floats:
    """Return each data set's errors: IR, CR, then LoR for T from 1 to M."""
    n_sets, n_groups, _, d = x.shape
    errors = np.empty((n_sets, 2 + n_groups))
    # One data set's M² systems fill the cache, so solving several sets at once gains nothing.
    for index in range(n_sets):
        gram, moment, _ = summarize(x[index], y[index])
        own = _solve(gram, moment)
        # The distance to each other group, less a term that is constant along the row.
        distances = np.vecdot(own, own) - 2 * own @ own.T
        np.fill_diagonal(distances, -np.inf)
        pooled = np.concatenate([gram, moment[..., None]], axis=-1)[np.argsort(distances).T]
        # Adding whole slabs is several times faster than np.cumsum along the first axis.
        for size in range(1, n_groups):
            pooled[size] += pooled[size - 1]
        miss = _solve(pooled[..., :d], pooled[..., d]) - truth[index]
        path = np.einsum("tmd,tmd->t", miss, miss) / n_groups
        errors[index] = np.concatenate([path[[0, -1]], path])
    return errors


class _Data(NamedTuple):
    """Each group's statistics in one row, so that each half of an EM step is one matmul."""

    packed: Floats
    n_rows: int
    d: int


def _sse(data: _Data, centers: Floats) -> Floats:
    """Return the squared error of each center on each group, (sets, K, M)."""
    return _terms(centers) @ data.packed.mT


def _terms(centers: Floats) -> Floats:
    squares = (centers[..., None] * centers[..., None, :]).reshape(*centers.shape[:2], -1)
    return np.concatenate([squares, -2 * centers, np.ones_like(centers[..., :1])], axis=-1)


def _pack(centers: Floats, proportions: Floats, variance: Floats) -> Floats:
    logs = np.log(np.column_stack([np.maximum(proportions, 1e-300), variance]))
    return np.column_stack([centers.reshape(len(centers), -1), logs])


def _centers(data: _Data, state: Floats) -> Floats:
    n_clusters = (state.shape[1] - 1) // (data.d + 1)
    return state[:, : n_clusters * data.d].reshape(len(state), n_clusters, data.d)


def _expect(data: _Data, state: Floats) -> tuple[Floats, Floats]:
    """Return the responsibilities, (sets, K, M), and the log-likelihood up to a constant."""
    centers = _centers(data, state)
    log_shares, log_variance = state[:, -1 - centers.shape[1] : -1], state[:, -1]
    log_shares = log_shares - np.logaddexp.reduce(log_shares, axis=1, keepdims=True)
    scores = _sse(data, centers)
    scores *= -0.5 * np.exp(-log_variance)[:, None, None]
    scores += log_shares[..., None]
    peak = scores.max(axis=1, keepdims=True)
    scores -= peak
    # Subnormal weights would slow the next matmul and change nothing.
    np.exp(np.maximum(scores, -300, out=scores), out=scores)
    total = scores.sum(axis=1, keepdims=True)
    scores /= total
    return scores, (peak + np.log(total)).sum(axis=(1, 2)) - data.n_rows * log_variance / 2


def _step(data: _Data, state: Floats) -> tuple[Floats, Floats]:
    """Return the state after one EM step, and the log-likelihood before it."""
    weights, log_likelihood = _expect(data, state)
    pooled, d = weights @ data.packed, data.d
    centers = _solve(pooled[..., : d * d].reshape(*pooled.shape[:2], d, d), pooled[..., d * d : -1])
    variance = np.vecdot(_terms(centers), pooled).sum(axis=1) / data.n_rows
    return _pack(centers, weights.mean(axis=2), variance), log_likelihood


def _squarem_step(data: _Data, state: Floats) -> Floats:
    """Extrapolate two EM steps (Varadhan and Roland, 2008), unless the likelihood would fall."""
    first, _ = _step(data, state)
    second, reached = _step(data, first)
    change, bend = first - state, second - 2 * first + state
    ratio = np.vecdot(change, change) / np.maximum(np.vecdot(bend, bend), 1e-300)
    length = np.sqrt(np.clip(ratio, 1, 1e4))[:, None]
    leap, log_likelihood = _step(data, state + 2 * length * change + length**2 * bend)
    return np.where((log_likelihood >= reached)[:, None], leap, second)


def em(x: Floats, y: Floats, start: Floats, *, tol: float, accelerate: bool) -> Floats:
    """Run EM from the centers `start`, and return each group's coefficients.

    A data set leaves the batch once the relative change of its centers is below `tol`.
    """
    n_sets, n_groups, n_rows, d = x.shape
    gram, moment, energy = summarize(x, y)
    packed = np.concatenate([gram.reshape(n_sets, n_groups, -1), moment, energy[..., None]], -1)
    everything = data = _Data(packed, n_groups * n_rows, d)
    variance = _sse(data, start).min(axis=1).sum(axis=1) / data.n_rows
    state = _pack(start, np.ones(start.shape[:2]), variance)
    active = np.arange(n_sets)
    for _ in range(10_000):
        old = state[active]
        state[active] = new = _squarem_step(data, old) if accelerate else _step(data, old)[0]
        change, size = (np.linalg.norm(_centers(data, s), axis=(1, 2)) for s in (new - old, new))
        if not (moving := change > tol * size).all():
            active, data = active[moving], data._replace(packed=data.packed[moving])
        if active.size == 0:
            break
    return _expect(everything, state)[0].mT @ _centers(everything, state)
