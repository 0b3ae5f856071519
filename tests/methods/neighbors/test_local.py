import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import M, Rows, T
from support.compare import assert_close, finite_difference, inner, lane, stack

import crucjax as cj

pytestmark = pytest.mark.xdist_group("identities")


def from_estimates(estimates):
    """Groups with `XᵀX = I`, whose own estimates are those given."""
    size = estimates.shape[1]
    return cj.summarize(np.tile(np.eye(size), (len(estimates), 1, 1)), estimates)


def soft_sum(y, bandwidth, rows):
    return cj.soft_local(rows._replace(y=y).stats(), bandwidth).coef.sum()


soft_gradient = jax.jit(jax.grad(soft_sum, (0, 1)))


def test_a_group_is_its_own_first_neighbor_even_among_identical_ones():
    stats = cases.identical_groups().stats()
    assert cj.local(stats, 1).neighbors.tolist() == [[m] for m in range(M)]
    assert cj.local(stats, M).neighbors[:, 0].tolist() == list(range(M))


def test_neighbors_are_listed_nearest_first():
    rows = cases.weighted()
    expected = reference.neighbors(reference.individual(rows), M)
    np.testing.assert_array_equal(cj.local(rows.stats(), M).neighbors, expected)


def test_neighbors_closer_than_float32_can_tell_are_still_in_order():
    estimates = np.zeros((M, cases.D))
    estimates[1:, 0] = 1 + 1e-11 * np.random.default_rng(0).permutation(M - 1)
    found = cj.local(cases.with_estimates(estimates).stats(), M).neighbors[0]
    np.testing.assert_array_equal(found, np.argsort(estimates[:, 0]))


def test_blocks_of_groups_join_without_a_seam():
    """521 is prime, and more than one block of the solver, the search and the kernel."""
    estimates = np.random.default_rng(0).normal(size=(521, 3))
    stats, nearest = from_estimates(estimates), reference.neighbors(estimates, T)
    fit = cj.local(stats, T)
    np.testing.assert_array_equal(fit.neighbors, nearest)
    assert_close(fit.coef, estimates[nearest].mean(1))

    def smoothed(points):
        kernel = np.exp(-(reference.distances(points) ** 2) / (2 * 0.5**2))
        return kernel @ points / kernel.sum(1, keepdims=True)

    def soft(points):
        return cj.soft_local(from_estimates(points), 0.5).coef

    direction = np.random.default_rng(1).normal(size=estimates.shape)
    value, tangent = jax.jvp(soft, (estimates,), (direction,))
    assert_close(value, smoothed(estimates))
    assert_close(tangent, finite_difference(smoothed, estimates, direction), 1e-6)


@pytest.mark.parametrize("bandwidth", [0.0, 1e-200, 1e-3, 1e200, np.inf])
def test_soft_local_has_finite_gradients_at_extreme_bandwidths(bandwidth):
    rows = cases.ragged()
    by_y, by_bandwidth = soft_gradient(rows.y, np.asarray(bandwidth), rows)
    assert np.isfinite(by_y).all()
    assert by_bandwidth == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["local", "curds_whey"])
def test_paths_pass_through_vmap_and_grad(name):
    def loss(rows):
        return (getattr(cj, f"{name}_path")(rows.stats(), T).coef ** 2).sum()

    def expected(rows):
        return sum((getattr(reference, name)(rows, t) ** 2).sum() for t in range(1, T + 1))

    data = [cases.weighted(), cases.ragged()]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(stack(data))
    for i, rows in enumerate(data):
        direction = Rows(np.nan_to_num(rows.x)[::-1], rows.weights, rows.weights)
        slope = finite_difference(expected, rows, direction, 1e-7)
        assert values[i] == pytest.approx(expected(rows))
        assert inner(lane(gradients, i), direction) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("path", [cj.local_path, cj.curds_whey_path])
@pytest.mark.parametrize("size", [0, M + 1])
def test_path_names_a_size_outside_one_to_m(path, size):
    with pytest.raises(ValueError, match=rf"max_neighbors must be .*{M}, but got {size}"):
        path(cases.weighted().stats(), size)


def test_a_traced_size_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"n_neighbors .*static_argnames"):
        jax.jit(cj.local)(cases.weighted().stats(), 3)
