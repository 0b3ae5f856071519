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
from jax.extend.core import Primitive
from jax.interpreters import mlir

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


def unless_exported(
    on_host: Callable[..., jax.Array], portable: Callable[..., jax.Array], *args: jax.Array
) -> jax.Array:
    """`on_host(*args)`, which may call back into Python; but under `jax.export`, `portable`.

    Only lowering knows whether a program is being exported, so this takes a primitive. It has no
    derivative, and its functions may close over no arrays.
    """
    bind = functools.partial(_EITHER.bind, on_host=on_host, portable=portable)
    return jax.custom_batching.sequential_vmap(bind)(*args)


def _type_of_either(*types: Any, on_host: Any, portable: Any) -> Any:
    result = jax.eval_shape(on_host, *(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))
    whole = types[0].sharding.update(spec=jax.sharding.PartitionSpec())
    return types[0].update(shape=result.shape, dtype=result.dtype, sharding=whole)


def _lower_either(context: Any, *args: Any, on_host: Any, portable: Any) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(portable if exported else on_host, multiple_results=False)(context, *args)


_EITHER = Primitive("unless_exported")
_EITHER.def_impl(lambda *args, on_host, portable: on_host(*args))
_EITHER.def_abstract_eval(_type_of_either)
mlir.register_lowering(_EITHER, _lower_either)
