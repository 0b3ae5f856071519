"""Empty groups after the last, and columns of zeros, change no step of a clustering's search."""

import jax
import numpy as np
import pytest
from support import cases, dense
from support.cases import D, K, M
from support.compare import assert_close

import crucjax as cj

pytestmark = pytest.mark.exhaustive


def padded(stats):
    def pad(leaf):
        return np.pad(leaf, [(0, 44), *[(0, 2)] * (leaf.ndim - 1)])

    return jax.tree.map(pad, stats)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param(name, options, marks=pytest.mark.xdist_group(name))
        for name, options in [("em", {}), ("kmeans", {}), ("mixed", {"noise": "group"})]
    ],
)
def test_padding_changes_nothing(name, options):
    # One cluster fitted with three has many optima, and a loose fit shows the path that it took.
    for rows in cases.clustered(n_clusters=1), dense.varying()[0], cases.noiseless_pair():
        plain, wider = (
            getattr(cj, name)(jax.random.key(1), stats, K, tol=1e-4, **options)
            for stats in (rows.stats(), padded(rows.stats()))
        )
        assert wider.status == plain.status
        assert_close(wider.coef[:M, :D], plain.coef, 1e-6)
        assert not wider.coef[:, D:].any()
        if plain.status == 0:
            np.testing.assert_array_equal(wider.labels[:M], plain.labels)
            assert_close(wider.start_objectives, plain.start_objectives, 1e-7)
