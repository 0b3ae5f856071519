"""`n_steps`: a given number of steps from `init`, differentiated as they are."""

import functools

import jax
import numpy as np
import pytest
from scipy.special import softmax
from support import cases
from support.cases import D, K, M
from support.compare import assert_close, finite_difference, inner
from support.methods import NEW_X, NEW_Y

import crucjax as cj

KEY = jax.random.key(0)
INIT = cases.draw(0)[1][:K] + np.random.default_rng(3).normal(size=(K, D)) / 5
slow = functools.partial(pytest.param, marks=pytest.mark.exhaustive)


@functools.cache
def gradient(method, **options):
    def loss(point):
        rows, init, ridge = point
        fit = method(KEY, rows.stats(), K, init=init, ridge=ridge, n_steps=3, **options)
        value = ((cj.predict(fit, NEW_X) - NEW_Y) ** 2).mean() + fit.log_likelihood / 100
        return value, fit

    return jax.jit(jax.value_and_grad(loss, has_aux=True))


def test_em_takes_the_textbook_steps_and_keeps_the_order_of_init():
    x, y, _ = rows = cases.clustered(noise=0.9)

    def errors(centers):
        return ((y[..., None] - x @ centers.T) ** 2).sum(1)

    centers, shares, noise_var = INIT, np.full(K, 1 / K), errors(INIT).min(1).sum() / y.size
    for _ in range(3):
        weights = softmax(np.log(shares) - errors(centers) / (2 * noise_var), axis=1)
        grams = np.einsum("mk,mni,mnj->kij", weights, x, x)
        centers = np.linalg.solve(grams, np.einsum("mk,mni,mn->ki", weights, x, y)[..., None])
        centers = centers[..., 0]
        shares, noise_var = weights.mean(0), (weights * errors(centers)).sum() / y.size
    (_, fit), _ = gradient(cj.em)((rows, INIT, 0.0))
    assert (fit.status, fit.n_steps) == (0, 3)
    assert_close(fit.centers, centers)
    assert_close(fit.proportions, shares)
    assert_close(fit.noise_var, noise_var)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (cj.em, {}),
        slow(cj.mixed, {}),
        slow(cj.mixed, {"covariance": "diagonal", "noise": "group", "common": (1,)}),
    ],
)
def test_gradients_are_those_of_the_steps(method, options):
    program, rng = gradient(method, **options), np.random.default_rng(0)
    for rows in cases.weighted(), cases.ragged():
        point = rows, INIT, 0.3
        (_, fit), found = program(point)
        assert fit.status in (cj.Status.OK, cj.Status.EMPTY_CLUSTER)
        assert np.abs(found[1]).max() > 1e-4
        leaves, tree = jax.tree.flatten(point)
        for moved, leaf in enumerate(leaves):
            move = rng.normal(size=np.shape(leaf)) * (leaf != 0)
            direction = tree.unflatten([move if i == moved else 0.0 for i in range(len(leaves))])
            expected = finite_difference(lambda p: program(p)[0][0], point, direction, 1e-6)
            assert inner(jax.tree.leaves(found)[moved], move) == pytest.approx(expected, rel=1e-4)
    for case in cases.DEGENERATE:
        _, found = program((case(), INIT, 0.0))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), case.__name__
    assert program((cases.weighted(), INIT * np.nan, 0.0))[0][1].status == cj.Status.NOT_FINITE


@pytest.mark.exhaustive
@pytest.mark.parametrize("covariance", ["full", "diagonal", "scalar"])
def test_many_steps_of_mixed_reach_its_optimum(covariance):
    rows, coef = cases.draw(0, n_clusters=2, noise=0.3, shape=(3 * M, 12, 2))
    spread = 0.2 * np.random.default_rng(1).normal(size=coef.shape)
    stats = rows._replace(y=rows.y + np.einsum("mnd,md->mn", rows.x, spread)).stats()
    best = cj.mixed(KEY, stats, 2, covariance=covariance, init=coef[:2])
    fit = cj.mixed(KEY, stats, 2, covariance=covariance, init=coef[:2], n_steps=500)
    assert_close(fit.coef, best.coef, 1e-6)
    assert_close(fit.covariance, best.covariance, 1e-6)


@pytest.mark.parametrize("method", [cj.em, cj.mixed])
def test_steps_need_a_start_and_a_count(method):
    stats = cases.weighted().stats()
    with pytest.raises(ValueError, match="n_steps needs init"):
        method(KEY, stats, K, n_steps=3)
    with pytest.raises(ValueError, match="n_steps"):
        method(KEY, stats, K, init=INIT, n_steps=0)
