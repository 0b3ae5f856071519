"""The whitening of `I + K·Kᵀ`, against NumPy's singular values."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from support.compare import assert_close

from crucjax.linalg.whiten import whiten


@pytest.mark.parametrize("shape", [(300, 4, 5), (3, 20, 30)], ids=["swept", "lapack"])
@pytest.mark.parametrize("large", [1, 1e8])
def test_it_keeps_the_small_directions_beside_a_large_one(shape, large):
    loadings = np.random.default_rng(0).normal(size=shape)
    loadings[..., 1] *= large
    found = whiten(loadings)
    vectors, values, _ = np.linalg.svd(loadings, full_matrices=False)
    assert_close(found.logdet, np.log1p(values**2).sum(1), 1e-6)
    inverse = vectors / (1 + values[:, None] ** 2) @ vectors.mT
    assert_close(found.matrix.mT @ found.matrix, inverse, 1e-6)
    assert_close(found.matrix @ loadings, found.loadings, 1e-6)


def test_what_no_rotation_changes_has_right_derivatives_of_two_orders():
    @jax.jit
    def invariants(loadings):
        found = whiten(loadings)
        return found.logdet, found.matrix.mT @ found.matrix, found.loadings.mT @ found.matrix

    check_grads(invariants, (np.random.default_rng(0).normal(size=(2, 2, 3)),), 2, modes=["fwd"])
