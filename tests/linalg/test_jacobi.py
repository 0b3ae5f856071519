"""Both ways to eigenvectors, on the matrices that real groups have."""

import numpy as np
import pytest
from support.compare import assert_close

from crucjax.linalg.jacobi import eigh

SIZES = [1, 2, 5, 8, 9]


def grams(size, dtype=float):
    """Regular, singular, empty, diagonal and with equal eigenvalues; more than fill one block."""
    x = np.random.default_rng(size).normal(size=(150, size + 3, size))
    x[:40, size // 2 + 1 :], x[40], x[41, :, 0], x[42] = 0, 0, 0, 1
    x[43] = np.eye(size + 3, size)
    return (x.mT @ x).astype(dtype)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_the_vectors_are_orthonormal_and_rebuild_the_matrix(size, dtype, tol):
    matrix = grams(size, dtype)
    vectors, values = map(np.asarray, eigh(matrix))
    assert values.dtype == dtype
    assert_close(vectors.mT @ vectors, np.broadcast_to(np.eye(size), matrix.shape), tol)
    assert_close(vectors * values[:, None] @ vectors.mT, matrix, tol)
    assert_close(np.sort(values), np.linalg.eigvalsh(matrix), tol)


@pytest.mark.parametrize("size", SIZES[1:])
def test_small_eigenvalues_survive_features_of_very_different_sizes(size):
    regular = grams(size)[[50] * 50 + list(range(50, 150))]
    units = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, size))
    values = np.asarray(eigh(regular * np.outer(units, units))[1])
    expected = np.linalg.slogdet(regular)[1] + 2 * np.log(units).sum()
    np.testing.assert_allclose(np.log(values).sum(1), expected, atol=1e-6)


@pytest.mark.parametrize("size", [5, 9])
def test_a_matrix_that_is_not_finite_spoils_no_other(size):
    matrix = grams(size)
    expected = np.linalg.eigvalsh(matrix[61:])
    matrix[59], matrix[60, 0, 0] = np.nan, np.inf
    assert_close(np.sort(eigh(matrix)[1][61:]), expected)
