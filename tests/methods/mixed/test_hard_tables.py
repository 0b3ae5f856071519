"""`mixed` where groups lie very far apart, and where one large group is unlike the rest."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from support.compare import assert_close

import crucjax as cj

pytestmark = pytest.mark.xdist_group("hard_tables")
KEY, M = jax.random.key(0), 40
# The direction in which coefficients lie far apart, and the mean of the second feature.
FAR = [([1, 0, 0], 0), ([0, 1, 0], 0), ([0, 1, 0], 3), ([-3, 1, 0], 3), ([1, 1, -1], 3)]


def draw(seed, direction=(0, 0, 0), mean=0, spread=1e6, odd_rows=0, n_clusters=1):
    rng = np.random.default_rng(seed)
    coef = [0, 1, 0.5] + rng.normal(size=(M, 3)) * [2, 0.5, 0]
    coef += spread * np.outer(rng.normal(size=M), direction)
    coef[:, 2] += 20 * (np.arange(M) % n_clusters)
    if odd_rows:
        coef[0] = 6, 3, 0.5
    xs = [rng.normal([1, mean, 0], [0, 1, 1], (n, 3)) for n in [odd_rows or 12] + [12] * (M - 1)]
    rows = [(x, x @ h + 0.5 * rng.normal(size=len(x))) for x, h in zip(xs, coef, strict=True)]
    sums = [(x.T @ x, x.T @ y, y @ y, float(len(y))) for x, y in rows]
    return rows, cj.Stats(*map(np.array, zip(*sums, strict=True)))


def by_qr(rows, center, factor, noise_var):
    """The log-likelihood, and the posterior means and covariances, from the raw rows."""
    total, means, spreads = 0.0, [], []
    for x, y in rows:
        table = np.column_stack([x @ factor, y - x @ center]) / noise_var**0.5
        r = np.linalg.qr(np.vstack([table, np.eye(3, 4)]), mode="r")
        total -= r[3, 3] ** 2 / 2 + np.log(np.abs(np.diag(r)[:3])).sum()
        total -= len(y) / 2 * np.log(2 * np.pi * noise_var)
        root = factor @ np.linalg.inv(r[:3, :3])
        means.append(center + root @ r[:3, 3])
        spreads.append(root @ root.T)
    return total, np.array(means), np.array(spreads)


@pytest.mark.parametrize("n_clusters", [1, 2])
@pytest.mark.parametrize(("direction", "mean"), FAR)
def test_groups_far_apart_are_fitted_like_those_less_so(direction, mean, n_clusters):
    # The search may miss clusters beside so large a spread, so both fits start at the true ones.
    init = None if n_clusters == 1 else np.array([[0, 1, 0.5], [0, 1, 20.5]])
    for seed in range(3):
        far, near = (draw(seed, direction, mean, spread, 0, n_clusters)[1] for spread in (1e6, 1e3))
        fit, expected = (cj.mixed(KEY, stats, n_clusters, init=init) for stats in (far, near))
        assert fit.status == 0 and fit.n_steps < 300
        assert fit.noise_var == pytest.approx(float(expected.noise_var), rel=0.02)
        pulls = [f.coef - cj.individual(s).coef for f, s in ((fit, far), (expected, near))]
        assert_close(*pulls, 0.05)


@pytest.mark.parametrize(("direction", "mean"), FAR)
def test_posteriors_of_groups_far_apart_are_those_of_the_raw_rows(direction, mean):
    rows, stats = draw(0, direction, mean)
    fit = cj.mixed(KEY, stats, 1)
    model = np.asarray(fit.centers[0]), np.asarray(fit._model.factor), float(fit.noise_var)
    _, means, spreads = by_qr(rows, *model)
    np.testing.assert_allclose(fit.coef, means, rtol=0, atol=1e-3)
    np.testing.assert_allclose(cj.new_groups(fit, stats, stats).coef, means, rtol=0, atol=1e-3)
    doubt = cj.uncertainty(fit, stats)
    shares = np.einsum("mii->mi", doubt.covariance) / np.einsum("mii->mi", spreads)
    assert shares.min() > 0.999 and shares[:, :2].max() < 2
    assert (np.diag(fit.covariance) / M <= 1.001 * doubt.center_std_error[0] ** 2).all()
    assert (doubt.center_std_error[0] ** 2 < 1.001 * np.diag(fit.covariance) / M + 0.1).all()


@pytest.mark.parametrize("spread", [1e7, 1e9])
@pytest.mark.parametrize(("direction", "mean"), FAR)
def test_noise_that_the_sums_cannot_hold_is_reported(direction, mean, spread):
    fit = cj.mixed(KEY, draw(0, direction, mean, spread)[1], 1)
    assert fit.status == cj.Status.ILL_CONDITIONED


@pytest.mark.parametrize("n_clusters", [1, 2])
@pytest.mark.parametrize("covariance", ["full", "diagonal", "scalar"])
def test_one_large_odd_group_does_not_stall_the_fit(covariance, n_clusters):
    for seed, size in enumerate([200, 2000, 2000, 2000, 50_000]):
        fit = cj.mixed(KEY, draw(seed, odd_rows=size)[1], n_clusters, covariance=covariance)
        assert fit.status == 0 and fit.n_steps < 100 * n_clusters


def test_the_fit_with_one_large_odd_group_is_the_maximum():
    rows, stats = draw(0, odd_rows=2000)

    def loss(p):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = p[3:9]
        return -by_qr(rows, p[:3], factor, np.exp(p[9]))[0]

    best = minimize(loss, [0, 1, 0.5, 2, 0, 0.5, 0, 0, 0.05, -1.4], options={"gtol": 1e-2})
    assert -1e-6 < cj.mixed(KEY, stats, 1).log_likelihood + best.fun < 0.01
