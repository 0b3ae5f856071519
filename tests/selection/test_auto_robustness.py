"""`auto` on ordinary data that goes wrong in one way: 40 groups, an intercept and two slopes."""

import jax
import numpy as np
import pytest
from scipy.stats import norm
from support.compare import assert_close

import crucjax as cj

pytestmark = pytest.mark.xdist_group("auto_robustness")
KEY, M = jax.random.key(0), 40


class Data:
    """Group 0 has `extra` more rows than the others."""

    def __init__(self, seed, n_rows=12, extra=0):
        self.rng = rng = np.random.default_rng(seed)
        self.groups = np.append(np.repeat(np.arange(M), n_rows), np.zeros(extra, int))
        self.x = rng.normal(size=(len(self.groups), 3))
        self.x[:, 0] = 1
        self.coef = [0, 1, 0.5] + rng.normal(size=(M, 3)) * [2, 0.5, 0]
        self.noise, self.draws = np.full(M, 0.5), rng.normal(size=len(self.groups))

    @property
    def mean(self):
        return (self.x * self.coef[self.groups]).sum(1)

    @property
    def y(self):
        return self.mean + self.noise[self.groups] * self.draws

    def fit(self, x=None, y=None):
        rows = np.column_stack([self.x if x is None else x, self.y if y is None else y])
        sums = np.zeros((M, 4, 4))
        np.add.at(sums, self.groups, rows[:, :, None] * rows[:, None])
        stats = cj.Stats(sums[:, :3, :3], sums[:, :3, 3], sums[:, 3, 3], sums[:, 0, 0])
        fit = cj.auto(KEY, stats, tol=1e-6)
        assert fit.status == 0, cj.explain(fit)
        return cj.uncertainty(fit, stats)

    def errors(self, known):
        return (self.x * np.asarray(known.coef)[self.groups]).sum(1) - self.mean

    def error_of_others(self, known):
        return np.sqrt(np.mean(self.errors(known)[self.groups > 0] ** 2))

    def coverage(self, known):
        """The chance that each row's 90% interval holds a fresh draw of its target."""
        covariance, noise_var = (
            np.asarray(a)[self.groups] for a in (known.covariance, known.noise_var)
        )
        half = norm.ppf(0.95) * np.sqrt(
            np.einsum("ni,nij,nj->n", self.x, covariance, self.x) + noise_var
        )
        errors, noise = self.errors(known), self.noise[self.groups]
        return norm.cdf((errors + half) / noise) - norm.cdf((errors - half) / noise)


@pytest.mark.parametrize("direction", [[1, 0, 0], [0, 1, 0], [0.6, -0.8, 0.2]])
def test_groups_a_million_apart_are_fitted_as_well_as_alone(direction):
    data = Data(0)
    data.coef += 1e6 * np.outer(data.rng.normal(size=M), direction)
    assert data.error_of_others(data.fit()) < 0.5 * np.sqrt(3 / 12)


@pytest.mark.parametrize("n_rows", [3, 12])
@pytest.mark.parametrize("value", [999, 1e9])
def test_one_wild_target_leaves_the_other_groups_alone(n_rows, value):
    data = Data(1, n_rows)
    y = data.y
    y[1] = value
    clean, known = data.fit(), data.fit(y=y)
    assert data.error_of_others(known) < 1.1 * data.error_of_others(clean)
    assert np.median(known.noise_var / clean.noise_var) < (1.2 if n_rows == 12 else 2)


def test_one_wild_feature_value_leaves_the_other_groups_alone():
    data = Data(2)
    x = data.x.copy()
    x[1, 1] = 999999999
    assert data.error_of_others(data.fit(x)) < 1.1 * data.error_of_others(data.fit())


@pytest.mark.parametrize("noise", [0.001, 0.1, 5])
def test_one_large_group_and_the_others_each_get_their_own_noise(noise):
    large, others = [], []
    for seed in range(8):
        data = Data(seed, extra=5000)
        data.noise[0] = noise
        covered = data.coverage(data.fit())
        large.append(covered[data.groups == 0].mean())
        others.append(covered[data.groups > 0].mean())
    assert 0.87 < np.mean(large) < 0.93
    assert 0.87 < np.mean(others) < 0.93


def test_one_large_group_unlike_the_rest_does_not_move_them():
    data = Data(3, extra=20_000)
    data.coef[0] = [60, 30, -5]
    known = data.fit()
    assert_close(known.coef[0], data.coef[0], 1e-3)
    assert data.error_of_others(known) < 0.5 * np.sqrt(3 / 12)


def test_groups_whose_targets_are_all_zero_do_not_pass_for_noiseless():
    data = Data(4, n_rows=60)
    known = data.fit(y=np.where(data.groups < 5, 0, data.y))
    assert np.median(known.noise_var[5:]) == pytest.approx(0.25, rel=0.1)
    assert np.min(known.noise_var) > 0.05


def test_context_tells_the_level_of_a_short_group():
    """Each group's level is three times the mean of its first feature."""
    data = Data(5, n_rows=3)
    means = data.rng.normal(size=M)
    data.x[:, 1] = means[data.groups] + 0.1 * data.x[:, 1]
    data.coef[:, 0], data.coef[:, 1] = 3 * means, -3
    data.noise[:] = 0.05
    assert np.median(data.fit().coef[:, 1]) == pytest.approx(-3, abs=0.3)


def test_a_column_of_zeros_is_not_identified():
    data = Data(6)
    interval = data.fit(data.x * [1, 1, 0]).coef_interval()
    assert np.isinf(interval.upper).all(0).tolist() == [False, False, True]
