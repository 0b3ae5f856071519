"""How tables run JAX: in float64, compiled for a quick start, with the caller's settings kept."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from crucjax.jaxutil.compile import quick_jit

# Up to this many groups times terms cubed, optimizing takes far longer than it saves.
_TINY_WORK = 30_000


def compiled(program: Callable[..., Any], n_groups: int, n_terms: int) -> Any:
    """`program` under `jit`, with its `task` static."""
    optimize = n_groups * n_terms**3 > _TINY_WORK
    return quick_jit(program, ("task",), n_groups * n_terms**2, optimize=optimize)


@contextmanager
def float64() -> Iterator[None]:
    """JAX as the programs need it, in this thread and block only."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def one_lapack_thread() -> threadpool_limits:
    """LAPACK's own threads gain nothing on such small matrices, and spin while they wait."""
    import scipy.linalg  # noqa: F401 (the LAPACK that JAX calls must be loaded to be limited)

    return threadpool_limits(1, "blas")
