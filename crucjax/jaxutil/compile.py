"""How a function becomes a compiled program, and how long that program is kept."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from crucjax.jaxutil import store
from crucjax.jaxutil.checks import is_traced
from crucjax.jaxutil.platforms import for_cpu
from crucjax.jaxutil.sharding import check_processes_agree, sent_explicitly, with_any_mesh

F = TypeVar("F", bound=Callable[..., Any])

# XLA's older code generator is a third quicker, but its updates in place are not vectorized. Up to
# this many numbers, it takes about a hundred calls to lose what that saves.
_SMALL = 2**20


def program(*static: str) -> Callable[[F], F]:
    """`jit` with these static arguments, on any mesh.

    Called on its own, the program is compiled by `quick_jit`, or taken from the store if that is in
    use. Inside a caller's `jit` or other transformation, it is part of the caller's program, and
    JAX allows it no options.
    """

    def decorate(function: F) -> F:
        nested = own_jit(with_any_mesh(function), static)
        name, parameters = (
            f"{function.__module__}.{function.__qualname__}",
            inspect.getfullargspec(function),
        )
        # The name of a closure or a lambda does not say what it does.
        can_store = "<" not in name and not parameters.varargs

        def from_store(keeper: Any, size: int, given: dict[str, Any]) -> Any:
            fixed = {key: given[key] for key in static if key in given}

            def trace(*arrays: Any) -> Any:
                rest = iter(arrays)
                args = [fixed[key] if key in fixed else next(rest) for key in given]
                return quick_jit(nested, static, size).trace(*args)

            _ROOM.make()
            arrays = tuple(value for key, value in given.items() if key not in fixed)
            return keeper.run(f"{name}{fixed}", trace, arrays)

        @functools.wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            leaves = jax.tree.leaves(args)
            # Under `jit` every operation gives a traced result, even if no argument is traced.
            traced = any(map(is_traced, leaves)) or is_traced(jax.device_put(0))
            size = max(getattr(leaf, "size", 0) for leaf in leaves)
            if can_store and not named and (keeper := store.active(traced)):
                return from_store(keeper, size, dict(zip(parameters.args, args, strict=False)))
            if traced:
                _ROOM.make()
                return nested(*args, **named)
            check_processes_agree(leaves)
            return quick_jit(nested, static, size)(*sent_explicitly(args), **named)

        return cast(F, call)

    return decorate


def quick_jit(function: Any, static: tuple[str, ...], size: int) -> Any:
    """`jit`, with the options that compile it soonest. Its largest array has `size` numbers."""
    _ROOM.make()
    return _quick_jit(function, static, size > _SMALL)


@functools.cache
def _quick_jit(function: Any, static: tuple[str, ...], large: bool) -> Any:
    wanted = xla_options(optimize=True, large=large)
    options = {name: value for name, value in wanted.items() if name in open_options()}
    if jax.default_backend() == "cpu":
        function = for_cpu(function)
    return own_jit(function, static, options)


def xla_options(*, optimize: bool, large: bool = False) -> dict[str, Any]:
    """The options that shorten compilation for a CPU, on this version of JAX.

    Not to `optimize` halves it again, and makes programs two to ten times slower.
    """
    if jax.__version_info__ < (0, 11):
        return {
            "xla_backend_optimization_level": int(optimize),
            "xla_cpu_use_fusion_emitters": large,
            "xla_cpu_parallel_codegen_split_count": max(4, os.cpu_count() or 1),
        }
    # In 0.12 the older generator is gone, and neither level 1 nor fewer splits saves time.
    return {} if optimize else {"xla_backend_optimization_level": 0}


@functools.cache
def open_options() -> set[str]:
    """Those that this XLA knows, and that `XLA_FLAGS` did not set when this was first called."""
    if jax.default_backend() != "cpu":
        return set()
    flags, wanted = os.environ.get("XLA_FLAGS", ""), xla_options(optimize=False)
    return {name for name, value in wanted.items() if name not in flags and _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def own_jit(function: Any, static: tuple[str, ...], options: dict[str, Any] | None = None) -> Any:
    """`jit`, whose programs are dropped before the process runs out of room for code."""
    jitted = jax.jit(function, static_argnames=static, compiler_options=options)
    _OWN.append(jitted)
    return jitted


class Room:
    """Calls `release` when less than the share `spare` of the room for memory mappings is left.

    On a CPU each kernel of a live program holds three mappings, and one `em` has hundreds of
    kernels. Linux allows 65,530 by default. At that limit XLA aborts the process, and JAX's own
    caches would keep thousands of programs. Other systems set no such limit.
    """

    def __init__(self, release: Callable[[], None], spare: float = 0.25) -> None:
        self._release, self._spare = release, spare
        self._compiled = False
        self._kept = 0  # the mappings that the last release did not free
        jax.monitoring.register_event_duration_secs_listener(self._notice)
        jax.monitoring.register_event_listener(self._notice)

    def _notice(self, event: str, *_: Any, **__: Any) -> None:
        self._compiled |= "backend_compile" in event or event == store.LOADED

    def make(self) -> None:
        """Release if need be. Counting takes milliseconds, so it waits for a new program."""
        if not self._compiled:
            return
        self._compiled = False
        try:
            limit, used = int(Path("/proc/sys/vm/max_map_count").read_text()), _count_mappings()
        except OSError:
            return
        # Measured from what was kept, or a process full of other things would release every time.
        self._kept = min(self._kept, used)
        if limit - used < self._spare * (limit - self._kept):
            self._release()
            self._kept = _count_mappings()


def _count_mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _release_own() -> None:
    """Not `jax.clear_caches`, which would make the caller's programs compile again too."""
    for jitted in _OWN:
        jitted.clear_cache()
    store.forget()


_OWN: list[Any] = []
_ROOM = Room(_release_own)
