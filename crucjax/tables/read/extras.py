"""What the readers that lean on another library share."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def need(module: str, name: str, kind: str) -> Any:
    """Import a library of the extra `formats`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"{name} is {kind}, and reading it needs {module}. Install it with "
            "pip install 'crucjax[formats]'."
        ) from error


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an error that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except BaseException as error:
        # A panic in Rust is no Exception, and each library has a class of its own for it.
        panic = type(error).__name__ == "PanicException"
        ours = isinstance(error, ValueError) and str(error).startswith(name)
        if ours or not (panic or isinstance(error, Exception)):
            raise
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ValueError(f"{name} is cut short or damaged, for {kind} ({cause}).") from error
