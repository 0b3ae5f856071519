"""A model's findings, in the user's units."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Mask
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.findings import mixture
from crucjax.tables.engine.findings.inverse import Inverse
from crucjax.tables.engine.findings.pooled import (
    common_terms,
    squared_errors,
    standard_sums,
    to_units,
)
from crucjax.tables.engine.findings.unpooled import EXACT, Difference, difference
from crucjax.tables.engine.packing import slots
from crucjax.tables.engine.results import Estimates, Fitted


@dataclass(frozen=True)
class Candidate:
    """One of the models that `auto` averaged."""

    probability: float
    n_clusters: int
    varies: bool  # whether the members of a cluster differ


@dataclass(frozen=True, eq=False)
class Clusters:
    """What is known of each cluster. An empty one has NaN.

    Attributes:
        labels: Each group's cluster, from 0; or −1 if it was fitted alone.
        shares: The probability that a group belongs to each.
        certainty: The mean probability that each one's members do belong to it.
        std_errors: Those of the centers, (K, terms).
        spread: The standard deviation of each coefficient among the members of a cluster.
        doubted: Whether the standard errors allow for doubt about membership.
    """

    labels: Any
    shares: Floats
    certainty: Floats
    std_errors: Floats
    spread: Floats
    doubted: bool

    @property
    def sizes(self) -> Any:
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.shares))

    @property
    def mean_certainty(self) -> float:
        return float(np.average(np.nan_to_num(self.certainty), weights=self.sizes))


@dataclass(frozen=True, eq=False)
class Findings:
    """Groups that were fitted alone take no part in any of these.

    Attributes:
        std_errors: Of the population's coefficients. NaN where none can be given.
        spread: The standard deviation of each coefficient between the groups.
        noise: That of a row about its group's line.
        likelihood: None if the method has none, or fits the rows exactly.
        one_line: That of one line for all groups.
        difference: The test of whether groups differ. `auto` has its `candidates` instead.
        own: Whether each group has an intercept of its own.
        n_alone: How many groups were fitted alone.
    """

    std_errors: Floats
    spread: Floats
    noise: float
    likelihood: "Likelihood | None"
    one_line: "Likelihood | None"
    difference: Difference | None
    candidates: tuple[Candidate, ...]
    clusters: Clusters | None
    own: bool
    n_alone: int


@dataclass(frozen=True)
class Likelihood:
    """With every constant, and with BIC counting rows, as in R."""

    value: float
    n_parameters: int
    count: float

    @property
    def bic(self) -> float:
        return float(self.n_parameters * np.log(self.count) - 2 * self.value)


def candidates(found: Estimates) -> tuple[Candidate, ...]:
    """The models behind a fit of `auto`, heaviest first, from the lines that name them."""
    if found.description is None or found.model_weights is None:
        return ()
    return tuple(
        Candidate(float(weight), int(re.findall(r"(\d+) cluster", line)[0]), "mixed:" in line)
        for weight, line in zip(found.model_weights, found.description.splitlines(), strict=True)
    )


def examine(model: Fitted) -> Findings:
    """All that a summary says beyond the coefficients themselves."""
    study, found = _Study(model), model.estimates
    table, weighed, coef = study.table, candidates(found), found.coef[-1, : study.size]
    test = None if weighed else difference(table, coef, study.common)
    if found.noise_var is not None:
        noise_var = float(np.average(found.noise_var[table.rows], weights=study.counts))
    else:
        noise_var = test.noise_var if test else np.nan
    if found.centers is None:
        variances, likelihood, total = study.of_lines(noise_var)
        clusters, spread = None, study.spread_of_estimates()
    else:
        variances, likelihood, total, clusters, spread = study.of_clusters(noise_var, weighed)
    whole = Inverse.of(total[:-1, :-1])
    error = squared_errors(total, whole.solve(total[:-1, -1]))
    errors = study.errors(variances)
    errors[table.local[: study.size] & (not table.own)] = np.nan  # theirs is a trend between groups
    return Findings(
        std_errors=errors,
        spread=np.where(np.isinf(errors), np.nan, spread),
        noise=float(model.scaling.scale[-1] * model.scaling.varies[-1] * np.sqrt(noise_var)),
        likelihood=likelihood,
        one_line=study.least_squares(error, total, whole.rank),
        difference=test,
        candidates=weighed,
        clusters=clusters,
        own=table.own,
        n_alone=int(table.wild.sum()),
    )


class _Study:
    """What the parts of `examine` share."""

    def __init__(self, model: Fitted) -> None:
        self.model, self.size = model, len(model.sums.layout.labels)
        self.table: Standard = standard_sums(model)
        self.common: Mask = common_terms(model)
        self.units, self.counts = to_units(model), self.table.products[self.table.rows, 0, 0]
        self.coef = model.estimates.coef[self.table.rows, : self.size]
        # Where groups measure a column from their own mean, no intercept is the population's.
        self.apart = self.table.own or bool(self.table.local.any())

    def errors(self, variances: Floats) -> Floats:
        """Standard errors, with those of the terms that were never fitted."""
        errors = np.where(self.model.scaling.varies[: self.size], np.sqrt(variances), np.inf)
        errors[..., 0] = np.nan if self.apart else errors[..., 0]
        return errors

    def likelihood(self, standardized: float, n_parameters: int) -> Likelihood:
        """In the user's units. The noise, own intercepts and curves are counted here."""
        count, n_bases = self.counts.sum(), self.model.estimates.coef.shape[1] - self.size
        n_parameters += 1 + self.table.own * len(self.counts) + n_bases
        value = standardized - count * np.log(self.model.scaling.scale[-1])
        return Likelihood(float(value), int(n_parameters), float(count))

    def least_squares(self, error: Any, total: Floats, rank: int) -> Likelihood | None:
        """The likelihood at the noise variance that suits this squared error best."""
        if error <= EXACT * total[-1, -1]:
            return None
        count = self.counts.sum()
        return self.likelihood(-count / 2 * (np.log(2 * np.pi * error / count) + 1), rank)

    def spread_of_estimates(self) -> Floats:
        """For want of a model of how groups vary, that of their estimates."""
        values = self.model.coefficients()[self.table.rows]
        return (values - values[0]).std(0)

    def of_lines(self, noise_var: float) -> tuple[Floats, Likelihood | None, Floats]:
        """Without clusters: the population's variances, the likelihood, and all rows' products."""
        method, mean = self.model.settings.method, self.model.estimates.coef[-1, : self.size]
        total, error, count = np.zeros((self.size + 1,) * 2), 0.0, 0.0
        scatter, n_groups = np.zeros((self.size, self.size)), len(self.counts)
        for block, products, weights in self.table.blocks():
            total, count = total + products.sum(0), count + weights.sum()
            error += squared_errors(products, self.coef[block]).sum()
            scores = products[:, :-1, -1] - products[:, :-1, :-1] @ mean
            scatter += scores.T @ scores
        whole = Inverse.of(total[:-1, :-1])
        variances, likelihood = whole.variances(self.units), None
        known = np.isfinite(variances)
        if method == "collective" or (method == "individual" and n_groups == 1):
            variances[known] *= noise_var if count > whole.rank else np.inf
        elif n_groups > 1 and np.allclose(total[:-1, :-1] @ mean, total[:-1, -1], 0, 1e-6 * count):
            # The population's line is that of all rows, and a group's rows err together.
            reach = self.units @ whole.root @ whole.root.T
            sandwich = ((reach @ scatter) * reach).sum(1).clip(0) * n_groups / (n_groups - 1)
            variances[known] = sandwich[known]
        else:
            variances[known] = np.nan
        if method in ("collective", "individual") and noise_var > 0:
            # The noise variance is the error over the rows that the coefficients left.
            likelihood = self.least_squares(error, total, round(count - error / noise_var))
        return variances, likelihood, total

    def of_clusters(
        self, noise_var: float, weighed: tuple[Candidate, ...]
    ) -> tuple[Floats, Likelihood | None, Floats, Clusters, Floats]:
        """As `of_lines`, and then the clusters and the spread between groups."""
        model, table, method = self.model, self.table, self.model.settings.method
        everyone = model.need("membership", "clusters")
        alive = everyone[table.rows].any(0)
        shares = everyone[table.rows][:, alive]
        centers = model.need("centers", "clusters")[alive]
        if self.apart:  # the intercepts were not kept, since they mean nothing in the user's units
            centers[:, 0] = 0 if table.own else np.linalg.lstsq(shares, self.coef[:, 0])[0]
        varies = weighed[0].varies if weighed else method == "mixed"
        within = self._members(centers, shares) if varies else np.zeros((self.size,) * 2)
        fitted = mixture.Mixture(centers, shares.mean(0), within, max(noise_var, EXACT))
        noise_vars = model.need("noise_var", "intervals")[table.rows].clip(EXACT)
        seen = mixture.weigh(table, fitted, noise_vars, None if method == "kmeans" else shares)
        overall, each, doubted = mixture.variances(fitted, seen, self.common, self.units)

        rank = Inverse.of(seen.total[:-1, :-1]).rank
        free = Inverse.of(seen.total[:-1, :-1] * np.outer(~self.common, ~self.common)).rank
        full = bool(np.triu(within, 1).any())
        n_variances = varies * (free * (free + 1) // 2 if full else free)
        n_parameters = rank + (len(centers) - 1) * (free + 1) + n_variances
        exact = noise_var * self.counts.sum() <= 10 * EXACT * seen.total[-1, -1]
        likelihood = None if exact else self.likelihood(seen.log_likelihood, n_parameters)

        inside = ((self.units @ within) * self.units).sum(1).clip(0)
        between = fitted.shares @ ((centers - fitted.shares @ centers) @ self.units.T) ** 2
        spread = np.sqrt(inside + between) * ~self.common
        if self.apart:
            spread[0], inside[0] = self.spread_of_estimates()[0], np.nan
        errors, certainty = np.full((len(alive), self.size), np.nan), np.full(len(alive), np.nan)
        errors[alive], own = self.errors(each), shares.argmax(1)
        sizes = np.bincount(own, minlength=len(centers))
        belief = np.bincount(own, seen.memberships[range(len(own)), own], len(centers))
        certainty[alive] = belief / np.where(sizes > 0, sizes, np.nan)
        labels = np.where(table.wild, -1, everyone.argmax(1))
        every_share = everyone[table.rows].mean(0)
        clusters = Clusters(labels, every_share, certainty, errors, np.sqrt(inside), doubted)
        return overall, likelihood, seen.total, clusters, spread

    def _members(self, centers: Floats, shares: Floats) -> Floats:
        """Σ. If the method gives none, it is that of the groups' posteriors about their centers."""
        found, n_groups = self.model.estimates, len(shares)
        if found.member_covariance is not None:
            return found.member_covariance
        packed = self.model.need("covariance", "intervals")
        places = slots(packed, found.coef.shape[1])[: self.size, : self.size]
        unsure = (np.append(~self.table.wild, 0) @ packed)[places] / n_groups
        expected = shares @ centers
        misses = self.coef - expected
        # Of a posterior's width, doubt about the cluster is no part of Σ. What is a part follows
        # from the spread of all groups less that of the centers, and lies within these bounds.
        doubt = (shares.mean(0) @ centers**2 - (expected**2).mean(0)).clip(0)
        left = self.coef.var(0) - expected.var(0) - (misses**2).mean(0)
        widths = unsure.diagonal()
        part = (widths - np.clip(doubt - left, 0, doubt)).clip(0)
        factors = np.sqrt(part / np.where(widths > 0, widths, 1))
        varying = ~self.common & self.model.scaling.varies[: self.size]
        varying[0] &= not self.table.own
        within = misses.T @ misses / n_groups + unsure * np.outer(factors, factors)
        return within * np.outer(varying, varying)
