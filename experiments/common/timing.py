"""Wall-clock time of JAX programs, with compilation counted apart."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any

import jax


def clock(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Return a call's result, and the seconds until that result was ready."""
    jax.block_until_ready(args)
    start = perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, perf_counter() - start


@dataclass
class Timer:
    """Compiles each program that it meets once, and times the runs alone."""

    compile_seconds: float = 0.0
    _programs: dict[Any, Any] = field(default_factory=dict)

    def __call__(
        self, function: Callable[..., Any], *args: Any, **static: Any
    ) -> tuple[Any, float]:
        """Return the result of `function(*args, **static)` and its run time in seconds."""
        args = jax.device_put(args)
        leaves, structure = jax.tree.flatten(args)
        signature = (function, structure, *map(jax.typeof, leaves), *static.items())
        if signature not in self._programs:
            start = perf_counter()
            program = jax.jit(partial(function, **static)).lower(*args).compile()
            self.compile_seconds += perf_counter() - start
            self._programs[signature] = program
        return clock(self._programs[signature], *args)
