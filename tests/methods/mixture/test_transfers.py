"""`kmeans` ends where no move of one group gains."""

import itertools

import jax
import numpy as np
import pytest
from support import cases, dense
from support.cases import K, M

import crucjax as cj

pytestmark = pytest.mark.xdist_group("kmeans")


def error(rows, labels, common):
    coef = dense.dummy_regression(rows, common=common, labels=labels)[0]
    return sum(
        np.square(y - x @ h).sum() for (x, y), h in zip(dense.groups(rows), coef, strict=True)
    )


@pytest.mark.parametrize("common", [(), (0, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_no_move_of_one_group_lowers_the_error(seed, common):
    rows = cases.clustered(seed, noise=2.0).keep([2 + m % 7 for m in range(M)])
    fit = cj.kmeans(jax.random.key(seed), rows.stats(), K, common=common)
    labels = np.asarray(fit.labels)
    assert fit.status == 0
    assert fit.sse == pytest.approx(error(rows, labels, common))
    for group, cluster in itertools.product(range(M), range(K)):
        moved = np.where(np.arange(M) == group, cluster, labels)
        assert error(rows, moved, common) > fit.sse * (1 - 1e-9)
