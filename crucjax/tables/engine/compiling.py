"""A table is fitted once or a few times, so its programs are compiled for a quick start."""

from collections.abc import Callable
from typing import Any

from crucjax.jaxutil.compile import quick_jit

# Up to this many groups times terms cubed, optimizing takes far longer than it saves.
_TINY_WORK = 30_000


def compiled(program: Callable[..., Any], n_groups: int, n_terms: int) -> Any:
    """`program` under `jit`, with its `task` static."""
    optimize = n_groups * n_terms**3 > _TINY_WORK
    return quick_jit(program, ("task",), n_groups * n_terms**2, optimize=optimize)
