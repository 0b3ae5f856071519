import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import D, M, N, Rows
from support.compare import assert_close, finite_difference, inner
from support.methods import BY_NAME, each_case

import crucjax as cj

pytestmark = pytest.mark.xdist_group("svt")


def uneven_groups():
    rows, sizes = cases.clustered(noise=0.3), np.geomspace(0.03, 30, M)[:, None]
    return Rows(rows.x * sizes[..., None], rows.y * sizes, rows.weights)


def uneven_designs():
    sizes = np.geomspace(0.01, 100, M)[:, None, None]
    return cases.clustered(noise=0.3, design=lambda x: x * sizes)


def uneven_features():
    rows = cases.clustered(noise=0.3)
    return rows._replace(x=rows.x * np.array([1, 100, 0.01, 10, 0.1]))


def correlated_features():
    return cases.clustered(noise=0.3, design=lambda x: 0.05 * x + x[..., :1])


def little_noise():
    return cases.clustered(noise=1e-3)


WELL_SCALED = [cases.weighted, cases.ragged, cases.collinear, little_noise]
BADLY_SCALED = [uneven_groups, uneven_designs, uneven_features, correlated_features]


@each_case(WELL_SCALED + BADLY_SCALED)
@pytest.mark.parametrize("tau", [np.inf, 5.0, 0.1])
def test_agrees_with_cvxpy(case, tau):
    rows = case()
    budget = 1.1 * reference.default_budget(rows)
    fit, expected = cj.svt(rows.stats(), budget, tau=tau), reference.svt(rows, budget, tau)
    assert fit.status == 0, cj.explain(fit)
    assert reference.sse(rows, fit.coef).sum() == pytest.approx(budget, rel=1e-5)
    objectives = [reference.svt_objective(np.asarray(g), tau) for g in (fit.coef, expected)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-5)
    assert_close(fit.coef, expected, 1e-3)


@each_case(WELL_SCALED + BADLY_SCALED)
def test_float32_agrees_with_float64_or_says_so(case):
    rows = case()
    budget = 1.1 * reference.default_budget(rows)
    fit = cj.svt(rows.astype(np.float32).stats(), budget)
    assert fit.status == 0 or case in BADLY_SCALED
    if fit.status == 0:
        assert_close(fit.coef, cj.svt(rows.stats(), budget).coef, 5e-3)


def test_more_features_than_groups():
    rows = cases.clustered(shape=(3, N, 4), n_clusters=2)
    budget = reference.default_budget(rows)
    assert_close(cj.svt(rows.stats()).coef, reference.svt(rows, budget), 1e-3)


@each_case([cases.weighted, cases.ragged, cases.zero_column, cases.collinear])
def test_default_budget_counts_degrees_of_freedom_from_the_rank(case):
    rows = case()
    fit = cj.svt(rows.stats())
    assert fit.status == 0
    assert fit.max_sse == pytest.approx(reference.default_budget(rows))
    assert reference.sse(rows, fit.coef).sum() == pytest.approx(float(fit.max_sse), rel=1e-6)


def test_rank_is_that_of_the_coefficients_and_falls_as_the_budget_grows():
    rows = cases.clustered(noise=0.1)
    least, most = reference.least_sse(rows), np.square(rows.y).sum()
    fits = [cj.svt(rows.stats(), budget) for budget in np.geomspace(1.001 * least, 1.1 * most, 40)]
    ranks = [int(fit.rank) for fit in fits]
    assert ranks == [np.linalg.matrix_rank(fit.coef, tol=1e-9) for fit in fits]
    assert ranks == sorted(ranks, reverse=True)
    assert {D, cases.K, 1, 0} <= set(ranks)
    assert all(fit.status == 0 for fit in fits)


@pytest.mark.parametrize("factor", [1.0, 1.01, 1e30, np.inf])
def test_a_budget_that_zero_meets_gives_zero_and_no_gradient(factor):
    rows, method = cases.clustered(), BY_NAME["svt"]
    settings = {"max_sse": np.asarray(factor * np.square(rows.y).sum()), "tau": np.asarray(np.inf)}
    gradient, fit = method.grad((rows, settings), method.controls())
    assert fit.status == 0
    assert np.abs(fit.coef).max() < 1e-9
    assert factor == 1 or not any(np.any(leaf) for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize("share", [1.0, 0.99, 0.0])
def test_a_budget_at_or_below_the_least_error_gives_the_groups_own_fits(share):
    rows = cases.weighted()
    fit = cj.svt(rows.stats(), share * reference.least_sse(rows))
    assert fit.status == (cj.Status.OK if share == 1 else cj.Status.INFEASIBLE)
    assert_close(fit.coef, reference.individual(rows), 1e-6)


def test_without_degrees_of_freedom_it_asks_for_a_budget():
    rows = cases.two_rows()
    fit = cj.svt(rows.stats())
    assert fit.status == cj.Status.NEEDS_BUDGET
    assert "choose_max_sse" in cj.explain(fit)
    assert reference.sse(rows, fit.coef).sum() < 1e-9


def test_noiseless_short_groups_are_completed_from_the_others():
    rows, truth = cases.draw(0, n_clusters=1, noise=0)
    fit = cj.svt(rows.keep([N] * 15 + [4] * 5).stats())
    assert fit.status == 0
    assert_close(fit.coef, truth, 1e-5)


def default_loss(rows):
    return (cj.svt(rows.stats(), tol=1e-12).coef ** 3).sum()


default_gradient = jax.jit(jax.grad(default_loss))


@each_case([cases.weighted, cases.ragged, uneven_groups, uneven_features, correlated_features])
def test_gradient_passes_through_the_default_budget_at_infinite_tau(case):
    rows, rng = case(), np.random.default_rng(0)
    rows = rows._replace(weights=1.5 * rows.weights)
    direction = Rows(*(np.nan_to_num(part) * rng.normal(size=part.shape) for part in rows))
    expected = finite_difference(default_loss, rows, direction, 1e-6)
    assert inner(default_gradient(rows), direction) == pytest.approx(expected, rel=1e-3)


@each_case(cases.DEGENERATE)
def test_gradient_is_finite_with_the_default_budget(case):
    assert all(np.isfinite(part).all() for part in default_gradient(case()))


def test_tau_of_zero_is_named():
    with pytest.raises(ValueError, match="tau must be above 0"):
        cj.svt(cases.weighted().stats(), tau=0)
