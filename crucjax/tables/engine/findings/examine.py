"""From a model to its findings."""

import dataclasses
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
from crucjax.tables.engine.findings.records import Candidate, Clusters, Findings, Likelihood
from crucjax.tables.engine.findings.unpooled import EXACT, difference
from crucjax.tables.engine.packing import slots
from crucjax.tables.engine.results import Estimates, Fitted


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
    linked = model.sums.layout.family != "gaussian"
    test = None if weighed or linked else difference(table, coef, study.common)
    spent = model.settings.method == "individual" and test and np.isnan(test.noise_var)
    if found.noise_var is not None and not spent:
        noise_var = float(np.average(found.noise_var[table.rows], weights=study.counts))
    else:
        noise_var = test.noise_var if test else np.nan
    if found.centers is not None:
        part = study.of_clusters(noise_var, weighed)
    else:
        part = study.of_linked_lines() if linked else study.of_lines(noise_var)
    total = part.total
    whole = Inverse.of(total[:-1, :-1])
    error = squared_errors(total, whole.solve(total[:-1, -1]))
    one_line = study.least_squares(error, total, whole.rank)
    if linked:
        one_line = study.by_deviance("one_line_deviance", "one_line_parameters")
        part = dataclasses.replace(part, noise_var=np.nan)
    errors = study.errors(part.variances)
    errors[table.local[: study.size] & (not table.own)] = np.nan  # theirs is a trend between groups
    return Findings(
        std_errors=errors,
        spread=np.where(np.isinf(errors), np.nan, part.spread),
        noise=float(model.scaling.scale[-1] * model.scaling.varies[-1] * np.sqrt(part.noise_var)),
        likelihood=part.likelihood,
        one_line=one_line,
        difference=test,
        candidates=weighed,
        clusters=part.clusters,
        own=table.own,
        n_alone=int(table.wild.sum()),
    )


@dataclass(frozen=True)
class _Part:
    """What fits with and without clusters each work out in their own way."""

    variances: Floats  # of the population's coefficients
    spread: Floats
    noise_var: float
    likelihood: Likelihood | None
    total: Floats  # the products of all rows
    clusters: Clusters | None = None


