import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cases
from support.cases import D, M, N
from support.compare import assert_close, finite_difference, inner, lane, largest_array, stack

import crucjax as cj

pytestmark = pytest.mark.xdist_group("core")

GROUPS = np.repeat(np.arange(M), N)
X, Y = cases.clustered().x.reshape(-1, D), cases.clustered().y.ravel()


def sums(x, y, groups, weights):
    """Row by row."""
    out = cj.Stats(np.zeros((M, D, D)), np.zeros((M, D)), np.zeros(M), np.zeros(M))
    for row, target, group, weight in zip(x, y, groups, weights, strict=True):
        if weight:
            out.gram[group] += weight * np.outer(row, row)
            out.moment[group] += weight * target * row
            out.energy[group] += weight * target**2
            out.count[group] += weight
    return out


def long(x, y, groups, weights):
    return cj.summarize(x, y, groups, n_groups=M, weights=weights)


def test_padded_rows_give_their_weighted_sums_whatever_the_padding_holds():
    rows = cases.ragged()
    rows.x[0], rows.y[0] = np.inf, -np.inf
    expected = sums(rows.x.reshape(-1, D), rows.y.ravel(), GROUPS, rows.weights.ravel())
    jax.tree.map(assert_close, rows.stats(), expected)


def test_rows_count_once_by_default_and_the_last_index_sets_the_groups():
    expected = sums(X, Y, GROUPS, np.ones(M * N))
    jax.tree.map(assert_close, cj.summarize(X.reshape(M, N, D), Y.reshape(M, N)), expected)
    jax.tree.map(assert_close, cj.summarize(X, Y, GROUPS), expected)


@given(
    cuts=st.lists(st.integers(0, M * N), min_size=M - 1, max_size=M - 1), seed=st.integers(0, 99)
)
def test_long_rows_give_their_sums_for_any_sizes_and_order(cuts, seed):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.searchsorted(sorted(cuts), np.arange(M * N), side="right"))
    weights = rng.choice([0, 0.5, 1, 3], M * N)
    x = np.where(weights[:, None] == 0, np.nan, X)
    jax.tree.map(assert_close, long(x, Y, groups, weights), sums(x, Y, groups, weights))


@given(seed=st.integers(0, 999))
def test_merging_two_parts_gives_the_sums_of_all_rows(seed):
    first = np.random.default_rng(seed).integers(0, 2, M * N).astype(float)
    merged = cj.merge(long(X, Y, GROUPS, first), long(X, Y, GROUPS, 1 - first))
    jax.tree.map(assert_close, merged, sums(X, Y, GROUPS, np.ones(M * N)))


def test_long_rows_pass_through_vmap_and_grad():
    rng, rows = np.random.default_rng(0), cases.ragged()
    point = rows.x.reshape(-1, D), rows.y.ravel(), rows.weights.ravel()
    probe = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), sums(X, Y, GROUPS, 0 * Y))
    direction = tuple(np.nan_to_num(part) * rng.normal(size=part.shape) for part in point)

    def loss(point, groups):
        products = jax.tree.map(jnp.vdot, long(*point[:2], groups, point[2]), probe)
        return sum(jax.tree.leaves(products))

    orders = [GROUPS, rng.permutation(GROUPS)]
    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(point, stack(orders))
    for i, groups in enumerate(orders):
        expected = finite_difference(
            lambda p, groups=groups: inner(sums(*p[:2], groups, p[2]), probe), point, direction
        )
        assert inner(lane(gradients, i), direction) == pytest.approx(expected)


@pytest.mark.parametrize("layout", ["padded", "long", "folds"])
def test_no_outer_product_of_each_row_is_held_even_under_grad(layout):
    shape, size = ((100, 1000) if layout == "padded" else (100_000,)), 50

    def loss(x, y, weights, groups):
        given = {} if layout == "padded" else {"groups": groups, "n_groups": 100}
        if layout == "folds":
            stats = cj.summarize_folds(jax.random.key(0), x, y, weights=weights, **given)
        else:
            stats = cj.summarize(x, y, weights=weights, **given)
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(stats))

    rows = jax.ShapeDtypeStruct(shape, float)
    x, groups = jax.ShapeDtypeStruct((*shape, size), float), jax.ShapeDtypeStruct(shape, int)
    program = jax.make_jaxpr(jax.grad(loss, (0, 1, 2)))(x, rows, rows, groups)
    assert largest_array(program.jaxpr) <= 2 * 100_000 * size


@pytest.mark.parametrize(
    ("x_type", "y_type", "expected"),
    [
        (np.float32, np.float32, np.float32),
        (np.float32, np.float64, np.float64),
        (np.float32, np.int64, np.float32),
        (np.float16, np.float16, np.float32),
        (np.int8, np.int8, np.float64),
        (bool, np.uint8, np.float64),
    ],
)
def test_sums_take_the_widest_float_type_and_small_types_do_not_overflow(x_type, y_type, expected):
    stats = cj.summarize(np.ones((1, 999, 1), x_type), np.full((1, 999), 100, y_type))
    assert {leaf.dtype for leaf in jax.tree.leaves(stats)} == {np.dtype(expected)}
    assert stats.energy[0] == 999 * 100**2


