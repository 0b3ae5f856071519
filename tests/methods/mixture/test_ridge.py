"""A ridge on the centers, against solutions from the raw rows."""

import jax
import numpy as np
import pytest
from support import cases, dense, reference
from support.cases import D, K, M
from support.compare import assert_close

import crucjax as cj

KEY, RIDGE = jax.random.key(0), 7.0


def on(name):
    return pytest.param(name, marks=pytest.mark.xdist_group(name))


def ridge_centers(rows, memberships, common=()):
    """One ridge regression, in which each cluster has its own copy of the columns that vary."""
    shared = np.isin(np.arange(D), common)
    places = np.where(shared, np.arange(D), D * np.arange(K)[:, None] + np.arange(D))
    gram, moment = RIDGE * np.eye(K * D), np.zeros(K * D)
    for (x, y), shares in zip(dense.groups(rows), np.asarray(memberships), strict=True):
        for place, share in zip(places, shares, strict=True):
            gram[np.ix_(place, place)] += share * x.T @ x
            moment[place] += share * x.T @ y
    return np.linalg.solve(gram, moment)[places]


@pytest.mark.xdist_group("em")
def test_one_cluster_is_ridge_regression_on_all_rows():
    rows = cases.collinear()
    for ridge in 1e-3, RIDGE, 1e12:
        fit = cj.em(KEY, rows.stats(), 1, ridge=ridge, init=np.ones((1, D)))
        assert fit.status == 0
        assert_close(fit.coef, reference.collective(rows, ridge=ridge), 1e-8)
    errors = cj.uncertainty(fit, rows.stats()).center_std_error
    assert_close(
        errors**2,
        np.full((1, D), reference.sse(rows, fit.coef).sum() / rows.stats().count.sum() / 1e12),
        1e-6,
    )


@pytest.mark.parametrize("name", [on("em"), on("kmeans")])
@pytest.mark.parametrize("common", [(), pytest.param((1, 3), marks=pytest.mark.exhaustive)])
def test_centers_are_the_ridge_fits_of_their_members(name, common):
    rows = cases.clustered(noise=1.0)
    fit = getattr(cj, name)(KEY, rows.stats(), K, ridge=RIDGE, common=common)
    members = fit.responsibilities if name == "em" else np.eye(K)[fit.labels]
    assert fit.status == 0
    assert_close(fit.centers, ridge_centers(rows, members, common), 1e-7)
    if name == "kmeans":
        assert fit.sse == pytest.approx(reference.sse(rows, fit.coef).sum())
    else:
        found = fit.centers, fit.proportions, np.zeros((D, D)), fit.noise_var
        assert fit.log_likelihood == pytest.approx(dense.posterior(rows, *found)[0])


@pytest.mark.parametrize("name", [on("em"), on("mixed")])
def test_the_penalized_likelihood_of_the_raw_rows_is_level_at_the_fit(name):
    rows, rng = dense.varying()[0], np.random.default_rng(0)
    fit = getattr(cj, name)(KEY, rows.stats(), K, ridge=1.0)
    sigma = np.asarray(getattr(fit, "covariance", np.zeros((D, D))))
    shift, turn = rng.normal(size=(K, D)), rng.normal(size=(D, D))

    def objective(a, b, c):
        centers, noise_var = fit.centers + a * shift, fit.noise_var * (1 + c)
        lean = np.eye(D) + b * turn
        value = dense.posterior(rows, centers, fit.proportions, lean @ sigma @ lean.T, noise_var)[0]
        return value - (centers**2).sum() / (2 * noise_var)

    assert fit.status == 0
    for step in 1e-5 * np.eye(3):
        assert abs(objective(*step) - objective(*-step)) / 2e-5 < 1e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [on("em"), on("kmeans"), on("mixed")])
def test_the_derivative_in_the_ridge_matches_differences(name):
    rows = dense.varying()[0]
    stats = rows.stats()
    start = cj.em(KEY, stats, K).centers

    @jax.jit
    @jax.value_and_grad
    def loss(ridge):
        return (getattr(cj, name)(KEY, stats, K, ridge=ridge, init=start).coef ** 3).sum()

    for ridge in 1e-3, 1.0:
        slope = (loss(ridge + 1e-3)[0] - loss(ridge - 1e-3)[0]) / 2e-3
        assert loss(ridge)[1] == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.exhaustive
def test_clusters_are_found_when_groups_have_as_many_features_as_rows():
    for seed in range(5):
        rows = cases.clustered(seed, shape=(M * 3, 30, 30), noise=0.5)
        labels = np.asarray(cj.em(KEY, rows.stats(), K, ridge=RIDGE).labels)
        assert len(set(labels)) == K and (labels[K:] == labels[:-K]).all()


@pytest.mark.parametrize("name", ["em", "kmeans", "mixed"])
def test_a_negative_ridge_is_refused(name):
    with pytest.raises(ValueError, match="ridge must be finite and at least 0"):
        getattr(cj, name)(KEY, cases.clustered().stats(), K, ridge=-1.0)
