"""The `crucjax` command: results on standard output, all else on standard error."""

import gc
import io
import logging
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from crucjax.cli.arguments import parse
from crucjax.cli.notices import Notices
from crucjax.jaxutil.progress import shown_if
from crucjax.tables.messages import UsageError, printable

# After Ctrl-C, the main thread has this long to remove its temporary files and leave by itself.
_SECONDS_TO_TIDY = 1.2


def _say(text: str) -> None:
    print(printable(" ".join(text.splitlines())), file=sys.stderr, flush=True)


class _Progress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Use fewer features, or a simpler method."
    if isinstance(error, ValueError):
        return str(error)
    return f"This is a fault in crucjax: {error!r}. Set CRUCJAX_DEBUG=1 for the traceback."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Without `arguments` it takes those of the process, and Ctrl-C then ends the process at once.
    """
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        _say("crucjax: interrupted")
        if arguments is None:
            _leave(130)
        return 130


def run() -> NoReturn:
    """The program."""
    _watch_for_ctrl_c()
    _leave(main())


def _watch_for_ctrl_c() -> None:
    """End the process soon after it, even if the main thread is deep in a compiler or a reader."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())

    def watch() -> None:
        with heard, told:
            while signal.SIGINT not in heard.recv(64):
                pass
            time.sleep(_SECONDS_TO_TIDY)
            _say("crucjax: interrupted")
            os._exit(130)

    threading.Thread(target=watch, daemon=True).start()


def _leave(status: int) -> NoReturn:
    """Python's own exit would wait for XLA's threads, or crash under them, and is slow with JAX."""
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(status)


def _run(arguments: Sequence[str] | None) -> int:
    options = parse(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    logger, handler = logging.getLogger("crucjax"), _Progress()
    logger.setLevel(logging.WARNING if options.quiet else logging.INFO)
    logger.addHandler(handler)
    if arguments is None:  # the process is ours, and imports make objects by the million
        gc.set_threshold(1_000_000)
    try:
        with warnings.catch_warnings(action="always"), shown_if(not options.quiet):
            options.notices = Notices(_say)
            warnings.showwarning = options.notices.show
            from crucjax.cli import commands

            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again on closing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("CRUCJAX_DEBUG"):
            raise
        _say(f"crucjax: error: {_describe(error)}")
        return 2 if isinstance(error, UsageError) else 1
    finally:
        logger.removeHandler(handler)
    return 0
