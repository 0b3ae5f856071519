"""The paper's simulated data, and many realizations of it through one compiled program."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import crucjax as cj
from common import xla
from common.options import Options, require_at_most

# Each thread holds a chunk of data sets in memory.
_MOST_THREADS = 4


def noise_std(snr_db: float) -> float:
    """Return σ, reading the paper's SNR as 1/σ²: centers have length 1 and x ~ N(0, I)."""
    return 10 ** (-snr_db / 20)


class Realization(NamedTuple):
    """One data set, the truth behind it, and a key for the methods that need one."""

    key: Array
    stats: Any
    coef: Array
    centers: Array

    def error(self, coef: Array) -> Array:
        """Return ‖ĥ − h‖² averaged over groups: one number, or one for each step of a path."""
        return jnp.sum((coef - self.coef) ** 2, axis=-1).mean(axis=-1)


Measure = Callable[[Realization], Any]


@dataclass(frozen=True)
class Model:
    """The sizes of a simulation, and whether its clusters are "equal" or "random" in size."""

    n_groups: int = 100
    n_rows: int = 70
    n_features: int = 6
    n_clusters: int = 5
    design: str = "equal"

    @classmethod
    def from_options(cls, options: Options, design: str) -> "Model":
        require_at_most("--clusters", options.clusters, options.groups, "the number of groups")
        return cls(options.groups, options.rows, options.features, options.clusters, design)

    def __str__(self) -> str:
        return f"M={self.n_groups}, N={self.n_rows}, d={self.n_features}, K₀={self.n_clusters}"

    def simulate(self, key: Array, sigma: float | Array) -> Any:
        return cj.simulate(
            key,
            n_groups=self.n_groups,
            n_rows=self.n_rows,
            n_features=self.n_features,
            n_clusters=self.n_clusters,
            noise_std=sigma,
            balanced=self.design == "equal",
        )

    @partial(jax.jit, static_argnums=0)
    def realize(self, key: Array, sigma: float | Array) -> Realization:
        data_key, fit_key = jax.random.split(key)
        sim = self.simulate(data_key, sigma)
        return Realization(fit_key, cj.summarize(sim.x, sim.y), sim.coef, sim.centers)

    @partial(jax.jit, static_argnums=(0, 4))
    def chunk(self, key: Array, sigma: float, start: int, size: int) -> Realization:
        """Return realizations `start` to `start + size`. Each depends on its number alone."""
        return jax.vmap(lambda number: self.realize(jax.random.fold_in(key, number), sigma))(
            start + jnp.arange(size)
        )


class Study:
    """Measurements to repeat over realizations, each compiled once for all noise levels.

    Args:
        measures: By name, a function of one realization, and how many realizations it gets.
        chunk_size: How many are drawn and measured at once.
        in_turn: The measures that take a chunk's realizations one by one. Under `vmap`, which the
            others get, every realization waits at each turn of a search for the slowest.
        plainly: Those that take them one by one outside `jit`, where they can skip needless work.
    """

    def __init__(
        self,
        measures: Mapping[str, tuple[Measure, int]],
        chunk_size: int,
        in_turn: Collection[str] = (),
        plainly: Collection[str] = (),
    ) -> None:
        self._batched: dict[str, Measure] = {
            name: partial(jax.lax.map, f) if name in in_turn else jax.vmap(f)
            for name, (f, _) in measures.items()
            if name not in plainly
        }
        self._plain = {n: partial(_one_by_one, f) for n, (f, _) in measures.items() if n in plainly}
        self._programs: dict[str, Any] = {}
        self._totals = {name: total for name, (_, total) in measures.items()}
        self._chunk_size = chunk_size

    def run(self, model: Model, seed: int, snr_db: float) -> dict[str, Any]:
        """Return each measure's results, with a leading axis of realizations."""

        def draw(start: int) -> Realization:
            return model.chunk(jax.random.key(seed), noise_std(snr_db), start, self._chunk_size)

        def measure(start: int) -> dict[str, Any]:
            chunk = draw(start)
            wanted = [name for name, total in self._totals.items() if start < total]
            return jax.device_get({name: self._programs[name](chunk) for name in wanted})

        # XLA runs programs this small on one core, so chunks go side by side.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            if not self._programs:
                programs = pool.map(partial(_compile, draw(0)), self._batched.values())
                self._programs = dict(zip(self._batched, programs, strict=True)) | self._plain
            starts = range(0, max(self._totals.values()), self._chunk_size)
            parts = list(pool.map(measure, starts))
        return {
            name: _join([part[name] for part in parts if name in part], total)
            for name, total in self._totals.items()
        }


def _compile(chunk: Realization, function: Measure) -> Any:
    return jax.jit(function).lower(chunk).compile(xla.for_small_programs())


def _one_by_one(function: Measure, chunk: Realization) -> Any:
    results = [function(_lane(chunk, number)) for number in range(len(chunk.coef))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@jax.jit
def _lane(chunk: Realization, number: int) -> Realization:
    return jax.tree.map(lambda leaf: leaf[number], chunk)


def _join(parts: Sequence[Any], total: int) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)
