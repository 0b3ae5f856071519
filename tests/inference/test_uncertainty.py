"""Standard errors and intervals, against formulas on the raw rows and by their coverage."""

import jax
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm
from support import cases, dense, reference
from support.cases import D, K, M, N, T
from support.compare import assert_close, lane
from support.methods import each_method

import crucjax as cj

KEY = jax.random.key(0)


@each_method(lambda method: method.name in ("individual", "collective"))
def test_least_squares_gets_the_classical_intervals(method):
    rows = cases.clustered()
    common = range(D) if method.name == "collective" else ()
    coef, variances = dense.dummy_regression(rows, common=common)
    interval = cj.uncertainty(method(rows), rows.stats()).coef_interval(0.8)
    assert_close(interval.upper, coef + norm.ppf(0.9) * np.sqrt(variances))
    assert_close(interval.lower, coef - norm.ppf(0.9) * np.sqrt(variances))


@pytest.mark.xdist_group("individual")
def test_what_a_short_group_leaves_open_has_an_infinite_interval():
    rows = cases.clustered().keep([0, 2] + [N] * (M - 2))
    known = cj.uncertainty(cj.individual(rows.stats()), rows.stats())
    assert np.isinf(known.coef_interval().upper).all(1).tolist() == [True] * 2 + [False] * (M - 2)
    x = np.stack([rows.x[1, 0] + rows.x[1, 1], np.ones(D), np.ones(D)])
    assert np.isinf(known.prediction_interval(x, [1, 1, 2]).upper).tolist() == [False, True, False]


@pytest.mark.xdist_group("em")
def test_center_errors_are_those_of_the_likelihoods_curvature():
    rows = cases.weighted()
    fit = cj.em(KEY, rows.stats(), K)

    def log_likelihood(theta):
        shares = softmax(np.append(theta[K * D :], 0))
        return reference.e_step(rows, theta[: K * D].reshape(K, D), shares, float(fit.noise_var))[1]

    theta = np.append(fit.centers, np.log(fit.proportions[:-1] / fit.proportions[-1]))
    steps, f = 1e-4 * np.eye(len(theta)), log_likelihood
    curvature = [
        [
            (f(theta + a - b) + f(theta - a + b) - f(theta + a + b) - f(theta - a - b)) / 4e-8
            for a in steps
        ]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(curvature)))[: K * D].reshape(K, D)
    assert_close(cj.uncertainty(fit, rows.stats()).center_std_error, expected, 1e-4)


@pytest.mark.xdist_group("mixed")
def test_covariance_is_the_posteriors_plus_a_little_for_the_centers():
    rows = dense.varying()[0].keep([0, 1, 2, 3] + [N] * (M - 4))
    fit = cj.mixed(KEY, rows.stats(), K)
    expected = dense.posterior(rows, fit.centers, fit.proportions, fit.covariance, fit.noise_var)[3]
    extra = np.asarray(cj.uncertainty(fit, rows.stats()).covariance) - expected
    assert np.linalg.eigvalsh(extra).min() > -1e-10
    assert (np.trace(extra, axis1=1, axis2=2) < 0.5 * np.trace(expected, axis1=1, axis2=2)).all()


@each_method(lambda method: method.name in ("em", "kmeans", "auto"), exhaustive=["auto"])
def test_ninety_percent_intervals_cover_about_that(method):
    hits = []
    for seed in range(30):
        everything, truth = cases.draw(seed, noise=0.4, shape=(2 * M, 2 * N, D))
        train, test = lane(everything, np.s_[:M, :N]), lane(everything, np.s_[:M, N:])
        seen, unseen = lane(everything, np.s_[M:, :N]).keep(2), lane(everything, np.s_[M:, N:])
        fit = method(train)
        known, new = (cj.uncertainty(fit, train.stats(), more) for more in (None, seen.stats()))
        pairs = [
            (known.coef_interval(), truth[:M]),
            (known.prediction_interval(test.x), test.y),
            (new.prediction_interval(unseen.x), unseen.y),
        ]
        hits.append([np.mean((found.lower < y) & (y < found.upper)) for found, y in pairs])
    assert np.mean(hits, axis=0) == pytest.approx(0.9, abs=0.045)


@pytest.mark.xdist_group("individual")
def test_long_and_padded_rows_get_the_same_intervals():
    rows = cases.clustered()
    known = cj.uncertainty(cj.individual(rows.stats()), rows.stats())
    long = known.prediction_interval(rows.x.reshape(-1, D), np.repeat(np.arange(M), N))
    assert_close(long.upper.reshape(M, N), known.prediction_interval(rows.x).upper)
    with pytest.raises(ValueError, match="level must be below 1"):
        known.coef_interval(90)


@pytest.mark.xdist_group("local")
def test_a_method_with_no_model_says_which_have_one():
    stats = cases.clustered().stats()
    with pytest.raises(TypeError, match=r"no probability model.*auto, mixed"):
        cj.uncertainty(cj.local(stats, T), stats)
