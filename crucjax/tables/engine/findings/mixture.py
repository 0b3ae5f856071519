"""The likelihood of `h_m ~ Σ_k p_k N(μ_k, Σ)` at given values, and its centers' standard errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Mask
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.findings.inverse import Inverse

# A probability this near to 0 or 1 is taken for it.
_CERTAIN = 1e-12
# With more parameters than this, one matrix for them all would take seconds to invert.
_MOST_PARAMETERS = 1000
# Where doubt about membership takes all but this share of the information, there is no optimum.
_LEAST_KEPT = 1e-3


@dataclass(frozen=True)
class Mixture:
    """Standardized, and without empty clusters."""

    centers: Floats
    shares: Floats
    covariance: Floats
    noise_var: float

    def densities(self, products: Floats, counts: Floats) -> Floats:
        """The log of each cluster's share times the density of each group's rows in it, (M, K)."""
        gram, moment, noise = products[:, :-1, :-1], products[:, :-1, -1:], self.noise_var
        misses = moment - gram @ self.centers.T
        errors = products[:, -1:, -1] - ((moment + misses) * self.centers.T).sum(1)
        costs = counts * np.log(2 * np.pi * noise)
        if self.covariance.any():
            widened = np.eye(len(self.covariance)) + gram @ self.covariance / noise
            solved: Any = np.linalg.solve(widened, misses)
            errors -= (misses * (self.covariance @ solved)).sum(1) / noise
            costs += np.linalg.slogdet(widened)[1]
        return np.log(self.shares) - (errors / noise + costs[:, None]) / 2

    def derivatives(self, products: Floats, noise_vars: Floats) -> tuple[Floats, Floats]:
        """Each group's information about its center, and its score at each, (M, K, d)."""
        sums: Any = products[:, :-1] / noise_vars[:, None, None]
        if self.covariance.any():
            # In this form nothing cancels, however large Σ is beside the noise.
            widened = np.eye(len(self.covariance)) + sums[..., :-1] @ self.covariance
            sums = np.linalg.solve(widened, sums)
        return sums[..., :-1], (sums[..., -1:] - sums[..., :-1] @ self.centers.T).mT


@dataclass(frozen=True)
class Evidence:
    """What all groups say about a mixture. A cluster's parameters are its center and its log-odds.

    Attributes:
        total: The products of all rows.
        memberships: (M, K).
        complete: The information about each center, were the memberships known, (K, d, d).
        missing: What not knowing them loses (Louis, 1982), or None if that is too large to hold.
    """

    log_likelihood: float
    total: Floats
    memberships: Floats
    complete: Floats
    missing: Floats | None


def weigh(table: Standard, model: Mixture, noise_vars: Floats, given: Floats | None) -> Evidence:
    """One pass over the groups. Their memberships follow from the mixture unless they are given."""
    (k, d), counts = model.centers.shape, table.counts[table.rows]
    log_likelihood, total, complete = 0.0, np.zeros((d + 1, d + 1)), np.zeros((k, d, d))
    memberships = np.empty((len(counts), k))
    missing = np.zeros((k, d + 1, k, d + 1)) if k * (d + 1) <= _MOST_PARAMETERS else None
    for block, products, _ in table.blocks():
        densities = model.densities(products, counts[block])
        evidence = np.logaddexp.reduce(densities, 1, keepdims=True)
        shares = np.exp(densities - evidence) if given is None else given[block]
        memberships[block] = shares = shares * (shares > _CERTAIN)
        log_likelihood += evidence.sum()
        total += products.sum(0)
        information, scores = model.derivatives(products, noise_vars[block])
        complete += np.tensordot(shares.T, information, 1)
        if missing is not None and (unsure := shares.max(1) < 1 - _CERTAIN).any():
            scores = np.pad(scores[unsure], ((0, 0), (0, 0), (0, 1)), constant_values=1)
            weighted = shares[unsure, :, None] * scores
            missing -= np.tensordot(weighted, weighted, (0, 0))
            missing[range(k), :, range(k)] += weighted.transpose(1, 2, 0) @ scores.swapaxes(0, 1)
    return Evidence(log_likelihood, total, memberships, (complete + complete.mT) / 2, missing)


def variances(
    model: Mixture, seen: Evidence, common: Mask, units: Floats
) -> tuple[Floats, Floats, bool]:
    """Of `units·center` for the centers' mean and for each; and whether doubt was allowed for."""
    (k, d), shares, n_groups = model.centers.shape, model.shares, len(seen.memberships)
    apart = (model.centers - shares @ model.centers) @ units.T
    if seen.missing is None:
        each = Inverse.of(seen.complete).variances(units)
        certain = seen.memberships.max(1).min() >= 1 - _CERTAIN
        return shares**2 @ each + shares @ apart**2 / n_groups, each, bool(certain)

    complete, each = np.zeros_like(seen.missing), np.zeros((k, d, k, d + 1))
    complete[range(k), :d, range(k), :d], each[range(k), :, range(k), :d] = seen.complete, units
    complete[:, d, :, d] = n_groups * (np.diag(shares) - np.outer(shares, shares))
    overall = np.tensordot(shares, each, 1)
    overall[:, :, d] = shares * apart.T
    # A common coefficient is the first cluster's, and the largest cluster's odds are fixed.
    places = np.arange(k * (d + 1)).reshape(k, d + 1)
    places[:, :d][:, common] = np.flatnonzero(common)
    free = np.equal.outer(places.ravel(), np.setdiff1d(places, places[shares.argmax(), d])) * 1.0
    complete, missing = (free.T @ a.reshape(len(free), -1) @ free for a in (complete, seen.missing))

    inverse = Inverse.of(complete)
    lost, axes = np.linalg.eigh(inverse.root.T @ missing @ inverse.root)
    if doubted := bool(lost.max() < 1 - _LEAST_KEPT):
        inverse = replace(inverse, root=inverse.root @ axes / np.sqrt(1 - lost))
    found = inverse.variances(np.vstack([overall[None], each]).reshape(-1, len(free)) @ free)
    return found[:d], found[d:].reshape(k, d), doubted
