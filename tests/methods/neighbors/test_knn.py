"""Each way of finding neighbors, against a full sort of all the distances."""

import jax
import numpy as np
import pytest
from support import cases
from support.compare import assert_close, finite_difference, inner

import crucjax as cj
from crucjax.linalg.top_k import largest, largest_of_many
from crucjax.methods.neighbors import kdtree
from crucjax.methods.neighbors.knn import nearest

find = jax.jit(nearest, static_argnums=(1, 2))


def by_sorting(points, rows, count):
    finite = np.isfinite(points).all(1)
    points = np.where(finite[:, None], points, 0).astype(float)
    distances = np.where(finite, ((points[rows, None] - points) ** 2).sum(-1), np.inf)
    distances[np.arange(len(rows)), rows] = -1
    return np.argsort(distances, kind="stable")[:, :count]


def scattered(rng, shape):
    return rng.normal(size=shape)


def tight_clusters(rng, shape):
    return rng.normal(size=(3, shape[1]))[rng.integers(3, size=shape[0])] + 1e-5 * scattered(
        rng, shape
    )


def ties_everywhere(rng, shape):
    return rng.integers(-6, 7, size=shape).astype(float)


def copies_and_nan(rng, shape):
    points = scattered(rng, shape)
    points[::3], points[1::40] = 0, np.nan
    return points


def nearly_all_nan(rng, shape):
    return np.where(
        np.arange(shape[0])[:, None] % (shape[0] // 2) == 4, scattered(rng, shape), np.nan
    )


@pytest.mark.parametrize(
    "draw", [scattered, tight_clusters, ties_everywhere, copies_and_nan, nearly_all_nan]
)
@pytest.mark.parametrize(
    ("n_points", "count"),
    [(37, 37), (600, 5), (2100, 5), (2**14, 5)],
    ids=["network", "all pairs", "screen", "tree"],
)
def test_neighbors_are_exact_and_ties_go_to_the_lower_index(draw, n_points, count):
    points, rows = (
        draw(np.random.default_rng(0), (n_points, 3)),
        np.arange(0, n_points, 1 + n_points // 150),
    )
    assert kdtree.is_faster(n_points, 3, count) == (n_points == 2**14)
    np.testing.assert_array_equal(find(points, count, 0)[rows], by_sorting(points, rows, count))


@pytest.mark.parametrize("n_points", [2100, 2**14])
def test_float32_and_vmap(n_points, x64_off):
    sets, rows = (
        scattered(np.random.default_rng(1), (2, n_points, 3)).astype(np.float32),
        np.arange(99),
    )
    for points, found in zip(sets, jax.vmap(lambda p: find(p, 4, 0))(sets), strict=True):
        np.testing.assert_array_equal(found[rows], by_sorting(points, rows, 4))


def test_a_tree_gives_new_points_only_known_neighbors():
    points = scattered(np.random.default_rng(2), (2**14 + 50, 2))
    distances = ((points[50:, None] - points[:50]) ** 2).sum(-1)
    found = np.asarray(find(points, 3, 50))
    np.testing.assert_array_equal(found[:, 0], np.arange(50, len(points)))
    np.testing.assert_array_equal(found[:, 1:], np.argsort(distances)[:, :2])


def test_gradients_pass_around_the_tree():
    rng = np.random.default_rng(3)
    x, (y, direction) = rng.normal(size=(2**14, 6, 2)), rng.normal(size=(2, 2**14, 6))
    loss = jax.jit(lambda y: (cj.local(cj.summarize(x, y), 3).coef ** 2).sum())
    expected = finite_difference(loss, y, direction, 1e-9)
    assert inner(jax.grad(loss)(y), direction) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("path", [cj.local_path, cj.curds_whey_path])
@pytest.mark.parametrize("case", [cases.weighted, cases.ragged, cases.collinear])
def test_the_quick_path_equals_the_one_that_is_differentiated(path, case):
    stats = case().stats()
    plain, _ = jax.jvp(lambda stats: path(stats, cases.M), (stats,), (stats,))
    quick = path(stats, cases.M)
    assert_close(quick.coef, plain.coef, 1e-9)
    assert quick.status == plain.status


@pytest.mark.parametrize("count", [1, 7, 30])
def test_scores_that_only_float64_tells_apart_are_ranked_exactly(count):
    rng = np.random.default_rng(0)
    levels = rng.integers(-3, 3, size=(40, 300)) + 1e-12 * rng.integers(2, size=(40, 300))
    levels[:10], levels[10] = levels[:10].round(), -np.inf
    found = largest(jax.numpy.asarray(levels), count)
    assert (found == np.argsort(-levels, kind="stable")[:, :count]).all()


@pytest.mark.parametrize("length", [16 * 40, 16 * 1024, 16 * 1025], ids=["short", "limit", "long"])
@pytest.mark.parametrize("scale", [1, 1e-5])
def test_no_score_that_the_screen_leaves_out_is_above_its_bound(length, scale):
    rng = np.random.default_rng(0)
    offsets = np.array([-1, 0, 1])[:, None]
    scores = (offsets + scale * rng.normal(size=(3, length))).astype(np.float32)
    scores = np.vstack([scores, 0 * scores[:1]])
    values, places = map(np.asarray, jax.jit(largest_of_many, static_argnums=1)(scores, 12))
    for row, bounds, found in zip(scores, values, places, strict=True):
        assert len(set(found)) == 12
        assert (row[found] <= bounds).all() and np.delete(row, found).max() <= bounds[-1]
        np.testing.assert_allclose(bounds, -np.sort(-row)[:12], rtol=2**-13, atol=1e-38)
