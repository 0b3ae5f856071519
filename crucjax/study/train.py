"""Learn features, or a method's settings, by gradient descent on the error of held-out rows."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from crucjax.core.fit import Fit, predict
from crucjax.core.stats import Stats
from crucjax.core.status import Status, explain, worst
from crucjax.core.summarize import summarize
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import own_jit
from crucjax.jaxutil.pytrees import record, select
from crucjax.study import minibatches
from crucjax.study.parameters import Layout, strong, take_apart
from crucjax.study.splits import Rows, checked_rows, fill_padding, splitter

Features = Callable[[Any, Array], Array]
Method = Callable[[Array, Stats, Any], Fit]


@record
class Training:
    """The result of `train`.

    Attributes:
        params: The parameters after the last step.
        opt_state: The optimizer's state, to go on from.
        losses: Each step's mean squared error on its held-out rows, before its update.
        statuses: The status of each step's fit; NOT_FINITE if nothing else explains a skip.
        skipped: Whether each step was left out, as its loss, gradient or update was not finite.
        status: The worst of `statuses`, for `explain`.
    """

    params: Any
    opt_state: Any
    losses: Float[Array, " steps"]
    statuses: Int[Array, " steps"]
    skipped: Bool[Array, " steps"]
    status: Int[Array, ""]


def train(
    key: PRNGKeyArray,
    features: Features,
    params: Any,
    x: ArrayLike,
    y: Float[ArrayLike, "..."],
    groups: Int[ArrayLike, " rows"] | None = None,
    *,
    method: Method,
    optimizer: optax.GradientTransformation,
    n_steps: int,
    held_out: ArrayLike = 0.25,
    n_groups: int | None = None,
    weights: Float[ArrayLike, "..."] | None = None,
    opt_state: Any = None,
    batch_size: int | None = None,
) -> Training:
    """Train `params` so that a fit on `features(params, x)` predicts rows that it has not seen.

    Each step holds out some rows of each group, fits the others, and descends the weighted mean
    squared error of the held-out ones. A step with no finite gradient, as when EM or SVT has not
    converged, changes nothing. The result marks it, and outside `jit` and `vmap` there is a
    warning. Calls with the same `features`, `method` and `optimizer` objects compile once.

    Args:
        key: Draws the held-out rows, and each step's key for `method`.
        features: Maps each row of `x` on its own, to give an array shaped `(*y.shape, d)`.
        params: A pytree of floats, to start from. It may hold modules, such as those of Equinox,
            with functions, flags or integers. Only the arrays of floats in those are trained.
        x: The inputs. Its leading axes are those of `y`; a row may have any shape and real dtype.
        y: The target: padded, (groups, rows); or long, (rows,), with `groups`.
        groups: As in `summarize`, like `n_groups` and `weights`.
        method: `method(key, stats, params)` gives a fit. Settings read from `params` are learned.
        optimizer: Any optax optimizer, those with a line search included.
        n_steps: How many steps to take.
        held_out: The share of each group's rows to hold out, between 0 and 1. A group always keeps
            one row to fit, and a weighted row stays whole.
        opt_state: From an earlier result, to go on from there. Pass a new key with it.
        batch_size: How many groups a step fits, drawn at random. By default, all.

    >>> import crucjax as cj
    >>> x = jax.random.uniform(jax.random.key(0), (8, 12, 1), minval=0.5, maxval=2)
    >>> result = train(
    ...     jax.random.key(1), lambda power, x: x**power, 1.0, x, 3 * x[..., 0] ** 2,
    ...     method=lambda key, stats, power: cj.individual(stats),
    ...     optimizer=optax.adam(0.1), n_steps=200,
    ... )
    >>> round(float(result.params), 2)
    2.0
    """
    key, n_steps = checks.key(key), checks.count("n_steps", n_steps)
    checks.call("features", features, "params", "x")
    checks.call("method", method, "key", "stats", "params")
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(0.01), but got {optimizer!r}.")
    held_out = checks.setting("held_out", held_out, jnp.float32, zero=False)
    if not checks.is_traced(held_out) and held_out >= 1:
        raise ValueError(f"held_out must be a share below 1, but got {held_out}.")
    rows, n_groups = checked_rows(x, y, groups, n_groups, weights)
    batches = minibatches.plan(rows, n_groups, batch_size)
    trained, fixed, layout = take_apart(params)
    opt_state = jax.tree.map(strong, optimizer.init(trained) if opt_state is None else opt_state)

    recipe = _Recipe(features, method, optimizer, layout, batches, n_steps)
    result = _train(key, trained, fixed, opt_state, rows, held_out, recipe)
    result = dataclasses.replace(result, params=layout.join(result.params, fixed))
    if not checks.is_traced(result.skipped) and (skipped := np.asarray(result.skipped)).any():
        first = int(skipped.argmax())
        warnings.warn(
            f"train skipped {skipped.sum()} of {n_steps} steps, whose loss, gradient or update was "
            f"not finite. The first was step {first}. {_cause(result, first)}",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """All that a compiled training depends on, but for shapes."""

    features: Features
    method: Method
    optimizer: optax.GradientTransformation
    layout: Layout
    batches: minibatches.Plan
    n_steps: int


@functools.partial(own_jit, static=("recipe",))
def _train(
    key: Array,
    params: Any,
    fixed: list[Array],
    opt_state: Any,
    rows: Rows,
    held_out: Array,
    recipe: _Recipe,
) -> Training:
    order_key, steps_key = jax.random.split(key)
    rows, size = fill_padding(rows), recipe.batches.size
    if size == recipe.batches.n_groups:
        order, hold_out = None, splitter(order_key, rows, size, held_out)
    else:
        order, draw = minibatches.dealer(order_key, rows, recipe.batches)
    update = optax.with_extra_args_support(recipe.optimizer).update

    def step(carry: Any, turn: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, order), (number, key) = carry, turn
        params, opt_state = state
        split_key, method_key = jax.random.split(key)
        if order is None:
            batch, held = rows, hold_out(split_key)
        else:
            ring_key, split_key = jax.random.split(split_key)
            order, batch = draw(order, number)
            held = splitter(ring_key, batch, size, held_out)(split_key)

        def objective(params: Any) -> tuple[Array, Array]:
            return _loss(recipe, method_key, batch, held, recipe.layout.join(params, fixed))

        (loss, status), grad = jax.value_and_grad(objective, has_aux=True)(params)
        updates, following = update(
            grad, opt_state, params, value=loss, grad=grad, value_fn=lambda p: objective(p)[0]
        )
        params = optax.apply_updates(params, updates)
        leaves = jax.tree.leaves((loss, grad, params))
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        unexplained = ~finite & (status < int(Status.NOT_CONVERGED))
        status = jnp.where(unexplained, jnp.int32(Status.NOT_FINITE), status)
        return (select(finite, (params, following), state), order), (loss, status, ~finite)

    turns = jnp.arange(recipe.n_steps, dtype=jnp.int32), jax.random.split(steps_key, recipe.n_steps)
    (state, _), (losses, statuses, skipped) = lax.scan(step, ((params, opt_state), order), turns)
    return Training(state[0], state[1], losses, statuses, skipped, worst(statuses))


def _loss(recipe: _Recipe, key: Array, rows: Rows, held: Array, params: Any) -> tuple[Array, Array]:
    z = checks.array("features(params, x)", recipe.features(params, rows.x))
    checks.shape("features(params, x)", z, (*rows.y.shape, None), "a vector for each value of y")
    kept = jnp.where(held, 0, rows.weights)
    stats = summarize(z, rows.y, rows.groups, n_groups=recipe.batches.size, weights=kept)
    fit = recipe.method(key, stats, params)
    if not isinstance(fit, Fit):
        raise TypeError(f"method must return a fit, but returned {type(fit).__name__}.")
    checks.shape("The fit's coef", fit.coef, stats.moment.shape, "(groups, features), not a path")
    errors = predict(fit, z, rows.groups) - rows.y.astype(stats.dtype)
    scored = jnp.where(held, rows.weights, 0).astype(stats.dtype)
    return (scored * errors**2).sum() / scored.sum(), worst(fit.status)


def _cause(result: Training, step: int) -> str:
    if result.statuses[step] != Status.NOT_FINITE or not np.isfinite(result.losses[step]):
        return explain(result.statuses[step])
    return (
        "Its fit was fine, so look at the optimizer, at the derivative of `features`, and at "
        "max_steps, which also limits the backward solve of an iterative method."
    )
