"""How a function becomes a compiled program."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from crucjax.jaxutil.checks import is_traced
from crucjax.jaxutil.sharding import check_processes_agree, with_any_mesh

F = TypeVar("F", bound=Callable[..., Any])

# XLA's older code generator is a third quicker, but its updates in place are not vectorized. Up to
# this many numbers, it takes about a hundred calls to lose what that saves.
_SMALL = 2**20


def program(*static: str) -> Callable[[F], F]:
    """`jit` with these static arguments, on any mesh.

    Called on its own, the program is compiled by `quick_jit`. Inside a caller's `jit` or
    other transformation, it is part of the caller's program, and JAX allows it no options.
    """

    def decorate(function: F) -> F:
        nested = jax.jit(with_any_mesh(function), static_argnames=static)

        @functools.wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            leaves = jax.tree.leaves(args)
            # Under `jit` every operation gives a traced result, even if no argument is traced.
            if any(map(is_traced, leaves)) or is_traced(jax.device_put(0)):
                return nested(*args, **named)
            check_processes_agree(leaves)
            size = max(getattr(leaf, "size", 0) for leaf in leaves)
            return quick_jit(nested, static, size)(*args, **named)

        return cast(F, call)

    return decorate


def quick_jit(function: Any, static: tuple[str, ...], size: int, *, optimize: bool = True) -> Any:
    """`jit`, compiled in about half the time for a CPU. Its largest array has `size` numbers.

    Not to `optimize` takes a third of that, and makes programs two to ten times slower.
    """
    return _jit(function, static, int(optimize), size > _SMALL)


@functools.cache
def _jit(function: Any, static: tuple[str, ...], level: int, large: bool) -> Any:
    options = {name: value for name, value in _options(level, large) if name in open_options()}
    return jax.jit(function, static_argnames=static, compiler_options=options)


def _options(level: int, large: bool) -> list[tuple[str, Any]]:
    return [
        ("xla_backend_optimization_level", level),
        ("xla_cpu_use_fusion_emitters", large),
        ("xla_cpu_parallel_codegen_split_count", max(4, os.cpu_count() or 1)),
    ]


@functools.cache
def open_options() -> set[str]:
    """Those that this XLA knows, and that `XLA_FLAGS` did not set when this was first called."""
    if jax.default_backend() != "cpu":
        return set()
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _options(0, False) if name not in flags}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return set()
    return set(options)
