"""XLA's options for the programs that the scripts compile themselves.

crucjax can give no options to a caller's `jit`, and its own choice of them is not public. These
repeat that choice, and a test holds the two together. JAX is not imported: the NumPy twin of the
sweep comes through here too.
"""

import importlib.metadata
import os
from typing import Any


def options(*, optimize: bool) -> dict[str, Any]:
    """Return the options that shorten compilation on this version of JAX."""
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        return {
            "xla_backend_optimization_level": int(optimize),
            "xla_cpu_use_fusion_emitters": False,
        }
    return {} if optimize else {"xla_backend_optimization_level": 0}


def for_small_programs() -> dict[str, Any]:
    """Return options that leave small programs as fast, unless the user has set flags."""
    return {} if "XLA_FLAGS" in os.environ else options(optimize=True)


def stop_optimizing() -> None:
    """Set flags for this process and its children, before JAX starts. The user's own win."""
    flags = (f"--{name}={value}".lower() for name, value in options(optimize=False).items())
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
