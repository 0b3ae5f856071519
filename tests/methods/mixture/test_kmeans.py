import itertools

import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import K, M, N
from support.compare import assert_close, finite_difference
from support.methods import BY_NAME, NEW_X, NEW_Y, each_case

import crucjax as cj

pytestmark = pytest.mark.xdist_group("kmeans")

KEY = jax.random.key(0)


def partition_sse(rows, labels):
    return reference.sse(rows, reference.partition_fit(rows, labels)).sum()


@each_case([cases.weighted, *cases.DEGENERATE])
def test_centers_fit_their_groups_and_groups_have_their_best_center(case):
    rows = case()
    fit = cj.kmeans(KEY, rows.stats(), K)
    errors = reference.errors(rows, fit.centers)
    assert_close(fit.coef, reference.partition_fit(rows, fit.labels), 1e-8)
    np.testing.assert_array_equal(fit.coef, fit.centers[fit.labels])
    np.testing.assert_allclose(reference.sse(rows, fit.coef), errors.min(1), atol=1e-9)
    assert fit.sse == pytest.approx(errors.min(1).sum(), abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_best_of_all_partitions_of_seven_groups(seed):
    rows = cases.weighted(seed, noise=1.5).keep([N] * 7 + [0] * (M - 7))
    seven = cases.Rows(*(part[:7] for part in rows))
    best = min(partition_sse(seven, (0, *rest)) for rest in itertools.product(range(K), repeat=6))
    assert cj.kmeans(KEY, rows.stats(), K).sse == pytest.approx(best)


def test_a_fit_that_did_not_converge_has_the_gradient_of_its_labels():
    method = BY_NAME["kmeans"]
    rows = cases.weighted()
    (gradient, _), fit = method.grad(method.point(rows), method.controls(max_steps=1))
    assert fit.status == cj.Status.NOT_CONVERGED

    def loss(y):
        coef = reference.partition_fit(rows._replace(y=y), fit.labels)
        return np.square(np.einsum("mnd,md->mn", NEW_X, coef) - NEW_Y).mean()

    slope = finite_difference(loss, rows.y, rows.weights)
    assert np.vdot(gradient.y, rows.weights) == pytest.approx(slope, rel=1e-6)
