import jax
import numpy as np
import pytest

from crucjax.jaxutil.arrays import first_order_only


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(("condition", "curvature"), [(False, 12.0), (True, np.nan)])
def test_first_order_only_spoils_second_derivatives_alone(outer, condition, curvature):
    slope = jax.grad(lambda value: first_order_only(value, np.array(condition)) ** 3)
    assert slope(2.0) == 12
    np.testing.assert_equal(float(outer(slope)(2.0)), curvature)
