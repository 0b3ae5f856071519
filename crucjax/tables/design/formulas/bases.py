"""Polynomials and splines in one number, with the columns that R gives them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from crucjax.tables.design.formulas.expressions import Floats
from crucjax.tables.design.formulas.histogram import Histogram

MOST_DEGREE, MOST_COLUMNS = 20, 200


@dataclass(frozen=True)
class Basis:
    """Several functions of one number.

    Attributes:
        kind: "powers", "poly" for orthogonal polynomials, "bs" or "ns".
        size: How many functions there are.
        knots: A spline's inner knots.
        bounds: Its outer two.
        recurrence: For each degree of "poly" from 0, the shift and the norm that lead to it.
    """

    kind: str
    size: int
    degree: int = 3
    knots: tuple[float, ...] = ()
    bounds: tuple[float, ...] = ()
    recurrence: tuple[tuple[float, ...], ...] = ()

    @property
    def n_knots(self) -> int:
        """How many inner knots a spline of this size has."""
        return self.size - (1 if self.kind == "ns" else self.degree)

    @property
    def is_ready(self) -> bool:
        """Whether it has all that it needs, in sound form."""
        if not (1 <= self.size <= MOST_COLUMNS and 1 <= self.degree <= MOST_DEGREE):
            return False
        if self.kind == "poly":
            steps = np.array(self.recurrence)
            shaped = steps.shape == (self.size + 1, 2)
            return bool(shaped and np.isfinite(steps).all() and (steps[:, 1] > 0).all())
        if self.kind in ("bs", "ns") and (len(self.bounds), len(self.knots)) == (2, self.n_knots):
            knots = np.array([self.bounds[0], *self.knots, self.bounds[1]])
            return bool(np.isfinite(knots).all() and (np.diff(knots) > 0).all())
        return self.kind == "powers"

    def learned(self, seen: Histogram) -> "Basis":
        """The basis for these values. If they cannot bear it, the result is not ready."""
        if self.kind != "poly":
            bounds = self.bounds or (seen.least, seen.most)
            shares = np.linspace(0, 1, self.n_knots + 2)[1:-1]
            knots = self.knots or tuple(seen.quantiles(shares, *bounds).tolist())
            return dataclasses.replace(self, knots=knots, bounds=bounds)
        x, counts = seen.values, seen.counts
        steps = [(0.0, float(np.sqrt(counts.sum())))]
        before, now = np.zeros_like(x), np.full_like(x, 1 / steps[0][1])
        for _ in range(min(self.size, len(x) - 1)):
            shift = float(counts @ (x * now**2))
            following = (x - shift) * now - steps[-1][1] * before
            steps.append((shift, float(np.sqrt(counts @ following**2))))
            before, now = now, following / steps[-1][1]
        return dataclasses.replace(self, recurrence=tuple(steps))

    def __call__(self, x: Floats) -> Floats:
        """The functions at these values, (values, size)."""
        if self.kind == "powers":
            return x[:, None] ** np.arange(1, self.size + 1)
        if self.kind != "poly":
            return self._spline(x)
        columns = [np.zeros_like(x), np.full_like(x, 1 / self.recurrence[0][1])]
        for (_, last), (shift, norm) in zip(self.recurrence, self.recurrence[1:], strict=False):
            columns.append(((x - shift) * columns[-1] - last * columns[-2]) / norm)
        return np.column_stack(columns[2:])

    def _spline(self, x: Floats) -> Floats:
        from scipy.interpolate import BSpline  # late, since it is slow to import

        low, high = self.bounds
        knots = np.r_[[low] * (self.degree + 1), self.knots, [high] * (self.degree + 1)]
        # The first function is left out, since with it they would add up to the intercept.
        mix = np.eye(len(knots) - self.degree - 1)[:, 1:]
        if self.kind == "bs":
            return BSpline(knots, mix, self.degree)(x)
        bends = BSpline(knots, mix, self.degree)(self.bounds, 2)
        natural = BSpline(knots, mix @ np.linalg.qr(bends.T, "complete")[0][:, 2:], self.degree)
        inside = x.clip(low, high)
        return natural(inside) + (x - inside)[:, None] * natural(inside, 1)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Basis":
        """A basis from JSON."""
        knots, bounds = (tuple(map(float, stored[key])) for key in ("knots", "bounds"))
        steps = tuple(tuple(map(float, step)) for step in stored["recurrence"])
        basis = cls(stored["kind"], stored["size"], stored["degree"], knots, bounds, steps)
        if not (type(basis.size) is type(basis.degree) is int and basis.is_ready):
            raise ValueError("its formula has a broken polynomial or spline")
        return basis
