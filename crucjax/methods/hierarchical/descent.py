"""Fit one model: repeat its step to a fixed point, and give that point its derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.iterate import squarem
from crucjax.iterate.fixed_point import Run, Stopping, fixed_point
from crucjax.iterate.squarem import Point, unscored
from crucjax.jaxutil.arrays import first_order_only
from crucjax.jaxutil.batching import is_huge, shortcut, sum_parts_if_huge
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.methods.hierarchical.posterior import Model, Posterior, pool, solve, whiten_rows
from crucjax.methods.hierarchical.problem import Groups, Problem
from crucjax.methods.hierarchical.state import Kind, Local, State, length_of
from crucjax.methods.hierarchical.step import conclude, examine

# The steps do not climb the evidence exactly, so a leap may lose this many nats.
_SLACK = 0.5


@record
class Estimate:
    """One model at one state. Coefficients are in the model's order and units."""

    state: State
    found: Posterior
    coef: Float[Array, "M D"]
    memberships: Float[Array, "M K"]
    log_evidence: Float[Array, ""]
    of_noise: Float[Array, ""]  # its part that the groups' precisions give

    @property
    def origin(self) -> Float[Array, " D"]:
        """The mean, and the coefficients of the shared columns."""
        return self.found.mean[: self.coef.shape[1]]


def read_groups(
    model: Model, found: Posterior, groups: Groups, local: Local, read: Callable[..., Any]
) -> tuple[Any, Any]:
    """`read(model, rows, found)`, which gives results by group and then sums, in parts if huge."""

    def read_part(fixed: tuple[Model, Posterior], part: tuple[Groups, Local]) -> Any:
        return read(fixed[0], whiten_rows(fixed[0], *part), fixed[1])

    return sum_parts_if_huge(read_part, (model, found), (groups, local), groups.count != 0)


def _pool_part(model: Model, part: tuple[Groups, Local]) -> Any:
    return None, pool(whiten_rows(model, *part))


@jax.jit  # traced once for its shapes and for the loop
def _step(problem: Problem, kind: Kind, state: State) -> tuple[Point[State], Array]:
    model = Model(problem.frame, problem.scales, kind, state.shared)
    groups, local = problem.groups, state.local
    if is_huge((groups, local), may_be_padded=True):  # whitened twice, so that none is stored
        pooled = sum_parts_if_huge(_pool_part, model, (groups, local), groups.count != 0)[1]
        found = solve(model, pooled)
        seen, totals = read_groups(model, found, groups, local, examine)
    else:
        rows = whiten_rows(model, groups, local)
        found = solve(model, pool(rows))
        seen, totals = examine(model, rows, found)
    point, change = conclude(model, groups, local, found, seen, totals)
    here = Estimate(state, found, seen.coef, seen.memberships, -point.objective, totals.of_noise)
    return dataclasses.replace(point, findings=here), change


@program()
def descend(
    problem: Problem, kind: Kind, first: State, stop: Stopping, rival: Array
) -> Run[Estimate]:
    """Accelerated steps, until they settle or have no hope of the log-evidence `rival`."""
    step, run = functools.partial(_step, problem, kind), unscored(first)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_step, problem, kind, first)[0].findings)
    run = dataclasses.replace(run, state=dataclasses.replace(run.state, findings=nothing))
    norm = functools.partial(length_of, problem)
    run = squarem.descend(step, run, stop, -rival, slack=_SLACK, norm=norm)
    return Run(run.state.findings, run.change, run.n_steps)


def _update(params: tuple[Problem, Kind], state: State) -> State:
    return _step(*params, state)[0].state


@program()
def _evaluate(problem: Problem, kind: Kind, run: Run[Estimate], stop: Stopping) -> Estimate:
    state = fixed_point(_update, (problem, kind), run.state.state, run.status(stop) == 0, stop)
    state = jax.tree.map(lambda leaf: first_order_only(leaf, jnp.array(True)), state)
    return _step(problem, kind, state)[0].findings


# The estimate at which a descent ended. Only a derivative takes another step, so only then is that
# compiled.
with_derivative = shortcut(lambda problem, kind, run, stop: run.state, _evaluate)
