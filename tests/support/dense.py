"""The model of `mixed`, with each group's full rows×rows covariance written out."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from support import cases
from support.cases import Rows


def groups(rows):
    """Each group's x and y, without the padding."""
    return [(x[w > 0], y[w > 0]) for x, y, w in zip(*rows, strict=True)]


def posterior(rows, centers, proportions, covariance, noise_vars):
    """The log-likelihood, the responsibilities, and each group's posterior mean and covariance."""
    centers, proportions, covariance = map(np.asarray, (centers, proportions, covariance))
    total, shares, means, spreads = 0.0, [], [], []
    for (x, y), noise_var in zip(
        groups(rows), np.broadcast_to(noise_vars, len(rows.y)), strict=True
    ):
        marginal = x @ covariance @ x.T + noise_var * np.eye(len(y))
        scores = np.array(
            [multivariate_normal(x @ c, marginal).logpdf(y) if len(y) else 0 for c in centers]
        )
        evidence = logsumexp(scores, b=proportions)
        share = proportions * np.exp(scores - evidence)
        gain = np.linalg.solve(marginal, x @ covariance).T
        each = centers + (y - centers @ x.T) @ gain.T
        mean = share @ each
        total += evidence
        shares.append(share)
        means.append(mean)
        spreads.append(covariance - gain @ x @ covariance + (each - mean).T * share @ (each - mean))
    return total, np.array(shares), np.array(means), np.array(spreads)


def varying(seed=0, *, spread=0.25, noise=0.3, **options):
    """Clusters whose members vary, and their true coefficients."""
    rows, coef = cases.draw(seed, noise=0, **options)
    rng = np.random.default_rng(seed + 50)
    coef = coef + np.asarray(spread) * rng.normal(size=coef.shape)
    y = np.einsum("mnd,md->mn", rows.x, coef) + noise * rng.normal(size=rows.y.shape)
    return Rows(rows.x, y, rows.weights), coef


def with_intercept(x):
    x[..., 0] = 1
    return x


def dummy_regression(rows, own=(), common=(), labels=None):
    """One least squares on all rows: `own` columns by group, `common` once, the rest by label."""
    n_groups, _, size = rows.x.shape
    labels = np.arange(n_groups) if labels is None else np.asarray(labels)
    owner = [
        np.arange(n_groups) if j in own else 0 * labels if j in common else labels
        for j in range(size)
    ]
    places = np.stack([j * n_groups + owner[j] for j in range(size)], axis=1)
    blocks = []
    for (x, _), place in zip(groups(rows), places, strict=True):
        blocks.append(np.zeros((len(x), size * n_groups)))
        blocks[-1][:, place] = x
    design, y = np.vstack(blocks), np.concatenate([y for _, y in groups(rows)])
    coef, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-11)
    noise_var = np.square(y - design @ coef).sum() / (len(y) - rank)
    variances = noise_var * np.diag(np.linalg.pinv(design.T @ design, hermitian=True))
    return coef[places], variances[places]
