"""EM and KM in NumPy. Arrays have axes of data sets and of starts, which all run at once."""

from typing import NamedTuple

import numpy as np

from speed.numpy_twin import Floats, solve, summarize


class Data(NamedTuple):
    """Each group's statistics in one row, so that each half of a step is one matmul."""

    table: Floats  # (sets, M, columns): the upper triangle of XᵀX, Xᵀy, yᵀy
    n_rows: int
    d: int


def pack(gram: Floats, moment: Floats, energy: Floats, rows_per_group: int) -> Data:
    i, j = np.triu_indices(d := moment.shape[-1])
    upper = gram.reshape(*energy.shape, -1).take(i * d + j, axis=-1)
    table = np.concatenate([upper, moment, energy[..., None]], axis=-1)
    return Data(table, energy.shape[1] * rows_per_group, d)


def _terms(centers: Floats) -> Floats:
    i, j = np.triu_indices(centers.shape[-1])
    squares = centers[..., i] * centers[..., j] * (2 - (i == j)).astype(centers.dtype)
    return np.concatenate([squares, -2 * centers, np.ones_like(centers[..., :1])], axis=-1)


def _times(left: Floats, right: Floats) -> Floats:
    """Multiply (sets, starts, K, n) by (sets, n, m), in one matmul for each data set."""
    return (left.reshape(len(left), -1, left.shape[-1]) @ right).reshape(*left.shape[:3], -1)


def sse(data: Data, centers: Floats) -> Floats:
    """Return the squared error of each center on each group, (sets, starts, K, M)."""
    return _times(_terms(centers), data.table.mT)


def seed(data: Data, own: Floats, draws: Floats) -> Floats:
    """Greedy k-means++ on excess error. `draws` is uniform, (sets, starts, K, candidates)."""
    rss = data.table[..., -1] - np.vecdot(own, data.table[..., -1 - data.d : -1])
    sets, starts = np.ogrid[: len(own), : draws.shape[1]]
    excess, centers = np.full((*draws.shape[:2], own.shape[1]), np.inf, own.dtype), []
    for number in range(draws.shape[2]):
        odds = np.cumsum(excess if number else np.ones_like(excess), axis=-1)
        levels = draws[:, :, number, : None if number else 1] * odds[..., -1:]
        picks = np.minimum((odds[..., None, :] <= levels[..., None]).sum(-1), own.shape[1] - 1)
        candidates = own[sets[..., None], picks]
        outcomes = sse(data, candidates)
        outcomes -= rss[:, None, None]
        best = np.minimum(outcomes, excess[:, :, None], out=outcomes).sum(-1).argmin(-1)
        excess = np.maximum(outcomes[sets, starts, best], 0)
        centers.append(candidates[sets, starts, best])
    return np.stack(centers, axis=2)


def _refit(data: Data, weights: Floats) -> tuple[Floats, Floats]:
    """Return the centers of weighted groups, and the total squared error that they leave."""
    pooled, (i, j) = _times(weights, data.table), np.triu_indices(data.d)
    gram = np.empty((*pooled.shape[:3], data.d, data.d), pooled.dtype)
    gram[..., i, j] = gram[..., j, i] = pooled[..., : len(i)]
    gram += 1e-30 * np.eye(data.d, dtype=gram.dtype)  # for an empty cluster
    centers = solve(gram, pooled[..., len(i) : -1])
    return centers, np.vecdot(_terms(centers), pooled).sum(-1)


def _state(centers: Floats, proportions: Floats, variance: Floats) -> Floats:
    logs = np.log(np.concatenate([np.maximum(proportions, 1e-30), variance[..., None]], axis=-1))
    return np.concatenate([centers.reshape(*variance.shape, -1), logs], axis=-1)


def _centers(data: Data, state: Floats) -> Floats:
    n_clusters = (state.shape[-1] - 1) // (data.d + 1)
    return state[..., : n_clusters * data.d].reshape(*state.shape[:2], n_clusters, data.d)


