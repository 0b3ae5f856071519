"""Small data of every family, and their likelihoods written out in NumPy for SciPy to maximize."""

import dataclasses

import numpy as np
from scipy import optimize, special, stats

import crucjax as cj

M, N, D = 24, 12, 2
CENTERS = np.array([[-0.9, 1.0], [0.8, -0.7]])


@dataclasses.dataclass(frozen=True)
class Data:
    family: str
    x: np.ndarray
    y: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray
    traits: np.ndarray
    coef: np.ndarray

    def rows(self, x=None, dtype=np.float64):
        x = (self.x if x is None else x).astype(dtype)
        if self.family == "gaussian":
            return cj.summarize(x, self.y.astype(dtype))
        given = {"family": self.family, "trials": self.trials, "offset": self.offset}
        return cj.observe(x, self.y.astype(dtype), **given)

    def log_density(self, coef, noise=1.0):
        """Of each group's rows, at one row of coefficients or at one for each group."""
        linear = (self.x * np.reshape(coef, (-1, 1, D))).sum(-1) + self.offset
        if self.family == "gaussian":
            return stats.norm.logpdf(self.y, linear, noise).sum(1)
        if self.family == "poisson":
            return stats.poisson.logpmf(self.y, np.exp(linear)).sum(1)
        return stats.binom.logpmf(self.y, self.trials, special.expit(linear)).sum(1)

    def laplace(self, center, factor):
        """Each group's integral over `center + factor·u`, by Laplace's method."""
        u, columns = np.zeros((M, factor.shape[1])), self.x @ factor
        for _ in range(40):
            linear = (self.x * (center + u @ factor.T)[:, None]).sum(-1) + self.offset
            mean = np.exp(linear) if self.family == "poisson" else special.expit(linear)
            weights = mean if self.family == "poisson" else self.trials * mean * (1 - mean)
            mean = mean if self.family == "poisson" else self.trials * mean
            curvature = columns.mT @ (weights[..., None] * columns) + np.eye(u.shape[1])
            slope = (columns * (self.y - mean)[..., None]).sum(1) - u
            u += np.linalg.solve(curvature, slope[..., None])[..., 0].clip(-1, 1)
        cost = (u**2).sum(1) + np.linalg.slogdet(curvature)[1]
        return self.log_density(center + u @ factor.T) - cost / 2


def simulate(family, seed=0, spread=0.0):
    """Two clusters, whose odds depend on a trait. Gaussian ones differ in their noise too."""
    rng = np.random.default_rng(seed)
    x = np.concatenate([np.ones((M, N, 1)), rng.normal(size=(M, N, D - 1))], -1)
    traits = rng.normal(3, 2, (M, 1))
    labels = (rng.random(M) < special.expit(0.5 * (traits[:, 0] - 3))).astype(int)
    coef = CENTERS[labels] + spread * rng.normal(size=(M, D))
    offset = rng.normal(0, 0.2, (M, N)) * (family != "gaussian")
    linear, trials = (x * coef[:, None]).sum(-1) + offset, None
    if family == "gaussian":
        y = linear + np.array([1.5, 3.0])[labels, None] * rng.normal(size=(M, N))
    elif family == "poisson":
        y = rng.poisson(np.exp(linear))
    else:
        trials = rng.integers(1, 4, (M, N))
        y = rng.binomial(trials, special.expit(linear))
    return Data(family, x, y.astype(float), trials, offset, traits, coef)


def mixture(densities, logits):
    """The log-likelihood of two clusters, given the log-odds of the second."""
    priors = special.log_expit(np.multiply.outer([-1, 1], logits + np.zeros(M)))
    return special.logsumexp(np.array(densities) + priors, 0).sum()


def maximize(function, start):
    """The maximum, and where it is."""
    found = optimize.minimize(lambda p: -function(p), start, jac="3-point", options={"gtol": 1e-7})
    return -found.fun, found.x


def std_errors(function, point, step=1e-4):
    """From the curvature of `function`, by central differences."""
    moves = step * np.eye(len(point))
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    curvature = [
        [sum(s * t * function(point + s * a + t * b) for s, t in signs) for a in moves]
        for b in moves
    ]
    return np.sqrt(np.linalg.inv(-np.array(curvature) / (4 * step**2)).diagonal())
