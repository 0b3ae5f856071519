"""A call to the host that an exported program does without.

Import this late. `jax.extend` is slow to load, and adds to the key of every cache in JAX, so that
the caller's programs are traced again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir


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
