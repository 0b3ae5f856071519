"""What every method in the table promises about its derivatives, and about its traced program."""

import functools

import chex
import jax
import numpy as np
import pytest
from support import cases
from support.cases import Rows
from support.compare import (
    assert_close,
    equations,
    finite_difference,
    inner,
    lane,
    largest_array,
    results,
    stack,
)
from support.methods import SLOW, SLOWEST, each_case, each_method

import crucjax as cj
from crucjax.jaxutil.platforms import for_cpu

# Finite differences divide a fit's error by their step, so those fits converge further.
TIGHT = 1e-13


def directions(point, only=None):
    """A random direction for each of x, y, the weights and the settings. Padding stays put."""
    (rows, settings), rng = point, np.random.default_rng(5)
    still_rows, still_settings = jax.tree.map(np.zeros_like, point)
    for name, part in rows._asdict().items():
        if only is None or name in only:
            move = np.where(rows.weights.T == 0, 0, rng.normal(size=part.shape).T).T
            yield name, (still_rows._replace(**{name: move}), still_settings)
    for name, value in settings.items():
        if value > 0:
            yield name, (still_rows, still_settings | {name: value})


def assert_gradient_matches(method, point, only=None):
    gradient, fit = method.grad(point, method.controls())
    assert fit.status in (cj.Status.OK, cj.Status.EMPTY_CLUSTER)
    for name, direction in directions(point, only):
        expected = finite_difference(
            lambda point: method.loss(point, method.controls(tol=TIGHT))[0], point, direction, 1e-6
        )
        assert inner(gradient, direction) == pytest.approx(expected, rel=2e-4, abs=1e-6), name


@each_method(exhaustive=["auto"])
@pytest.mark.parametrize(
    ("case", "ridge"), [(cases.weighted, 0.3), (cases.weighted, 0.0), (cases.ragged, 0.0)]
)
def test_grad_matches_finite_differences(method, case, ridge):
    assert_gradient_matches(method, method.point(case(), ridge))


@each_method(exhaustive=["auto"])
@each_case([cases.collinear, cases.zero_column])
def test_grad_matches_finite_differences_along_moves_that_keep_the_rank(method, case):
    assert_gradient_matches(method, method.point(case()), only=("y", "weights"))


@each_method(lambda method: method.name in ("individual", "collective", "soft_local", "svt"))
@each_case([cases.identity_estimates, cases.ones_estimates, cases.identical_groups])
def test_grad_matches_finite_differences_at_repeated_singular_values(method, case):
    """The other methods choose between tied groups here, so they are not smooth."""
    assert_gradient_matches(method, method.point(case()))


@each_method(exhaustive=["kmeans", *SLOWEST])
def test_jvp_of_every_result_matches_finite_differences(method):
    def floats(point, tol):
        fields = results(method.fit(point, method.controls(tol=tol)))
        return {name: value for name, value in fields.items() if value.dtype.kind == "f"}

    point = method.point(cases.weighted(), ridge=0.3)
    jvp = jax.jit(lambda *pair: jax.jvp(lambda p: floats(p, 1e-9), pair[:1], pair[1:])[1])
    for name, direction in directions(point):
        expected = finite_difference(lambda p: floats(p, TIGHT), point, direction)
        for field, tangent in jvp(point, direction).items():
            np.testing.assert_allclose(
                tangent, expected[field], rtol=1e-4, atol=1e-6, err_msg=f"{field} by {name}"
            )


@each_method(exhaustive=["auto"])
@each_case(cases.DEGENERATE)
def test_grad_is_finite_on_degenerate_data_and_zero_on_padding(method, case):
    rows = case()
    gradient, _ = method.grad(method.point(rows), method.controls())
    chex.assert_tree_all_finite(gradient)
    assert not np.asarray(gradient[0].x)[rows.weights == 0].any()
    assert not np.asarray(gradient[0].y)[rows.weights == 0].any()


@each_method(exhaustive=["curds_whey", "svt", *SLOW])
@pytest.mark.parametrize("order", ["vmap_of_grad", "grad_of_vmap"])
def test_grad_and_vmap_compose_and_a_nan_lane_spoils_no_other(method, order):
    points = [method.point(case(), 0.0) for case in (cases.weighted, cases.ragged, cases.weighted)]
    points[-1][0].y[3, 2] = np.nan
    loss = functools.partial(method.loss, controls=method.controls())
    if order == "vmap_of_grad":
        gradients = jax.jit(jax.vmap(jax.grad(lambda point: loss(point)[0])))(stack(points))
    else:
        gradients = jax.jit(jax.grad(lambda batch: jax.vmap(loss)(batch)[0].sum()))(stack(points))
    for i, point in enumerate(points[:-1]):
        expected, _ = method.grad(point, method.controls())
        jax.tree.map(functools.partial(assert_close, tol=1e-5), lane(gradients, i), expected)


