"""The test for another cluster: its draws against draws of rows, its level, and its power."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support.families import D, M, N, simulate

import crucjax as cj
from crucjax.inference import likelihood_ratio as module
from crucjax.inference.redraw import redraw

KEY = jax.random.key(0)
slow = pytest.mark.exhaustive


def one_cluster(seed):
    """With groups of no row and of one, and one whose second column is 0."""
    rng = np.random.default_rng(seed)
    x, weights = simulate("gaussian").x.copy(), np.ones((M, N))
    x[2, :, 1], weights[0], weights[1, 1:] = 0, 0, 0
    return cj.summarize(x, x @ [3.0, -1.0] + 2 * rng.normal(size=(M, N)), weights=weights)


def many_draws(fit, data, columns=None):
    draw = jax.vmap(lambda key: redraw(key, fit, data, columns))
    return jax.device_get(jax.jit(draw)(jax.random.split(KEY, 4000)))


def test_a_real_cluster_is_found_and_the_statistic_is_that_of_the_fits():
    data = simulate("gaussian").rows()
    test = cj.likelihood_ratio(KEY, data, 2, n_draws=19)
    assert test.status == cj.Status.OK and test.p_value == 1 / 20 and test.draws.shape == (19,)
    gain = cj.em(KEY, data, 2).log_likelihood - cj.em(KEY, data, 1).log_likelihood
    assert_allclose(test.statistic, 2 * gain, atol=1e-3)


def test_under_one_cluster_the_p_value_is_uniform():
    tests = [
        cj.likelihood_ratio(jax.random.key(n), one_cluster(n), 2, n_draws=19) for n in range(100)
    ]
    assert all(test.status == cj.Status.OK for test in tests)
    p_values = np.array([test.p_value for test in tests])
    for level in 0.05, 0.2:
        assert stats.binomtest(int((p_values < level + 0.01).sum()), 100, level).pvalue > 0.01
    drawn = np.concatenate([test.draws for test in tests])
    assert stats.ks_2samp([test.statistic for test in tests], drawn).pvalue > 0.01


def test_data_that_is_not_finite_gives_no_p_value():
    data = one_cluster(0)
    broken = cj.Stats(data.gram, data.moment.at[5].set(np.nan), data.energy, data.count)
    test = cj.likelihood_ratio(KEY, broken, 2, n_draws=19)
    assert test.status == cj.Status.NOT_FINITE and np.isnan(test.p_value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 1}, "n_clusters must be from 2"),
        ({"n_draws": 0}, "n_draws must be at least 1"),
        ({"method": "kmeans"}, "method must be one of em, mixed"),
        ({"covariance": "full"}, 'covariance is for method="mixed"'),
        ({"noise": "group"}, "noise must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cj.likelihood_ratio(KEY, one_cluster(0), **{"n_clusters": 2} | options)


@slow
@pytest.mark.parametrize(
    ("family", "given", "message"),
    [
        ("binomial", {"trials": np.full((M, N), 3.5)}, "trials 3.5 and weight 1"),
        ("poisson", {"weights": np.full((M, N), 0.5)}, "y 1 and weight 0.5"),
    ],
)
def test_rows_that_could_not_be_drawn_are_refused(family, given, message):
    rows = cj.observe(np.ones((M, N, D)), np.ones((M, N)), family=family, **given)
    with pytest.raises(ValueError, match=message):
        cj.likelihood_ratio(KEY, rows, 2)


@slow
def test_blocks_and_jit_change_nothing(monkeypatch):
    whole = cj.likelihood_ratio(KEY, one_cluster(0), 2, n_draws=19)
    monkeypatch.setattr(module, "_AT_ONCE", 3000)
    parts = jax.jit(lambda data: cj.likelihood_ratio(KEY, data, 2, n_draws=19))(one_cluster(0))
    assert_allclose(parts.draws, whole.draws, atol=1e-4)
    assert parts.p_value == whole.p_value


@slow
def test_drawn_sums_are_those_of_drawn_rows():
    data = one_cluster(0)
    fit = cj.em(KEY, data, 1)
    drawn, variance = many_draws(fit, data), float(fit.noise_var)
    assert not drawn.moment[:, 0].any() and not drawn.energy[:, 0].any()
    assert not drawn.moment[:, 2, 1].any()
    for group in 1, 2, 3:
        gram, count, center = jax.device_get((data.gram[group], data.count[group], fit.centers[0]))
        noise, rank = drawn.moment[:, group] - gram @ center, np.linalg.matrix_rank(gram)
        assert_allclose(noise.T @ noise / 4000, variance * gram, atol=0.06 * variance * gram.max())
        moment = drawn.moment[:, group]
        rss = drawn.energy[:, group] - (moment @ np.linalg.pinv(gram, 1e-10) * moment).sum(1)
        if count == rank:
            assert_allclose(rss, 0, atol=1e-9)
        else:
            assert stats.kstest(rss / variance, stats.chi2(count - rank).cdf).pvalue > 0.001


@slow
@pytest.mark.parametrize(("family", "weight"), [("binomial", 3), ("poisson", 2), ("poisson", 1e6)])
def test_a_weighted_row_is_drawn_as_so_many_rows(family, weight):
    data = simulate(family)
    given = {"trials": data.trials, "offset": data.offset, "weights": np.full((M, N), weight)}
    rows = cj.observe(data.x, data.y, family=family, **given)
    fit = cj.em(KEY, rows, 1)
    linear = data.x @ np.array(fit.centers[0]) + data.offset
    mean = np.exp(linear) if family == "poisson" else data.trials * special.expit(linear)
    variance = mean if family == "poisson" else mean * special.expit(-linear)
    scores = (many_draws(fit, rows)._y - mean) / np.sqrt(variance / weight)
    assert_allclose([scores.mean(), scores.var()], [0, 1], atol=0.01)


@slow
def test_draws_follow_membership_and_each_clusters_noise():
    data = simulate("gaussian")
    fit = cj.em(KEY, data.rows(), 2, membership=data.traits, noise="cluster")
    drawn = many_draws(fit, data.rows(), data.traits)
    shares = special.softmax(np.insert(data.traits, 0, 1, 1) @ np.array(fit.membership_coef).T, 1)
    each = ((data.x @ np.array(fit.centers).T) ** 2 + np.array(fit.cluster_noise_var)[None]).sum(1)
    assert_allclose(drawn.energy.mean(0), (shares * each).sum(1), rtol=0.05)


@slow
def test_mixed_does_not_take_members_that_vary_for_clusters():
    rng, x = np.random.default_rng(0), simulate("gaussian").x
    y = (x * rng.normal(size=(M, 1, D))).sum(-1) + rng.normal(size=(M, N))
    data = cj.summarize(x, y)
    assert cj.likelihood_ratio(KEY, data, 2, n_draws=19).p_value == 1 / 20
    test = cj.likelihood_ratio(KEY, data, 2, n_draws=19, method="mixed")
    assert test.status == cj.Status.OK and test.p_value > 1 / 20


@slow
def test_counts_have_two_clusters_and_not_three():
    rows = simulate("poisson").rows()
    test = cj.likelihood_ratio(KEY, rows, 3, n_draws=19)
    assert test.status == cj.Status.OK and test.p_value > 0.1 and test.draws.max() > 1
