"""The public pieces, against NumPy on the raw rows and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crucjax as cj
from crucjax import blocks

M, N, D = 6, 2, 3  # so that a group alone is singular
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(M, N, D)), rng.normal(size=(M, N))


def on_rows(groups, weights=None):
    roots = np.sqrt(np.ones(len(groups)) if weights is None else weights)[:, None]
    x, y = X[groups] * roots[..., None], Y[groups] * roots
    return np.linalg.lstsq(x.reshape(-1, D), y.ravel())[0]


def test_the_pieces_make_local_regression():
    stats = cj.summarize(X, Y)
    own = blocks.least_squares(stats)
    points = np.array([on_rows([m]) for m in range(M)])
    np.testing.assert_allclose(own.coef, points)
    np.testing.assert_allclose(own.inverse, np.linalg.pinv(X.mT @ X, 1e-10), atol=1e-9)
    assert own.rank.tolist() == [N] * M and own.status == 0

    neighbors = np.linalg.norm(points[:, None] - points, axis=-1).argsort(1)[:, :3]
    np.testing.assert_array_equal(blocks.nearest(own.coef, 3), neighbors)
    pooled = blocks.least_squares(blocks.pool(stats, neighbors))
    np.testing.assert_allclose(pooled.coef, [on_rows(row) for row in neighbors])


def test_weighted_pools_are_weighted_least_squares():
    weights = np.random.default_rng(1).uniform(size=(M, M))
    fit = blocks.least_squares(blocks.pool_weighted(cj.summarize(X, Y), weights))
    np.testing.assert_allclose(fit.coef, [on_rows(np.arange(M), row) for row in weights])


def test_there_may_be_fewer_pools_than_groups_and_a_wrong_index_is_not_clamped():
    stats, members = cj.summarize(X, Y), np.array([[0, 5], [0, M], [-1, 0]])
    energy = jax.jit(blocks.pool)(stats, members).energy
    np.testing.assert_allclose(energy, [(Y[[0, 5]] ** 2).sum(), np.nan, np.nan])
    with pytest.raises(ValueError, match="from 0 to 5"):
        blocks.pool(stats, members)
    with pytest.raises(TypeError, match="pool_weighted"):
        blocks.pool(stats, np.eye(M))


def roots(a, shift=0, **options):
    """√a and a^¼, the second from the first. `update` closes over a float and an integer."""

    def update(z):
        return {"a": (z["a"] + (a + shift) / z["a"]) / 2, "b": (z["b"] + z["a"] / z["b"]) / 2}

    return blocks.fixed_point(update, {"a": 1.0, "b": 1}, **options)


@pytest.mark.exhaustive
def test_a_fixed_point_has_the_derivatives_of_the_solution_under_any_transformation():
    a = np.array([3.0, 15.0])
    second = jax.grad(jax.grad(jax.jit(lambda a, shift: roots(a, shift).value["b"])))
    found = jax.jit(jax.vmap(second))(a, np.ones(2, np.int32))
    np.testing.assert_allclose(found, -3 / 16 * (a + 1) ** -1.75, rtol=1e-7)


def test_a_loop_that_is_cut_short_says_so_and_has_no_gradient():
    def value(a, max_steps):
        result = roots(a, max_steps=max_steps)
        return result.value["b"], result

    run = jax.jit(jax.grad(value, has_aux=True))
    slope, result = run(16.0, 100)
    assert (slope, result.value["b"], result.status) == pytest.approx((1 / 32, 2, 0))
    slope, result = run(16.0, 2)
    assert np.isnan(slope) and (result.status, result.n_steps) == (cj.Status.NOT_CONVERGED, 2)
    assert run(np.nan, 100)[1].status == cj.Status.NOT_FINITE


def test_small_arrays_count_as_much_as_large_ones_and_zero_is_reached(x64_off):
    result = blocks.fixed_point(lambda z: (1e6, 1e-6 + z[1] / 2, z[2] / 2), (0.0, 0.0, 1.0))
    assert result.status == 0 and result.n_steps < 50
    assert result.value[1] == pytest.approx(2e-6, rel=1e-4)


def test_an_update_that_changes_the_state_is_named():
    with pytest.raises(ValueError, match="keep the state's shapes"):
        blocks.fixed_point(lambda z: jnp.stack([z, z]), 1.0)
    with pytest.raises(TypeError, match="floats only"):
        blocks.fixed_point(lambda z: z + 1, 1)
