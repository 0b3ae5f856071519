"""Own and common coefficients, against one least squares with dummies."""

import jax
import numpy as np
import pytest
from scipy.stats import norm
from support import cases, dense
from support.cases import D, K, M, N
from support.compare import assert_close
from support.methods import each_method

import crucjax as cj

KEY = jax.random.key(0)
LEVELS = 20 * np.random.default_rng(3).normal(size=M)


def levelled():
    """Clusters of slopes, hidden under levels of each group's own; the last slope is common."""
    rows, coef = cases.draw(0, noise=0.2, design=dense.with_intercept)
    y = rows.y + LEVELS[:, None] + (0.7 - coef[:, -1:]) * rows.x[..., -1]
    return rows._replace(y=y).keep([N - m % 4 for m in range(M)])


@each_method(lambda method: method.name in ("individual", "collective", "kmeans", "em"))
def test_own_intercepts_are_least_squares_with_group_dummies(method):
    rows = levelled()
    split = cj.separate(rows.stats(), own=[0])
    fit = split.restore(method.from_stats(split.stats, {}, {"seed": 0}))
    labels = {"individual": None, "collective": np.zeros(M, int)}.get(method.name, np.arange(M) % K)
    assert fit.status == 0
    assert_close(fit.coef, dense.dummy_regression(rows, own=[0], labels=labels)[0], 1e-7)


@pytest.mark.xdist_group("individual")
def test_restored_intervals_are_those_of_the_dummy_regression():
    rows = levelled()
    split = cj.separate(rows.stats(), own=[0])
    interval = split.restore(
        cj.uncertainty(cj.collective(split.stats), split.stats)
    ).coef_interval()
    coef, variances = dense.dummy_regression(rows, own=[0], labels=np.zeros(M, int))
    assert_close(interval.upper - coef, norm.ppf(0.95) * np.sqrt(variances), 1e-7)


@pytest.mark.xdist_group("individual")
def test_common_coefficients_are_least_squares_with_interactions():
    rows = levelled()
    split = cj.separate(rows.stats(), own=[0], common=[-1])
    expected = dense.dummy_regression(rows, common=[D - 1])[0]
    assert_close(split.restore(cj.individual(split.stats)).coef, expected, 1e-8)


@each_method(lambda method: method.name in ("em", "kmeans"))
def test_clusters_estimate_common_coefficients_jointly(method):
    rows = levelled()
    split = cj.separate(rows.stats(), own=[0])
    fit = split.restore(getattr(cj, method.name)(KEY, split.stats, K, common=[D - 1]))
    expected = dense.dummy_regression(rows, [0], [D - 1], np.arange(M) % K)[0]
    assert fit.status == 0
    assert_close(fit.coef, expected, 1e-6)
    assert getattr(fit, "n_parameters", K * (D - 1) + 1) == K * (D - 2) + 1 + K


@pytest.mark.xdist_group("individual")
def test_a_feature_that_is_constant_in_each_group_leaves_the_slopes_alone():
    rows = levelled()
    rows.x[:, :, 2] = np.linspace(1.1, 7.3, M)[:, None]
    split = cj.separate(rows.stats(), own=[0])
    fit = split.restore(cj.collective(split.stats))
    expected = dense.dummy_regression(rows, own=[0], labels=np.zeros(M, int))[0]
    assert fit.status == 0
    assert not np.asarray(fit.coef)[:, 2].any()
    assert_close(np.asarray(fit.coef)[:, [1, 3, 4]], expected[:, [1, 3, 4]], 1e-8)


@each_method(
    lambda method: method.name in ("collective", "kmeans", "em", "mixed"),
    exhaustive=["kmeans", "mixed"],
)
def test_a_feature_that_own_intercepts_absorb_has_an_infinite_interval(method):
    rows = levelled()
    rows.x[:, :, 2] = np.linspace(1.1, 7.3, M)[:, None]
    split = cj.separate(rows.stats(), own=[0])
    fit = method.from_stats(split.stats, {}, {"seed": 0})
    known = split.restore(cj.uncertainty(fit, split.stats))
    assert (np.isinf(known.coef_interval().upper) == [True, False, True, False, False]).all()
    assert np.isfinite(known.prediction_interval(rows.x[:, : N - 3]).upper).all()


@pytest.mark.xdist_group("individual")
def test_a_new_group_gets_its_own_level_or_with_no_rows_the_mean():
    rows = levelled()
    split = cj.separate(rows.stats(), own=[0])
    fit = cj.collective(split.stats)
    known = np.asarray(split.restore(fit).coef)
    new = split.apply(rows.keep([0] + [N] * (M - 1)).stats())
    result = new.restore(cj.uncertainty(fit, split.stats, new.stats))
    assert_close(result.coef[0], known.mean(0))
    assert_close(result.coef[1:], known[1:])
    assert result.covariance[0, 0, 0] == pytest.approx(known[:, 0].var(), rel=0.01)


@pytest.mark.xdist_group("individual")
def test_float32_years_beside_an_own_intercept_are_reported():
    split = cj.separate(cases.trend(2015).astype(np.float32).stats(), own=[0])
    assert split.restore(cj.collective(split.stats)).status == cj.Status.ILL_CONDITIONED


def test_wrong_columns_are_named():
    stats = cases.clustered().stats()
    with pytest.raises(ValueError, match="Column 1 is in both own and common"):
        cj.separate(stats, own=[1], common=[1, 2])
    with pytest.raises(TypeError, match="own must hold the indices of columns"):
        cj.separate(stats, own=["price"])
