"""The table of methods. A line in `METHODS` puts a method through the whole contract suite."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import pytest

import crucjax as cj
from support import reference
from support.cases import D, K, M, T

# The powers of the features' unit and of the target's in which each setting is measured.
UNITS = {"ridge": (2, 0), "max_sse": (0, 2), "tau": (-1, 1), "bandwidth": (-1, 1)}

# Rows to predict, and what each prediction counts for in the loss that the tests differentiate.
NEW_X = np.random.default_rng(11).normal(size=(M, 3, D))
NEW_Y = np.random.default_rng(12).normal(size=(M, 3))


@dataclasses.dataclass(frozen=True)
class Method:
    """One method, with its programs, each compiled at most once for all the tests.

    A program takes `(point, controls)`: the point is `(rows, settings)`, all that has a gradient,
    and the controls are the seed and, for an iterative method, `tol` and `max_steps`.
    """

    name: str
    sizes: tuple = ()  # positional arguments after the statistics
    settings: tuple = ()  # names of continuous settings, from UNITS
    keyed: bool = False
    iterative: bool = False
    second_order: bool = True
    reference: Callable | None = None  # (rows, *sizes, **settings) -> coef

    def from_stats(self, stats, settings, controls):
        options = {name: value for name, value in controls.items() if name != "seed"}
        key = [jax.random.key(controls["seed"])] if self.keyed else []
        return getattr(cj, self.name)(*key, stats, *self.sizes, **settings, **options)

    def fit(self, point, controls):
        return self.from_stats(point[0].stats(), point[1], controls)

    def point(self, rows, ridge=0.0):
        """The rows, with settings that suit them."""
        values = {"ridge": ridge, "tau": 3.0, "bandwidth": 0.6}
        if "max_sse" in self.settings:
            least, most = reference.least_sse(rows), reference.sse(rows, np.zeros(D)).sum()
            values["max_sse"] = least + 0.1 * (most - least)
        return rows, {name: np.asarray(values[name], rows.x.dtype) for name in self.settings}

    def controls(self, seed=0, tol=1e-9, max_steps=2000):
        stopping = {"tol": tol, "max_steps": max_steps} if self.iterative else {}
        return {"seed": seed, **stopping}

    def __call__(self, rows, **settings):
        """The fit without `jit`, at the default tolerance."""
        return self.fit((rows, self.point(rows)[1] | settings), {"seed": 0})

    def loss(self, point, controls):
        fit = self.fit(point, controls)
        x, y = NEW_X.astype(fit.coef.dtype), NEW_Y.astype(fit.coef.dtype)
        return ((cj.predict(fit, x) - y) ** 2).mean(), fit

    @functools.cached_property
    def grad(self):
        """Returns the gradient of the loss, and the fit."""
        return jax.jit(jax.grad(self.loss, has_aux=True))


METHODS = [
    Method("individual", settings=("ridge",), reference=reference.individual),
    Method("collective", settings=("ridge",), reference=reference.collective),
    Method("local", (T,), ("ridge",), reference=reference.local),
    Method("curds_whey", (T,), reference=reference.curds_whey),
    Method("soft_local", settings=("bandwidth", "ridge"), reference=reference.soft_local),
    Method("em", (K,), keyed=True, iterative=True),
    Method("kmeans", (K,), keyed=True, iterative=True),
    Method("svt", settings=("max_sse", "tau"), iterative=True),
    Method("mixed", (K,), keyed=True, iterative=True, second_order=False),
    Method("auto", keyed=True, iterative=True, second_order=False),
]
BY_NAME = {method.name: method for method in METHODS}
# Each new transformation or type is a new program, which takes these methods longest to compile.
SLOWEST = ("mixed", "auto")
SLOW = ("em", "kmeans", *SLOWEST)


def each_method(where=lambda method: True, *, exhaustive=()):
    """Run a test for the methods that meet a condition, each on the worker that compiled it.

    The default command leaves it out for the methods named in `exhaustive`.
    """

    def case(method):
        marks = [pytest.mark.xdist_group(method.name)]
        marks += [pytest.mark.exhaustive] if method.name in exhaustive else []
        return pytest.param(method, id=method.name, marks=marks)

    return pytest.mark.parametrize("method", [case(method) for method in METHODS if where(method)])


def each_case(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.__name__)
