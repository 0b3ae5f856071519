"""What `em` and `kmeans` have in common: the search, the labels and the hard cases."""

import functools

import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import D, K, M
from support.compare import assert_close, lane
from support.methods import each_case, each_method

import crucjax as cj

pytestmark = each_method(lambda method: method.name in ("em", "kmeans"))

KEYS = jax.random.split(jax.random.key(0), 20)


@functools.partial(jax.jit, static_argnums=(0, 2))
def over_keys(name, stats, n_clusters):
    return jax.vmap(lambda key: getattr(cj, name)(key, stats, n_clusters))(KEYS)


def same_partition(first, second):
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first[:, None] == first[None], second[:, None] == second[None])


def cost(fit):
    """What the method minimizes, at the end and after each start."""
    if isinstance(fit, cj.KMeansFit):
        return np.asarray(fit.sse), np.asarray(fit.start_objectives)
    return -np.asarray(fit.log_likelihood), -np.asarray(fit.start_objectives)


@pytest.mark.parametrize("noise", [0.0, 1e-9, 1e-4, 0.2])
def test_true_clusters_are_found(method, noise):
    rows, labels = cases.clustered(noise=noise), np.arange(M) % K
    fit = method(rows)
    assert fit.status == 0
    assert same_partition(fit.labels, labels)
    assert_close(fit.coef, reference.partition_fit(rows, labels), 1e-7)


def test_slopes_of_plus_and_minus_two_come_in_one_order_for_every_key(method):
    rows, slopes = cases.clustered(), np.where(np.arange(M) % 2, 2.0, -2.0)
    rows = rows._replace(y=rows.x[..., 0] * slopes[:, None] + 0.1 * rows.y)
    fits = over_keys(method.name, rows.stats(), 2)
    np.testing.assert_allclose(fits.centers[..., 0], [[-2, 2]] * len(KEYS), atol=0.1)
    assert (np.asarray(fits.labels) == np.arange(M) % 2).all()


def test_order_holds_when_the_first_coefficients_tie(method):
    estimates = np.zeros((M, D))
    estimates[:, 0], estimates[:, 1] = 0.1, np.where(np.arange(M) % 2, 2.0, -2.0)
    fits = over_keys(method.name, cases.with_estimates(estimates).stats(), 2)
    assert (np.asarray(fits.labels) == np.arange(M) % 2).all()


def test_targets_of_exactly_zero_form_a_cluster(method):
    fits = over_keys(method.name, cases.half_zero_targets().stats(), 2)
    assert np.isfinite(cost(fits)[0]).all()
    assert all(same_partition(labels, np.arange(M) % 2) for labels in fits.labels)
    assert np.abs(fits.coef[:, ::2]).max() < 1e-2


@pytest.mark.exhaustive
@pytest.mark.parametrize("n_clusters", [2, 5])
def test_two_rows_a_group_give_a_finite_fit_no_worse_than_any_start(method, n_clusters):
    fits = over_keys(method.name, cases.two_rows().stats(), n_clusters)
    final, starts = cost(fits)
    assert starts.shape == (len(KEYS), 8)
    assert np.isfinite(fits.coef).all() and np.isfinite(final).all()
    assert (final <= np.nanmin(starts, axis=1) + 1e-5).all()
    assert (fits.status <= cj.Status.EMPTY_CLUSTER).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_clusters_that_the_data_lacks_are_used_or_reported(method, noise):
    rows, truth = cases.draw(0, n_clusters=2, noise=noise)
    fits = over_keys(method.name, rows.stats(), 5)
    assert fits.centers.shape == (len(KEYS), 5, D)
    for fit in (lane(fits, i) for i in range(len(KEYS))):
        assert fit.status == (0 if len(set(fit.labels)) == 5 else cj.Status.EMPTY_CLUSTER)
        assert_close(fit.coef, truth, 1e-9 + 3 * noise)


