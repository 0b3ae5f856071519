"""Get all the stages of some work ready side by side, before the first one runs.

The work is traced with shapes in place of arrays. Each program that it calls goes to a thread to be
compiled, while the next is traced. The shelf then keeps the list of those programs, so that a later
process loads them side by side, too.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crucjax.jaxutil.progress import stage
from crucjax.jaxutil.store import Store, Trace, active, using
from crucjax.jaxutil.threads import as_here, new_pool
from crucjax.jaxutil.waiting import result_of


class _UnknownShapeError(Exception):
    pass


class _Rehearsal:
    """Takes the store's place while the work is traced."""

    def __init__(self, store: Store, pool: ThreadPoolExecutor) -> None:
        self.store, self.pool = store, pool
        self.results: dict[str, Any] = {}
        self.jobs: list[Future[Any]] = []

    def run(self, what: str, trace: Trace, arrays: tuple[Any, ...]) -> Any:
        name = self.store.name(what, arrays)
        if name not in self.results:
            with using(None):
                traced = trace(*jax.tree.map(_shape_of, arrays))
                lowered = traced.lower()
            self.results[name] = traced.out_info
            self.jobs.append(self.pool.submit(as_here(self.store.find), name, lambda: lowered))
        return jax.tree.map(_placeholder, self.results[name])


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _placeholder(shape: Any) -> jax.Array:
    if shape.weak_type:
        return jax.lax.broadcast(np.zeros((), shape.dtype).item(), shape.shape)
    return jnp.zeros(shape.shape, shape.dtype)


def end_rehearsal() -> None:
    """Say that the shapes from here on depend on the data. Outside a rehearsal it does nothing."""
    if isinstance(active(), _Rehearsal):
        raise _UnknownShapeError


def rehearse(work: Callable[..., Any], setting: Any, *arrays: Any) -> None:
    """Have the programs of `work(setting, *arrays)` ready. The repr of `setting` must be exact."""
    if not isinstance(store := active(), Store):
        return
    name = store.name(f"the programs of {work.__module__}.{work.__qualname__}({setting})", arrays)
    if name in _rehearsed:
        return
    pool = new_pool()
    try:
        if store.shelf and (listed := store.shelf.read(name)):
            for job in [pool.submit(as_here(store.load), one) for one in listed.decode().split()]:
                result_of(job)
        else:
            names = _compile(_Rehearsal(store, pool), lambda *given: work(setting, *given), arrays)
            if store.shelf:
                store.shelf.write(name, " ".join(names).encode())
        _rehearsed.add(name)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _compile(rehearsal: _Rehearsal, work: Callable[..., Any], arrays: tuple[Any, ...]) -> list[str]:
    def trace(*arrays: Any) -> None:
        work(*arrays)

    with stage("compiling") as shown:
        with using(rehearsal), suppress(_UnknownShapeError):
            jax.eval_shape(trace, *arrays)
        shown.total = len(rehearsal.jobs)
        for job in rehearsal.jobs:
            result_of(job)
            shown.advance()
    return list(rehearsal.results)


_rehearsed: set[str] = set()
