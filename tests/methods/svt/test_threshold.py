import jax
import numpy as np
import pytest
from support.compare import assert_close, finite_difference

from crucjax.methods.svt.threshold import shrink

pytestmark = pytest.mark.xdist_group("core")

RANDOM, DIRECTION, PROBE = np.random.default_rng(0).normal(size=(3, 4, 4))
MATRICES = {"zero": 0 * RANDOM, "identity": np.eye(4), "ones": np.ones((4, 4)), "random": RANDOM}


def by_svd(matrix, threshold):
    left, values, right = np.linalg.svd(matrix)
    return left * np.maximum(values - threshold, 0) @ right


@jax.jit
def value_and_gradient(matrix, threshold):
    value, pull_back = jax.vjp(lambda matrix: shrink(matrix, threshold)[0], matrix)
    return value, pull_back(PROBE)[0]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("threshold", [0.5, 2.0, 9.0])
def test_value_and_gradient_hold_at_repeated_singular_values(name, threshold):
    value, gradient = value_and_gradient(MATRICES[name], threshold)
    slope = finite_difference(lambda matrix: by_svd(matrix, threshold), MATRICES[name], DIRECTION)
    assert_close(value, by_svd(MATRICES[name], threshold))
    assert np.vdot(gradient, DIRECTION) == pytest.approx(np.vdot(slope, PROBE), abs=1e-7)


@jax.jit
def curvature(matrix, threshold):
    return jax.jvp(lambda m: value_and_gradient(m, threshold)[1], (matrix,), (DIRECTION,))[1]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("threshold", [0.5, 2.0, 9.0])
def test_second_derivatives_hold_at_repeated_singular_values(name, threshold):
    matrix = MATRICES[name]
    expected = finite_difference(lambda m: value_and_gradient(m, threshold)[1], matrix, DIRECTION)
    np.testing.assert_allclose(curvature(matrix, threshold), expected, atol=1e-6)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_gradient_is_finite_at_a_kink(name, threshold):
    assert np.isfinite(value_and_gradient(MATRICES[name], threshold)[1]).all()
