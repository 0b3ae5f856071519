"""Warnings on the command line, where each is said once."""

import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from crucjax.tables.messages import FitWarning, TableWarning


class Notices:
    """Says each of crucjax's warnings as it comes, and remembers it."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said: set[str] = set()

    def show(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        """Stands in for `warnings.showwarning`."""
        # Others are about the libraries' affairs, such as a cache entry that cannot be read.
        if issubclass(category, TableWarning | FitWarning) and str(message) not in self._said:
            self._said.add(str(message))
            self._say(f"crucjax: {'warning' if category is FitWarning else 'note'}: {message}")

    def seen(self) -> set[str]:
        """Those that a summary need not repeat. One that is saved to a file keeps them all."""
        with suppress(OSError):
            out, err = os.fstat(sys.stdout.fileno()), os.fstat(sys.stderr.fileno())
            if stat.S_ISREG(out.st_mode) and not os.path.samestat(out, err):
                return set()
        return self._said
