"""Each group's own least squares, and the test of whether one line would do for all."""

from dataclasses import dataclass

import numpy as np

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Mask
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.findings.inverse import Inverse
from crucjax.tables.engine.findings.pooled import squared_errors

# An error below this share of the target's square is that of an exact fit.
EXACT = 1e-13
# The test factors a matrix for each group, so it takes as many as this much work allows.
_WORK, _FEWEST, _MOST = 3e7, 30, 5000


@dataclass(frozen=True)
class Difference:
    """The F test of one line for all groups against a line for each (Chow, 1960).

    Attributes:
        p_value: NaN if no row is left to measure the noise by, or no group to compare with.
        n_groups: How many groups it took. Of very many, that is a random sample.
        noise_var: The standardized variance about the groups' own lines, or NaN.
    """

    p_value: float
    n_groups: int
    noise_var: float


def own_fits(products: Floats, fixed: Floats, common: Mask) -> tuple[Floats, Inverse]:
    """Each group's coefficients, with the `common` ones held at their values in `fixed`."""
    gram, held = products[:, :-1, :-1], fixed * common
    inverse = Inverse.of(gram * np.outer(~common, ~common))
    return held + inverse.solve((products[:, :-1, -1] - gram @ held) * ~common), inverse


def difference(table: Standard, fixed: Floats, common: Mask) -> Difference:
    """Test whether the groups' coefficients differ, but for those that are `common`."""
    from scipy.special import fdtrc  # late, since only a summary needs it

    most = int(np.clip(_WORK / (len(fixed) ** 2 * (len(fixed) + 20)), _FEWEST, _MOST))
    if len(table.rows) > most:
        sample = np.zeros(len(table.wild), bool)
        sample[np.random.default_rng(0).choice(table.rows, most, replace=False)] = True
        table = table.only(sample)
    total, count, error, rank = np.zeros((table.width,) * 2), 0.0, 0.0, 0
    for _, products, weights in table.blocks():
        coef, inverse = own_fits(products, fixed, common)
        total, count = total + products.sum(0), count + weights.sum()
        error, rank = error + squared_errors(products, coef).sum(), rank + inverse.rank.sum()
    whole = Inverse.of(total[:-1, :-1])
    varying = own_fits(total[None], fixed, common)[1].rank[0]
    gain = squared_errors(total, whole.solve(total[:-1, -1])) - error
    extra, freedom = rank - varying, count - rank - (whole.rank - varying)
    least = EXACT * total[-1, -1] or EXACT
    noise_var = max(error, least) / freedom if freedom >= 1 else np.nan
    p_value = fdtrc(extra, freedom, gain * (gain > least) / extra / noise_var) if extra else np.nan
    return Difference(float(p_value), len(table.rows), float(noise_var))
