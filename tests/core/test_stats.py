import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cases, reference
from support.cases import D, M
from support.compare import assert_close, finite_difference

import crucjax as cj

pytestmark = pytest.mark.xdist_group("core")

COEF = np.random.default_rng(0).normal(size=(2, M, D))


def test_sse_is_that_of_the_rows_and_keeps_leading_axes():
    rows = cases.ragged()
    assert_close(cj.sse(rows.stats(), COEF[0]), reference.sse(rows, COEF[0]))
    assert_close(cj.sse(rows.stats(), COEF), [reference.sse(rows, coef) for coef in COEF])


@given(seed=st.integers(0, 999), exponent=st.integers(-8, 8))
def test_sse_of_a_perfect_fit_is_tiny_and_never_negative(seed, exponent):
    rows, coef = cases.draw(seed, noise=0)
    unit = 10.0**exponent
    errors = np.asarray(cj.sse(rows._replace(y=unit * rows.y).stats(), unit * coef))
    assert errors.min() >= 0
    assert errors.max() < 1e-13 * unit**2


def test_sse_has_the_gradient_of_the_rows_error():
    rows = cases.ragged()
    gradient = jax.grad(lambda coef: cj.sse(rows.stats(), coef).sum())(COEF[0])
    expected = finite_difference(lambda coef: reference.sse(rows, coef).sum(), *COEF)
    assert np.vdot(gradient, COEF[1]) == pytest.approx(expected)


def test_merging_two_precisions_gives_the_wider():
    rows = cases.weighted()
    assert cj.merge(rows.astype(np.float32).stats(), rows.stats()).dtype == np.float64


@pytest.mark.parametrize(
    "index", [slice(3, 9), slice(None, None, -2), [4, -1, 4], np.arange(M) % 3 == 0, 7, -1]
)
def test_indexing_gives_the_sums_of_those_groups_rows(index):
    rows = cases.weighted()
    x, y, weights = (part[np.atleast_1d(np.arange(M)[index])] for part in rows)
    for stats in rows.stats(), jax.device_get(rows.stats()):
        assert_close(stats[index].moment, np.einsum("mn,mn,mnd->md", weights, y, x))
        assert stats[index].gram.shape == (len(x), D, D)


def test_indexing_takes_groups_and_not_folds_and_never_clamps():
    stats = cases.weighted().stats()
    folds = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]), stats)
    assert_close(folds[1].count, [stats.count[1:2], 2 * stats.count[1:2]])
    traced = jax.jit(lambda index: stats[index].count)(np.array([-1, M, -M - 1]))
    np.testing.assert_array_equal(traced, [stats.count[-1], np.nan, np.nan])
    for index in M, [0, -M - 1], [True, False], [[0]]:
        with pytest.raises(IndexError):
            stats[index]
    for wrong in lambda: stats[0.5], lambda: stats[0, 1], lambda: list(stats):
        with pytest.raises(TypeError):
            wrong()
    with pytest.raises(TypeError, match="traced mask"):
        jax.jit(lambda mask: stats[mask])(np.ones(M, bool))


def test_wrong_shapes_are_named():
    stats = cases.weighted().stats()
    with pytest.raises(ValueError, match=r"coef must have shape \(\.\.\., 20, 5\).*\(5,\)"):
        cj.sse(stats, np.ones(D))
    with pytest.raises(ValueError, match=r"stats_b.* must have shape \(20, 5\).*\(1, 5\)"):
        cj.merge(stats, jax.tree.map(lambda leaf: leaf[:1], stats))
    with pytest.raises(ValueError, match=r"stats.count must have shape \(20\)"):
        cj.individual(cj.Stats(stats.gram, stats.moment, stats.energy, stats.count[1:]))


def test_sums_put_together_by_hand_must_share_a_float_type():
    stats = cases.weighted().stats()
    with pytest.raises(TypeError, match=r"stats.count has dtype int64"):
        cj.individual(cj.Stats(stats.gram, stats.moment, stats.energy, np.full(M, 12)))