def _expect(data: Data, state: Floats) -> tuple[Floats, Floats]:
    """Return the responsibilities, and the log-likelihood up to a constant."""
    centers = _centers(data, state)
    log_shares, log_variance = state[..., -1 - centers.shape[2] : -1], state[..., -1]
    log_shares = log_shares - np.logaddexp.reduce(log_shares, axis=-1, keepdims=True)
    scores = sse(data, centers)
    scores *= -0.5 * np.exp(-log_variance)[..., None, None]
    scores += log_shares[..., None]
    peak = scores.max(axis=2, keepdims=True)
    scores -= peak
    # Subnormal weights would slow the next matmul and change nothing.
    np.exp(np.maximum(scores, -50, out=scores), out=scores)
    total = scores.sum(axis=2, keepdims=True)
    scores /= total
    return scores, (peak + np.log(total)).sum(axis=(2, 3)) - data.n_rows * log_variance / 2


def _step(data: Data, state: Floats) -> tuple[Floats, Floats]:
    """Return the state after one EM step, and the log-likelihood before it."""
    weights, log_likelihood = _expect(data, state)
    centers, error = _refit(data, weights)
    return _state(centers, weights.mean(axis=-1), error / data.n_rows), log_likelihood


def _squarem_step(data: Data, state: Floats) -> tuple[Floats, Floats]:
    """Extrapolate two EM steps (Varadhan and Roland, 2008), unless the likelihood would fall."""
    first, _ = _step(data, state)
    second, reached = _step(data, first)
    change, bend = first - state, second - 2 * first + state
    ratio = np.vecdot(change, change) / np.maximum(np.vecdot(bend, bend), 1e-30)
    length = np.sqrt(np.clip(ratio, 1, 1e4))[..., None]
    leap, log_likelihood = _step(data, state + 2 * length * change + length**2 * bend)
    better = log_likelihood >= reached
    return np.where(better[..., None], leap, second), np.where(better, log_likelihood, reached)


def _converge(data: Data, state: Floats, tol: float, accelerate: bool) -> tuple[Floats, Floats]:
    """Step until the centers settle. A data set or a start leaves the batch once it is done."""
    state, log_likelihood = state.copy(), np.empty(state.shape[:2])
    sets, starts = np.arange(len(state)), np.arange(state.shape[1])
    for _ in range(2000):
        old = state[active := np.ix_(sets, starts)]
        new, log_likelihood[active] = (_squarem_step if accelerate else _step)(data, old)
        state[active] = new
        change, size = (np.linalg.norm(_centers(data, s), axis=(2, 3)) for s in (new - old, new))
        if not (moving := change > tol * size).any():
            break
        starts = starts[moving.any(0)]
        if not (kept := moving.any(1)).all():
            sets, data = sets[kept], data._replace(table=data.table[kept])
    return state, log_likelihood


def em(data: Data, starts: Floats, *, tol: float, accelerate: bool = True) -> Floats:
    """Return each group's coefficients from the best of `starts`, (sets, starts, K, d).

    As in crucjax, starts are compared at a loose tolerance, and only the winner is finished.
    """
    variance = sse(data, starts).min(axis=2).sum(axis=-1) / data.n_rows
    state = _state(starts, np.ones_like(starts[..., 0]), variance)
    state, log_likelihood = _converge(data, state, max(tol, 1e-4), accelerate)
    state = state[np.arange(len(state)), log_likelihood.argmax(1), None]
    if tol < 1e-4:
        state = _converge(data, state, tol, accelerate)[0]
    return (_expect(data, state)[0].mT @ _centers(data, state))[:, 0]


def em_from_rows(x: Floats, y: Floats, draws: Floats, *, tol: float, accelerate: bool) -> Floats:
    """EM on one data set, from the greedy starts that `draws` lead to."""
    gram, moment, energy = summarize(x[None], y[None])
    data = pack(gram, moment, energy, y.shape[1])
    return em(data, seed(data, solve(gram, moment), draws[None]), tol=tol, accelerate=accelerate)[0]


def kmeans(data: Data, centers: Floats) -> Floats:
    """Return each group's coefficients from the best start, by plain alternation."""
    clusters, labels = np.arange(centers.shape[2])[:, None], np.empty(0, int)
    for _ in range(2000):
        previous, labels = labels, sse(data, centers).argmin(axis=2)
        if np.array_equal(labels, previous):
            break
        centers, error = _refit(data, (labels[:, :, None] == clusters).astype(centers.dtype))
    sets, best = np.arange(len(centers)), error.argmin(1)
    return centers[sets[:, None], best[:, None], labels[sets, best]]
