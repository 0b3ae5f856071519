"""What the benchmark times. To add a row, extend `cases`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import numpy_twin
from common.options import Options
from common.simulation import Model, noise_std
from jax import Array

import crucjax as cj


@dataclass(frozen=True)
class Case:
    """One job, from rows in memory to its answer.

    `ours` returns the answer and the statuses, and each peer the answer, from the same `inputs`.
    """

    name: str
    sizes: str
    inputs: Callable[[], tuple[Any, ...]]
    ours: Callable[..., tuple[Array, Array]]
    peers: dict[str, Callable[..., Any]]
    # Errors span many orders of magnitude, so each is compared with its own size.
    elementwise: bool = False


def _simulate(model: Model, snr: Any, seed: int) -> Any:
    keys = jax.random.split(jax.random.key(seed), len(snr))
    return jax.device_get(jax.jit(jax.vmap(model.simulate))(keys, noise_std(snr)))


def _sweep_case(model: Model, n_sets: int, options: Options) -> Case:
    def inputs() -> tuple[Any, ...]:
        sim = _simulate(model, np.linspace(30, -30, n_sets), options.seed)
        return sim.x, sim.y, sim.coef

    def one(data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x, y, truth = data
        stats = cj.summarize(x, y)
        fits = cj.individual(stats), cj.collective(stats), cj.local_path(stats, model.n_groups)
        errors = [jnp.sum((fit.coef - truth) ** 2, axis=-1).mean(axis=-1) for fit in fits]
        return jnp.hstack(errors), jnp.hstack([fit.status for fit in fits])

    return Case(
        "sweep: IR, CR, LoR at every T",
        f"{n_sets} × ({model}), 30 to -30 dB",
        inputs,
        lambda *data: jax.lax.map(one, data, batch_size=min(n_sets, 5)),
        {"NumPy": numpy_twin.sweep},
        elementwise=True,
    )


def _em_case(model: Model, n_sets: int, snr: float, options: Options) -> Case:
    def inputs() -> tuple[Any, ...]:
        sim = _simulate(model, np.full(n_sets, snr), options.seed)
        # Starts near the truth lead both programs to one optimum, so that answers can be compared.
        shift = np.random.default_rng(options.seed).standard_normal(sim.centers.shape)
        return sim.x, sim.y, sim.centers + 0.2 * shift / np.sqrt(model.n_features)

    def one(x: Array, y: Array, start: Array) -> tuple[Array, Array]:
        stats, key = cj.summarize(x, y), jax.random.key(options.seed)
        fit = cj.em(key, stats, model.n_clusters, init=start, tol=options.tol)
        return fit.coef, fit.status

    twin = partial(numpy_twin.em, tol=options.tol)
    peers: dict[str, Callable[..., Any]] = {
        "NumPy": partial(twin, accelerate=False),
        "NumPy, SQUAREM": partial(twin, accelerate=True),
    }
    return Case("EM", f"{n_sets} × ({model}), {snr:g} dB", inputs, jax.vmap(one), peers)


def cases(options: Options) -> list[Case]:
    if options.quick:
        small = Model(24, 30, 3, 3)
        return [_sweep_case(small, 5, options), _em_case(small, 5, 0, options)]
    return [
        _sweep_case(Model(), 140, options),
        _em_case(Model(), 200, 0, options),
        _em_case(Model(), 200, -5, options),
        _em_case(Model(5000, 70, 20, 20), 1, -10, options),
    ]
