import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cases
from support.cases import D, M, N
from support.compare import assert_close, lane

import crucjax as cj

pytestmark = pytest.mark.xdist_group("selection")

KEY = jax.random.key(0)
GROUPS = np.repeat(np.arange(M), N)
deal_traced = jax.jit(cj.summarize_folds, static_argnames="n_groups")


@given(counts=st.lists(st.integers(0, N), min_size=M, max_size=M), seed=st.integers(0, 99))
def test_every_row_is_in_one_fold_and_folds_are_even(counts, seed):
    rows = cases.clustered().keep(counts)
    tags = np.tile(2.0 ** np.arange(N), (M, 1))  # their sum tells which rows a fold holds
    folds = cj.summarize_folds(jax.random.key(seed), rows.x, np.sqrt(tags), weights=rows.weights)
    held = np.rint(folds.energy).astype(int)[..., None] >> np.arange(N) & 1
    np.testing.assert_array_equal(held.sum(0), rows.weights)
    np.testing.assert_array_equal(folds.count, held.sum(-1))
    x = np.nan_to_num(rows.x)
    assert_close(folds.gram, np.einsum("fmn,mni,mnj->fmij", held, x, x))
    assert np.ptp(held.sum(2), axis=0).max() <= 1
    assert np.ptp(held.sum((1, 2))) <= 1


def test_keys_deal_differently_and_pass_through_vmap():
    rows, keys = cases.weighted(), jax.random.split(KEY)

    def deal(key):
        return cj.summarize_folds(key, rows.x, rows.y, weights=rows.weights)

    batch = jax.vmap(deal)(keys)
    jax.tree.map(assert_close, lane(batch, 1), deal(keys[1]))
    assert not np.allclose(batch.energy[0], batch.energy[1])


def test_long_rows_in_any_order_stay_with_their_groups():
    rows, order = cases.weighted(), np.random.default_rng(0).permutation(M * N)
    x, y, weights = rows.x.reshape(-1, D)[order], rows.y.ravel()[order], rows.weights.ravel()[order]
    folds = cj.summarize_folds(KEY, x, y, GROUPS[order], weights=weights, n_folds=3)
    assert folds.moment.shape == (3, M, D)
    assert_close(folds.moment.sum(0), np.einsum("mn,mn,mnd->md", rows.weights, rows.y, rows.x))


@pytest.mark.parametrize("index", [-1, M])
def test_a_traced_index_out_of_range_does_not_land_in_another_fold(index):
    rows, groups = cases.clustered(), GROUPS.copy()
    groups[0] = index
    folds = deal_traced(KEY, rows.x.reshape(-1, D), rows.y.ravel(), groups, n_groups=M)
    assert np.isnan(folds.moment).all()


def test_one_fold_is_refused():
    with pytest.raises(ValueError, match="n_folds must be at least 2"):
        cj.summarize_folds(KEY, *cases.clustered()[:2], n_folds=1)
