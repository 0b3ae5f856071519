"""The one network and the one training schedule that every learned model gets."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from curved.data import Rows, Task

WIDTH = 32
N_FEATURES = 8
# Training is cut into this many stretches, and the validation rows choose where to stop.
N_STRETCHES = 10


def start(task: Task) -> dict[str, Any]:
    rng = np.random.default_rng(task.seed)
    sizes = [task.training.x.shape[-1], WIDTH, WIDTH, N_FEATURES - 1]
    layers = [
        (rng.normal(0, n_in**-0.5, (n_in, n_out)), rng.normal(0, 0.5, n_out))
        for n_in, n_out in itertools.pairwise(sizes)
    ]
    return {"layers": jax.tree.map(jnp.float32, layers)}


def with_constant(x: Any) -> Array:
    return jnp.concatenate([jnp.ones_like(x[..., :1]), x], axis=-1)


@jax.jit
def features(params: dict[str, Any], x: Any) -> Array:
    """Two tanh layers, a linear one and a constant: in float32 for speed, then in the type of x."""
    *hidden, (last_weights, last_bias) = params["layers"]
    z = x.astype(jnp.float32)
    for weights, bias in hidden:
        z = jnp.tanh(z @ weights + bias)
    return with_constant(z @ last_weights + last_bias).astype(x.dtype)


@functools.cache
def optimizer(n_steps: int) -> optax.GradientTransformation:
    """AdamW with cosine decay. Its settings live in its state, so that a grid compiles once."""

    def adamw(rate: Array, decay: Array) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(1.0, n_steps)
        return optax.chain(
            optax.clip_by_global_norm(1.0),
            optax.adamw(rate, weight_decay=decay, mask=lambda p: {k: k == "layers" for k in p}),
            optax.scale_by_schedule(schedule),
        )

    return optax.inject_hyperparams(adamw, hyperparam_dtype=jnp.float32)(rate=0.0, decay=0.0)


def start_optimizer(n_steps: int, params: Any, rate: float, decay: float) -> Any:
    settings = {"rate": jnp.float32(rate), "decay": jnp.float32(decay)}
    return optimizer(n_steps).init(params)._replace(hyperparams=settings)


def heads(params: dict[str, Any]) -> Array:
    return params["head"] + params["offsets"]


def train_heads(
    task: Task, n_heads: int, n_steps: int, rate: float, decay: float, penalty: float
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Train under one linear head or one a group. Yield the steps done and the parameters."""
    params = start(task)
    params["head"] = jnp.full((1, N_FEATURES), 0.1, jnp.float32)
    params["offsets"] = jnp.zeros((n_heads, N_FEATURES), jnp.float32)
    state = params, start_optimizer(n_steps, params, rate, decay)
    for number in range(1, N_STRETCHES + 1):
        state = _stretch(state, task.training, penalty, n_steps)
        yield number * n_steps // N_STRETCHES, state[0]


@functools.partial(jax.jit, static_argnames="n_steps")
def _stretch(state: tuple[Any, Any], rows: Rows, penalty: float, n_steps: int) -> tuple[Any, Any]:
    def loss(params: dict[str, Any]) -> Array:
        errors = (features(params, rows.x) * heads(params)[:, None]).sum(-1) - rows.y
        return jnp.mean(errors**2) + penalty * jnp.sum(params["offsets"] ** 2) / errors.size

    def step(_: int, state: tuple[Any, Any]) -> tuple[Any, Any]:
        params, opt_state = state
        updates, opt_state = optimizer(n_steps).update(jax.grad(loss)(params), opt_state, params)
        return optax.apply_updates(params, updates), opt_state

    return jax.lax.fori_loop(0, n_steps // N_STRETCHES, step, state)


def random_features(task: Task, n_features: int, frequency: float) -> Callable[[Any], Array]:
    """A constant, the inputs, and random Fourier features of a Gaussian kernel."""
    rng = np.random.default_rng(task.seed)
    weights = rng.normal(0, frequency, (task.training.x.shape[-1], n_features))
    phases = rng.uniform(0, 2 * np.pi, n_features)
    return lambda x: with_constant(np.concatenate([x, np.cos(x @ weights + phases)], axis=-1))
