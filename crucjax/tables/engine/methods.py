"""How a table's settings become a call of a method, on standardized sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

import crucjax as cj
from crucjax.selection import sized
from crucjax.tables.design.columns import Layout
from crucjax.tables.options import COUNTED, METHODS, Settings

MAX_STEPS = 2000
# The relative change at which `auto` stops: when it is only ranked or the table is wide, and else.
ROUGH_AUTO, FINE_AUTO = 1e-3, 1e-6
# Above this many coefficients, a full covariance has more entries than most tables can support.
_FULL_COVARIANCE = 8


@dataclass(frozen=True)
class Task:
    """All that a program is compiled for, beside the shape of the sums.

    Attributes:
        count: The number of clusters or neighbors; in a search, the most that will be asked for.
        common: The columns with one coefficient for all groups.
        penalized: The columns of each curve, which only `auto` takes.
        covariance: The form of Σ, if a formula asks for one.
    """

    method: str
    count: int | None
    common: tuple[int, ...]
    max_steps: int
    penalized: tuple[tuple[int, ...], ...] = ()
    covariance: str | None = None
    noise: str = "shared"

    @classmethod
    def of(cls, layout: Layout, settings: Settings, size: float | None) -> "Task":
        """The task of fitting this layout at this size."""
        common = np.flatnonzero(layout.among(settings.common)).tolist()
        return cls(
            method=settings.method,
            count=int(size) if size and METHODS[settings.method] in COUNTED else None,
            common=tuple(common),
            max_steps=settings.max_steps or MAX_STEPS,
            covariance=layout.formula.covariance if layout.formula else None,
            noise=settings.noise or "shared",
        )

    def for_curves(self, layout: Layout) -> "Task":
        """The task that estimates the layout's curves, whatever this one's method is."""
        penalized = tuple(map(tuple, layout.curves.values()))
        return Task("auto", None, self.common, self.max_steps, penalized)

    @property
    def clustered(self) -> bool:
        """Whether the method finds clusters, and so can estimate the common columns with them."""
        return self.method == "auto" or METHODS[self.method] == "clusters"

    @property
    def random_slopes(self) -> bool:
        """Whether the method estimates a Σ, which is slow to settle."""
        return self.method in ("mixed", "auto")

    def covariance_form(self, stats: Any) -> str:
        """The form of Σ that `mixed` gets."""
        return self.covariance or ("full" if stats.n_features <= _FULL_COVARIANCE else "diagonal")

    def separate(self, stats: cj.Stats) -> cj.Separation | None:
        """Take out the columns that the method itself does not estimate, if there are any."""
        return (
            cj.separate(stats, common=self.common) if self.common and not self.clustered else None
        )

    def run(
        self, key: Array, stats: Any, size: Array, tol: float | None, traits: Any = None
    ) -> Any:
        """The method's fit. A count comes from the task, and any other size from `size`."""
        count, form = self.count or 1, self.covariance_form(stats)
        stop: dict[str, Any] = {"tol": tol, "max_steps": self.max_steps}
        clustering: dict[str, Any] = {"common": self.common, **stop}
        mixture: dict[str, Any] = {"noise": self.noise, "membership": traits, **clustering}
        if self.method == "individual" and self.common and isinstance(stats, cj.Observations):
            return sized.alone_but_for(self.common, stats)
        calls: dict[str, Callable[[], cj.Fit]] = {
            "collective": lambda: cj.collective(stats),
            "individual": lambda: cj.individual(stats),
            "auto": lambda: cj.auto(key, stats, penalized=self.penalized, **clustering),
            "mixed": lambda: cj.mixed(key, stats, count, covariance=form, **mixture),
            "em": lambda: cj.em(key, stats, count, **mixture),
            "kmeans": lambda: cj.kmeans(key, stats, count, **clustering),
            "local": lambda: cj.local(stats, count),
            "curds_whey": lambda: cj.curds_whey(stats, count),
            "soft_local": lambda: cj.soft_local(stats, size),
            "svt": lambda: sized.with_slack(stats, size, **stop),
        }
        return calls[self.method]()


def as_stats(products: Any, count: Any = None) -> cj.Stats:
    """Products of (1, features, target) as the methods take them."""
    xx, xy, yy = products[..., :-1, :-1], products[..., :-1, -1], products[..., -1, -1]
    return cj.Stats(xx, xy, yy, products[..., 0, 0] if count is None else count)