def test_large_integers_are_not_cut_to_32_bits(x64_off):
    big = np.array([[3_000_000_000, 2**40]])
    stats = cj.summarize(big[..., None], big, weights=big)
    assert_close(stats.count, big.sum(1), 1e-6)
    assert_close(stats.moment[0], (big.astype(float) ** 3).sum(1), 1e-6)


def test_groups_times_rows_may_pass_32_bits(x64_off):
    groups = np.random.default_rng(0).integers(0, 70_000, 70_000)
    y = np.arange(70_000.0)
    stats = cj.summarize(np.ones((70_000, 1)), y, groups, n_groups=70_000)
    np.testing.assert_array_equal(stats.moment[:, 0], np.bincount(groups, y, 70_000))


def test_an_index_past_32_bits_is_not_wrapped_into_range(x64_off):
    with pytest.raises(ValueError, match=f"row 1 has the group index {2**32}"):
        cj.summarize(X[:2], Y[:2], np.array([0, 2**32]), n_groups=2)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.uint64])
def test_any_integer_type_holds_indices(dtype):
    stats = cj.summarize(X[:3], Y[:3], np.array([127, 0, 127], dtype))
    assert stats.count.tolist() == [1] + [0] * 126 + [2]


def test_no_rows_give_empty_groups():
    stats = cj.summarize(X[:0], Y[:0], GROUPS[:0], n_groups=3)
    assert stats.gram.shape == (3, D, D)
    assert not any(leaf.any() for leaf in jax.tree.leaves(stats))


@pytest.mark.parametrize("index", [-1, M])
def test_an_index_out_of_range_raises_or_under_jit_spoils_the_fit(index):
    groups, weights = GROUPS.copy(), np.ones(M * N)
    groups[7] = index
    with pytest.raises(ValueError, match=f"0 to {M - 1}, but row 7 has the group index {index}"):
        long(X, Y, groups, weights)
    assert cj.individual(jax.jit(long)(X, Y, groups, weights)).status == cj.Status.NOT_FINITE

    weights[7] = 0
    for summarize in long, jax.jit(long):
        jax.tree.map(assert_close, summarize(X, Y, groups, weights), sums(X, Y, groups, weights))


def test_the_index_of_a_padding_row_adds_no_groups():
    assert cj.summarize(X[:3], Y[:3], [0, 1, 2**40], weights=[1, 1, 0]).count.tolist() == [1, 1]


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_a_bad_weight_raises_or_under_jit_spoils_the_fit(weight):
    weights = np.ones(M * N)
    weights[7] = weight
    with pytest.raises(ValueError, match=rf"weights\[7\] is {weight}"):
        long(X, Y, GROUPS, weights)
    assert cj.individual(jax.jit(long)(X, Y, GROUPS, weights)).status == cj.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"groups": None}, ValueError, r"x must have shape.*\(240, 5\).*pass `groups`"),
        ({"x": X.reshape(M, N, D)}, ValueError, r"x must have shape.*\(20, 12, 5\)"),
        ({"x": X[:, :0]}, ValueError, "number of features"),
        ({"x": [[1.0], [1.0, 2.0]]}, ValueError, "x is not a rectangular array"),
        ({"x": X.astype(str)}, TypeError, "x must hold real numbers"),
        ({"x": X + 1j}, TypeError, "x must hold real numbers"),
        ({"x": np.ma.masked_less(X, 0)}, TypeError, "x is a masked array"),
        ({"y": Y[:, None]}, ValueError, r"y must have shape \(240\).*\(240, 1\)"),
        ({"weights": Y[1:]}, ValueError, r"weights must have shape \(240\).*\(239,\)"),
        ({"groups": GROUPS[1:]}, ValueError, r"groups must have shape \(240\).*\(239,\)"),
        ({"groups": GROUPS / 1}, TypeError, "groups must hold integer indices"),
        ({"groups": GROUPS.astype(str)}, TypeError, "groups must hold integer indices"),
        ({"n_groups": 0}, ValueError, "n_groups must be at least 1"),
        ({"n_groups": np.array(2.5)}, TypeError, "n_groups must be an integer"),
        ({"n_groups": np.array([2, 3])}, TypeError, "n_groups must be an integer"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        cj.summarize(**{"x": X, "y": Y, "groups": GROUPS} | arguments)


def test_traced_groups_need_their_number():
    with pytest.raises(ValueError, match="n_groups is needed"):
        jax.jit(cj.summarize)(X, Y, GROUPS)
