"""Which kernels a program gets: those tuned for a CPU, or plain batched linear algebra.

A CPU likes small blocks and one LAPACK call at a time. On an accelerator those would be thousands
of tiny calls in a row. The choice is made when a program is lowered, so both kinds are traced,
unless the platform is known beforehand.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax import lax

from crucjax.jaxutil import loops

T = TypeVar("T")

_FOR_CPU = ContextVar("for_cpu", default=False)


def for_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, traced with the CPU's kernels alone."""

    @functools.wraps(function)
    def wrapped(*args: Any, **named: Any) -> T:
        token = _FOR_CPU.set(True)
        try:
            # The default device is in the key of `jit`'s caches, so these traces serve no other
            # platform. A new key, from `make_user_context`, would make the caller's programs
            # compile again once this module is loaded.
            with jax.default_device("cpu"):
                return function(*args, **named)
        finally:
            _FOR_CPU.reset(token)

    return wrapped


def by_platform(cpu: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """Of two ways to one result, take `cpu` on a CPU, and `plain` anywhere else."""

    def choose(*args: Any) -> T:
        if _FOR_CPU.get():
            return cpu(*args)
        axes = loops.axes_of(args, lambda: plain(*args))
        return lax.platform_dependent(
            *args, cpu=loops.varying(for_cpu(cpu), axes), default=loops.varying(plain, axes)
        )

    return choose
