"""Individual regression (IR): every group on its own."""

from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, check_stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares


@record
class IndividualFit(Fit):
    """The result of `individual`, which remembers its `ridge`."""

    ridge: Float[Array, ""]


def individual(stats: Stats, *, ridge: ArrayLike = 0.0) -> IndividualFit:
    """Fit each group on its own rows (IR): `ĥ_m = (A_m + ridge·I)⁻¹ b_m`.

    A singular group gets its minimum-norm solution, which for an empty group is zero.
    """
    check_stats(stats)
    return _individual(stats, checks.setting("ridge", ridge, stats.dtype))


@program()
def _individual(stats: Stats, ridge: Array) -> IndividualFit:
    solution = least_squares(stats, ridge)
    return IndividualFit(solution.coef, solution.status, ridge)
