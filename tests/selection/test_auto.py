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


def test_the_weights_follow_bic():
    fit = cj.auto(KEY, cases.weighted().stats())
    weights, bic = (np.asarray(a)[np.asarray(fit.weights) > 0] for a in (fit.weights, fit.bic))
    assert len(weights) > 1
    assert_close(np.log(weights / weights[0]), (bic[0] - bic) / 2, 1e-8)


def test_the_key_changes_nothing():
    stats = cases.weighted().stats()
    assert (cj.auto(jax.random.key(1), stats).coef == cj.auto(KEY, stats).coef).all()


@pytest.mark.exhaustive
def test_a_penalized_block_is_kept_if_it_matters_and_dropped_if_not():
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=(30, 20, 11)), np.append([1, -1, 0.5, 2, 0.7], np.zeros(4))
    slopes = np.array([[1, 2], [-1, 0]])[np.arange(30) % 2]
    y = np.matvec(x[..., :2], slopes) + x[..., 2:] @ shared + 0.3 * rng.normal(size=(30, 20))
    fit = cj.auto(KEY, cj.summarize(x, y), common=[2], penalized=[[3, 4, 5, 6], [7, 8, 9, 10]])
    assert fit.status == 0 and fit.n_clusters == 2
    assert np.ptp(fit.coef[:, 2:], axis=0).max() < 1e-12
    assert np.abs(fit.coef[0, 2:7] - shared[:5]).max() < 0.05
    assert np.abs(fit.coef[0, 7:]).max() < 0.3 / np.sqrt(600) / 2


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"penalized": [1, 2]}, TypeError, "blocks of columns"),
        ({"penalized": [[1, 9]]}, ValueError, "penalized names column 9"),
        ({"penalized": [[1, 2]], "common": [2]}, ValueError, "Column 2 is named twice"),
    ],
)
def test_wrong_blocks_are_named(options, error, words):
    with pytest.raises(error, match=words):
        cj.auto(KEY, cases.clustered().stats(), **options)


@pytest.mark.exhaustive
def test_with_more_features_than_rows_it_finds_the_noise_and_jit_agrees():
    rng = np.random.default_rng(0)
    x, coef = rng.normal(size=(60, 10, 40)), np.tile(0.2 * rng.normal(size=40), (60, 1))
    x[..., 0], coef[:, 0] = 1, rng.normal(size=60)
    stats = cj.summarize(x, np.matvec(x, coef) + 0.5 * rng.normal(size=(60, 10)))
    fit = cj.auto(KEY, stats)
    assert fit.status == 0
    assert np.square(fit.coef - coef).sum(1).mean() < 0.1
    assert np.median(cj.uncertainty(fit, stats).noise_var) == pytest.approx(0.25, rel=0.3)
    assert_close(jax.jit(cj.auto)(KEY, stats).coef, fit.coef, 1e-6)


def test_each_features_unit_is_its_own_affair():
    rows, _ = dense.varying(n_clusters=1, spread=0.3)
    units = np.array([1e-4, 1, 30, 1e5, 0.1])
    rescaled = cj.auto(KEY, Rows(rows.x * units, rows.y, rows.weights).stats())
    assert_close(np.asarray(rescaled.coef) * units, cj.auto(KEY, rows.stats()).coef, 1e-6)
