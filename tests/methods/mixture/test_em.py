import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import K, M
from support.compare import assert_close
from support.methods import each_case

import crucjax as cj
from crucjax.methods.mixture import excess_error

pytestmark = pytest.mark.xdist_group("em")

KEY = jax.random.key(0)


@each_case([cases.weighted, cases.ragged, cases.collinear, cases.half_zero_targets])
def test_fit_is_a_fixed_point_of_the_textbook_iteration(case):
    rows = case()
    fit = cj.em(KEY, rows.stats(), K)
    for name, value in reference.em(rows, fit.centers, fit.proportions, fit.noise_var, 20).items():
        assert_close(getattr(fit, name), value, 1e-6, name)
    np.testing.assert_array_equal(fit.labels, np.argmax(fit.responsibilities, axis=1))


def test_from_given_centers_it_ends_where_plain_em_does():
    rows, truth = cases.draw(0, noise=0.9)
    fit = cj.em(KEY, rows.stats(), K, init=truth[:K])
    assert fit.start_objectives.shape == (1,)
    assert_close(fit.coef, reference.em(rows, truth[:K], np.ones(K) / K, 0.81, 200)["coef"], 1e-6)


def test_likelihood_never_falls_with_more_steps():
    stats, start = cases.weighted(noise=2).stats(), np.eye(K, cases.D)
    path = [cj.em(KEY, stats, K, init=start, max_steps=n).log_likelihood for n in range(1, 40)]
    assert np.diff(path).min() > -1e-9
    assert path[-1] > path[0] + 1


def test_a_start_that_is_not_finite_is_reported():
    fit = cj.em(KEY, cases.weighted().stats(), K, init=np.full((K, cases.D), np.nan))
    assert fit.status == cj.Status.NOT_FINITE


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_perfect_fit_has_a_variance_floor_on_the_datas_scale(unit):
    rows = cases.clustered(noise=0)
    fit = cj.em(KEY, rows._replace(y=unit * rows.y).stats(), K)
    assert 0 < fit.noise_var < 1e-12 * unit**2
    assert np.isfinite(fit.log_likelihood)


def test_noise_is_measured_beside_a_signal_a_million_times_its_size():
    rows = cases.clustered(noise=0.01)
    fit = cj.em(KEY, rows._replace(y=rows.y + 1e4 * rows.x[..., 0]).stats(), K)
    residual = reference.sse(rows, reference.partition_fit(rows, np.arange(M) % K)).sum()
    assert fit.noise_var == pytest.approx(residual / rows.y.size, rel=1e-2)


@pytest.mark.exhaustive
def test_scoring_in_float32_changes_no_start_and_is_left_where_it_would(monkeypatch):
    rows = cases.clustered(n_clusters=4, shape=(53, 12, 3), noise=0.7)
    far = np.where(np.arange(53) % 2, 1e4, 0)[:, None] * rows.x[..., 0]
    problems = [rows, rows._replace(y=rows.y + far), rows._replace(x=1e25 * rows.x)]
    plain = [cj.em(KEY, rows.stats(), 4) for rows in problems]
    monkeypatch.setattr(excess_error, "_WIDE", 0)
    monkeypatch.setattr(excess_error, "_LARGE", 0)
    for rows, expected in zip(problems, plain, strict=True):
        # Programs are kept by shape, so an empty group makes a new one.
        stats = jax.tree.map(lambda leaf: np.concatenate([leaf, 0 * leaf[:1]]), rows.stats())
        fit = cj.em(KEY, stats, 4)
        assert fit.status == 0
        np.testing.assert_allclose(fit.start_objectives, expected.start_objectives, atol=1e-3)
        assert_close(fit.centers, expected.centers, 1e-7)

    data = excess_error.pack(stats, ())
    rough, bound = data.rough_excess(fit.centers, fit.noise_var)
    assert 0 < np.abs(rough - data.excess(fit.centers)).max() < bound
