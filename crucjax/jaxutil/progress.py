"""Long work shows its stage and how far it has come, on one line of a terminal or a notebook.

Nothing shows in the first second, so quick calls stay silent, and the line goes when the work ends.
Nothing shows in a pipe or a log file either, or if CRUCJAX_PROGRESS is 0.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_SILENT_SECONDS, _REFRESH_SECONDS, _BAR = 1.0, 0.25, 16

Screen = Callable[[], AbstractContextManager[Callable[[str], None]]]


@dataclass(eq=False)
class Stage:
    """One piece of work, of `total` steps if that is known."""

    name: str
    total: int | None = None
    done: int = 0

    def advance(self, n: int = 1) -> None:
        """Count steps as done."""
        self.done += n


def describe(stages: list[Stage], seconds: float) -> str:
    """The outermost stage and the newest, with a bar for the outermost that counts its steps."""
    words = [": ".join(dict.fromkeys(stage.name for stage in (stages[0], stages[-1])))]
    for stage in stages:
        if stage.total:
            filled = min(_BAR * stage.done // stage.total, _BAR)
            words.append(f"[{'#' * filled:-<{_BAR}}] {stage.done:,}/{stage.total:,}")
            break
    return "  ".join([*words, f"{seconds:.0f} s"])


@contextmanager
def _terminal() -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(stderr=True)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield lambda line: live.update(Text(line, no_wrap=True), refresh=True)


@contextmanager
def _notebook() -> Iterator[Callable[[str], None]]:
    display = sys.modules["IPython.display"].display
    handle = display({"text/plain": ""}, raw=True, display_id=True)
    try:
        yield lambda line: handle.update({"text/plain": line}, raw=True)
    finally:
        handle.update({"text/plain": ""}, raw=True)


def _screen() -> Screen | None:
    if not _wanted.get() or os.environ.get("CRUCJAX_PROGRESS") == "0":
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _notebook
    return _terminal if getattr(sys.stderr, "isatty", bool)() else None


def _show(screen: Screen, stages: list[Stage], ended: threading.Event) -> None:
    """In a thread of its own, so that the clock runs on while the work is inside XLA."""
    began = time.monotonic()
    if ended.wait(_SILENT_SECONDS):
        return
    with screen() as draw:
        while not ended.is_set():
            if now := list(stages):
                draw(describe(now, time.monotonic() - began))
            ended.wait(_REFRESH_SECONDS)


_shown: list[Stage] | None = None
_lock = threading.Lock()
_wanted = ContextVar("wanted", default=True)


@contextmanager
def shown_if(wanted: bool) -> Iterator[None]:
    """Hide the stages that begin in this block, unless they are `wanted`."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def stage(name: str, total: int | None = None) -> Iterator[Stage]:
    """Show `name` while the block runs. Stages may nest, and may run in several threads."""
    global _shown
    this, ended, ticker = Stage(name, total), threading.Event(), None
    with _lock:
        outermost = _shown is None
        stages = _shown = [] if _shown is None else _shown
        stages.append(this)
    try:
        if outermost and (screen := _screen()):
            ticker = threading.Thread(target=_show, args=(screen, stages, ended), daemon=True)
            ticker.start()
        yield this
    finally:
        stages.remove(this)
        if outermost:
            _shown = None
            ended.set()
            if ticker and ticker.is_alive():
                ticker.join()
