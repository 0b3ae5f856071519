"""The limits in which one method becomes another, each held to NumPy's answer."""

import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import M
from support.compare import assert_close
from support.methods import each_case

import crucjax as cj

pytestmark = pytest.mark.xdist_group("identities")

KEY = jax.random.key(0)
CASES = [cases.weighted, cases.ragged, cases.collinear]
INDIVIDUAL = {
    "local with one neighbor": lambda stats: cj.local(stats, 1),
    "curds_whey with one neighbor": lambda stats: cj.curds_whey(stats, 1),
    "soft_local with no bandwidth": lambda stats: cj.soft_local(stats, 0.0),
    "soft_local with a tiny bandwidth": lambda stats: cj.soft_local(stats, 1e-200),
}
COLLECTIVE = {
    "local with all neighbors": lambda stats: cj.local(stats, M),
    "curds_whey with all neighbors": lambda stats: cj.curds_whey(stats, M),
    "soft_local with a wide bandwidth": lambda stats: cj.soft_local(stats, 1e6),
    "soft_local with an infinite bandwidth": lambda stats: cj.soft_local(stats, np.inf),
    "em with one cluster": lambda stats: cj.em(KEY, stats, 1),
    "kmeans with one cluster": lambda stats: cj.kmeans(KEY, stats, 1),
}


@pytest.mark.parametrize("limit", [*INDIVIDUAL, *COLLECTIVE])
@each_case(CASES)
def test_limit_is_individual_or_collective(limit, case):
    fit = (INDIVIDUAL | COLLECTIVE)[limit](case().stats())
    expected = reference.individual if limit in INDIVIDUAL else reference.collective
    assert fit.status == 0
    assert_close(fit.coef, expected(case()), 1e-7)


@pytest.mark.exhaustive
def test_kmeans_with_a_cluster_for_each_group_is_individual():
    rows = cases.weighted()
    fit = cj.kmeans(KEY, rows.stats(), M)
    assert fit.status == 0
    assert_close(fit.coef, reference.individual(rows))


@each_case(CASES)
@pytest.mark.parametrize("name", ["local", "curds_whey"])
def test_path_holds_the_fit_of_every_size(name, case):
    rows = case()
    path = getattr(cj, f"{name}_path")(rows.stats(), M)
    assert path.status == 0
    assert_close(path.coef, [getattr(reference, name)(rows, t) for t in range(1, M + 1)], 1e-7)


def test_path_adds_the_ridge_once_at_every_size():
    rows = cases.ragged()
    path = cj.local_path(rows.stats(), M, ridge=2.0)
    assert_close(path.coef, [reference.local(rows, t, 2.0) for t in range(1, M + 1)])


def test_curds_whey_is_local_once_the_estimates_span_all_features():
    stats = cases.weighted().stats()
    restricted, free = cj.curds_whey_path(stats, M).coef, cj.local_path(stats, M).coef
    assert_close(restricted[cases.D - 1 :], free[cases.D - 1 :])
    assert np.abs(restricted[1] - free[1]).max() > 1e-3
