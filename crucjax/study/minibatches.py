"""Some of the groups for each step of `train`.

The groups are shuffled, and dealt out a batch at a time until too few are left. So a step's cost
does not grow with the number of groups.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from crucjax.core.tiles import stable_order
from crucjax.jaxutil import checks
from crucjax.jaxutil.pytrees import take
from crucjax.study.splits import Rows


@dataclasses.dataclass(frozen=True)
class Plan:
    """The groups in all and in a batch, and for long rows the most that a batch can have."""

    n_groups: int
    size: int
    n_rows: int


def plan(rows: Rows, n_groups: int, batch_size: int | None) -> Plan:
    """The caller's `batch_size`, checked."""
    size = n_groups if batch_size is None else batch_size
    size, n_rows = checks.count("batch_size", size, n_groups=n_groups), rows.y.size
    if size < n_groups and rows.groups is not None and not checks.is_traced(rows.groups):
        groups = np.asarray(rows.groups)
        n_rows = int(np.sort(np.bincount(groups[groups >= 0].astype(int)))[-size:].sum())
    return Plan(n_groups, size, n_rows)


def dealer(
    key: Array, rows: Rows, plan: Plan
) -> tuple[Array, Callable[[Array, Array], tuple[Array, Rows]]]:
    """An order of groups, and a function from it and a step's number to the next and a batch."""
    if rows.groups is None:
        sizes, gather = (rows.weights != 0).sum(1), lambda chosen: take(rows, chosen)
    else:
        sizes, gather = _long_rows(rows, rows.groups, plan)
    n_batches = plan.n_groups // plan.size

    def shuffle(number: Array) -> Array:
        """The groups, and after them one at random that has a row to spare."""
        order = jax.random.permutation(jax.random.fold_in(key, number), plan.n_groups)
        return jnp.append(order, order[(sizes[order] > 1).argmax()]).astype(jnp.int32)

    def draw(order: Array, number: Array) -> tuple[Array, Rows]:
        place = number % n_batches
        order = lax.cond(place == 0, shuffle, lambda _: order, number)
        chosen = lax.dynamic_slice_in_dim(order, place * plan.size, plan.size)
        # A batch of groups with one row each would have nothing to hold out.
        first = jnp.where((sizes[chosen] > 1).any(), chosen[0], order[-1])
        return order, gather(chosen.at[0].set(first))

    return jnp.zeros(plan.n_groups + 1, jnp.int32), draw


def _long_rows(rows: Rows, groups: Array, plan: Plan) -> tuple[Array, Callable[[Array], Rows]]:
    """Each group's number of rows, and a function that puts some groups' rows end to end."""
    groups, used = groups.astype(int), rows.weights != 0
    known = (groups >= 0) & (groups < plan.n_groups)
    owners = jnp.where(used & known, groups, plan.n_groups)
    order = stable_order(owners, plan.n_groups + 1)
    sizes = jnp.bincount(owners, length=plan.n_groups + 1)[:-1]
    starts, slots = jnp.cumsum(sizes) - sizes, jnp.arange(plan.n_rows)
    # As in `summarize`, a row with a wrong index spoils every fit.
    weights = jnp.where((used & ~known).any(), jnp.nan, rows.weights.astype(float))

    def gather(chosen: Array) -> Rows:
        ends = jnp.cumsum(sizes[chosen])
        members = jnp.searchsorted(ends[:-1], slots, side="right")
        filled = slots < ends[-1]
        places = starts[chosen][members] + slots - (ends - sizes[chosen])[members]
        picked = order[jnp.where(filled, places, 0)]
        return Rows(rows.x[picked], rows.y[picked], members, jnp.where(filled, weights[picked], 0))

    return sizes, gather
