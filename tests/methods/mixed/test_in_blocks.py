"""The kernels that `mixed` uses for many groups, with the limits lowered.

Programs are kept by shape, so these tests have a number of groups of their own.
"""

import jax
import numpy as np
import pytest
from support import dense
from support.compare import assert_close
from support.plain import with_plain_kernels

import crucjax as cj
from crucjax.linalg.cholesky import triangular_root
from crucjax.methods.mixed import in_blocks, sqrt_stats

pytestmark = pytest.mark.xdist_group("in_blocks")
KEY, SHAPE = jax.random.key(0), (107, 8, 3)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sqrt_stats, "_FEWEST_GROUPS", 100)
    monkeypatch.setattr(in_blocks, "_BLOCK_NUMBERS", 512)


def ragged(**options):
    rows, coef = dense.varying(n_clusters=2, shape=SHAPE, design=dense.with_intercept, **options)
    return rows.keep(np.minimum(np.arange(SHAPE[0]) % 20, 8)), coef[:2]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("options", "spread", "units"),
    [
        ({}, 0.25, 1),
        ({}, 0.25, [1e-6, 1, 1e6]),
        ({}, [1e4, 0.25, 0.25], 1),
        ({"covariance": "diagonal", "ridge": 1.0}, [0.25, 0, 0.25], 1),
        ({"covariance": "scalar", "noise": "group"}, 0.25, 1),
    ],
)
def test_blocks_take_the_steps_that_whitened_rows_take(monkeypatch, options, spread, units):
    rows, init = ragged(spread=spread, noise=np.linspace(0.1, 0.5, SHAPE[0])[:, None])
    stats, init = rows._replace(x=rows.x * units).stats(), init / units
    fits = [cj.mixed(KEY, stats, 2, init=init, max_steps=n, **options) for n in (2, 2000)]
    monkeypatch.undo()
    longer = jax.tree.map(lambda leaf: np.concatenate([leaf, 0 * leaf[:1]]), stats)
    for fit, n in zip(fits, (2, 2000), strict=True):
        plain = cj.mixed(KEY, longer, 2, init=init, max_steps=n, **options)
        assert fit.status == plain.status
        assert_close(fit.start_objectives, plain.start_objectives, 1e-8)
        assert_close(np.multiply(fit.coef, units), np.multiply(plain.coef[:-1], units), 1e-6)
        assert_close(fit.group_noise_var, plain.group_noise_var[:-1], 1e-6)
    assert fit.status == 0


@pytest.mark.exhaustive
def test_an_accelerators_kernels_give_the_fit_of_the_blocks():
    rows, init = ragged(spread=0.25)

    def fit(stats):
        return cj.mixed(KEY, stats, 2, init=init)

    found = jax.jit(with_plain_kernels(fit))(rows.stats())
    assert found.status == 0
    assert_close(found.coef, fit(rows.stats()).coef, 1e-6)


@pytest.mark.parametrize("n_rows", [6, 2], ids=["regular", "singular"])
def test_the_triangular_root_has_the_products_and_the_rank_of_the_rows(n_rows):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(9, 6, 4)) * [1e-5, 1, 1, 1e5], rng.normal(size=(9, 6, 1))
    x[1], x[2, :, 1], x[3, n_rows:] = 0, 0, 0
    norms = np.where(x.any(1), np.linalg.norm(x, axis=1), 1)
    found = triangular_root(x.mT @ x, x.mT @ y, norms)
    root, x = np.asarray(found.root) / norms[:, None], x / norms[:, None]
    assert_close(root.mT @ root, x.mT @ x)
    assert_close(root.mT @ found.targets, x.mT @ y)
    assert_close(found.sizes, ((np.linalg.pinv(x) @ y) ** 2).sum(1))
    np.testing.assert_array_equal(found.rank, np.linalg.matrix_rank(x))
