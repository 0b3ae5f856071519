"""The threads and devices that share the work of a sweep."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from crucjax.jaxutil.compile import open_options, xla_options
from crucjax.jaxutil.platforms import for_cpu
from crucjax.jaxutil.threads import as_here, new_pool

T = TypeVar("T")


class Workers:
    """Programs divide their first argument among the devices, and run in threads, side by side.

    XLA gives a small program only one core, hence the threads. They also leave the caller's thread
    to wait in Python, where it sees Ctrl-C even while XLA compiles.
    """

    def __init__(self, most_devices: int) -> None:
        self._devices = jax.local_devices()[:most_devices]
        self._mesh = Mesh(np.array(self._devices), "realizations")
        self._parts = PartitionSpec("realizations")
        self.n_devices = len(self._devices)
        self._pool = new_pool()
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(jax.set_mesh(None))
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._exits.close()

    def submit(self, function: Callable[..., T], *args: Any) -> Future[T]:
        """Start a call."""
        return self._pool.submit(as_here(function), *args)

    def lower(self, function: Callable[..., Any], divided: Any, *shared: Any) -> jax.stages.Lowered:
        """Trace `function` anew, in the caller's thread and so with the caller's settings."""

        def part(*args: Any) -> Any:
            return function(*args)

        program = for_cpu(part) if jax.default_backend() == "cpu" else part
        if self.n_devices > 1:
            specs = self._parts, *[PartitionSpec()] * len(shared)
            program = jax.shard_map(
                program, mesh=self._mesh, in_specs=specs, out_specs=self._parts, check_vma=False
            )
        return jax.jit(program).lower(*self._placed(divided, *shared))

    def compile(self, lowered: jax.stages.Lowered) -> Future[jax.stages.Compiled]:
        """Start compiling."""
        wanted = xla_options(optimize=True).items()
        return self.submit(lowered.compile, {k: v for k, v in wanted if k in open_options()})

    def call(self, program: jax.stages.Compiled, divided: Any, *shared: Any) -> Any:
        """Run a program on arguments that are not in their places yet."""
        return program(*self._placed(divided, *shared))

    def spread(self, tree: T) -> T:
        """Divide the leading axis among the devices."""
        return self._placed(tree)[0]

    def gather(self, tree: T) -> T:
        """Undo `spread`, by way of the host: moved directly, an array's type keeps the mesh."""
        return tree if self.n_devices == 1 else jax.device_put(jax.device_get(tree))

    def _placed(self, divided: Any, *shared: Any) -> tuple[Any, ...]:
        if self.n_devices == 1:
            return divided, *shared
        whole, parts = (NamedSharding(self._mesh, spec) for spec in (PartitionSpec(), self._parts))
        return jax.device_put(divided, parts), *jax.device_put(shared, whole)
