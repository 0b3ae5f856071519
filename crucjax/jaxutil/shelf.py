"""A folder of files that any process may add to, and that never hands out a damaged one.

The files hold machine code, so the folder is used only if no other user can write to it. A file
appears whole or not at all, and begins with its own checksum. Nothing here raises: without the
folder, work is only slower.
"""

import hashlib
import os
import stat
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_ENTRY, _PARTIAL = ".program", ".partial"
_DEFAULT_MEGABYTES = 256
# A partial file this old was left by a process that was killed.
_ABANDONED_SECONDS = 3600


class Shelf:
    """At most `limit` bytes in `folder`. The entries that were used longest ago make room."""

    def __init__(self, folder: Path, limit: int) -> None:
        self.folder, self.limit = folder, limit

    def read(self, name: str) -> bytes | None:
        """The entry, unless it is missing, damaged or not the user's own."""
        path = self.folder / (name + _ENTRY)
        with suppress(OSError):
            if not (_is_private(self.folder.stat()) and _is_private(path.lstat())):
                return None
            whole = path.read_bytes()
            if whole[:32] == _checksum(name, whole[32:]):
                with suppress(OSError):
                    path.touch()
                return whole[32:]
        return None

    def write(self, name: str, content: bytes) -> None:
        """Add the entry, or replace it."""
        with suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(self.folder.stat()):
                return
            handle, partial = tempfile.mkstemp(_PARTIAL, dir=self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(partial, self.folder / (name + _ENTRY))
            finally:
                Path(partial).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        entries = []
        for path in self.folder.iterdir():
            with suppress(OSError):  # another process may be trimming too
                facts = path.lstat()
                if path.suffix == _ENTRY:
                    entries.append((facts.st_mtime_ns, facts.st_size, path))
                elif path.suffix == _PARTIAL and time.time() - facts.st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self.limit:
                path.unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(facts: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows guards a user's cache folder by other means
        return True
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def users_shelf(jax_folder: str | None) -> Shelf | None:
    """The one that the environment asks for. `jax_folder` is that of JAX's own cache, if set."""
    wanted = os.environ.get("CRUCJAX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not wanted.strip().isdecimal():
        raise ValueError(
            f"CRUCJAX_CACHE_MB must be a whole number of megabytes, or 0 to store no programs, "
            f"but is {wanted!r}."
        )
    if not (limit := int(wanted) * 2**20):
        return None
    if folder := os.environ.get("CRUCJAX_CACHE_DIR"):
        return Shelf(Path(folder), limit)
    if jax_folder and "://" not in jax_folder:
        return Shelf(Path(jax_folder) / "crucjax", limit)
    with suppress(OSError, RuntimeError):  # there may be no home folder
        return Shelf(user_cache_path("crucjax", appauthor=False), limit)
    return None
