"""Collective regression (CR): all groups as one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.stats import Stats, check_stats, total
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.individual import classical_uncertainty


@record
class CollectiveFit(Fit):
    """The result of `collective`, which remembers its `ridge`."""

    ridge: Float[Array, ""]

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> Fit:
        return Fit(jnp.broadcast_to(self.coef[0], new_stats.moment.shape), self.status)

    def with_uncertainty(self, stats: Stats, new_stats: Stats | None) -> Uncertainty:
        return _uncertainty(stats, self.ridge, (new_stats or stats).n_groups)


def collective(stats: Stats, *, ridge: ArrayLike = 0.0) -> CollectiveFit:
    """Give every group the fit on all rows (CR): `(Σ A_m + ridge·I)⁻¹ Σ b_m`."""
    check_stats(stats)
    return _collective(stats, checks.setting("ridge", ridge, stats.dtype))


@program()
def _collective(stats: Stats, ridge: Array) -> CollectiveFit:
    solution = least_squares(total(stats), ridge)
    return CollectiveFit(
        jnp.broadcast_to(solution.coef, stats.moment.shape), solution.status, ridge
    )


@program("n_groups")
def _uncertainty(stats: Stats, ridge: Array, n_groups: int) -> Uncertainty:
    one = classical_uncertainty(total(stats), total(stats), ridge)
    return jax.tree.map(lambda leaf: leaf.repeat(n_groups, 0) if leaf.ndim else leaf, one)


def collective_if_empty(new: Fit, stats: Stats, new_stats: Stats, ridge: Array | None) -> Fit:
    """The fit `new` to `new_stats`, with the fit on all of `stats` for groups that have no rows."""
    population = least_squares(total(stats), ridge).coef
    return Fit(jnp.where((new_stats.count == 0)[:, None], population, new.coef), new.status)
