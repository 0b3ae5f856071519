"""Local regression with smooth weights, so that the neighborhood itself has a gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit, LinkedFit
from crucjax.core.observations import Data
from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import add, join, record, take
from crucjax.linalg.lstsq import least_squares
from crucjax.methods.collective import collective_if_empty
from crucjax.methods.general.expansion import as_sums
from crucjax.methods.neighbors.kernel_pooling import kernel_pool


@record
class SoftLocalFit(LinkedFit):
    """The result of `soft_local`, which remembers its `bandwidth` and `ridge`."""

    bandwidth: Float[Array, ""]
    ridge: Float[Array, ""]

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> Fit:
        return _for_new_groups(self, stats, new_stats)


def soft_local(stats: Data, bandwidth: ArrayLike, *, ridge: ArrayLike = 0.0) -> SoftLocalFit:
    """Fit each group m on all rows, those of group j weighted by `exp(−‖ĥ_m − ĥ_j‖² / 2b²)`.

    The ĥ are the `individual` estimates, and the bandwidth b is in their units. A bandwidth of 0
    gives `individual`, and an infinite one `collective`. Gradients flow through the weights too.
    Time grows with the square of the number of groups, and memory in step with it.
    """
    stats, linked = as_sums(stats)
    bandwidth = checks.setting("bandwidth", bandwidth, stats.dtype, infinite=True)
    return linked(_soft_local(stats, bandwidth, checks.setting("ridge", ridge, stats.dtype)))


@program()
def _soft_local(stats: Stats, bandwidth: Array, ridge: Array) -> SoftLocalFit:
    pooled = kernel_pool(stats, least_squares(stats, ridge).coef, bandwidth)
    solution = least_squares(pooled, ridge)
    return SoftLocalFit(solution.coef, solution.status, bandwidth, ridge)


@program()
def _for_new_groups(fit: SoftLocalFit, stats: Stats, new_stats: Stats) -> Fit:
    points = least_squares(join(stats, new_stats), fit.ridge).coef
    lenders = join(stats, jax.tree.map(jnp.zeros_like, new_stats))
    borrowed = take(kernel_pool(lenders, points, fit.bandwidth), slice(stats.n_groups, None))
    new = least_squares(add(new_stats, borrowed), fit.ridge)
    return collective_if_empty(Fit(new.coef, new.status), stats, new_stats, fit.ridge)
