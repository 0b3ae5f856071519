"""Small data sets of one shape, so that one compiled program serves them all.

A smaller problem is embedded in that shape by rows of weight 0, which hold NaN.
"""

from typing import NamedTuple

import numpy as np

import crucjax as cj

M, N, D = 20, 12, 5
K, T = 3, 4


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def stats(self):
        return cj.summarize(self.x, self.y, weights=self.weights)

    def astype(self, dtype):
        return Rows(*(part.astype(dtype) for part in self))

    def keep(self, counts):
        """Only the first `counts` rows of each group."""
        kept = np.arange(self.y.shape[1]) < np.broadcast_to(counts, len(self.y))[:, None]
        x, y = np.where(kept[..., None], self.x, np.nan), np.where(kept, self.y, np.nan)
        return Rows(x, y, self.weights * kept)


def draw(seed, *, n_clusters=K, noise=0.5, shape=(M, N, D), design=None):
    """Rows of weight 1 and their true coefficients. Group m is in cluster m mod `n_clusters`."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(size=(n_clusters, shape[2]))
    centers /= np.linalg.norm(centers, axis=1, keepdims=True)
    coef = centers[np.arange(shape[0]) % n_clusters]
    x = rng.normal(size=shape)
    x = x if design is None else design(x)
    y = np.einsum("mnd,md->mn", x, coef) + noise * rng.normal(size=shape[:2])
    return Rows(x, y, np.ones(shape[:2])), coef


def clustered(seed=0, **options):
    return draw(seed, **options)[0]


def weighted(seed=0, noise=0.9):
    """Noisy enough that some groups' clusters are in doubt."""
    weights = np.random.default_rng(seed + 100).uniform(0.5, 1.5, (M, N))
    return clustered(seed, noise=noise)._replace(weights=weights)


def ragged():
    """From no rows to all twelve. Short groups are singular, and stay so when x moves."""
    return weighted(1, noise=0.3).keep([0, 1, 2, 3, 4, 5, 6, 7, 0, 9, 10, 11] + [N] * 8)


def collinear():
    """An intercept, a duplicated column, a group with a constant column, one row, and none."""

    def design(x):
        x[..., 0], x[..., 4], x[2, :, 1] = 1, x[..., 3], 2.5
        return x

    return clustered(2, noise=0.2, design=design).keep([1, 0] + [N] * (M - 2))


def zero_column():
    return clustered(3, noise=0.2, design=lambda x: x * [1, 1, 0, 1, 0])


def half_zero_targets():
    rows = clustered(4, n_clusters=1, noise=0.3)
    rows.y[::2] = 0
    return rows.keep(5)


def all_zero_targets():
    return clustered(5)._replace(y=np.zeros((M, N)))


def noiseless_pair():
    """Two clusters and no noise, so a third cluster has nothing to fit."""
    return clustered(6, n_clusters=2, noise=0)


def identical_groups():
    return Rows(*(np.repeat(part[:1], M, axis=0) for part in clustered(7)))


def two_rows():
    return clustered(8, noise=0.1).keep(2)


def with_estimates(estimates):
    """Orthonormal features, on which the groups' own estimates are exactly those given."""
    x = np.broadcast_to(np.eye(N, D), (M, N, D)).copy()
    y = np.einsum("mnd,md->mn", x, estimates)
    y[:, -1] = 0.25
    return Rows(x, y, np.ones((M, N)))


def identity_estimates():
    """All singular values of the coefficient matrix are equal."""
    return with_estimates(np.tile(np.eye(D), (M // D, 1)))


def ones_estimates():
    return with_estimates(np.ones((M, D)))


def no_rows():
    return clustered().keep(0)


DEGENERATE = [
    ragged,
    collinear,
    zero_column,
    half_zero_targets,
    all_zero_targets,
    noiseless_pair,
    identical_groups,
    two_rows,
    identity_estimates,
    ones_estimates,
    no_rows,
]


def trend(first, slope=0.5, level=3.0, step=1.0, noise=0.0):
    """An intercept and ten evenly spaced values, such as years. The other columns are zero."""
    x = np.zeros((M, N, D))
    x[..., 0], x[..., 1] = 1, first + step * np.arange(N)
    y = level + slope * (x[..., 1] - first) + noise * np.random.default_rng(0).normal(size=(M, N))
    return Rows(x, y, np.ones((M, N))).keep(10)
