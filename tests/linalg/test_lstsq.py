"""The batched solver, by way of `individual`, at sizes that reach each of its paths."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cases, reference
from support.cases import D, M, N
from support.compare import assert_close, finite_difference

import crucjax as cj

pytestmark = pytest.mark.xdist_group("individual")


@pytest.mark.parametrize("size", [1, 20, 40])
def test_regular_and_singular_groups_match_numpy_with_their_derivatives(size):
    counts = np.linspace(0, 2 * size, 9).astype(int) // 3 * 4
    rows = cases.clustered(shape=(9, 3 * size, size)).keep(counts if size > 1 else np.arange(9))
    direction = rows._replace(x=np.nan_to_num(rows.x)[..., ::-1] ** 2, y=rows.weights)
    coef, tangent = jax.jvp(lambda rows: cj.individual(rows.stats()).coef, (rows,), (direction,))
    assert_close(coef, reference.individual(rows), 1e-8)
    assert_close(tangent, finite_difference(reference.individual, rows, direction, 1e-7), 1e-5)


@given(seed=st.integers(0, 999), rank=st.integers(1, D), single=st.booleans())
def test_any_rank_gets_the_minimum_norm_solution(seed, rank, single):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(D, rank)))[0]
    rows = cases.clustered(seed, design=lambda x: x[..., :rank] @ basis.T)
    fit = cj.individual(rows.astype(np.float32 if single else np.float64).stats())
    assert fit.status == 0
    assert_close(fit.coef, reference.individual(rows), 1e-3 if single else 1e-8)


@given(exponents=st.lists(st.integers(-12, 12), min_size=D, max_size=D))
def test_a_features_unit_does_not_change_the_rank(exponents):
    rows, units = cases.weighted(), 10.0 ** np.array(exponents)
    fit = cj.individual(rows._replace(x=rows.x * units).stats())
    assert fit.status == 0
    assert_close(np.asarray(fit.coef) * units, reference.individual(rows))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("first", 10.0 ** np.arange(1, 7.1, 0.5))
@pytest.mark.parametrize("noise", [0, 0.3])
def test_an_offset_column_is_fitted_or_flagged(dtype, first, noise):
    fit = cj.individual(cases.trend(round(first), noise=noise).astype(dtype).stats())
    if fit.status != cj.Status.ILL_CONDITIONED:
        assert fit.status == 0
        assert_close(fit.coef[:, 1], reference.individual(cases.trend(0, noise=noise))[:, 1], 0.02)


def test_the_gradient_by_a_ridge_of_zero_is_the_one_sided_one():
    rows = cases.clustered(shape=(M, N, D))
    tangent = jax.jacfwd(lambda ridge: cj.individual(rows.stats(), ridge=ridge).coef)(0.0)
    expected = (reference.individual(rows, 1e-7) - reference.individual(rows)) / 1e-7
    assert_close(tangent, expected, 1e-5)
