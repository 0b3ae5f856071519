import io
import sys
import threading
from contextlib import contextmanager

import pytest

from crucjax.jaxutil import progress
from crucjax.jaxutil.progress import Stage, describe, shown_if, stage


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "2/4" in text:
            self.drawn.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("CRUCJAX_PROGRESS", raising=False)


def test_the_line_names_the_work_and_its_newest_stage_and_counts_the_outermost():
    stages = [Stage("Comparing", 4, 1), Stage("searching", 13, 12), Stage("compiling")]
    assert describe(stages, 3.2) == "Comparing: compiling  [####------------] 1/4  3 s"


def test_a_terminal_shows_it_and_gets_its_cursor_back_even_after_ctrl_c(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with pytest.raises(KeyboardInterrupt), stage("Fitting"), stage("searching", 4) as shown:
        shown.advance(2)
        assert terminal.drawn.wait(60)
        raise KeyboardInterrupt
    assert "Fitting: searching" in terminal.getvalue()
    assert terminal.getvalue().rindex("\x1b[?25h") > terminal.getvalue().rindex("2/4")
    assert sys.stderr is terminal


def test_a_pipe_the_environment_and_quiet_hide_it(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    assert progress._screen() is None
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert progress._screen() is not None
    with shown_if(False):
        assert progress._screen() is None
    monkeypatch.setenv("CRUCJAX_PROGRESS", "0")
    assert progress._screen() is None


def test_quick_work_shows_nothing(monkeypatch):
    opened = []
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 60)
    monkeypatch.setattr(progress, "_screen", lambda: contextmanager(lambda: opened.append(1)))
    with stage("Fitting"):
        pass
    assert not opened
