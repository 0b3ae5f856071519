"""Measurements that need a process of their own: first calls, and peak memory."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A child starts with its parent's peak, so the parent must not do the heavy work either."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def python_seconds(arguments: Sequence[Any], **variables: str) -> float:
    """Return the seconds that a whole Python process takes, with these environment variables."""
    command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=False)
    if done.returncode != 0:
        raise ValueError(f"{' '.join(command[1:4])} failed: {done.stderr.decode()[-200:].strip()}")
    return time.perf_counter() - began


def peak_mb() -> float:
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