class _Study:
    """What the parts of `examine` share."""

    def __init__(self, model: Fitted) -> None:
        self.model, self.size = model, len(model.sums.layout.labels)
        self.table: Standard = standard_sums(model)
        self.common: Mask = common_terms(model)
        self.units, self.counts = to_units(model), self.table.counts[self.table.rows]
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
        # A relative weight divides its row's variance. For counts this adds 0.
        sums = self.model.sums
        value += count / 2 * (sums.log_weights / sums.rows.sum() - np.log(sums.weight_unit))
        return Likelihood(float(value), int(n_parameters), float(count))

    def by_deviance(self, mean: str, n_parameters: str) -> Likelihood | None:
        """That of a binomial or Poisson fit, from the names of two of the model's measures."""
        measures, count = self.model.measures, float(self.counts.sum())
        if mean not in measures:
            return None
        value = measures["saturated"] - count * measures[mean] / 2
        return Likelihood(value, int(measures[n_parameters]), count)

    def as_fitted(self) -> Likelihood | None:
        """The method's own."""
        measures, count = self.model.measures, float(self.counts.sum())
        value, n_parameters = measures["log_likelihood"], int(measures["n_parameters"])
        if self.table.own:  # the method saw a row less in each group: its mean, fitted exactly
            if self.model.settings.noise == "group":
                return None
            shares, rows = self.model.need("membership", "clusters"), self.table.rows
            if (noise_vars := self.model.estimates.cluster_noise_var) is None:
                noise_vars = self.model.need("noise_var", "intervals")[rows, None]
            value += np.log((shares[rows] / np.sqrt(2 * np.pi * noise_vars)).sum(1)).sum()
        if self.model.sums.layout.family == "gaussian":
            return self.likelihood(value, n_parameters - 1)
        return Likelihood(value, n_parameters, count)

    def variances(self, covariances: Floats) -> Floats:
        """Those of the coefficients in the user's units."""
        return ((self.units @ covariances) * self.units).sum(-1).clip(0)

    def is_exact(self, error: Any, total: Floats, rank: int) -> bool:
        """Whether the fit leaves no noise to measure, so that its likelihood has no bound."""
        spare = self.counts.sum() - self.table.own * len(self.counts) - rank
        return bool(spare <= 0 or total[-1, -1] == 0 or error <= EXACT * total[-1, -1])

    def least_squares(self, error: Any, total: Floats, rank: int) -> Likelihood | None:
        """The likelihood at the noise variance that suits this squared error best."""
        if self.is_exact(error, total, rank):
            return None
        count = self.counts.sum()
        return self.likelihood(-count / 2 * (np.log(2 * np.pi * error / count) + 1), rank)

    def ranks(self, total: Floats) -> tuple[int, int]:
        """How many coefficients all rows tell apart; and how many of those that are not common."""
        kept = np.stack([np.ones(self.size), ~self.common])
        return tuple(Inverse.of(total[:-1, :-1] * kept[:, None] * kept[..., None]).rank)

    def spread_of_estimates(self) -> Floats:
        """For want of a model of how groups vary, that of their estimates."""
        values = self.model.coefficients()[self.table.rows]
        return (values - values[0]).std(0)

    def of_lines(self, noise_var: float) -> _Part:
        """For a method without clusters."""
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
            variances[known] = variances[known] * noise_var if count > whole.rank else np.inf
        elif n_groups > 1 and np.allclose(total[:-1, :-1] @ mean, total[:-1, -1], 0, 1e-6 * count):
            # The population's line is that of all rows, and a group's rows err together.
            reach = self.units @ whole.root @ whole.root.T
            sandwich = ((reach @ scatter) * reach).sum(1).clip(0) * n_groups / (n_groups - 1)
            variances[known] = sandwich[known]
        else:
            variances[known] = np.nan
        if method in ("collective", "individual") and noise_var > 0:
            rank, free = self.ranks(total)
            if method == "individual":  # whose noise is the error over the rows that its own leave
                rank += round(count - error / noise_var) - free
            likelihood = self.least_squares(error, total, rank)
            noise_var = max(error, 0) / (count - rank) if count > rank else np.nan
        return _Part(variances, self.spread_of_estimates(), noise_var, likelihood, total)

    def of_linked_lines(self) -> _Part:
        """`of_lines` for a binomial or Poisson target, where only `collective` has errors."""
        found, method = self.model.estimates, self.model.settings.method
        variances, likelihood = np.full(self.size, np.nan), None
        if method == "collective":
            variances = self.model.variance(self.units, np.full(self.size, -1))
        if found.covariance is not None:
            counted = "one_line_parameters" if method == "collective" else "own_parameters"
            likelihood = self.by_deviance("deviance", counted)
        total = self.table.total()[0][0]
        return _Part(variances, self.spread_of_estimates(), np.nan, likelihood, total)

    def of_clusters(self, noise_var: float, weighed: tuple[Candidate, ...]) -> _Part:
        """For a method with clusters, even if it found only one."""
        model, table, method = self.model, self.table, self.model.settings.method
        everyone = model.need("membership", "clusters")
        alive: Any = everyone[table.rows].any(0)
        shares = everyone[table.rows][:, alive]
        centers = model.need("centers", "clusters")[alive]
        if self.apart:  # the intercepts were not kept, since they mean nothing in the user's units
            centers[:, 0] = 0 if table.own else np.linalg.lstsq(shares, self.coef[:, 0])[0]
        varies = weighed[0].varies if weighed else method == "mixed"
        within = self._members(centers, shares) if varies else np.zeros((self.size,) * 2)
        fitted = mixture.Mixture(centers, shares.mean(0), within, max(noise_var, EXACT))
        if (covariances := model.estimates.center_covariance) is None:
            noise_vars = model.need("noise_var", "intervals")[table.rows].clip(EXACT)
            seen = mixture.weigh(table, fitted, noise_vars, None if method == "kmeans" else shares)
            overall, each, doubted = mixture.variances(fitted, seen, self.common, self.units)
            total, beliefs = seen.total, seen.memberships
            likelihood = self._of_mixture(fitted, varies, seen, noise_var)
        else:
            overall, each = self.variances(covariances[-1]), self.variances(covariances[:-1][alive])
            doubted = bool(model.measures.get("allows_for_doubt")) and method != "kmeans"
            total, beliefs, likelihood = table.total()[0][0], shares, None
        if "log_likelihood" in model.measures:
            likelihood = self.as_fitted()

        inside = ((self.units @ within) * self.units).sum(1).clip(0)
        between = fitted.shares @ ((centers - fitted.shares @ centers) @ self.units.T) ** 2
        spread = np.sqrt(inside + between) * ~self.common
        if self.apart:
            spread[0], inside[0] = self.spread_of_estimates()[0], np.nan
        errors = np.full((len(alive), self.size), np.nan)
        errors[alive], labels = self.errors(each), np.where(table.wild, -1, everyone.argmax(1))
        belief = beliefs[np.arange(len(shares)), shares.argmax(1)]
        sums, sizes = (np.bincount(labels[table.rows], w, len(alive)) for w in (belief, None))
        certainty, every_share = sums / np.where(sizes, sizes, np.nan), everyone[table.rows].mean(0)
        own = model.estimates.cluster_noise_var
        noise = (
            None if own is None else np.where(alive, model.scaling.scale[-1] * np.sqrt(own), np.nan)
        )
        clusters = Clusters(labels, every_share, certainty, errors, np.sqrt(inside), doubted, noise)
        return _Part(overall, spread, noise_var, likelihood, total, clusters)

    def _of_mixture(
        self, fitted: mixture.Mixture, varies: bool, seen: mixture.Evidence, noise_var: float
    ) -> Likelihood | None:
        rank, free = self.ranks(seen.total)
        full = bool(np.triu(fitted.covariance, 1).any())
        n_variances = varies * (free * (free + 1) // 2 if full else free)
        n_parameters = rank + (len(fitted.centers) - 1) * (free + 1) + n_variances
        exact = self.is_exact(noise_var * self.counts.sum(), seen.total, rank)
        return None if exact else self.likelihood(seen.log_likelihood, n_parameters)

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
