"""All that a compiled program depends on, beside its function and its arguments."""

import functools
import hashlib
import itertools
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[1]
# Settings with one of these in their name change no program.
_IDLE = ("cache", "log", "dump", "traceback")
_OF_PROCESSOR = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")


def source() -> str:
    """A digest of the package's code as it is on disk now; empty if there is no source."""
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    with suppress(OSError):
        for path in paths:
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
        return digest.hexdigest() if paths else ""
    return ""


# The code that this process runs, even if it is edited or upgraded under a live notebook.
LOADED_SOURCE = source()


@functools.cache
def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first = itertools.takewhile(str.strip, lines)
        return "".join(line for line in first if line.startswith(_OF_PROCESSOR))
    # Elsewhere the name does not list the instructions, so machines share nothing.
    return platform.processor() + platform.node()


def surroundings() -> str:
    """A digest of the code, the versions, the processor, and JAX's settings in this thread."""
    settings = {k: v for k, v in jax.config.values.items() if not any(word in k for word in _IDLE)}
    facts = (
        (LOADED_SOURCE, sys.version, jax.__version__, jaxlib.__version__, np.__version__),
        (sys.platform, platform.machine(), _processor(), os.cpu_count()),
        (os.environ.get("XLA_FLAGS"), sorted(settings.items())),
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()
