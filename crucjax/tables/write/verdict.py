"""The first lines of a summary: do the groups differ, are there clusters, and how sure is that?"""

import numpy as np

from crucjax.tables.engine.findings.records import Findings
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import option, plural

# A probability from this on is stated as a fact, and from the second on as likely.
_SURE, _LIKELY = 0.95, 0.75
# The usual level of a test, and the gap in BIC that is taken for strong evidence.
_LEVEL, _STRONG = 0.05, 6
# Clusters whose members are this certain are well separated; below the second, they overlap much.
_APART, _TOUCHING = 0.95, 0.8
_UNTESTED = (
    "That does not show that clusters exist, since any groups can be divided. The method auto "
    f"weighs that, and {option('likelihood_ratio')} tests it."
)


def percent(probability: float) -> str:
    """Never 0% or 100%, which no model can vouch for."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def probabilities(found: Findings) -> tuple[float, float]:
    """`auto`'s, that the groups differ and that they fall into clusters."""
    differ = sum(c.probability for c in found.candidates if c.varies or c.n_clusters > 1)
    clustered = sum(c.probability for c in found.candidates if c.n_clusters > 1)
    return min(float(differ), 1.0), min(float(clustered), 1.0)


def verdict(model: Fitted, found: Findings) -> list[str]:
    """A sentence with the answer, and a few that qualify it."""
    if len(model.sums.groups) == 1:
        return ["There is only one group, so there is nothing to compare it with."]
    if found.own and not model.scaling.varies[1 : len(model.sums.layout.labels)].any():
        return ["Each group has its own intercept, and there is no slope in which to compare them."]
    subject = "groups' slopes" if found.own else "groups"
    lines = _weighed(subject, found) if found.candidates else _tested(subject, model, found)
    if "test_p_value" in model.measures:
        lines = [line for line in lines if line != _UNTESTED] + [_bootstrapped(model)]
    if found.clusters and np.count_nonzero(found.clusters.sizes) > 1:
        sure = found.clusters.mean_certainty
        how = "overlap a little" if sure >= _TOUCHING else "overlap a lot"
        lines.append(
            f"The {np.count_nonzero(found.clusters.sizes)} clusters below "
            f"{'are well separated' if sure >= _APART else how}: on average, a group's place is "
            f"{percent(sure)} certain."
        )
    return lines


def _bootstrapped(model: Fitted) -> str:
    test, n_draws = model.measures, model.settings.likelihood_ratio
    size, chance = int(test["test_clusters"]), test["test_p_value"]
    level = f"p = {chance:.2g}" + ", the least possible" * (chance * (n_draws + 1) < 1.5)
    members = "vary" if test["test_members_vary"] else "are identical"
    return (
        f"{size} clusters whose members {members} fit {'' if chance <= _LEVEL else 'not '}clearly "
        f"better than {size - 1} (likelihood ratio {test['test_statistic']:.1f}, against "
        f"{plural(n_draws, 'draw')}: {level})."
    )


def _weighed(subject: str, found: Findings) -> list[str]:
    differ, clustered = probabilities(found)
    if differ <= 1 - _LIKELY:
        return [
            f"The {subject} show no difference beyond noise, and so no clusters (probability "
            f"that they differ: {percent(differ)})."
        ]
    first = (
        "differ" if differ >= _SURE else "probably differ" if differ >= _LIKELY else "may differ"
    )
    first = f"The {subject} {first} (probability {percent(differ)})"
    if clustered <= 1 - _LIKELY:
        hedge = "" if clustered <= 1 - _SURE else "probably "
        return [
            f"{first}, but they {hedge}form no clusters: they vary around one line (probability "
            f"of clusters: {percent(clustered)})."
        ]
    hedge = "" if clustered >= _SURE else "probably " if clustered >= _LIKELY else "may "
    counts, weights = zip(*((c.n_clusters, c.probability) for c in found.candidates), strict=True)
    chances = np.bincount(counts, weights)[2:]
    count, chance = chances.argmax() + 2, chances.max()
    if chance >= _SURE * clustered:
        return [f"{first}, and they {hedge}fall into {count} clusters ({percent(chance)})."]
    return [
        f"{first}, and they {hedge}fall into clusters ({percent(clustered)}), most likely "
        f"{count} ({percent(chance)})."
    ]


def _tested(subject: str, model: Fitted, found: Findings) -> list[str]:
    method, test, own = model.settings.method, found.difference, found.likelihood
    if test and not np.isnan(test.p_value):
        differ = test.p_value < _LEVEL
        n_pooled = len(model.sums.groups) - found.n_alone
        sample = f" on a sample of {test.n_groups:,}" if test.n_groups < n_pooled else ""
        level = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.2g}"
        reason = f"F test{sample}: {level}"
    elif found.clusters and own and found.one_line and own.count > 2 * own.n_parameters:
        gain = found.one_line.bic - own.bic
        differ = gain > _STRONG
        reason = f"BIC is {abs(gain):.1f} {'below' if gain > 0 else 'above'} that of no difference"
    elif model.sums.layout.family != "gaussian" and not (found.clusters and own):
        return [f"The method {method} does not test whether the groups differ. Try auto."]
    else:
        return [f"The groups have too few rows for {method} to tell if they differ. Try auto."]
    first = f"The {subject} {'differ' if differ else 'show no clear difference'} ({reason})"
    if found.clusters and (count := int(np.count_nonzero(found.clusters.sizes))) > 1:
        origin = "asked for" if model.estimates.curve is None else "best in cross-validation"
        origin = "" if model.sums.layout.by_row else f", the number that was {origin}"
        return [
            f"{first}, and {method} puts them in {plural(count, 'cluster')}{origin}.",
            _UNTESTED,
        ]
    if method == "collective" and differ:
        return [f"{first}, but collective fits them as one, so its standard errors are too small."]
    if found.clusters and model.estimates.curve is not None:
        return [f"{first}, and in cross-validation, no clusters predicted clearly better than one."]
    return [f"{first}; this fit does not look for clusters among them, as auto does."]
