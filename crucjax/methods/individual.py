"""Individual regression (IR): every group on its own."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit, LinkedFit
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data, Observations, check_data
from crucjax.core.stats import Stats
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import identity_like
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import degrees_of_freedom, least_squares, residual_sse
from crucjax.methods.general.alone import fit_alone


@record
class IndividualFit(LinkedFit):
    """The result of `individual`, which remembers its `ridge`."""

    ridge: Float[Array, ""]

    _takes_rows = True

    def for_new_groups(self, stats: Data, new_stats: Data) -> Fit:
        return _individual(new_stats, self.ridge)

    def with_uncertainty(self, stats: Data, new_stats: Data | None) -> Uncertainty:
        groups = new_stats or stats
        if isinstance(stats, Stats) and isinstance(groups, Stats):
            return classical_uncertainty(stats, groups, self.ridge)
        assert isinstance(groups, Observations)
        return fit_alone(groups, self.ridge, False, ())


def individual(stats: Data, *, ridge: ArrayLike = 0.0) -> IndividualFit:
    """Fit each group on its own rows (IR): `ĥ_m = (A_m + ridge·I)⁻¹ b_m`.

    A singular group gets its minimum-norm solution, which for an empty group is zero. For
    `Observations` it is each group's maximum likelihood, with the ridge added to the deviance.
    """
    check_data(stats)
    return _individual(stats, checks.setting("ridge", ridge, stats.dtype))


@program()
def _individual(stats: Data, ridge: Array) -> IndividualFit:
    if isinstance(stats, Observations):
        own = fit_alone(stats, ridge, False, ())
        return IndividualFit(own.coef, own.status, ridge, family=stats.family)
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
