"""What `em`, `mixed` and `auto` do only for very many groups, with the limits lowered.

Programs are kept by shape, so each test has a number of groups of its own.
"""

import jax
import numpy as np
import pytest
from support import cases, reference
from support.compare import assert_close, assert_same_fit

import crucjax as cj
from crucjax.jaxutil import batching
from crucjax.methods.mixture import seeding, subsample

KEY = jax.random.key(0)


@pytest.fixture
def in_parts(monkeypatch):
    def lower():
        monkeypatch.setattr(batching, "_HUGE", 500)
        monkeypatch.setattr(batching, "_PART", 400)

    return lower


def with_an_empty_group(stats):
    return jax.tree.map(lambda leaf: np.concatenate([leaf, 0 * leaf[:1]]), stats)


@pytest.mark.exhaustive
def test_mixed_in_parts_has_the_same_fit_and_gradient(in_parts):
    rows, truth = cases.draw(0, n_clusters=2, shape=(101, 6, 3), noise=0.6)
    stats = rows._replace(y=rows.y + np.cos(np.arange(101))[:, None] * rows.x[..., 0] / 2).stats()

    def loss(stats):
        fit = cj.mixed(KEY, stats, 2, covariance="scalar", init=truth[:2])
        return (fit.coef[:101] ** 3).sum(), fit

    gradient, whole = jax.grad(loss, has_aux=True)(stats)
    in_parts()
    longer = with_an_empty_group(stats)
    for fit in (both := jax.grad(loss, has_aux=True)(longer))[1], loss(longer)[1]:
        assert fit.status == 0
        assert fit.log_likelihood == pytest.approx(whole.log_likelihood)
        assert_close(fit.coef[:101], whole.coef, 1e-7)
        assert_close(fit.responsibilities[:101], whole.responsibilities, 1e-7)
    assert_close(both[0].moment[:101], gradient.moment, 1e-6)


@pytest.mark.exhaustive
def test_starts_seeded_in_turn_are_those_seeded_side_by_side(monkeypatch):
    stats = cases.clustered(shape=(31, 6, 3)).stats()
    together = cj.em(KEY, stats, 3, n_starts=5, refine=False)
    monkeypatch.setattr(seeding, "_SCORES_AT_ONCE", 2 * 8 * 32)
    in_turn = cj.em(KEY, with_an_empty_group(stats), 3, n_starts=5, refine=False)
    assert_close(in_turn.start_objectives, together.start_objectives)


def with_a_rare_cluster(n_groups):
    """Two common clusters, one of two groups far from both, and as many groups with no rows."""
    rows, truth = cases.draw(0, n_clusters=2, shape=(n_groups, 8, 3), noise=0.1)
    labels = np.arange(n_groups) % 2
    labels[[10, 11]] = 2
    rows.y[labels == 2] += np.matvec(rows.x, 3 - truth)[labels == 2]
    return rows.keep(np.where(np.arange(n_groups) < n_groups // 2, 8, 0)), labels


@pytest.mark.exhaustive
def test_mixed_searches_a_sample_and_ends_at_the_optimum_of_all_groups(monkeypatch):
    monkeypatch.setattr(subsample, "_SAMPLE", 60)
    rows, labels = with_a_rare_cluster(1200)
    rows.y[:] += np.cos(np.arange(1200))[:, None] * rows.x[..., 0] / 10  # so that Σ is not 0
    fit = cj.mixed(KEY, rows.stats(), 3, covariance="scalar", refine=False)
    centers = reference.partition_fit(rows, labels)[[0, 1, 10]]
    assert fit.status == 0
    assert_same_fit(fit, cj.mixed(KEY, rows.stats(), 3, covariance="scalar", init=centers))
    assert (fit.start_objectives < fit.log_likelihood / 5).all()


@pytest.mark.exhaustive
def test_auto_chooses_on_a_sample_and_fits_all_groups(monkeypatch, in_parts):
    rows, labels = with_a_rare_cluster(1000)
    unsampled = cj.auto(KEY, rows.stats()[:500])
    monkeypatch.setattr(subsample, "_SAMPLE", 60)
    monkeypatch.setattr(subsample, "_FARTHEST", 4)  # or they would be half of the sample
    in_parts()
    fit = cj.auto(KEY, rows.stats())
    assert fit.status == 0 and fit.n_clusters == 3
    assert len(set(zip(fit.labels[:500].tolist(), labels[:500], strict=True))) == 3
    # Groups are weighted and a little shrunk, so within half of one group's own standard error.
    assert np.abs(fit.coef - reference.partition_fit(rows, labels))[:500].max() < 0.1 / 8**0.5 / 2
    # The evidence is that of all the groups, and not that of the sample.
    assert float(fit.bic[0]) == pytest.approx(float(unsampled.bic[0]), rel=0.005)


@pytest.mark.exhaustive
@pytest.mark.parametrize("covariance", ["full", "diagonal", "scalar"])
def test_variances_near_zero_take_few_steps_however_many_groups_there_are(covariance):
    stats = cases.clustered(n_clusters=1, shape=(20_000, 6, 4)).stats()
    fit = cj.mixed(KEY, stats, 1, covariance=covariance)
    assert fit.status == 0 and fit.n_steps < 80
    assert fit.log_likelihood > cj.em(KEY, stats, 1, init=fit.centers).log_likelihood - 1e-6
