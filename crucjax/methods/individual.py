"""Individual regression (IR): every group on its own."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.stats import Stats, check_stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import identity_like
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import degrees_of_freedom, least_squares, residual_sse


@record
class IndividualFit(Fit):
    """The result of `individual`, which remembers its `ridge`."""

    ridge: Float[Array, ""]

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> Fit:
        return _individual(new_stats, self.ridge)

    def with_uncertainty(self, stats: Stats, new_stats: Stats | None) -> Uncertainty:
        return classical_uncertainty(stats, stats if new_stats is None else new_stats, self.ridge)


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


@program()
def classical_uncertainty(fitted: Stats, groups: Stats, ridge: Array) -> Uncertainty:
    """That of each of `groups` alone, with one noise variance, from the residuals of `fitted`.

    A ridge is read as a prior.
    """
    plain, solution = least_squares(fitted), least_squares(groups, ridge)
    freedom = degrees_of_freedom(fitted, plain).sum()
    noise_var = residual_sse(fitted, plain).sum() / jnp.where(freedom == 0, 1, freedom)
    return Uncertainty(
        coef=solution.coef,
        status=solution.status,
        covariance=noise_var * solution.inverse,
        noise_var=jnp.full_like(groups.count, noise_var),
        # With no degrees of freedom the noise is unknown, and so is everything else.
        unidentified=jnp.where(freedom == 0, identity_like(solution.null), solution.null),
    )
