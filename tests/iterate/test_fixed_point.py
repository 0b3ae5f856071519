"""The loop and its implicit derivative, on linear maps whose fixed points are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.compare import assert_close

import crucjax as cj
from crucjax.iterate import squarem
from crucjax.iterate.fixed_point import begin, fixed_point, iterate, stopping

pytestmark = pytest.mark.xdist_group("core")

SIZE = 30
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
OFFSET = np.linspace(1, 2, SIZE)


def with_eigenvalues(values):
    return ROTATION * values @ ROTATION.T


def update(params, state):
    return params[0] @ state + params[1]


@jax.jit
def derivatives(matrix, converged):
    """Of the sum of the fixed point by the offset, forward along ones and in reverse."""

    def total(offset):
        stop = stopping(None, 2000, np.float64)
        return fixed_point(update, (matrix, offset), jnp.zeros(SIZE), converged, stop).sum()

    return jax.jvp(total, (OFFSET,), (np.ones(SIZE),))[1], jax.grad(total)(OFFSET)


def test_each_lane_stops_for_its_own_reason():
    stop = stopping(1e-3, 20, np.float64)

    def run(rate):
        done = iterate(lambda z: (z * rate, z * rate), begin(jnp.float64(1), np.float64), stop)
        return done.n_steps, done.status(stop)

    n_steps, statuses = jax.vmap(run)(np.array([0.5, np.nan, 1.0]))
    assert n_steps.tolist() == [10, 1, 20]
    assert statuses.tolist() == [cj.Status.OK, cj.Status.NOT_FINITE, cj.Status.NOT_CONVERGED]


@pytest.mark.parametrize("slowest", [0.5, 0.99, 0.9999])
def test_derivative_is_that_of_the_linear_system(slowest):
    matrix = with_eigenvalues(np.linspace(0, slowest, SIZE))
    expected = np.linalg.solve(np.eye(SIZE) - matrix.T, np.ones(SIZE))
    forward, reverse = derivatives(matrix, True)
    assert_close(reverse, expected, 1e-6)
    assert forward == pytest.approx(expected.sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("slowest", "converged"), [(0.5, False), (1.0, True)], ids=["fit", "backward solve"]
)
def test_derivative_is_nan_if_either_did_not_converge(slowest, converged):
    forward, reverse = derivatives(with_eigenvalues(np.linspace(0, slowest, SIZE)), converged)
    assert np.isnan(forward)
    assert np.isnan(reverse).all()


def test_squarem_settles_an_iteration_that_swings_to_and_fro():
    def step(state):
        following = -1.5 * jnp.tanh(state)  # plain steps end in a cycle at about ±1.29
        point = squarem.Point(following, (state**2).sum(), jnp.zeros(()), jnp.int32(0))
        return point, jnp.abs(following - state).max()

    stop = stopping(1e-9, 200, jnp.float64)
    run = squarem.descend(step, squarem.unscored(jnp.ones(1)), stop)
    assert run.status(stop) == 0
    assert abs(run.state.state[0]) < 1e-8


@pytest.mark.parametrize(("rival", "gives_up"), [(-1e4, True), (0.5, False), (np.inf, False)])
def test_squarem_gives_up_only_if_the_rival_is_out_of_reach(rival, gives_up):
    def step(state):
        following = jnp.linspace(0.5, 0.99, SIZE) * state
        point = squarem.Point(following, (state**2).sum(), jnp.zeros(()), jnp.int32(0))
        return point, jnp.abs(following - state).max()

    run = squarem.descend(
        step, squarem.unscored(jnp.ones(SIZE)), stopping(1e-9, 2000, jnp.float64), rival
    )
    assert (run.n_steps < 10) == gives_up
    assert (run.state.objective < 1e-10) != gives_up