@each_method(exhaustive=["curds_whey", "svt", *SLOW])
@each_case([cases.weighted, cases.ragged])
def test_value_and_grad_without_x64_match_float64(method, case):
    point = method.point(case(), ridge=0.3)
    expected, expected_fit = method.grad(point, method.controls())
    with jax.enable_x64(False):
        # Copies: JAX 0.10 remembers the type that it gave a NumPy array under the other setting.
        gradient, fit = method.grad(jax.tree.map(np.copy, point), {"seed": 0})
    assert fit.coef.dtype == gradient[0].x.dtype == np.float32
    assert fit.status == 0
    assert_close(fit.coef, expected_fit.coef, 1e-3)
    jax.tree.map(functools.partial(assert_close, tol=1e-2), gradient, expected)


@each_method(lambda method: method.second_order, exhaustive=["curds_whey", "svt", "em"])
def test_second_derivatives_match_finite_differences_of_the_gradient(method):
    def gradient(point, tol):
        return method.grad(point, method.controls(tol=tol))[0]

    curvature = jax.jit(lambda *pair: jax.jvp(lambda p: gradient(p, 1e-9), pair[:1], pair[1:])[1])
    for point in method.point(cases.weighted(), 0.3), method.point(cases.ragged()):
        for name, direction in directions(point):
            expected = finite_difference(lambda p: gradient(p, TIGHT), point, direction, 1e-6)
            for found, wanted in zip(curvature(point, direction)[0], expected[0], strict=True):
                np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-5, err_msg=name)


@each_method(lambda method: method.name == "mixed", exhaustive=["mixed"])
def test_second_derivatives_of_mixed_are_right_or_with_singular_groups_nan(method):
    def gradient(point, tol):
        return method.grad(point, method.controls(tol=tol))[0][0].x

    curvature = jax.jit(lambda *pair: jax.jvp(lambda p: gradient(p, 1e-9), pair[:1], pair[1:])[1])
    point, singular = method.point(cases.weighted()), method.point(cases.ragged())
    for _, direction in directions(point):
        expected = finite_difference(lambda p: gradient(p, TIGHT), point, direction, 1e-6)
        assert_close(curvature(point, direction), expected, 1e-3)
    assert np.isnan(curvature(singular, next(directions(singular))[1])).any()


@each_method(lambda method: method.iterative and method.name != "kmeans", exhaustive=["auto"])
def test_a_fit_that_did_not_converge_has_a_nan_gradient(method):
    gradient, fit = method.grad(method.point(cases.weighted()), method.controls(max_steps=2))
    assert fit.status == cj.Status.NOT_CONVERGED
    assert np.isnan(gradient[0].y).all()


@each_method(exhaustive=["mixed", "auto"])
def test_program_holds_no_huge_array_and_no_batched_lapack_call(method):
    """Traced, never run. M×M, (Md)² or a copy for each step would all pass the bound.

    On a CPU, a LAPACK call on several matrices at once is what can make a program hang.
    """
    lanes, groups, rows, features = 2, 1_000_000, 3, 40
    controls = method.controls(max_steps=10**9)

    def loss(point):
        return method.fit(point, controls).coef.sum()

    def abstract(*shape):
        return jax.ShapeDtypeStruct((lanes, *shape), np.float64)

    data = Rows(abstract(groups, rows, features), abstract(groups, rows), abstract(groups, rows))
    point = data, {name: abstract() for name in method.settings}
    program = jax.make_jaxpr(for_cpu(jax.vmap(jax.grad(loss))))(point).jaxpr
    assert largest_array(program) <= 20 * lanes * groups * features**2

    lapack = {"cholesky", "eigh", "qr", "geqrf", "svd", "lu", "triangular_solve"}
    calls = [eqn for eqn in equations(program) if eqn.primitive.name in lapack]
    assert calls
    assert all(np.prod(call.invars[0].aval.shape[:-2]) == 1 for call in calls)
