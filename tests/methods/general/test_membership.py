"""Membership and a variance for each cluster, against independent maximization."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support.families import CENTERS, D, M, N, maximize, mixture, simulate, std_errors

import crucjax as cj

KEY, DATA = jax.random.key(0), simulate("gaussian")
slow = pytest.mark.exhaustive


def fit_em(data):
    return cj.em(KEY, data.rows(), 2, noise="cluster", membership=data.traits)


def test_em_with_both_reaches_the_maximum_with_its_standard_errors():
    def likelihood(p):
        densities = [DATA.log_density(p[:2], np.exp(p[6])), DATA.log_density(p[2:4], np.exp(p[7]))]
        return mixture(densities, p[4] + p[5] * DATA.traits[:, 0])

    best, found = maximize(likelihood, [*CENTERS.ravel(), 0, 0, 0.4, 1])
    fit = fit_em(DATA)
    assert fit.status == cj.Status.OK and fit.n_parameters == 8
    assert_allclose(fit.log_likelihood, best, atol=1e-6)
    assert_allclose(fit.cluster_noise_var, np.exp(2 * found[6:]), rtol=1e-4)
    assert_allclose(fit.membership_coef, [[0, 0], found[4:6]], atol=1e-3)

    known = cj.uncertainty(fit, DATA.rows())
    errors = std_errors(lambda p: likelihood([*p, *found[6:]]), found[:6])
    assert_allclose(known.center_std_error.ravel(), errors[:4], rtol=1e-3)
    assert_allclose(known.membership_std_error, [[0, 0], errors[4:]], rtol=1e-3)


def test_a_new_group_with_no_rows_gets_what_its_columns_imply():
    fit, nobody = fit_em(DATA), cj.summarize(DATA.x[:2], DATA.y[:2], weights=np.zeros((2, N)))
    new = cj.new_groups(fit, DATA.rows(), nobody, membership=[-4.0, 9.0])
    shares = special.softmax(np.array([[1, -4], [1, 9]]) @ fit.membership_coef.T, 1)
    assert_allclose(new.responsibilities, shares)
    assert_allclose(new.coef, shares @ fit.centers)
    with pytest.raises(ValueError, match="pass the new groups' as membership"):
        cj.new_groups(fit, DATA.rows(), nobody)
    with pytest.raises(ValueError, match="has 2 columns, but the fit had 1"):
        cj.new_groups(fit, DATA.rows(), nobody, membership=np.ones((2, 2)))
    with pytest.raises(ValueError, match="only for a fit that was made with membership"):
        cj.new_groups(cj.collective(DATA.rows()), DATA.rows(), nobody, membership=[1.0, 2.0])


def test_no_variance_collapses_onto_a_group_that_is_fitted_exactly():
    y = np.random.default_rng(7).normal(size=(M, N))
    y[0] = DATA.x[0] @ [5.0, 5.0]
    fit = fit_em(dataclasses.replace(DATA, y=y))
    assert fit.status == cj.Status.UNBOUNDED and np.isfinite(fit.log_likelihood)
    assert fit.cluster_noise_var.min() > 0.05 * fit.cluster_noise_var.max()


def test_columns_that_separate_the_clusters_give_finite_odds_and_a_status():
    y = (DATA.x * DATA.coef[:, None]).sum(-1) + 0.1 * np.random.default_rng(7).normal(size=(M, N))
    fit = fit_em(dataclasses.replace(DATA, y=y, traits=DATA.coef[:, :1]))
    assert fit.status == cj.Status.UNBOUNDED and np.isfinite(fit.membership_coef).all()
    assert_allclose(fit.centers, CENTERS, atol=0.05)


@pytest.mark.parametrize(
    ("traits", "message"),
    [(np.ones(M + 1), "membership must have shape"), (np.full(M, np.nan), r"membership\[0, 0\]")],
)
def test_wrong_columns_are_refused(traits, message):
    with pytest.raises(ValueError, match=message):
        cj.em(KEY, DATA.rows(), 2, membership=traits)


@slow
def test_mixed_with_membership_reaches_the_maximum():
    data = simulate("gaussian", spread=0.5)
    data = dataclasses.replace(data, y=(data.x * data.coef[:, None]).sum(-1) + 0.1 * data.y)

    def likelihood(p):
        spread = p[6] ** 2 * data.x @ data.x.mT + p[7] ** 2 * np.eye(N)
        densities = [
            [
                stats.multivariate_normal.logpdf(y, x @ center, s)
                for x, y, s in zip(data.x, data.y, spread, strict=True)
            ]
            for center in (p[:2], p[2:4])
        ]
        return mixture(densities, p[4] + p[5] * data.traits[:, 0])

    best, found = maximize(likelihood, [*CENTERS.ravel(), 0, 0, 0.5, 0.3])
    fit = cj.mixed(KEY, data.rows(), 2, covariance="scalar", membership=data.traits)
    assert fit.status == cj.Status.OK and fit.n_parameters == 8
    assert_allclose(fit.log_likelihood, best, atol=1e-5)
    assert_allclose(fit.covariance, found[6] ** 2 * np.eye(D), rtol=1e-3)


@slow
def test_gradients_reach_the_rows_and_the_columns():
    rng = np.random.default_rng(3)
    directions = rng.normal(size=DATA.x.shape), rng.normal(size=DATA.traits.shape)

    @jax.jit
    @jax.value_and_grad
    def loss(step):
        rows, traits = DATA.rows(DATA.x + step * directions[0]), DATA.traits + step * directions[1]
        fit = cj.em(KEY, rows, 2, noise="cluster", membership=traits, n_starts=2)
        return (fit.coef**2).sum() + fit.membership_coef.sum() + fit.cluster_noise_var[0]

    assert_allclose(loss(0.0)[1], (loss(1e-5)[0] - loss(-1e-5)[0]) / 2e-5, rtol=1e-4)
