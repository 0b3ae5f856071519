"""Simulated designs that depart from the paper's, for trying `auto` and its intervals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Design:
    """The design of the paper, but for what the fields change."""

    name: str
    n_clusters: int | None = 5  # None gives every group a center of its own
    n_rows: int = 70
    unequal: bool = False  # each cluster half as likely as the one before
    heavy_tails: bool = False  # Student's t with 3 degrees of freedom
    spread: float = 0.0  # the standard deviation of members about their center
    noise_spread: float = 0.0  # the standard deviation of log σ_m

    def size(self, n_groups: int) -> int:
        """Return the true K."""
        return min(self.n_clusters or n_groups, n_groups)

    def draw(
        self, random: np.random.Generator, n_groups: int, n_features: int, sigma: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return x and y, with 10 test rows after each group's training rows; coef; and centers."""
        size = self.size(n_groups)
        centers = random.standard_normal((size, n_features))
        centers /= np.linalg.norm(centers, axis=1, keepdims=True)
        odds = 0.5 ** np.arange(size) if self.unequal else np.ones(size)
        labels = random.choice(size, n_groups, p=odds / odds.sum())
        coef = centers[labels] if size < n_groups else centers
        coef = coef + self.spread * random.standard_normal(coef.shape)
        x = random.standard_normal((n_groups, self.n_rows + 10, n_features))
        shape = x.shape[:2]
        noise = (
            random.standard_t(3, shape) / 3**0.5
            if self.heavy_tails
            else random.standard_normal(shape)
        )
        noise *= sigma * np.exp(self.noise_spread * random.standard_normal((n_groups, 1)))
        return x, np.einsum("mnd,md->mn", x, coef) + noise, coef, centers


DESIGNS = [
    Design("paper"),
    Design("K=1", n_clusters=1),
    Design("K=20", n_clusters=20),
    Design("K=M", n_clusters=None),
    Design("unequal", unequal=True),
    Design("N=4", n_rows=4),
    Design("heavy tails", heavy_tails=True),
    Design("members vary", spread=0.1),
    Design("noise varies", noise_spread=0.5),
]
