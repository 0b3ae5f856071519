"""Sums that stand in for binomial or Poisson rows, for the methods that need sums.

Each group's deviance is expanded to second order about its coefficients under a model of random
slopes. Those lie near a long group's own estimate, and near the population's for a short one. So
the expansion is finite even for a group of all zeros, and is made about where the answer will be.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from crucjax.core.fit import LinkedFit
from crucjax.core.observations import Data, Likelihood, Observations, check_data
from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, or_unbounded, worst
from crucjax.jaxutil.compile import program
from crucjax.methods.general import fitting
from crucjax.methods.general.problem import Spec
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixture.restarts import make_plan

F = TypeVar("F", bound=LinkedFit)


def as_sums(rows: Data) -> tuple[Stats, Callable[[F], F]]:
    """The sums, checked; and what turns a fit to them into a fit to the rows."""
    check_data(rows)
    if not isinstance(rows, Observations):
        return rows, lambda fit: fit
    anchor = _anchor(rows)
    return _expand(rows, anchor.groups.coef), functools.partial(_link, anchor.groups)


def expand_both(rows: Observations, new_rows: Observations | None) -> tuple[Stats, Stats | None]:
    """The sums that `as_sums` gives, and those of new groups under the same model."""
    anchor = _anchor(rows)
    sums = _expand(rows, anchor.groups.coef)
    if new_rows is None:
        return sums, None
    return sums, _expand(new_rows, anchor.model.new_groups(new_rows).coef)


def _anchor(rows: Observations) -> fitting.Result:
    with jax.transfer_guard("allow"):
        key = jax.random.key(0)  # one cluster draws nothing
    plan = make_plan(key, rows, 1, 1, False, None, "greedy", None, 2000, ())
    return fitting.fit(rows, None, plan, Spec(Covariance.DIAGONAL))


@program()
def _expand(rows: Observations, coef: Array) -> Stats:
    likelihood = Likelihood.of(rows)
    return likelihood.expand(likelihood.linear(coef), rows.count)


def _link(anchor: LinkedFit, fit: F) -> F:
    status = _status(anchor.status, fit.status)
    return dataclasses.replace(fit, family=anchor.family, status=status)


@program()
def _status(anchor: Array, own: Array) -> Array:
    status = worst(own, flag(anchor == jnp.int32(Status.NOT_CONVERGED), Status.NOT_CONVERGED))
    return or_unbounded(status, anchor == jnp.int32(Status.UNBOUNDED))
