"""Comparisons of arrays, of fits and of derivatives, and a look inside traced programs."""

import dataclasses

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

# These tell how a fit was reached, and may differ with rounding, the key or the order of groups.
DIAGNOSTICS = ("n_steps", "start_objectives")


def assert_close(actual, expected, tol=1e-9, name=""):
    """Finite, and equal to within `tol` times the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape, name
    assert np.isfinite(actual).all(), name
    bound = tol * np.abs(expected).max(initial=0) or 1e-12
    np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, err_msg=name)


def results(fit):
    """The arrays of a fit by name, without its diagnostics."""
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    return {k: v for k, v in fields.items() if hasattr(v, "dtype") and k not in DIAGNOSTICS}


def assert_same_fit(actual, expected, tol=1e-6):
    for name, value in results(expected).items():
        assert_close(getattr(actual, name), value, tol, name)


def lane(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def inner(first, second):
    """The inner product of two pytrees."""
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, first, second)))


def finite_difference(function, point, direction, step=1e-5):
    """The central difference of `function` along `direction`. All three may be pytrees."""
    ahead, behind = (
        function(jax.tree.map(lambda p, d, s=sign: p + s * step * d, point, direction))
        for sign in (1, -1)
    )
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), ahead, behind)


def equations(jaxpr):
    """Every operation of a traced program, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inside in jaxprs_in_params(equation.params):
            yield from equations(inside)


def largest_array(jaxpr):
    """The most numbers that any intermediate result holds."""
    shapes = (getattr(out.aval, "shape", ()) for eqn in equations(jaxpr) for out in eqn.outvars)
    return max(np.prod(shape, dtype=float) for shape in shapes)
