"""The `crucjax` command: results on standard output, all else on standard error."""

import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from platformdirs import user_cache_path

from crucjax.cli.arguments import parse
from crucjax.tables.messages import FitWarning, TableWarning, printable


def _say(text: str) -> None:
    print(printable(" ".join(text.splitlines())), file=sys.stderr, flush=True)


class _Progress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    # Others are about the libraries' affairs, such as a cache entry that cannot be read.
    if issubclass(category, TableWarning | FitWarning):
        _say(f"crucjax: {'warning' if category is FitWarning else 'note'}: {message}")


def _keep_compiled_programs() -> None:
    """Point JAX, before it loads, at a cache in the user's folder. The user's own settings win."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):
            folder = user_cache_path("crucjax", appauthor=False)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Use fewer features, or a simpler method."
    if isinstance(error, ValueError):
        return str(error)
    return f"This is a fault in crucjax: {error!r}. Set CRUCJAX_DEBUG=1 for the traceback."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parse(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    logger, handler = logging.getLogger("crucjax"), _Progress()
    logger.setLevel(logging.WARNING if options.quiet else logging.INFO)
    logger.addHandler(handler)
    _keep_compiled_programs()
    if arguments is None:  # the process is ours, and tracing makes objects by the million
        gc.set_threshold(100_000)
    try:
        with warnings.catch_warnings(action="always"):
            warnings.showwarning = _show_warning
            from crucjax.cli import commands

            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again on closing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("crucjax: interrupted")
        return 130
    except Exception as error:
        if os.environ.get("CRUCJAX_DEBUG"):
            raise
        _say(f"crucjax: error: {_describe(error)}")
        return 1
    finally:
        logger.removeHandler(handler)
    return 0
