"""The sums that are written out row by row, which only 32 groups or more get."""

import jax
import numpy as np
import pytest
from support import cases
from support.compare import assert_close, finite_difference, inner, lane

import crucjax as cj
from crucjax.core import gram


def expected(x, y, weights):
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    forms = "mn,mni,mnj->mij", "mn,mni,mn->mi", "mn,mn,mn->m"
    sums = (np.einsum(f, weights, *p) for f, p in zip(forms, [(x, x), (x, y), (y, y)], strict=True))
    return cj.Stats(*sums, weights.sum(1))


def ragged(shape):
    rows = cases.clustered(shape=shape).keep(np.arange(shape[0]) % (shape[1] + 1))
    return rows._replace(weights=rows.weights * np.random.default_rng(0).uniform(1, 2, shape[:2]))


@pytest.mark.parametrize("shape", [(40, 1, 1), (40, 3, 4), (33, 13, 3)])
def test_padded_and_long_rows_give_their_sums(shape):
    plain = cases.clustered(shape=shape)
    for rows, weights in (plain, None), (ragged(shape), ragged(shape).weights):
        jax.tree.map(assert_close, cj.summarize(rows.x, rows.y, weights=weights), expected(*rows))
        order = np.random.default_rng(0).permutation(rows.y.size)
        x, y = rows.x.reshape(-1, shape[2])[order], rows.y.ravel()[order]
        shuffled = None if weights is None else weights.ravel()[order]
        long = cj.summarize(x, y, order // shape[1], weights=shuffled)
        jax.tree.map(assert_close, long, expected(*rows))


def test_many_weighted_rows_go_through_in_blocks(monkeypatch):
    monkeypatch.setattr(gram, "BLOCK_NUMBERS", 35 * 7 * 2)
    rows = ragged((151, 7, 2))
    jax.tree.map(assert_close, rows.stats(), expected(*rows))


def test_they_pass_through_vmap_and_grad():
    rng = np.random.default_rng(0)
    point, direction = ((rng.normal(size=(2, 40, 5, 3)), rng.normal(size=(2, 40, 5))) for _ in "ab")

    def loss(stats):
        return (stats.gram[:, 0] ** 2 * stats.moment).sum() + stats.energy.sum()

    both = jax.vmap(jax.value_and_grad(lambda rows: loss(cj.summarize(*rows))))(point)
    for i in range(2):
        value, gradient = lane(both, i)

        def plainly(rows):
            return loss(expected(*rows, np.ones((40, 5))))

        assert value == pytest.approx(plainly(lane(point, i)))
        slope = finite_difference(plainly, lane(point, i), lane(direction, i))
        assert inner(gradient, lane(direction, i)) == pytest.approx(slope)


def test_a_sum_over_groups_does_not_make_xla_store_each_rows_products():
    x, y = (jax.ShapeDtypeStruct(shape, float) for shape in [(4000, 20, 12), (4000, 20)])
    program = jax.jit(lambda x, y: cj.summarize(x, y).gram.sum(0)).lower(x, y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * 4000 * 12 * 12 * 8
