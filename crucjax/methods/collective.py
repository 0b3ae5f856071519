"""Collective regression (CR): all groups as one."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, check_stats, total
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares


@record
class CollectiveFit(Fit):
    """The result of `collective`, which remembers its `ridge`."""

    ridge: Float[Array, ""]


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
