"""The methods as their definitions read, in NumPy and cvxpy, on raw rows."""

import numpy as np
from scipy.linalg import orth
from scipy.special import logsumexp


def whitened(rows):
    """x and y times the root of the weights, with the padding zeroed."""
    root = np.sqrt(rows.weights)
    return np.nan_to_num(rows.x) * root[..., None], np.nan_to_num(rows.y) * root


def pooled(rows, shares, ridge=0.0, basis=None):
    """Least squares on all rows, those of group m counted `shares[m]` times."""
    x, y = whitened(rows)
    root, size = np.sqrt(np.asarray(shares, float)), x.shape[-1]
    x = np.vstack([(x * root[:, None, None]).reshape(-1, size), np.sqrt(ridge) * np.eye(size)])
    y = np.concatenate([(y * root[:, None]).ravel(), np.zeros(size)])
    basis = np.eye(size) if basis is None else basis
    return basis @ np.linalg.lstsq(x @ basis, y, rcond=1e-11)[0]


def sse(rows, coef):
    """Each group's squared error under its row of `coef`, or under one vector for all."""
    x, y = whitened(rows)
    return ((y - (x @ np.asarray(coef)[..., None])[..., 0]) ** 2).sum(1)


def individual(rows, ridge=0.0):
    return np.array([pooled(rows, share, ridge) for share in np.eye(len(rows.y))])


def collective(rows, ridge=0.0):
    return np.tile(pooled(rows, np.ones(len(rows.y)), ridge), (len(rows.y), 1))


def distances(points):
    return np.linalg.norm(points[:, None] - points[None], axis=-1)


def neighbors(points, size):
    return np.argsort(distances(points) - np.eye(len(points)), axis=1, kind="stable")[:, :size]


def local(rows, size, ridge=0.0):
    nearest = neighbors(individual(rows, ridge), size)
    return np.array([pooled(rows, np.bincount(n, minlength=len(rows.y)), ridge) for n in nearest])


def curds_whey(rows, size):
    own = individual(rows)
    return np.array(
        [
            pooled(rows, np.bincount(n, minlength=len(own)), basis=orth(own[n].T, rcond=1e-10))
            for n in neighbors(own, size)
        ]
    )


def soft_local(rows, bandwidth, ridge=0.0):
    kernel = np.exp(-(distances(individual(rows, ridge)) ** 2) / (2 * bandwidth**2))
    return np.array([pooled(rows, shares, ridge) for shares in kernel])


def errors(rows, centers):
    """(groups, clusters) squared errors."""
    return np.stack([sse(rows, center) for center in np.asarray(centers)], axis=1)


def e_step(rows, centers, proportions, noise_var):
    """The responsibilities and the log-likelihood."""
    counts = rows.weights.sum(1, keepdims=True)
    scores = -errors(rows, centers) / (2 * noise_var) - counts / 2 * np.log(2 * np.pi * noise_var)
    evidence = logsumexp(scores, b=np.asarray(proportions)[None], axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.exp(scores + np.log(proportions) - evidence), evidence.sum()


def em(rows, centers, proportions, noise_var, n_steps):
    """Plain EM steps; returns the fields of an `EMFit`."""
    present = rows.weights.sum(1) > 0
    proportions, noise_var = np.asarray(proportions), float(noise_var)
    for _ in range(n_steps):
        shares, _ = e_step(rows, centers, proportions, noise_var)
        centers = np.array([pooled(rows, column) for column in shares.T])
        proportions = shares[present].mean(0)
        noise_var = (shares * errors(rows, centers)).sum() / rows.weights.sum()
    shares, log_likelihood = e_step(rows, centers, proportions, noise_var)
    return {
        "coef": shares @ centers,
        "centers": centers,
        "proportions": proportions,
        "noise_var": noise_var,
        "responsibilities": shares,
        "log_likelihood": log_likelihood,
    }


def partition_fit(rows, labels):
    """Each group's coefficients when those with the same label are pooled."""
    labels = np.asarray(labels)
    centers = {label: pooled(rows, labels == label) for label in set(labels)}
    return np.array([centers[label] for label in labels])


def least_sse(rows):
    return sse(rows, individual(rows)).sum()


def default_budget(rows):
    ranks = np.linalg.matrix_rank(whitened(rows)[0])
    freedom = np.maximum(rows.weights.sum(1) - ranks, 0)  # weights below 1 can fall short of it
    return least_sse(rows) / freedom.sum() * rows.weights.sum()


def svt_objective(coef, tau=np.inf):
    return np.linalg.norm(coef, "nuc") + np.sum(np.square(coef)) / (2 * tau)


def svt(rows, max_sse, tau=np.inf):
    import cvxpy  # slow to import, and few tests need it

    x, y = whitened(rows)
    coef = cvxpy.Variable((len(x), x.shape[-1]))
    residuals = cvxpy.hstack([x[m] @ coef[m] - y[m] for m in range(len(x))])
    objective = cvxpy.normNuc(coef)
    if np.isfinite(tau):
        objective += cvxpy.sum_squares(coef) / (2 * tau)
    budget = cvxpy.norm(residuals / np.sqrt(max_sse)) <= 1
    cvxpy.Problem(cvxpy.Minimize(objective), [budget]).solve(solver="CLARABEL")
    return coef.value
