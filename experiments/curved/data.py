"""Clusters of groups that share a non-linear function."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from common.options import Options
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_WAVES = 3
_FREQUENCY = 2.0
_LINEAR_SHARE = 0.25
_TEST_ROWS = 100


class Rows(NamedTuple):
    """Padded rows: `x` is (groups, rows, inputs), and `y` is (groups, rows)."""

    x: Floats
    y: Floats

    def first(self, n_rows: int) -> "Rows":
        return Rows(self.x[:, :n_rows], self.y[:, :n_rows])


@dataclass(frozen=True, eq=False)
class Task:
    """All that a model may see while it is trained and tuned."""

    seed: int
    training: Rows
    validation: Rows


@dataclass(frozen=True)
class Exam:
    """What a model is scored on. The targets of `known` and `new` are free of noise."""

    known: Rows
    first_rows: Rows  # of the new groups, to adapt from
    new: Rows


def simulate(number: int, options: Options) -> tuple[Task, Exam]:
    """Give each cluster a linear part and three sine waves in random directions, of variance 1."""
    rng = np.random.default_rng([options.seed, number])
    directions = rng.standard_normal((options.clusters, 1 + _WAVES, options.inputs))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    phases = rng.uniform(0, 2 * np.pi, (options.clusters, 1, _WAVES))
    amplitude = np.sqrt(2 * (1 - _LINEAR_SHARE) / _WAVES)
    known, new = rng.integers(options.clusters, size=(2, options.groups))

    def draw(labels: NDArray[np.int64], n_rows: int, noise: float) -> Rows:
        x = rng.standard_normal((len(labels), n_rows, options.inputs))
        along = x @ directions[labels].mT
        waves = np.sin(_FREQUENCY * along[..., 1:] + phases[labels]).sum(-1)
        y = np.sqrt(_LINEAR_SHARE) * along[..., 0] + amplitude * waves
        return Rows(x, y + noise * rng.standard_normal(y.shape))

    task = Task(
        int(rng.integers(2**31)),
        draw(known, options.rows, options.noise),
        draw(known, options.validation_rows, options.noise),
    )
    first_rows = draw(new, max(options.new_rows), options.noise)
    return task, Exam(draw(known, _TEST_ROWS, 0), first_rows, draw(new, _TEST_ROWS, 0))
