"""`auto` finds the kind of data that it was given, and says so."""

import jax
import numpy as np
import pytest
from support import cases, dense, reference
from support.cases import K, M, Rows
from support.compare import assert_close

import crucjax as cj

pytestmark = pytest.mark.xdist_group("auto")
KEY = jax.random.key(0)


@pytest.mark.parametrize("n_clusters", [1, 2, 3, 5])
def test_exact_clusters_are_counted_and_fitted_like_the_oracle(n_clusters):
    rows, truth = cases.draw(1, n_clusters=n_clusters, noise=0.05)
    fit = cj.auto(KEY, rows.stats())
    oracle, _ = dense.dummy_regression(rows, labels=np.arange(M) % n_clusters)
    assert fit.n_clusters == n_clusters
    assert len(set(zip(fit.labels.tolist(), np.arange(M) % n_clusters, strict=True))) == n_clusters
    assert np.square(fit.coef - truth).sum() < 1.3 * np.square(oracle - truth).sum()
    assert not np.asarray(fit.centers)[n_clusters:].any()


def test_groups_that_all_differ_are_shrunk_and_not_clustered():
    rows, truth = dense.varying(n_clusters=1, spread=0.5, noise=0.8)
    fit = cj.auto(KEY, rows.stats())
    assert "mixed: 1 cluster" in fit.describe().splitlines()[0]
    assert np.square(fit.coef - truth).sum() < np.square(reference.individual(rows) - truth).sum()


def test_description_lists_the_weights_heaviest_first():
    fit = cj.auto(KEY, cases.clustered(noise=0.2).stats())
    weights, lines = np.asarray(fit.weights), fit.describe().splitlines()
    assert weights.sum() == pytest.approx(1)
    assert (np.diff(weights) <= 1e-6).all()
    assert [float(line.split("%")[0]) for line in lines] == pytest.approx(
        100 * weights[weights > 0], abs=0.06
    )
    assert f"em: {K} clusters" in lines[0]


def test_the_bic_of_an_exact_model_is_that_of_em():
    stats = cases.clustered(noise=0.2).stats()
    assert cj.auto(KEY, stats).bic[0] == pytest.approx(cj.em(KEY, stats, K).bic)


def test_each_features_unit_is_its_own_affair():
    rows, _ = dense.varying(n_clusters=1, spread=0.3)
    units = np.array([1e-4, 1, 30, 1e5, 0.1])
    rescaled = cj.auto(KEY, Rows(rows.x * units, rows.y, rows.weights).stats())
    assert_close(np.asarray(rescaled.coef) * units, cj.auto(KEY, rows.stats()).coef, 1e-6)
