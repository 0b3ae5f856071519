"""`posterior`, against each group's rows×rows covariance written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from support import dense
from support.cases import Rows

import crucjax as cj

M, N, D, K = 5, 4, 3, 2
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(M, N, D)), rng.normal(size=(M, N))
SIZES = np.array([4, 4, 2, 1, 0])  # so most groups are singular
ROWS = Rows(X, Y, (np.arange(N) < SIZES[:, None]) * 1.0)
CENTERS, SHARES, FACTOR = rng.normal(size=(K, D)), np.array([0.3, 0.7]), rng.normal(size=(D, D))
COVARIANCES = {rank: FACTOR[:, :rank] @ FACTOR[:, :rank].T for rank in (0, 1, D)}


@pytest.mark.parametrize("rank", [None, *COVARIANCES])
def test_it_is_the_dense_posterior(rank):
    covariance = COVARIANCES.get(rank)
    fit = cj.posterior(ROWS.stats(), CENTERS, 0.5, proportions=10 * SHARES, covariance=covariance)
    total, shares, means, _ = dense.posterior(ROWS, CENTERS, SHARES, COVARIANCES[rank or 0], 0.5)
    assert fit.status == 0 and abs(fit.log_likelihood[-1]) < 1e-14
    assert fit.log_likelihood.sum() == pytest.approx(total, rel=1e-10)
    np.testing.assert_allclose(fit.responsibilities, shares, atol=1e-10)
    np.testing.assert_allclose(fit.coef, means, atol=1e-10)


@pytest.mark.exhaustive
def test_each_group_may_have_its_own_prior():
    rng = np.random.default_rng(1)
    centers, factors = rng.normal(size=(M, K, D)), rng.normal(size=(M, D, 2))
    shares, noise = rng.dirichlet(np.ones(K), M), rng.uniform(0.1, 2, M)
    covariances = factors @ factors.mT
    fit = cj.posterior(ROWS.stats(), centers, noise, proportions=shares, covariance=covariances)
    for m in range(M):
        rows = Rows(*(part[m : m + 1] for part in ROWS))
        total, _, means, _ = dense.posterior(rows, centers[m], shares[m], covariances[m], noise[m])
        np.testing.assert_allclose(fit.log_likelihood[m], total, atol=1e-10)
        np.testing.assert_allclose(fit.coef[m], means[0], atol=1e-10)


def ours(x, y, centers, noise_var, shares, covariance):
    stats = cj.summarize(x, y)
    fit = cj.posterior(stats, centers, noise_var, proportions=shares, covariance=covariance)
    return jnp.hstack([fit.log_likelihood[:, None], fit.responsibilities, fit.coef])


def written_out(x, y, centers, noise_var, shares, covariance):
    covariance = jnp.zeros((D, D)) if covariance is None else (covariance + covariance.T) / 2

    def group(rows):
        x, y = rows
        marginal, residuals = x @ covariance @ x.T + noise_var * jnp.eye(N), y[None] - centers @ x.T
        density = jax.vmap(lambda r: multivariate_normal.pdf(r, jnp.zeros(N), marginal))(residuals)
        odds = shares / shares.sum() * density
        means = centers + residuals @ jnp.linalg.solve(marginal, x @ covariance)
        return jnp.hstack([jnp.log(odds.sum()), odds / odds.sum(), odds @ means / odds.sum()])

    return jax.lax.map(group, (x, y))


def derivatives(function, order):
    """Along one direction in all arguments at once, the last step in reverse mode."""

    def along(point, direction):
        def scalar(t):
            values = function(*jax.tree.map(lambda a, b: a + t * b, point, direction))
            return (values * np.cos(np.arange(values.size, dtype=t.dtype)).reshape(M, -1)).sum()

        for _ in range(order - 1):
            scalar = jax.jacfwd(scalar)
        return jax.grad(scalar)(jnp.zeros((), point[0].dtype))

    return jax.jit(along)


@pytest.mark.parametrize(
    ("order", "varying", "dtype"),
    [
        (1, True, np.float32),
        pytest.param(3, False, np.float64, marks=pytest.mark.exhaustive),
        pytest.param(3, True, np.float64, marks=pytest.mark.exhaustive),
    ],
)
def test_derivatives_hold_where_ranks_change_and_shares_are_zero(order, varying, dtype):
    found, wanted = derivatives(ours, order), derivatives(written_out, order)
    rng = np.random.default_rng(2)
    for covariance in COVARIANCES.values() if varying else [None]:
        for shares in SHARES, np.array([0.0, 1.0]):
            point = X * ROWS.weights[..., None], Y, CENTERS, np.array(2.0), shares, covariance
            pair = point, jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), point)
            result = found(*jax.tree.map(lambda leaf: leaf.astype(dtype), pair))
            assert result.dtype == dtype
            np.testing.assert_allclose(result, wanted(*pair), 1e-3 if dtype == np.float32 else 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("scale", [None, 1e-6, 1e6])
def test_float32_keeps_its_digits_beside_a_large_signal_or_variance(scale, x64_off):
    rng = np.random.default_rng(3)
    x, centers = rng.normal(size=(M, 20, D)), 300 + 0.1 * CENTERS
    rows = Rows(x, x @ centers[0] + rng.normal(size=(M, 20)), np.ones((M, 20)))
    covariance = scale and scale * COVARIANCES[D]
    stats = cj.summarize(rows.x, rows.y)
    fit = cj.posterior(stats, centers, 1.0, proportions=SHARES, covariance=covariance)
    _, shares, means, _ = dense.posterior(rows, centers, SHARES, (scale or 0) * COVARIANCES[D], 1)
    np.testing.assert_allclose(fit.responsibilities, shares, atol=2e-3)
    np.testing.assert_allclose(fit.coef, means, atol=2e-3)


BAD = [
    ({"noise_var": 0.0}, "noise_var must be above 0"),
    ({"proportions": np.array([-0.1, 1.1])}, "proportions must be at least 0"),
    ({"proportions": np.zeros(K)}, "not all 0"),
    ({"covariance": np.tril(np.ones((D, D)))}, "symmetric"),
    ({"covariance": np.diag([1.0, -0.1, 1.0])}, "semi-definite"),
    ({"covariance": 2 - np.eye(D)}, "semi-definite"),
    ({"centers": np.full((K, D), np.nan)}, "centers must be finite"),
]
GOOD = {"centers": CENTERS, "noise_var": 1.0, "proportions": SHARES, "covariance": np.eye(D)}
COMPILED = jax.jit(cj.posterior)


@pytest.mark.parametrize(("bad", "words"), BAD)
def test_a_bad_value_is_named_and_under_jit_is_reported(bad, words):
    with pytest.raises(ValueError, match=words):
        cj.posterior(ROWS.stats(), **GOOD | bad)
    assert COMPILED(ROWS.stats(), **GOOD | bad).status == cj.Status.NOT_FINITE


@pytest.mark.parametrize("name", GOOD)
def test_a_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        cj.posterior(ROWS.stats(), **GOOD | {name: np.ones(7)})
