"""A table is fitted once or a few times, so its programs are compiled for a quick start."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Up to this many groups times terms cubed, optimizing takes far longer than it saves.
_TINY_WORK = 30_000


def compiled(program: Callable[..., Any], n_groups: int, n_terms: int) -> Any:
    """`program` under `jit`, with its `task` static."""
    return _jit(program, int(n_groups * n_terms**3 > _TINY_WORK))


@functools.cache
def _jit(program: Callable[..., Any], level: int) -> Any:
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 4,
    }
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # another version of XLA, which lacks one of them
        options = {}
    return jax.jit(program, static_argnames="task", compiler_options=options)
