"""The paper's simulated data."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import crucjax as cj
from common.options import Options, require_at_most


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

    def simulate(self, key: Array, noise_std: float | Array) -> Any:
        return cj.simulate(
            key,
            n_groups=self.n_groups,
            n_rows=self.n_rows,
            n_features=self.n_features,
            n_clusters=self.n_clusters,
            noise_std=noise_std,
            balanced=self.design == "equal",
        )

    @partial(jax.jit, static_argnums=0)
    def realize(self, key: Array, sigma: float | Array) -> Realization:
        data_key, fit_key = jax.random.split(key)
        sim = self.simulate(data_key, sigma)
        return Realization(fit_key, cj.summarize(sim.x, sim.y), sim.coef, sim.centers)
