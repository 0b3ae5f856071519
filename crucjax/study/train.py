"""Learn features, or a method's settings, by gradient descent on the error of held-out rows."""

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
from crucjax.core.summarize import check_rows, stable_order, summarize
from crucjax.jaxutil import checks
from crucjax.jaxutil.compile import own_jit
from crucjax.jaxutil.pytrees import record, select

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
) -> Training:
    """Train `params` so that a fit on `features(params, x)` predicts rows that it has not seen.

    Each step holds out some rows of each group, fits the others, and descends the weighted mean
    squared error of the held-out ones. A step with no finite gradient, as when EM or SVT has not
    converged, changes nothing. The result marks it, and outside `jit` and `vmap` there is a
    warning. Calls with the same `features`, `method` and `optimizer` objects compile once.

    Args:
        key: Draws the held-out rows, and each step's key for `method`.
        features: Maps each row of `x` on its own, to give an array shaped `(*y.shape, d)`.
        params: A pytree of floats, to start from.
        x: The inputs. Its leading axes are those of `y`; a row may have any shape and real dtype.
        y: The target: padded, (groups, rows); or long, (rows,), with `groups`.
        groups: As in `summarize`, like `n_groups` and `weights`.
        method: `method(key, stats, params)` gives a fit. Settings read from `params` are learned.
        optimizer: Any optax optimizer, those with a line search included.
        n_steps: How many steps to take, each on all rows.
        held_out: The share of each group's rows to hold out, between 0 and 1. A group always keeps
            one row to fit, and a weighted row stays whole.
        opt_state: From an earlier result, to go on from there. Pass a new key with it.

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
    rows, n_groups = _check_rows(x, y, groups, n_groups, weights)
    params = jax.tree.map_with_path(_check_parameter, params)
    opt_state = jax.tree.map(_strong, optimizer.init(params) if opt_state is None else opt_state)

    result = _train(
        key, params, opt_state, rows, held_out, features, method, optimizer, n_groups, n_steps
    )
    if not checks.is_traced(result.skipped) and (skipped := np.asarray(result.skipped)).any():
        first = int(skipped.argmax())
        warnings.warn(
            f"train skipped {skipped.sum()} of {n_steps} steps, whose loss, gradient or update was "
            f"not finite. The first was step {first}. {_cause(result, first)}",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


@record
class _Rows:
    x: Array
    y: Array
    groups: Array | None
    weights: Array


@functools.partial(own_jit, static=("features", "method", "optimizer", "n_groups", "n_steps"))
def _train(
    key: Array,
    params: Any,
    opt_state: Any,
    rows: _Rows,
    held_out: Array,
    features: Features,
    method: Method,
    optimizer: optax.GradientTransformation,
    n_groups: int,
    n_steps: int,
) -> Training:
    order_key, steps_key = jax.random.split(key)
    hold_out = _splitter(order_key, rows, n_groups, held_out)
    rows = _fill_padding(rows)
    update = optax.with_extra_args_support(optimizer).update

    def step(state: Any, key: Array) -> tuple[Any, Any]:
        params, opt_state = state
        split_key, method_key = jax.random.split(key)
        objective = functools.partial(
            _loss, features, method, n_groups, method_key, rows, hold_out(split_key)
        )
        (loss, status), grad = jax.value_and_grad(objective, has_aux=True)(params)
        updates, following = update(
            grad, opt_state, params, value=loss, grad=grad, value_fn=lambda p: objective(p)[0]
        )
        params = optax.apply_updates(params, updates)
        leaves = jax.tree.leaves((loss, grad, params))
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        unexplained = ~finite & (status < int(Status.NOT_CONVERGED))
        status = jnp.where(unexplained, jnp.int32(Status.NOT_FINITE), status)
        return select(finite, (params, following), state), (loss, status, ~finite)

    state, (losses, statuses, skipped) = lax.scan(
        step, (params, opt_state), jax.random.split(steps_key, n_steps)
    )
    return Training(state[0], state[1], losses, statuses, skipped, worst(statuses))


def _loss(
    features: Features,
    method: Method,
    n_groups: int,
    key: Array,
    rows: _Rows,
    held: Array,
    params: Any,
) -> tuple[Array, Array]:
    z = checks.array("features(params, x)", features(params, rows.x))
    checks.shape("features(params, x)", z, (*rows.y.shape, None), "a vector for each value of y")
    kept = jnp.where(held, 0, rows.weights)
    stats = summarize(z, rows.y, rows.groups, n_groups=n_groups, weights=kept)
    fit = method(key, stats, params)
    if not isinstance(fit, Fit):
        raise TypeError(f"method must return a fit, but returned {type(fit).__name__}.")
    checks.shape("The fit's coef", fit.coef, stats.moment.shape, "(groups, features), not a path")
    errors = predict(fit, z, rows.groups) - rows.y.astype(stats.dtype)
    scored = jnp.where(held, rows.weights, 0).astype(stats.dtype)
    return (scored * errors**2).sum() / scored.sum(), worst(fit.status)


def _splitter(key: Array, rows: _Rows, n_groups: int, share: Array) -> Callable[[Array], Array]:
    """A function from a key to a mask of held-out rows.

    Sorting costs as much as a small network, so each group's rows are shuffled into a ring once,
    and a step holds out a stretch of it from a random place.
    """
    n_rows = rows.y.size
    if rows.groups is None:
        groups = jnp.repeat(jnp.arange(n_groups, dtype=jnp.int32), rows.y.shape[1])
    else:
        groups = rows.groups.astype(int)
    real = (rows.weights.ravel() > 0) & (groups >= 0) & (groups < n_groups)
    owners = jnp.where(real, groups, n_groups)
    shuffled = jax.random.permutation(key, n_rows)
    order = shuffled[stable_order(owners[shuffled], n_groups + 1)]
    # Consecutive within a group, which is all that a ring needs.
    places = jnp.zeros_like(order).at[order].set(jnp.arange(n_rows))
    sizes = jnp.maximum(jnp.bincount(owners, length=n_groups + 1), 1)
    # A traced share that is out of range holds out nothing, so that the loss is NaN.
    wanted = jnp.where(share < 1, share, 0) * sizes.astype(share.dtype)

    def hold_out(key: Array) -> Array:
        start_key, rounding_key = jax.random.split(key)
        starts = jax.random.randint(start_key, sizes.shape, 0, sizes)
        # Rounding at random gives small groups their share too.
        lengths = wanted + jax.random.uniform(rounding_key, sizes.shape, share.dtype)
        lengths = lengths.astype(sizes.dtype)
        # If that leaves nothing to score, take a row from every group that can spare one.
        none = jnp.minimum(lengths, sizes - 1)[:-1].sum() == 0
        lengths = jnp.minimum(jnp.where(none & (wanted > 0), 1, lengths), sizes - 1)
        held = (places + starts[owners]) % sizes[owners] < lengths[owners]
        return (held & real).reshape(rows.y.shape)

    return hold_out


def _fill_padding(rows: _Rows) -> _Rows:
    """Copy a real row over the padding. Zeros would not do: `features` may take a logarithm."""
    real = rows.weights.ravel() != 0

    def fill(values: Array) -> Array:
        flat = values.reshape(len(real), *values.shape[rows.y.ndim :])
        keep = lax.expand_dims(real, range(1, flat.ndim))
        return jnp.where(keep, flat, flat[real.argmax()][None]).reshape(values.shape)

    groups = None if rows.groups is None else fill(rows.groups)
    return _Rows(fill(rows.x), fill(rows.y), groups, rows.weights)


def _check_rows(x: Any, y: Any, groups: Any, n_groups: int | None, weights: Any) -> tuple[Any, int]:
    x, y = checks.array("x", x), checks.array("y", y)
    if groups is None:
        checks.shape("y", y, (n_groups, None), "(groups, rows); for (rows,), pass `groups`")
    else:
        checks.shape("y", y, (None,), "(rows,) when `groups` is given")
    checks.shape("x", x, (*y.shape, ...), "one row for each value of y")
    checks.count("The number of rows", y.size, least=2)
    _, _, groups, n_groups, weights = check_rows(y[..., None], y, groups, n_groups, weights)
    weights = np.ones(y.shape, np.float32) if weights is None else weights
    if not (checks.is_traced(weights) or checks.is_traced(groups)):
        real = np.asarray(weights) > 0
        sizes = real.sum(1) if groups is None else np.bincount(groups[real], minlength=1)
        if sizes.max() < 2:
            raise ValueError("No group has two rows of positive weight, so none can be held out.")
    return _Rows(x, y, groups, weights), n_groups


def _check_parameter(path: Any, leaf: Any) -> Array:
    name = f"params{jax.tree_util.keystr(path)}"
    leaf = checks.array(name, leaf)
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        raise TypeError(f"{name} must hold floats to be trained, but has dtype {leaf.dtype}.")
    return _strong(leaf)


def _strong(leaf: Any) -> Array:
    """Without a weak type, which a step would lose, so that going on does not compile again."""
    leaf = jnp.asarray(leaf)
    return lax.convert_element_type(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def _cause(result: Training, step: int) -> str:
    if result.statuses[step] != Status.NOT_FINITE or not np.isfinite(result.losses[step]):
        return explain(result.statuses[step])
    return (
        "Its fit was fine, so look at the optimizer, at the derivative of `features`, and at "
        "max_steps, which also limits the backward solve of an iterative method."
    )
