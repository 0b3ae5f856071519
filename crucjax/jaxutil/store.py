"""Compiled programs that outlast the process, so that the next one neither traces nor compiles.

Inside `storing()`, a `@program` that is called plainly is looked for in memory, then on the user's
shelf, and only then compiled. Its name is a digest of everything that it depends on.
"""

import functools
import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered, Traced

from crucjax.jaxutil import fingerprint
from crucjax.jaxutil.progress import stage
from crucjax.jaxutil.shelf import Shelf, users_shelf

LOADED = "/crucjax/program_loaded"

Trace = Callable[..., Traced]


class Keeper(Protocol):
    """Takes the calls of programs."""

    def run(self, what: str, trace: Trace, arrays: tuple[Any, ...]) -> Any:
        """Call a program. `what` names it and its static arguments, and `trace` takes `arrays`."""


@dataclass(frozen=True)
class Store:
    """Where programs are kept, and a digest of the settings under which they are made."""

    shelf: Shelf | None
    surroundings: str

    def run(self, what: str, trace: Trace, arrays: tuple[Any, ...]) -> Any:
        name = self.name(what, arrays)
        found = self.find(name, lambda: trace(*arrays).lower())
        if name not in _untried:
            return found(*arrays)
        try:
            result = jax.block_until_ready(found(*arrays))
        except jax.errors.JaxRuntimeError:  # XLA misses some faults until the program runs
            _programs[name] = found = self._compile(name, trace(*arrays).lower())
            result = found(*arrays)
        _untried.discard(name)
        return result

    def name(self, what: str, arrays: tuple[Any, ...]) -> str:
        leaves, tree = jax.tree.flatten(arrays)
        types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
        return _digest(self.surroundings, what, tree, types)

    def load(self, name: str) -> None:
        """Bring a program into memory, if the shelf has it."""
        with _locks.setdefault(name, threading.Lock()):
            if name not in _programs and (found := self._load(name)):
                _programs[name] = found

    def find(self, name: str, lower: Callable[[], Lowered]) -> Compiled:
        """Of threads that want one program, one makes it and the others wait."""
        with _locks.setdefault(name, threading.Lock()):
            if (found := _programs.get(name) or self._load(name)) is None:
                with stage("compiling"):
                    found = self._compile(name, lower())
            _programs[name] = found
            return found

    def _load(self, name: str) -> Compiled | None:
        if self.shelf is None or (content := self.shelf.read(name)) is None:
            return None
        try:
            uses_lapack, code, given, returned = pickle.loads(content)
            if uses_lapack:
                _load_lapack()
            devices = jax.local_devices()[:1]
            jax.monitoring.record_event(LOADED)
            _untried.add(name)
            return serialize_executable.deserialize_and_load(
                code, given, returned, execution_devices=devices
            )
        except Exception:  # whatever is wrong with it, compiling replaces it
            return None

    def _compile(self, name: str, lowered: Lowered) -> Compiled:
        _thread.from_jax_cache = False
        compiled = lowered.compile()
        if self.shelf is None or _thread.from_jax_cache:  # which would be saved without its code
            return compiled
        if fingerprint.source() == fingerprint.LOADED_SOURCE != "":
            text = lowered.as_text()
            if "python_cpu_callback" not in text:  # which would hold an address in this process
                with suppress(Exception):
                    parts = serialize_executable.serialize(compiled)
                    self.shelf.write(name, pickle.dumps(("@lapack_" in text, *parts)))
        return compiled


def _notice(event: str, **_: Any) -> None:
    if event.endswith("/cache_hits"):
        _thread.from_jax_cache = True


@functools.lru_cache(1024)
def _digest(*facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it lowers a call of it. A loaded program would crash without it."""
    jax.jit(jax.lax.linalg.hessenberg).lower(np.eye(1, dtype=np.float32))


@contextmanager
def storing() -> Iterator[None]:
    """Use the store in this thread and block, with JAX's settings as they are at its start."""
    config, store = jax.config.values, None
    device = config["jax_default_device"]
    if jax.default_backend() == "cpu" and device is None and not config["jax_disable_jit"]:
        is_on = config["jax_enable_compilation_cache"]
        shelf = users_shelf(config["jax_compilation_cache_dir"]) if is_on else None
        store = Store(shelf, fingerprint.surroundings())
    with using(store):
        yield


@contextmanager
def using(store: Keeper | None) -> Iterator[None]:
    """Hand the calls of programs to `store`, in this thread and block."""
    token = _active.set(store)
    try:
        yield
    finally:
        _active.reset(token)


def active(traced: bool = False) -> Keeper | None:
    """What takes a call of a program. A `traced` one is part of another, unless it is rehearsed."""
    store = _active.get()
    return None if traced and isinstance(store, Store) else store


def forget() -> None:
    """Drop the programs from memory. The shelf keeps them."""
    _programs.clear()


_active: ContextVar[Keeper | None] = ContextVar("store", default=None)
_programs: dict[str, Compiled] = {}
_untried: set[str] = set()  # loaded, and not yet run
_thread = threading.local()
_locks: dict[str, threading.Lock] = {}
jax.monitoring.register_event_listener(_notice)
