"""The methods under one signature, for scripts that time them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

import crucjax as cj
from common.timing import Timer


@dataclass(frozen=True)
class Method:
    """A method, and the paper's name for its size: "T", "K", "budget", or "" if it has none."""

    name: str
    size_name: str
    fit: Callable[..., Any]

    def timed(
        self, timer: Timer, key: Array, stats: Any, size: Any, **options: Any
    ) -> tuple[Any, float]:
        """Return the fit and its run time. T and K fix shapes, so each value compiles anew."""
        if self.size_name in ("T", "K"):
            return timer(self.fit, key, stats, size=int(size), **options)
        return timer(self.fit, key, stats, size, **options)


SEVEN = [
    Method("IR", "", lambda key, stats, size: cj.individual(stats)),
    Method("CR", "", lambda key, stats, size: cj.collective(stats)),
    Method("EM", "K", lambda key, stats, size, **more: cj.em(key, stats, size, **more)),
    Method("KM", "K", lambda key, stats, size, **more: cj.kmeans(key, stats, size, **more)),
    Method("SVT", "budget", lambda key, stats, size, **more: cj.svt(stats, size, **more)),
    Method("CW", "T", lambda key, stats, size: cj.curds_whey(stats, size)),
    Method("LoR", "T", lambda key, stats, size: cj.local(stats, size)),
]
SUMMARIZE = Method("summarize", "", lambda key, rows, size: cj.summarize(*rows))
ALL = {
    method.name: method
    for method in [
        *SEVEN,
        Method("soft_local", "b", lambda key, stats, size: cj.soft_local(stats, size)),
        Method("mixed", "K", lambda key, stats, size, **more: cj.mixed(key, stats, size, **more)),
        Method("auto", "", lambda key, stats, size, **more: cj.auto(key, stats, **more)),
    ]
}