@each_case([cases.identical_groups, cases.all_zero_targets, cases.noiseless_pair])
def test_more_clusters_than_distinct_groups_is_reported(method, case):
    fit = method(case())
    assert fit.status == cj.Status.EMPTY_CLUSTER
    assert "n_clusters" in cj.explain(fit)
    assert_close(fit.coef, reference.individual(case()), 1e-7)


def test_thousands_of_rows_a_group_do_not_underflow(method):
    rows = cases.clustered(n_clusters=2, shape=(M, 1000, D), noise=1).keep([1000] * 6 + [0] * 14)
    fit = lane(over_keys(method.name, rows.stats(), 2), 0)
    assert fit.status == 0
    assert np.isfinite(cost(fit)[0])
    assert_close(fit.coef[:6], reference.partition_fit(rows, np.arange(M) % 2)[:6])


def test_an_empty_group_takes_the_label_of_the_largest_cluster(method):
    labels = np.asarray(method(cases.clustered(noise=0.1).keep([12] * 10 + [0] * 10)).labels)
    assert (labels[10:] == labels[0]).all()


@pytest.mark.parametrize(
    ("dtype", "common", "trusted"),
    [
        (np.float64, 1e3, True),
        (np.float64, 1e6, True),
        (np.float64, 1e9, False),
        (np.float32, 1e2, True),
        (np.float32, 1e4, False),
    ],
)
def test_a_large_common_signal_does_not_steer_the_labels(method, dtype, common, trusted):
    """Where `yᵀy` has rounded the noise away, the fit may say so instead."""
    rows = cases.clustered(noise=0.05)
    fit = method(rows._replace(y=rows.y + common * rows.x.sum(-1)).astype(dtype))
    assert fit.status == 0 or (not trusted and fit.status == cj.Status.ILL_CONDITIONED)
    assert fit.status != 0 or same_partition(fit.labels, np.arange(M) % K)


def test_each_feature_may_have_its_own_unit(method):
    rows, units = cases.weighted(), 10.0 ** np.array([-6, -3, 0, 3, 6])
    fit = method(rows._replace(x=rows.x * units))
    assert fit.status == 0
    assert_close(np.asarray(fit.coef) * units, method(rows).coef, 1e-6)


@pytest.mark.exhaustive
def test_wrong_optima_are_rare_and_the_plain_variant_shows_what_is_gained(method):
    """A run is wrong if it ends over 2 nats below the fit started from the true centers."""
    shape, n_clusters, n_runs = (100, 70, 6), 5, 40
    drawn = [cases.draw(i, n_clusters=n_clusters, shape=shape, noise=0.3) for i in range(n_runs)]

    def nats(**options):
        fits = (
            getattr(cj, method.name)(
                jax.random.key(seed),
                rows.stats(),
                n_clusters,
                **(options or {"init": coef[:n_clusters]}),
            )
            for seed, (rows, coef) in enumerate(drawn)
        )
        costs = np.array([cost(fit)[0] for fit in fits])
        return costs if method.name == "em" else 100 * 70 / 2 * np.log(costs)

    from_truth = nats()
    assert (nats(n_starts=8) > from_truth + 2).sum() == 0
    assert (nats(n_starts=1, refine=False, seeding="random") > from_truth + 2).sum() >= 5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": 0}, TypeError, r"key must be one random key.*int"),
        ({"key": KEYS}, TypeError, r"key must be one random key.*\(20,\)"),
        ({"n_clusters": 2.0}, TypeError, "n_clusters must be an integer"),
        ({"n_starts": 0}, ValueError, "n_starts must be at least 1"),
        ({"init": np.zeros((K + 1, D))}, ValueError, rf"init must have shape \({K}, {D}\)"),
        ({"seeding": "best"}, ValueError, "seeding must be one of greedy, random"),
        ({"tol": -1.0}, ValueError, "tol must be"),
        ({"max_steps": 0}, ValueError, "max_steps must be at least 1"),
    ],
)
def test_bad_arguments_are_named(method, options, error, message):
    arguments = {"key": KEYS[0], "stats": cases.weighted().stats(), "n_clusters": K}
    with pytest.raises(error, match=message):
        getattr(cj, method.name)(**arguments | options)
