"""Threads that work as the one that started them does."""

import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# Each thread keeps a part of the work in memory.
N_THREADS = min(os.cpu_count() or 1, 4)


def new_pool() -> ThreadPoolExecutor:
    """A thread for each core, up to a few."""
    return ThreadPoolExecutor(N_THREADS)


def as_here(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which would have neither this one's precision nor its store."""
    x64, context = jax.enable_x64.value, contextvars.copy_context()

    def call(*args: Any) -> T:
        with jax.enable_x64(x64):
            return context.copy().run(function, *args)

    return call
