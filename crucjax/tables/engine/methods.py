"""How a table's settings become a call of a method, on standardized sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxtyping import Array

import crucjax as cj
from crucjax.selection import sized
from crucjax.tables.design.columns import Layout
from crucjax.tables.options import COUNTED, METHODS, Settings

MAX_STEPS = 2000
# Above this many coefficients, a full covariance has more entries than most tables can support.
_FULL_COVARIANCE = 8


@dataclass(frozen=True)
class Task:
    """All that a program is compiled for, beside the shape of the sums.

    Attributes:
        count: The number of clusters or neighbors; in a search, the most that will be asked for.
        own: The columns with a free coefficient in each group.
        common: The columns with one coefficient for all groups.
    """

    method: str
    count: int | None
    own: tuple[int, ...]
    common: tuple[int, ...]
    max_steps: int

    @classmethod
    def of(cls, layout: Layout, settings: Settings, size: float | None) -> "Task":
        """The task of fitting this layout at this size."""
        common = (i for i, (name, _) in enumerate(layout.free_terms, 1) if name in settings.common)
        return cls(
            method=settings.method,
            count=int(size) if size and METHODS[settings.method] in COUNTED else None,
            own=(0,) if settings.group_intercepts else (),
            common=tuple(common),
            max_steps=settings.max_steps or MAX_STEPS,
        )

    @property
    def clustered(self) -> bool:
        """Whether the method finds clusters, and so can estimate the common columns with them."""
        return self.method == "auto" or METHODS[self.method] == "clusters"

    @property
    def random_slopes(self) -> bool:
        """Whether the method estimates a Σ. Its tolerance is then in standard errors."""
        return self.method in ("mixed", "auto")

    def separate(self, stats: cj.Stats) -> cj.Separation | None:
        """Take out the columns that the method itself does not estimate, if there are any."""
        common = () if self.clustered else self.common
        return cj.separate(stats, own=self.own, common=common) if self.own or common else None

    def run(self, key: Array, stats: cj.Stats, size: Array, tol: float | None) -> Any:
        """The method's fit. A count comes from the task, and any other size from `size`."""
        count, form = self.count or 1, covariance_form(stats)
        stop: dict[str, Any] = {"tol": tol, "max_steps": self.max_steps}
        clustering: dict[str, Any] = {"common": self.common, **stop}
        calls: dict[str, Callable[[], cj.Fit]] = {
            "collective": lambda: cj.collective(stats),
            "individual": lambda: cj.individual(stats),
            "auto": lambda: cj.auto(key, stats, **clustering),
            "mixed": lambda: cj.mixed(key, stats, count, covariance=form, **clustering),
            "em": lambda: cj.em(key, stats, count, **clustering),
            "kmeans": lambda: cj.kmeans(key, stats, count, **clustering),
            "local": lambda: cj.local(stats, count),
            "curds_whey": lambda: cj.curds_whey(stats, count),
            "soft_local": lambda: cj.soft_local(stats, size),
            "svt": lambda: sized.with_slack(stats, size, **stop),
        }
        return calls[self.method]()


def covariance_form(stats: cj.Stats) -> str:
    """The form of Σ that `mixed` gets."""
    return "full" if stats.n_features <= _FULL_COVARIANCE else "diagonal"


def as_stats(products: Any) -> cj.Stats:
    """Products of (1, features, target) as the methods take them."""
    xx, xy, yy = products[..., :-1, :-1], products[..., :-1, -1], products[..., -1, -1]
    return cj.Stats(xx, xy, yy, products[..., 0, 0])
