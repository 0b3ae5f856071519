"""How tables run JAX: in float64, from stored programs, with the caller's settings kept."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jaxtyping import Array, ArrayLike
from threadpoolctl import threadpool_limits

from crucjax.jaxutil.compile import program
from crucjax.jaxutil.store import storing


@contextmanager
def running() -> Iterator[None]:
    """JAX as the programs need it, in this thread and block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("allow"),
        storing(),
    ):
        yield


@program()
def key_of(seed: ArrayLike) -> Array:
    """`jax.random.key`, which would compile in every process if it were called plainly."""
    return jax.random.key(seed)


def one_lapack_thread() -> threadpool_limits:
    """LAPACK's own threads gain nothing on such small matrices, and spin while they wait."""
    import scipy.linalg  # noqa: F401 (the LAPACK that JAX calls must be loaded to be limited)

    return threadpool_limits(1, "blas")
