import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import cases
from support.cases import D, M, N
from support.compare import assert_close

import crucjax as cj

pytestmark = pytest.mark.xdist_group("core")

X = cases.clustered().x
PATH = np.random.default_rng(0).normal(size=(3, M, D))
GROUPS = np.array([3, 0, M - 1, 3])


def fit_of(coef):
    return cj.Fit(coef, np.int32(0))


@pytest.mark.parametrize("coef", [PATH[0], PATH], ids=["fit", "path"])
def test_each_row_is_predicted_by_its_group(coef):
    assert_close(cj.predict(fit_of(coef), X), np.einsum("mnd,...md->...mn", X, coef))
    expected = np.einsum("rd,...rd->...r", X[:4, 0], coef[..., GROUPS, :])
    assert_close(cj.predict(fit_of(coef), X[:4, 0], GROUPS), expected)


@pytest.mark.parametrize("index", [-1, M])
def test_an_index_out_of_range_raises_or_under_jit_gives_nan(index):
    groups = np.array([0, index, 1, 2])
    with pytest.raises(ValueError, match=f"row 1 has the group index {index}"):
        cj.predict(fit_of(PATH[0]), X[0, :4], groups)
    predicted = jax.jit(cj.predict)(fit_of(PATH[0]), X[0, :4], groups)
    assert np.isnan(predicted).tolist() == [False, True, False, False]


def test_masked_rows_of_nan_leave_the_gradient_finite():
    rows = cases.ragged()
    real = rows.weights > 0

    def total(coef):
        return jnp.where(real, cj.predict(fit_of(coef), rows.x), 0).sum()

    np.testing.assert_array_equal(np.isnan(cj.predict(fit_of(PATH[0]), rows.x)), ~real)
    assert_close(jax.grad(total)(PATH[0]), np.nansum(rows.x, axis=1))


def test_large_integer_features_are_not_cut_to_32_bits(x64_off):
    predicted = cj.predict(fit_of(np.ones((1, 1), np.float32)), np.array([[[2**40]]]))
    assert predicted.item() == 2**40


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=rf"x must have shape \({M}, any, {D}\).*pass `groups`"):
        cj.predict(fit_of(PATH[0]), X[0])
    with pytest.raises(ValueError, match=rf"x must have shape \(any, {D}\).*\({N}, 1\)"):
        cj.predict(fit_of(PATH[0]), X[0, :, :1], np.zeros(N, int))
    with pytest.raises(TypeError, match="fit must be the result of a method"):
        cj.predict(PATH[0], X)
