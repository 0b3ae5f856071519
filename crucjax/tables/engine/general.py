"""What a fit with a family, membership or cluster variances adds to a model's estimates.

A summary cannot work these out again from the sums, as it does for the others.
"""

from typing import Any

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.packing import pack

# A part that no group has this much of is not kept.
_NEGLIGIBLE = 1e-9


def padded_traits(table: Standard, n_groups: int) -> Floats | None:
    """The groups' membership columns, and their mean for each empty group that follows."""
    if table.traits is None:
        return None
    traits = table.traits[table.rows]
    return np.vstack([traits, np.tile(traits.mean(0), (n_groups - len(traits), 1))])


def add_estimates(arrays: dict[str, Any], fit: Any, covariances: Any, n_terms: int) -> None:
    """Add them to the `arrays` of a clustering, which end with the row of an unknown group."""
    (n_rows, size), measures = arrays["membership"].shape, {}
    if hasattr(model := fit if hasattr(fit, "aic") else fit._general, "log_likelihood"):
        measures = {
            name: float(getattr(model, name)) for name in ("log_likelihood", "n_parameters")
        }
    arrays["measures"] = measures
    if covariances is None:
        return
    flat = bool(covariances.is_flat)
    centers = np.asarray(covariances.known_centers if flat else covariances.centers)[:size]
    shares = arrays["membership"][:-1].mean(0)
    mean = np.tensordot(shares**2, centers, 1) if flat else np.asarray(covariances.mean)
    arrays["center_covariance"] = np.concatenate([centers, mean[None]])[:, :n_terms, :n_terms]
    measures["allows_for_doubt"] = float(not flat)
    if fit._parts is not None:
        arrays |= {f"part_{name}": np.array(a)[:n_rows] for name, a in vars(fit._parts).items()}
    if getattr(fit, "cluster_noise_var", None) is not None:
        arrays["cluster_noise_var"] = np.array(fit.cluster_noise_var)
    if getattr(fit, "membership_coef", None) is not None:
        variances = np.asarray(covariances.odds).diagonal(0, 1, 2)
        arrays["odds"], arrays["cluster_coef"] = (
            np.array(fit.membership_coef),
            np.array(fit.centers),
        )
        arrays["odds_errors"] = (
            np.full_like(variances, np.inf) if flat else np.sqrt(variances.clip(0))
        )
        _set_shares(arrays, shares)
    if "part_weights" in arrays:
        used = arrays["part_weights"].max(0) > _NEGLIGIBLE
        arrays |= {name: arrays[name][:, used] for name in ("part_weights", "part_coef")}


def _set_shares(arrays: dict[str, Any], shares: Floats) -> None:
    """Give the unknown group the clusters' overall shares, in place of those at the mean traits."""
    centers, old = arrays["cluster_coef"], arrays["membership"][-1].copy()

    def between(weights: Floats) -> Floats:
        apart = centers - weights @ centers
        return pack(apart.T @ (weights[:, None] * apart))

    arrays["coef"][-1], arrays["membership"][-1] = shares @ centers, shares
    arrays["covariance"][-1] += between(shares) - between(old)
    if "cluster_noise_var" in arrays:
        arrays["noise_var"][-1] = shares @ arrays["cluster_noise_var"]
    if "part_weights" in arrays:
        arrays["part_weights"][-1] = shares
