"""What a summary reports, in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.engine.findings.unpooled import Difference


@dataclass(frozen=True)
class Likelihood:
    """With every constant, and with BIC counting rows, as in R."""

    value: float
    n_parameters: int
    count: float

    @property
    def bic(self) -> float:
        return float(self.n_parameters * np.log(self.count) - 2 * self.value)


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
        noise: Each one's standard deviation, if it has its own.
    """

    labels: Any
    shares: Floats
    certainty: Floats
    std_errors: Floats
    spread: Floats
    doubted: bool
    noise: Floats | None = None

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
        noise: That of a row about its group's line; NaN unless the target is Gaussian.
        likelihood: None if the method has none, or fits the rows exactly.
        one_line: That of one line for all groups.
        difference: The test of whether groups differ. `auto` has its `candidates` instead.
        own: Whether each group has an intercept of its own.
        n_alone: How many groups were fitted alone.
    """

    std_errors: Floats
    spread: Floats
    noise: float
    likelihood: Likelihood | None
    one_line: Likelihood | None
    difference: Difference | None
    candidates: tuple[Candidate, ...]
    clusters: Clusters | None
    own: bool
    n_alone: int
