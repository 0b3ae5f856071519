"""Collective regression (CR): all groups as one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit, LinkedFit
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data, Observations, check_data, family_of
from crucjax.core.stats import Stats, total
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.general.alone import fit_alone
from crucjax.methods.individual import classical_uncertainty


@record
class CollectiveFit(LinkedFit):
    """The result of `collective`, which remembers its `ridge`."""

    ridge: Float[Array, ""]

    _takes_rows = True

    def for_new_groups(self, stats: Data, new_stats: Data) -> Fit:
        return Fit(self.coef[:1].repeat(new_stats.n_groups, 0), self.status)

    def with_uncertainty(self, stats: Data, new_stats: Data | None) -> Uncertainty:
        return _uncertainty(stats, self.ridge, (new_stats or stats).n_groups)


def collective(stats: Data, *, ridge: ArrayLike = 0.0) -> CollectiveFit:
    """Give every group the fit on all rows (CR): `(Σ A_m + ridge·I)⁻¹ Σ b_m`.

    For `Observations` it is their generalized linear model, with the ridge added to the deviance.
    """
    check_data(stats)
    return _collective(stats, checks.setting("ridge", ridge, stats.dtype))


@program()
def _collective(stats: Data, ridge: Array) -> CollectiveFit:
    one = (
        least_squares(total(stats), ridge)
        if isinstance(stats, Stats)
        else fit_alone(stats, ridge, True, ())
    )
    coef = jnp.broadcast_to(one.coef, (stats.n_groups, stats.n_features))
    return CollectiveFit(coef, one.status, ridge, family=family_of(stats))


@program("n_groups")
def _uncertainty(stats: Data, ridge: Array, n_groups: int) -> Uncertainty:
    if isinstance(stats, Observations):
        one = fit_alone(stats, ridge, True, ())
    else:
        one = classical_uncertainty(total(stats), total(stats), ridge)
    return jax.tree.map(lambda leaf: leaf.repeat(n_groups, 0) if leaf.ndim else leaf, one)


def collective_if_empty(new: Fit, stats: Stats, new_stats: Stats, ridge: Array | None) -> Fit:
    """The fit `new` to `new_stats`, with the fit on all of `stats` for groups that have no rows."""
    population = least_squares(total(stats), ridge).coef
    return Fit(jnp.where((new_stats.count == 0)[:, None], population, new.coef), new.status)
